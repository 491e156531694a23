"""A hot loop over rows as one Op, with a numba body that supplies its own gradients."""

from __future__ import annotations

import functools
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key
from pytensor.tensor import TensorVariable

from bayesdemand.graph.compat import DifferentiableOp


def _fingerprint(namespace: dict[str, Any], seen: frozenset[str] = frozenset()) -> int:
    """A checksum of all that a module's compiled functions can use: its source, and what it imports by name."""
    seen, path = seen | {namespace["__name__"]}, Path(namespace.get("__file__") or "")
    parts = [namespace["__name__"].encode(), path.read_bytes() if path.is_file() else b""]
    helpers = {each.__module__: each.py_func for each in namespace.values() if numba.extending.is_jitted(each)}
    parts += [b"%d" % _fingerprint(each.__globals__, seen) for module, each in helpers.items() if module not in seen]
    parts += [np.asarray(each).tobytes() for each in namespace.values() if isinstance(each, int | float | np.ndarray)]
    return zlib.crc32(b"".join(parts))


def jit(function: Callable[..., Any], *signature: Any, **options: Any) -> Any:
    """Compile with a disk cache. Numba notices only edits of the function's own file, so its name carries the rest."""
    renamed = FunctionType(function.__code__, function.__globals__, None, function.__defaults__, function.__closure__)
    renamed.__qualname__ = f"{function.__name__}_{_fingerprint(function.__globals__):08x}"
    # NumPy's error model turns a division by zero into a non-finite value, which callers treat as a rejection.
    options = {"cache": True, "nogil": True, "error_model": "numpy", "fastmath": {"contract"}, **options}
    return numba.njit(*signature, **options)(renamed)


# For a function that allocates nothing. Passing and counting its arrays would cost more than a row's arithmetic.
row_jit = functools.partial(jit, _nrt=False, forceinline=True)


class Kernel(DifferentiableOp):
    """``body(*inputs)`` returns each row's value, then each row's gradient by each leading input.

    The other inputs are data. There is no second derivative, so Hessians come from differences of the
    exact gradient.

    Parameters
    ----------
    body
        A module-level function of arrays, which numba compiles once for all sizes and memory layouts.
    shared
        One flag per differentiated input. False: the input's first axis is the rows, and its gradient has
        its shape. True: all rows share the input, and its gradient has one more axis, the rows, in front.
    total
        The body adds up the rows: its value, and the gradients by shared inputs, have one row only.
    stacked_body
        A quicker way to the values alone, for several values of the first input. That input and the result have one
        more axis in front.
    """

    __props__ = ("body", "shared", "total")

    def __init__(
        self,
        body: Callable[..., Any],
        shared: Sequence[bool],
        total: bool = False,
        stacked_body: Callable[..., np.ndarray] | None = None,
    ) -> None:
        self.body, self.shared, self.total, self.stacked_body = body, tuple(shared), total, stacked_body

    def __str__(self) -> str:
        return self.body.__name__

    def values(self, *inputs: TensorVariable) -> TensorVariable:
        """The rows' values."""
        return self(*inputs)[0]

    def make_node(self, *arguments: Any) -> Apply:
        inputs = [pt.as_tensor(argument) for argument in arguments]
        ranks = [variable.ndim + shared for variable, shared in zip(inputs, self.shared, strict=False)]
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=(None,) * rank) for rank in (1, *ranks)])

    def compiled(self, node: Apply) -> Callable[..., Any]:
        return _compile(self.body, tuple((variable.dtype, variable.ndim) for variable in node.inputs))

    def stacked(self) -> Callable[..., list[Any]]:
        """The outputs by `stacked_body`, with None for the gradients."""
        body = self.stacked_body
        assert body is not None
        return lambda *inputs: [body(*inputs), *[None] * len(self.shared)]

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        for cell, value in zip(outputs, self.compiled(node)(*inputs), strict=True):
            cell[0] = value

    def pull(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        cotangent, *second_order = cotangents
        if not all(isinstance(each.type, DisconnectedType) for each in second_order):
            raise NotImplementedError(f"{self} has no second derivative")
        pulled = []
        for gradient, shared in zip(outputs[1:], self.shared, strict=True):
            if self.total:
                pulled.append(cotangent[0] * (gradient[0] if shared else gradient))
            elif shared:
                pulled.append(pt.tensordot(cotangent, gradient, 1))
            else:
                pulled.append(pt.shape_padright(cotangent, gradient.ndim - 1) * gradient)
        return pulled + [grad_undefined(self, k, inputs[k]) for k in range(len(pulled), len(inputs))]


@functools.cache
def _compile(body: Callable[..., Any], types: tuple[tuple[str, int], ...]) -> Callable[..., Any]:
    # Every array converts to a read-only one of any layout, so one signature serves all callers.
    return jit(body, tuple(numba.types.Array(getattr(numba, dtype), rank, "A", readonly=True) for dtype, rank in types))


@register_funcify_default_op_cache_key(Kernel)
def _funcify(op: Kernel, node: Apply, **options: Any) -> tuple[Callable[..., Any], int]:
    # PyTensor's key ignores the body, so the source is its version.
    return op.compiled(node), _fingerprint(op.body.__globals__)
