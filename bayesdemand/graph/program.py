"""Run a PyTensor graph on NumPy, without compiling it.

A fit evaluates each graph tens of times, so compiling would cost far more than it saves. PyTensor's own
Python linker cannot fix some inputs and reuse what follows from them, which is what makes a Hessian or a
bootstrap cheap. Only the sampler compiles.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import scipy.special
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.ifelse import IfElse
from pytensor.scalar.loop import ScalarLoop
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape

from bayesdemand.graph.compat import adds_to_rows
from bayesdemand.graph.structure import constant_key, lift, nodes_between

# Up to this size, filling an array is quicker than making a view that repeats a value.
_SMALL = 2048


def _softplus(x: np.ndarray) -> np.ndarray:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _sigmoid(x: np.ndarray) -> np.ndarray:
    # NumPy's exp is vectorised, and SciPy's expit is not.
    return 1 / (1 + np.exp(-x))


def _second(like: np.ndarray, value: np.ndarray) -> np.ndarray:
    if like.shape == value.shape:
        return value
    both = np.broadcast(like, value)
    if both.size > _SMALL:
        return np.broadcast_to(value, both.shape)
    filled = np.empty(both.shape, value.dtype)
    filled[...] = value
    return filled


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if left.ndim == right.ndim == 2 and len(right) == 1:
        return (right.T * left.T).T
    # Tall results come out column by column: NumPy is slow along a short last axis.
    if left.ndim == right.ndim == 2 and len(left) > right.shape[1]:
        return (right.T @ left.T).T
    return left @ right


_SCALAR_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "Softplus": _softplus,
    "Sigmoid": _sigmoid,
    "Second": _second,
    "Identity": lambda x: x,
    "Clip": np.clip,
    "TriGamma": lambda x: scipy.special.polygamma(1, x),
    "Log1mexp": lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
}


def _looped(loop: ScalarLoop) -> Callable[..., Any]:
    """A series such as the incomplete beta's derivative, summed in all entries at once. PyTensor takes each in turn."""
    inputs = [pt.vector(dtype=each.dtype) for each in loop.fgraph.inputs]
    vectors = dict(zip(loop.fgraph.inputs, inputs, strict=True))

    def vector(scalar: Variable) -> Variable:
        return vectors[scalar] if scalar in vectors else pt.constant(np.array([scalar.data], dtype=scalar.dtype))

    for node in loop.fgraph.toposort():
        vectors.update(zip(node.outputs, Elemwise(node.op).make_node(*map(vector, node.inputs)).outputs, strict=True))
    step = Program(inputs, [vector(each) for each in loop.fgraph.outputs])
    carried = len(loop.fgraph.outputs) - loop.is_while

    def run(*given: np.ndarray) -> Any:
        shape = np.broadcast_shapes(*map(np.shape, given))
        steps, *values = (np.broadcast_to(each, shape).flatten() for each in given)
        done = np.zeros(len(steps), dtype=bool)
        for count in range(steps.max(initial=0)):
            if not len(going := np.flatnonzero(~done & (count < steps))):
                break
            results = step(*(each[going] for each in values))
            for state, result in zip(values[:carried], results, strict=False):
                state[going] = result
            done[going] = results[-1] if loop.is_while else False
        outputs = [each.reshape(shape) for each in [*values[:carried], done][: len(loop.fgraph.outputs)]]
        return outputs if len(outputs) > 1 else outputs[0]

    return run


def elementwise(node: Apply) -> Callable[..., Any] | None:
    scalar = node.op.scalar_op
    dtype = np.dtype(node.outputs[0].dtype)
    if isinstance(scalar, ScalarLoop):
        return _looped(scalar)
    if isinstance(scalar, ps.Cast):
        return lambda x: x.astype(dtype)
    function = _SCALAR_FUNCTIONS.get(type(scalar).__name__)
    if function is None:
        if not getattr(scalar, "nfunc_spec", None):
            return None
        name, arity, _ = scalar.nfunc_spec
        base = getattr(scipy.special if name.startswith("scipy") else np, name.rpartition(".")[2])
        function = base if arity == len(node.inputs) else lambda *terms: functools.reduce(base, terms)
    if all(variable.dtype == dtype for variable in node.inputs):
        return function
    if dtype.kind == "f" and not isinstance(scalar, ps.Switch | ps.Second):
        # NumPy would compute the log of an int8 constant in half precision.
        return lambda *values: function(*(value.astype(dtype, copy=False) for value in values))
    return lambda *values: function(*values).astype(dtype, copy=False)


def _performed(op: Any, node: Apply) -> Callable[..., Any]:
    def run(*values: Any) -> Any:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        op.perform(node, values, storage)
        return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]

    return run


