"""The places where parameters enter a vector of row terms: linear indices, and blocks used directly."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pytensor.gradient import DisconnectedGrad
from pytensor.tensor import TensorVariable

from bayesdemand.graph import Block, Graph
from bayesdemand.graph.functions import index_parts
from bayesdemand.graph.graph import per_graph
from bayesdemand.graph.parameters import positions_of
from bayesdemand.graph.structure import nodes_between, variables_between
from bayesdemand.inference.calculus.coefficient_map import CoefficientMap

_CHUNK = 2048


@dataclass(eq=False)
class DirectLeaf:
    """A block that reaches the rows without passing through an index."""

    variable: TensorVariable
    span: slice

    def columns(self, active: np.ndarray) -> np.ndarray:
        """The entries that move with the `active` parameters."""
        return np.flatnonzero(active[self.span])

    def value(self, theta: np.ndarray) -> np.ndarray:
        return theta[self.span]

    def add_gradient(self, total: np.ndarray, gradient: np.ndarray) -> None:
        total[self.span] += gradient


@dataclass(eq=False)
class IndexLeaf:
    """An index whose column c is ``design @ (offset[c] + slopes[c] @ theta[positions])``."""

    variable: TensorVariable
    design: np.ndarray
    positions: np.ndarray
    offset: np.ndarray
    slopes: np.ndarray

    def columns(self, active: np.ndarray) -> np.ndarray:
        """The columns that move with the `active` parameters."""
        return np.flatnonzero(self.slopes[:, :, active[self.positions]].any(axis=(1, 2)))

    def value(self, theta: np.ndarray) -> np.ndarray:
        coefficients = self.offset + self.slopes @ theta[self.positions]
        return self.design @ coefficients[0] if self.variable.ndim == 1 else (coefficients @ self.design.T).T

    def add_gradient(self, total: np.ndarray, gradient: np.ndarray) -> None:
        pulled = np.ascontiguousarray(gradient.T) @ self.design
        total[self.positions] += pulled.ravel() @ self.slopes.reshape(pulled.size, -1)

    def add_scores(self, scores: np.ndarray, gradient: np.ndarray, active: np.ndarray) -> None:
        """Add each row's gradient by the `active` parameters to `scores`, which has parameters first."""
        by_column, place = np.atleast_2d(gradient.T), (np.cumsum(active) - 1)[self.positions]
        reach = self.slopes.any(axis=1) & active[self.positions]
        keep = reach.any(axis=0)
        if reach.sum() > 3 * keep.sum():
            # The columns share their parameters, so one product serves them all.
            slopes = self.slopes[:, :, keep].reshape(-1, keep.sum()).T
            for start in range(0, len(self.design), _CHUNK):
                rows = slice(start, start + _CHUNK)
                expanded = np.multiply(by_column[:, None, rows], self.design[rows].T, order="C")
                scores[place[keep], rows] += slopes @ expanded.reshape(slopes.shape[1], -1)
            return
        for slopes, keep, factor in zip(self.slopes, reach, by_column, strict=True):
            part = slopes[:, keep].T @ self.design.T
            part *= factor
            for target, row in zip(place[keep], part, strict=True):
                scores[target] += row


@dataclass(eq=False)
class CurvedLeaf:
    """An index whose coefficients are output `number` of a nonlinear `map` of the parameters."""

    variable: TensorVariable
    design: np.ndarray
    positions: np.ndarray
    map: CoefficientMap
    number: int

    def columns(self, active: np.ndarray) -> np.ndarray:
        """All the columns, if any may move with the `active` parameters."""
        shape = self.map.shapes[self.number]
        return np.arange(int(np.prod(shape[1:])) if active[self.positions].any() else 0)


Leaf = DirectLeaf | IndexLeaf | CurvedLeaf


def _map_of(leaves: Sequence[Leaf]) -> CoefficientMap | None:
    return next((leaf.map for leaf in leaves if isinstance(leaf, CurvedLeaf)), None)


def values_of(leaves: Sequence[Leaf], theta: np.ndarray) -> list[np.ndarray]:
    """The value of each leaf."""
    coefficients = shared.values(theta) if (shared := _map_of(leaves)) else []
    return [
        (coefficients[leaf.number].T @ leaf.design.T).T if isinstance(leaf, CurvedLeaf) else leaf.value(theta)
        for leaf in leaves
    ]


def _by_coefficients(leaves: Sequence[Leaf], gradients: Sequence[np.ndarray]) -> dict[int, np.ndarray]:
    pairs = zip(leaves, gradients, strict=True)
    return {leaf.number: (gradient.T @ leaf.design).T for leaf, gradient in pairs if isinstance(leaf, CurvedLeaf)}


