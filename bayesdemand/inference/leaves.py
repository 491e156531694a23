"""The places where parameters enter a vector of row terms: linear indices, and blocks used directly."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pytensor.gradient import DisconnectedGrad
from pytensor.tensor import TensorVariable

from bayesdemand.graph import Block, Graph
from bayesdemand.graph.structure import nodes_between, variables_between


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


Leaf = DirectLeaf | IndexLeaf


def _index_leaf(graph: Graph, variable: TensorVariable, blocks: list[Block]) -> IndexLeaf:
    design, coefficients = variable.tag.index_of
    matrix = graph.function([design])(np.zeros(graph.size))[0]
    positions = np.concatenate([np.arange(graph.size)[block.span] for block in blocks])
    if coefficients is blocks[0].raw:
        return IndexLeaf(variable, matrix, positions, np.zeros((1, len(positions))), np.eye(len(positions))[None])
    evaluate = graph.function([coefficients])

    def at(values: np.ndarray) -> np.ndarray:
        theta = np.zeros(graph.size)
        theta[positions] = values
        return np.atleast_2d(evaluate(theta)[0].T).copy()

    offset = at(np.zeros(len(positions)))
    slopes = np.stack([at(unit) - offset for unit in np.eye(len(positions))], axis=-1)
    probe = np.cos(np.arange(len(positions)) + 1.0)
    if not np.allclose(at(probe), offset + slopes @ probe, rtol=1e-7, atol=1e-9 * np.abs(slopes).max()):
        raise ValueError("index() needs coefficients that are linear in the parameters")
    return IndexLeaf(variable, matrix, positions, offset, slopes)


def find_leaves(graph: Graph, terms: TensorVariable) -> tuple[list[Leaf], list[bool]]:
    """The leaves of `terms`, direct ones first, and whether a gradient reaches each."""
    raws = [block.raw for block in graph.blocks]
    marked = [v for v in variables_between(raws, [terms]) if hasattr(v.tag, "index_of")]
    indices = {v: blocks for v in marked if (blocks := graph.blocks_in([v.tag.index_of[1]]))}
    used = variables_between([*raws, *indices], [terms])
    leaves: list[Leaf] = [DirectLeaf(block.raw, block.span) for block in graph.blocks if block.raw in used]
    for variable in (v for v in used if v in indices):
        if ("leaf", variable) not in graph.cache:
            graph.cache["leaf", variable] = _index_leaf(graph, variable, indices[variable])
        leaves.append(graph.cache["leaf", variable])

    ends = [leaf.variable for leaf in leaves]
    held = [n.outputs[0] for n in nodes_between(ends, [terms]) if isinstance(n.op, DisconnectedGrad)]
    reached = set(variables_between([*ends, *held], [terms]))
    return leaves, [variable in reached for variable in ends]
