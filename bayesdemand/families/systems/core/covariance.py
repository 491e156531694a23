"""The covariance of a system's errors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdemand.constants import learned
from bayesdemand.errors import DataError, listing
from bayesdemand.families.systems.core.shares import labelled
from bayesdemand.graph import Block, Graph, Quantity, data
from bayesdemand.graph.functions import LOG_SQRT_2PI


def covariance_rows(graph: Graph, name: str, goods: Sequence[str], matrix: TensorVariable) -> Quantity:
    """The lower triangle of a covariance between all goods, indexed like the coefficients."""
    rows, columns = np.tril_indices(len(goods))
    pairs = [f"{goods[i]}:{goods[j]}" for i, j in zip(rows.tolist(), columns.tolist(), strict=True)]
    return labelled(graph, name, pairs, matrix.ravel()[data(rows * len(goods) + columns)])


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
        start = np.array(learned(f"{name} origin", lambda: np.atleast_2d(start)))
        if np.linalg.eigvalsh(start)[0] < 1e-14:
            raise DataError(
                f"The errors of {listing(labels)} are collinear: one column is an exact function of the others "
                "or of the regressors. Merge those goods, or check the columns."
            )
        self._root, (rows, columns) = np.linalg.cholesky(start), np.tril_indices(size)
        self._cells, self._diagonal = rows * size + columns, rows == columns
        pairs = [f"{labels[i]}:{labels[j]}" for i, j in zip(rows.tolist(), columns.tolist(), strict=True)]
        self.block = graph.parameters(f"{name}_factor", pairs, prior_sd=2.0)
        place = np.zeros((size, size), dtype=int)
        place[rows, columns] = np.arange(len(rows))
        spread, eye = pt.reshape(self.block.raw[data(place.ravel())], data((size, size)), ndim=2), data(np.eye(size))
        factor = spread * data(np.tri(size, k=-1)) + eye * pt.exp(spread * eye)
        self.whitener = pt.dot(factor, data(np.linalg.inv(self._root)))
        self.log_root_precision = (spread * eye).sum() - data(np.log(np.diag(self._root)).sum())

    @property
    def matrix(self) -> TensorVariable:
        # Where the errors are all but collinear, the precision is singular to rounding and its root is not.
        root = pt.linalg.inv(self.whitener)
        return pt.dot(root, root.T)

    def logpdf(self, residuals: TensorVariable) -> TensorVariable:
        """The normal log density of each row of (rows, labels)."""
        # PyMC's MvNormal would factor and solve a matrix at each evaluation to get back to the whitener.
        constant = self.log_root_precision - data(len(self.labels) * LOG_SQRT_2PI)
        return constant - 0.5 * pt.sqr(pt.dot(residuals, self.whitener.T)).sum(axis=1)

    def solution(self, estimate: TensorVariable) -> TensorVariable:
        """The raw parameters at which `matrix` equals `estimate`."""
        factor = pt.dot(pt.linalg.inv(pt.linalg.cholesky(estimate)), data(self._root)).ravel()[data(self._cells)]
        return pt.switch(data(self._diagonal), pt.log(pt.abs(factor)), factor)

    def scale_priors(self, blocks: Sequence[Block]) -> None:
        """Make the default priors of `blocks`, which are in the errors' units, proportional to the errors' size.

        The data may fix only their ratios to that size well. Independent priors then favour a large size by its
        power in their number, and with a hundred coefficients move the posterior by several standard errors.
        """
        log_size = -(self.block.raw * data(self._diagonal / self._diagonal.sum())).sum()
        # The factor is one of the precision, so its other entries shrink as the size grows.
        power = np.append(np.ones(sum(block.size for block in blocks)), self._diagonal - 1.0)
        everything = [*blocks, self.block]
        power *= ~np.concatenate([block.overridden for block in everything])
        mean = np.concatenate([block.prior_mean for block in everything])
        sd = np.concatenate([block.prior_sd for block in everything])
        logs, raw = data(power) * log_size, pt.concatenate([block.raw for block in everything])
        terms = -logs - 0.5 * pt.sqr((raw - data(mean)) / data(sd)) * pt.expm1(-2 * logs)
        self.graph.add_penalty("priors_in_scale", terms, moves_mode=False)

    def quantity(self) -> Quantity:
        """The lower triangle of the covariance, indexed like the coefficients."""
        return covariance_rows(self.graph, self.name, self.labels, self.matrix)
