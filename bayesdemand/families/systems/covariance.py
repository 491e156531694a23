"""The covariance of a system's errors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdemand.errors import DataError, listing
from bayesdemand.families.systems.shares import labelled
from bayesdemand.graph import Graph, Quantity, data
from bayesdemand.graph.functions import LOG_SQRT_2PI


class ErrorCovariance:
    """Add a covariance matrix to `graph`, as the log-Cholesky factor of its inverse.

    The factor is relative to `start`, so the raw parameters are near zero however the errors are scaled or
    correlated, and the density needs no solve.

    Attributes
    ----------
    whitener
        The lower triangular W with ``W @ matrix @ W.T = I``.
    log_root_precision
        The log determinant of W.
    """

    def __init__(self, graph: Graph, labels: Sequence[str], start: np.ndarray, name: str = "sigma") -> None:
        self.graph, self.labels, self.name, size = graph, list(labels), name, len(labels)
        start = np.atleast_2d(start)
        if np.linalg.eigvalsh(start)[0] < 1e-14:
            raise DataError(
                f"The errors of {listing(labels)} are collinear: one column is an exact function of the others "
                "or of the regressors. Merge those goods, or check the columns."
            )
        self._root, (rows, columns) = np.linalg.cholesky(start), np.tril_indices(size)
        self._cells, self._diagonal = rows * size + columns, rows == columns
        self._pairs = [f"{labels[i]}:{labels[j]}" for i, j in zip(rows.tolist(), columns.tolist(), strict=True)]
        self.block = graph.parameters(f"{name}_factor", self._pairs, prior_sd=2.0)
        place = np.zeros((size, size), dtype=int)
        place[rows, columns] = np.arange(len(rows))
        spread, eye = pt.reshape(self.block.raw[data(place.ravel())], data((size, size)), ndim=2), data(np.eye(size))
        factor = spread * data(np.tri(size, k=-1)) + eye * pt.exp(spread * eye)
        self.whitener = pt.dot(factor, data(np.linalg.inv(self._root)))
        self.log_root_precision = (spread * eye).sum() - data(np.log(np.diag(self._root)).sum())

    @property
    def precision(self) -> TensorVariable:
        return pt.dot(self.whitener.T, self.whitener)

    @property
    def matrix(self) -> TensorVariable:
        return pt.linalg.inv(self.precision)

    def logpdf(self, residuals: TensorVariable) -> TensorVariable:
        """The normal log density of each row of (rows, labels)."""
        constant = self.log_root_precision - data(len(self.labels) * LOG_SQRT_2PI)
        return constant - 0.5 * pt.sqr(pt.dot(residuals, self.whitener.T)).sum(axis=1)

    def solution(self, estimate: TensorVariable) -> TensorVariable:
        """The raw parameters at which `matrix` equals `estimate`."""
        factor = pt.dot(pt.linalg.inv(pt.linalg.cholesky(estimate)), data(self._root)).ravel()[data(self._cells)]
        return pt.switch(data(self._diagonal), pt.log(pt.abs(factor)), factor)

    def quantity(self) -> Quantity:
        """The lower triangle of the covariance, indexed like the coefficients."""
        return labelled(self.graph, self.name, self._pairs, self.matrix.ravel()[data(self._cells)])
