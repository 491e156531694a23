"""Weighted means over points, by group, marked so that the engine can take them apart.

A point is a row, several rows that are alike, or one of a row's scenarios. Each is in one group, and its weight is
linear in the rows' weights. So one derivative by point gives every group's error, and a few points can stand for all.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.sparse import csr_array, eye_array, sparray

from bayesdemand.graph.functions import data
from bayesdemand.graph.structure import variables_between


def indicator(codes: np.ndarray, count: int) -> csr_array:
    """(len(codes), count): a one in each row, at its code."""
    places = np.arange(len(codes) + 1, dtype=np.int32)
    return csr_array((np.ones(len(codes)), codes.astype(np.int32), places), shape=(len(codes), count))


def _times(matrix: sparray, vector: TensorVariable) -> TensorVariable:
    """``matrix @ vector`` in a graph, without the steps that would change nothing."""
    entries = matrix.tocsc().tocoo()
    if not np.array_equal(entries.col, np.arange(matrix.shape[1])):
        vector = vector[data(entries.col)]
    if np.any(entries.data != 1):
        vector = vector * data(entries.data)
    if np.array_equal(entries.row, np.arange(matrix.shape[0])):
        return vector
    return pt.inc_subtensor(data(np.zeros(matrix.shape[0]))[data(entries.row)], vector)


class Boundaries(NamedTuple):
    """The boundaries of quantile groups, which move with the rows' weights.

    Each row has one of the `ranks`. The ranks' total weights, times `excess`, give the weight that has built up below
    each boundary, and the points gain `shifts` times that.
    """

    ranks: np.ndarray
    excess: np.ndarray
    shifts: csr_array


@dataclass(frozen=True, eq=False)
class Averaging:
    """Point p is in group ``groups[p]`` of `count`, with the weight ``shares[p] @ row_weight`` and any `boundaries`."""

    row_weight: TensorVariable
    groups: np.ndarray
    count: int
    shares: csr_array
    boundaries: Sequence[Boundaries] = ()

    def mixed(self, matrix: sparray, groups: np.ndarray) -> Averaging:
        """For new points in `groups`, whose weights are `matrix` times these points'."""
        boundaries = [each._replace(shifts=csr_array(matrix @ each.shifts)) for each in self.boundaries]
        return replace(self, groups=groups, shares=csr_array(matrix @ self.shares), boundaries=boundaries)

    def among(self, row_weight: TensorVariable, positions: np.ndarray, size: int) -> Averaging:
        """The same for rows that stand at `positions` among `size` rows, whose weights are `row_weight`."""
        boundaries = []
        for ranks, excess, shifts in self.boundaries:
            # The other rows get a rank that moves no boundary.
            everyone = np.full(size, excess.shape[1])
            everyone[positions] = ranks
            boundaries.append(Boundaries(everyone, np.pad(excess, [(0, 0), (0, 1)]), shifts))
        return Averaging(row_weight, self.groups, self.count, self.shares @ indicator(positions, size), boundaries)

    @cached_property
    def weight(self) -> TensorVariable:
        """The points' weights, in a graph."""
        weight = _times(self.shares, self.row_weight)
        for ranks, excess, shifts in self.boundaries:
            totals = pt.inc_subtensor(data(np.zeros(excess.shape[1]))[data(ranks)], self.row_weight)
            weight += _times(shifts, pt.dot(data(excess), totals))
        return weight

    @cached_property
    def _by_rank(self) -> list[csr_array]:
        return [csr_array(indicator(each.ranks, each.excess.shape[1]).T) for each in self.boundaries]

    @cached_property
    def _points_are_rows(self) -> bool:
        points, rows = self.shares.shape
        return points == rows and not (self.shares - eye_array(rows)).count_nonzero()

    def weights(self, row_weights: np.ndarray) -> np.ndarray:
        """The points' weights, as numbers, from a vector of the rows' or from (rows, draws)."""
        weights = row_weights if self._points_are_rows else self.shares @ row_weights
        for (_, excess, shifts), by_rank in zip(self.boundaries, self._by_rank, strict=True):
            weights = weights + shifts @ (excess @ (by_rank @ row_weights))
        return weights

    @cached_property
    def _codes(self) -> TensorVariable:
        return data(self.groups)

    def _sum(self, values: TensorVariable) -> TensorVariable:
        if values.ndim == 1:
            return pt.inc_subtensor(data(np.zeros(self.count))[self._codes], values)
        # For a symbolic length PyTensor infers the shapes of the whole graph, which takes seconds in a large one.
        lengths = (values.type.shape[k] or values.shape[k] for k in reversed(range(values.ndim - 1)))
        zeros = pt.zeros((self.count, *lengths))
        return pt.inc_subtensor(zeros[self._codes], values.T).T

    @cached_property
    def _totals(self) -> TensorVariable:
        return self.weight.sum() if self.count == 1 else self._sum(self.weight)

    def mean(self, values: TensorVariable) -> TensorVariable:
        """Average the last axis, over points, into one entry per group."""
        sums = pt.tensordot(values, self.weight, 1)[..., None] if self.count == 1 else self._sum(values * self.weight)
        mean = sums / self._totals
        mean.tag.mean_of = (self, values)
        return mean


def mean_parts(variable: TensorVariable) -> tuple[Averaging, TensorVariable] | None:
    """How an `Averaging.mean` averages, and what; None for any other variable."""
    return getattr(variable.tag, "mean_of", None)


def outermost_means(expressions: Sequence[TensorVariable]) -> dict[Averaging, list[TensorVariable]]:
    """The means that `expressions` use, other than through another mean."""
    found: dict[Averaging, list[TensorVariable]] = {}
    for variable in variables_between(filter(mean_parts, variables_between([], expressions)), expressions):
        if parts := mean_parts(variable):
            found.setdefault(parts[0], []).append(variable)
    return found
