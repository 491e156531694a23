"""The rows of the estimation sample, their weights and their clusters."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import scipy.sparse
from pytensor.tensor import TensorVariable

from bayesdemand.graph.functions import data


class Rows:
    """The rows that a graph sums over.

    Parameters
    ----------
    labels
        The user's label of each row.
    weights
        Sampling weights. They are rescaled to average one.
    clusters
        Each row's cluster as a code from zero.
    members
        For rows that are groups: the row that each row of the user's data fell into, indexed by label.

    Attributes
    ----------
    weight
        The weights as a symbolic vector. The bootstrap and the posterior feed it other values, and the
        delta method differentiates with respect to it, so every sum over rows must use it.
    """

    def __init__(
        self,
        labels: pd.Index,
        weights: np.ndarray | None = None,
        clusters: np.ndarray | None = None,
        members: pd.Series | None = None,
    ) -> None:
        self.labels, self.clusters, self.members = labels, clusters, members
        self.size = len(labels)
        self.weights = np.ones(self.size) if weights is None else weights / weights.mean()
        self.weighted = bool(np.ptp(self.weights) > 0)
        self.weight = data(self.weights, "weight")
        self.units = self.size if clusters is None else int(clusters.max()) + 1

    def weight_of(self, subset: np.ndarray | None) -> TensorVariable:
        """The symbolic weights of the rows at positions `subset`, or of all rows."""
        return self.weight if subset is None else self.weight[data(subset)]

    def average(self, values: TensorVariable, subset: np.ndarray | None = None) -> TensorVariable:
        """The weighted mean over the first axis of `values`, which has the rows `subset` or all rows."""
        weight = self.weight_of(subset)
        return self.estimated(pt.tensordot(weight, values, 1) / weight.sum())

    def estimated(self, statistic: TensorVariable) -> TensorVariable:
        """Mark a small function of `weight`, so that long quantities built on it stay cheap."""
        statistic.tag.is_average = True
        return statistic

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Sum (rows, k) influences into independent terms whose cross-product is their covariance."""
        return values if self.clusters is None else cluster_sums(values, self.clusters)

    def reweighted(self, per_unit: np.ndarray) -> np.ndarray:
        """The weights times a factor for each row, or for each cluster if there are clusters."""
        return self.weights * (per_unit if self.clusters is None else per_unit[self.clusters])

    def resampled(self, rng: np.random.Generator) -> np.ndarray:
        """The weights of one bootstrap sample of rows, or of whole clusters."""
        return self.reweighted(np.bincount(rng.integers(self.units, size=self.units), minlength=self.units))


def group_sums(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Sum the rows of `values` that share a code."""
    positions = np.arange(len(codes))
    return scipy.sparse.csr_array((np.ones(len(codes)), (codes, positions))) @ values


def cluster_sums(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """`group_sums`, scaled so that their cross-product carries Stata's factor G / (G - 1)."""
    sums = group_sums(values, codes)
    return sums * np.sqrt(len(sums) / (len(sums) - 1))


def is_estimated(variable: TensorVariable) -> bool:
    """Whether `Rows.estimated` has marked it."""
    return hasattr(variable.tag, "is_average")