def _added_at(otherwise: Callable[..., Any]) -> Callable[..., Any]:
    """``inc_subtensor`` by one vector of positions, which `bincount` does several times faster than ``add.at``."""

    def run(base: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
        if len(at) <= _SMALL or values.shape != (len(at), *base.shape[1:]) or at.min() < 0:
            return otherwise(base, values, at)
        sums = [np.bincount(at, column, len(base)) for column in values.reshape(len(at), -1).T]
        return base + np.transpose(sums).reshape(base.shape)

    return run


def implementation(node: Apply) -> Callable[..., Any]:
    """A NumPy function for one node: it returns an array, or a list of them for several outputs."""
    op = node.op
    if isinstance(op, Elemwise) and (direct := elementwise(node)):
        return direct
    if isinstance(op, DimShuffle):
        order = [*op.shuffle, *op.drop]
        key = (*(None if axis == "x" else slice(None) for axis in op.new_order), *(0 for _ in op.drop), ...)
        return lambda x: np.asarray(x).transpose(order)[key]
    if isinstance(op, SpecifyShape):
        return lambda x, *shape: x
    if isinstance(op, IfElse) and op.n_outs == 1:
        return lambda condition, then, otherwise: then if condition else otherwise
    if isinstance(op, IfElse):
        return lambda condition, *branches: branches[: op.n_outs] if condition else branches[op.n_outs :]
    if isinstance(op, Reshape):
        return lambda x, shape: x.reshape(shape.tolist())
    if isinstance(op, Sum):
        axis, dtype = op.axis, node.outputs[0].dtype
        return lambda x: np.add.reduce(x, axis=axis, dtype=dtype)
    if isinstance(op, Dot) or isinstance(op, Blockwise) and isinstance(op.core_op, Dot):
        return _product
    if adds_to_rows(node):
        return _added_at(_performed(op, node))
    if isinstance(op, Blockwise):
        core = implementation(op._create_dummy_core_node(node.inputs))
        if op.batch_ndim(node) == 0:
            return core
        several = len(node.outputs) > 1
        types = [output.dtype for output in node.outputs]
        return np.vectorize(
            lambda *values: tuple(core(*values)) if several else core(*values),
            signature=op.signature,
            otypes=types,
        )
    if isinstance(op, OpFromGraph):
        inner = Program(op.inner_inputs, op.inner_outputs)
        return inner if len(node.outputs) > 1 else lambda *values: inner(*values)[0]
    if isinstance(op, Elemwise):
        with pytensor.config.change_flags(cxx=""):
            op.prepare_node(node, None, None, "py")
    return _performed(op, node)


class Program:
    """A callable from the values of `inputs` to the list of values of `outputs`.

    Repeated subexpressions run once. Results may be read-only views: copy before writing.
    `step` gives each node's function.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        step: Callable[[Apply], Callable[..., Any]] = implementation,
    ) -> None:
        slots = {variable: position for position, variable in enumerate(inputs)}
        values: list[Any] = [None] * len(inputs)
        # A slot's level is the last input that it depends on.
        levels = list(range(len(inputs)))
        known: dict[Any, Any] = {}

        def new_slot(value: Any, level: int) -> int:
            values.append(value)
            levels.append(level)
            return len(values) - 1

        def slot(variable: Variable) -> int:
            if variable not in slots:
                if not isinstance(variable, Constant):
                    raise ValueError(f"the graph depends on {variable}, which is not an input")
                key = constant_key(variable)
                if key not in known:
                    known[key] = new_slot(variable.data, -1)
                slots[variable] = known[key]
            return slots[variable]

        steps = []
        for node in nodes_between(inputs, outputs):
            sources = tuple(slot(variable) for variable in node.inputs)
            if (node.op, sources) not in known:
                level = max((levels[source] for source in sources), default=-1)
                known[node.op, sources] = targets = [new_slot(None, level) for _ in node.outputs]
                steps.append((level, step(node), sources, targets))
            slots.update(zip(node.outputs, known[node.op, sources], strict=True))
        steps.sort(key=lambda each: each[0])

        self._outputs = [slot(variable) for variable in outputs]
        needed, self._steps = set(self._outputs), []
        for _, function, sources, targets in reversed(steps):
            self._steps.append((function, sources, targets, tuple(set(sources) - needed)))
            needed.update(sources)
        self._steps.reverse()
        self._levels = np.array([each[0] for each in steps], dtype=int)
        self._values, self._size, self._bound, self._done = values, len(inputs), 0, 0

    def _run(self, arguments: Sequence[Any], stop: int) -> list[Any]:
        values = self._values.copy()
        values[self._bound : self._bound + len(arguments)] = map(np.asarray, arguments)
        with np.errstate(all="ignore"):
            for function, sources, targets, finished in self._steps[self._done : stop]:
                result = function(*[values[source] for source in sources])
                if len(targets) == 1:
                    values[targets[0]] = result
                else:
                    for target, value in zip(targets, result, strict=True):
                        values[target] = value
                for source in finished:
                    values[source] = None
        return values

    def bind(self, *arguments: Any) -> Program:
        """Fix the leading inputs, and compute now all that depends on them alone."""
        bound = copy.copy(self)
        bound._bound = self._bound + len(arguments)
        bound._done = int(self._levels.searchsorted(bound._bound))
        bound._values = self._run(arguments, bound._done)
        return bound

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        if self._bound + len(arguments) != self._size:
            raise TypeError(f"expected {self._size - self._bound} inputs, got {len(arguments)}")
        values = self._run(arguments, len(self._steps))
        return [np.asarray(values[output]) for output in self._outputs]


def by_column(values: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Lay tall matrices out column by column, unless the copy would be large."""
    return [np.asfortranarray(value) if value.ndim == 2 and value.size < 4e6 else value for value in values]


def evaluator(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Program:
    """A `Program` of `inputs`, with the graph's data already in place."""
    template, values = lift(inputs, outputs)
    program = template.once("value", lambda: Program([*template.data, *template.inputs], template.outputs))
    return program.bind(*by_column(values))
