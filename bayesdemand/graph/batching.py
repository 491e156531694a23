"""Run a graph for several values of its inputs at once. On small arrays a step costs more than its arithmetic.

PyTensor's `vectorize_graph` does the same, but takes longer to build a quantity's graph than this takes to run it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from bayesdemand.graph.kernel import Kernel
from bayesdemand.graph.program import Program, elementwise, implementation
from bayesdemand.graph.structure import Template, nodes_between


def _matrix_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if left.ndim == 2 and right.shape[2] == 1:
        return (right[..., 0] @ left.T)[..., None]
    return left @ right


def _concatenated(node: Apply, stacked: Sequence[bool]) -> Callable[..., Any]:
    def run(*values: np.ndarray) -> np.ndarray:
        # The axis is the first input, or in later versions a property of the Op.
        axis, parts = (node.op.axis, values) if hasattr(node.op, "axis") else (int(values[0]), values[1:])
        count, ndim = len(values[stacked.index(True)]), node.outputs[0].ndim
        parts = tuple(each if each.ndim > ndim else np.broadcast_to(each, (count, *each.shape)) for each in parts)
        return np.concatenate(parts, axis % ndim + 1)

    return run


def _stacked_step(node: Apply, stacked: Sequence[bool]) -> Callable[..., Any]:
    """A node's function when the inputs marked `stacked` have one more axis in front."""
    op, one, first_only = node.op, implementation(node), not any(stacked[1:])
    if isinstance(op, Shape | Shape_i):
        return lambda x: one(x[0])
    if isinstance(op, SpecifyShape) and first_only:
        return one
    if isinstance(op, Elemwise) and elementwise(node):
        return one
    if isinstance(op, DimShuffle):
        order = [0, *(axis + 1 for axis in (*op.shuffle, *op.drop))]
        key = (slice(None), *(None if axis == "x" else slice(None) for axis in op.new_order), *(0 for _ in op.drop))
        return lambda x: x.transpose(order)[key]
    if isinstance(op, Sum):
        axes = tuple(axis + 1 for axis in (range(node.inputs[0].ndim) if op.axis is None else op.axis))
        return lambda x: np.add.reduce(x, axis=axes, dtype=node.outputs[0].dtype)
    if isinstance(op, Dot) and all(each.ndim == 2 for each in node.inputs):
        return _matrix_product
    if isinstance(op, Reshape) and first_only:
        return lambda x, shape: x.reshape([len(x), *shape.tolist()])
    if isinstance(op, Subtensor | AdvancedSubtensor) and first_only:
        # Indices apply to the leading axes, and leave a last one alone.
        last, first = (*range(1, node.inputs[0].ndim + 1), 0), (-1, *range(node.outputs[0].ndim))
        return lambda x, *at: one(x.transpose(last), *at).transpose(first)
    if isinstance(op, Kernel) and op.stacked_body and first_only:
        return op.stacked()
    if isinstance(op, Join):
        return _concatenated(node, stacked)

    def in_turn(*values: Any) -> Any:
        pairs, count = list(zip(values, stacked, strict=True)), len(values[stacked.index(True)])
        found = [one(*(value[k] if many else value for value, many in pairs)) for k in range(count)]
        return np.array(found) if len(node.outputs) == 1 else list(map(np.array, zip(*found, strict=True)))

    return in_turn


def batched(template: Template, data: Sequence[np.ndarray], size: int = 16) -> Callable[..., np.ndarray]:
    """A template's one output for many values of its inputs, which all gain a first axis.

    `size` values go through the steps together. An output that does not vary with them has a first axis of length one.
    """

    def build() -> tuple[Program, bool]:
        stacked = set(template.inputs)
        for node in nodes_between(template.inputs, template.outputs):
            if not stacked.isdisjoint(node.inputs) and not isinstance(node.op, Shape | Shape_i):
                stacked.update(node.outputs)

        def step(node: Apply) -> Callable[..., Any]:
            marks = [each in stacked for each in node.inputs]
            return _stacked_step(node, marks) if any(marks) else implementation(node)

        return Program([*template.data, *template.inputs], template.outputs, step), template.outputs[0] in stacked

    program, varies = template.once("batched", build)
    program = program.bind(*data)

    def evaluate(*values: np.ndarray) -> np.ndarray:
        if not varies:
            return program(*(each[:1] for each in values))[0][None]
        pieces = range(0, len(values[0]), size)
        return np.concatenate([program(*(each[start : start + size] for each in values))[0] for start in pieces])

    return evaluate