def gradient_of(leaves: Sequence[Leaf], gradients: Sequence[np.ndarray], theta: np.ndarray) -> np.ndarray:
    """Carry gradients by the leaves back to all the parameters."""
    total = np.zeros(len(theta))
    for leaf, gradient in zip(leaves, gradients, strict=True):
        if not isinstance(leaf, CurvedLeaf):
            leaf.add_gradient(total, gradient)
    if shared := _map_of(leaves):
        total[shared.positions] += shared.gradient(theta, _by_coefficients(leaves, gradients))
    return total


def bend(leaves: Sequence[Leaf], gradients: Sequence[np.ndarray], theta: np.ndarray) -> np.ndarray:
    """The part of the Hessian that the `tangents` leave out."""
    hessian = np.zeros((len(theta), len(theta)))
    if shared := _map_of(leaves):
        hessian[np.ix_(shared.positions, shared.positions)] = shared.hessian(theta, _by_coefficients(leaves, gradients))
    return hessian


def tangents(leaves: Sequence[Leaf], theta: np.ndarray) -> list[DirectLeaf | IndexLeaf]:
    """Linear leaves that touch `leaves` at `theta`."""
    straight = []
    if shared := _map_of(leaves):
        coefficients, jacobians = shared.values(theta), shared.jacobians(theta)
    for leaf in leaves:
        if isinstance(leaf, CurvedLeaf):
            jacobian = jacobians[leaf.number][leaf.map.positions.searchsorted(leaf.positions)]
            slopes = np.ascontiguousarray(jacobian.reshape(*jacobian.shape[:2], -1).T)
            offset = np.atleast_2d(coefficients[leaf.number].T) - slopes @ theta[leaf.positions]
            leaf = IndexLeaf(leaf.variable, leaf.design, leaf.positions, offset, slopes)
        straight.append(leaf)
    return straight


def _design(graph: Graph, variable: TensorVariable) -> np.ndarray:
    return graph.function([index_parts(variable)[0]])(np.zeros(graph.size))[0]


def _blocks(graph: Graph, variable: TensorVariable) -> list[Block]:
    return graph.blocks_in([index_parts(variable)[1]])


@per_graph
def _linear_leaf(graph: Graph, variable: TensorVariable) -> IndexLeaf | None:
    """The leaf of an index whose coefficients are linear in the parameters; None if they are not."""
    coefficients, blocks = index_parts(variable)[1], _blocks(graph, variable)
    positions = positions_of(blocks)
    if coefficients is blocks[0].raw:
        offset, slopes = np.zeros((1, len(positions))), np.eye(len(positions))[None]
        return IndexLeaf(variable, _design(graph, variable), positions, offset, slopes)
    evaluate = graph.function([coefficients])

    def at(values: np.ndarray) -> np.ndarray:
        theta = np.zeros(graph.size)
        theta[positions] = values
        return np.atleast_2d(evaluate(theta)[0].T).copy()

    offset, probe = at(np.zeros(len(positions))), np.cos(np.arange(len(positions)) + 1.0)
    change = at(probe) - offset
    tolerance = 1e-9 * np.abs(change).max()
    if not np.allclose(at(-2 * probe) - offset, -2 * change, rtol=1e-7, atol=tolerance):
        return None
    slopes = np.stack([at(unit) - offset for unit in np.eye(len(positions))], axis=-1)
    if not np.allclose(change, slopes @ probe, rtol=1e-7, atol=tolerance):
        return None
    return IndexLeaf(variable, _design(graph, variable), positions, offset, slopes)


@per_graph
def _curved_leaves(graph: Graph, *indices: TensorVariable) -> list[CurvedLeaf]:
    """One map serves them all, because their coefficients share most of their work."""
    shared = CoefficientMap(graph, [index_parts(variable)[1] for variable in indices])
    return [
        CurvedLeaf(variable, _design(graph, variable), positions_of(_blocks(graph, variable)), shared, number)
        for number, variable in enumerate(indices)
    ]


def find_leaves(graph: Graph, terms: TensorVariable) -> tuple[list[Leaf], list[bool]]:
    """The leaves of `terms`, direct ones first, and whether a gradient reaches each."""
    raws = [block.raw for block in graph.blocks]
    indices = {v for v in variables_between(raws, [terms]) if index_parts(v) and _blocks(graph, v)}
    used = variables_between([*raws, *indices], [terms])
    leaves: list[Leaf] = [DirectLeaf(block.raw, block.span) for block in graph.blocks if block.raw in used]
    linear = {variable: _linear_leaf(graph, variable) for variable in used if variable in indices}
    leaves += [leaf for leaf in linear.values() if leaf is not None]
    if curved := [variable for variable, leaf in linear.items() if leaf is None]:
        # In a fixed order, so that all terms with these indices share one map.
        leaves += _curved_leaves(graph, *sorted(curved, key=lambda variable: int(variable.auto_name[5:])))

    ends = [leaf.variable for leaf in leaves]
    held = [n.outputs[0] for n in nodes_between(ends, [terms]) if isinstance(n.op, DisconnectedGrad)]
    reached = set(variables_between([*ends, *held], [terms]))
    return leaves, [variable in reached for variable in ends]
