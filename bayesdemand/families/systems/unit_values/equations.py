"""The regressions of log unit values, and whether their price shifters identify the price effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
import scipy.linalg
import scipy.special
from pytensor.tensor import TensorVariable

from bayesdemand.data.design import Columns
from bayesdemand.errors import DataError
from bayesdemand.families.systems.core.covariance import ErrorCovariance
from bayesdemand.families.systems.core.points import Points, linear, ones, side_by_side
from bayesdemand.families.systems.core.shares import labelled
from bayesdemand.graph import Graph, Quantity, data


@dataclass(frozen=True)
class RankTest:
    """A test that the shifters leave some relative price unmoved. `strength` is on the scale of an F statistic."""

    statistic: float
    df: int
    p_value: float
    strength: float


class UnitValueEquations:
    """Add ``ln V = delta'Z + e`` to `graph`, with Z the demographics and then the extras of a point.

    Attributes
    ----------
    delta
        (1 + variables, goods), in the user's units.
    sd, start_fitted
        The residual s.d.s and the (rows, goods) fitted values of least squares among buyers, which is the start.
    """

    def __init__(
        self, graph: Graph, goods: Sequence[str], variables: Sequence[str], sample: Points, values: np.ndarray
    ) -> None:
        self.graph, self._values = graph, values
        self._design = design = Columns.with_intercept(np.hstack([sample.demographics, sample.extras]), variables)
        self._start = np.column_stack([np.linalg.solve(*self._normal_equations(logs)) for logs in values.T])
        self.start_fitted = design.matrix @ self._start
        self.sd = np.nanstd(values - self.start_fitted, axis=0)
        if self.sd.min() < 1e-6:
            raise DataError(
                f"The variables explain the unit value of {goods[self.sd.argmin()]!r} exactly, so it is a given "
                "price. Pass the prices to bd.CensoredAIDS."
            )

        self._labels = [f"{term}:{good}" for term in design.terms for good in goods]
        level = np.zeros_like(self._start)
        level[0] = self._start[0]
        self.block = graph.parameters(
            "delta",
            [label.replace(design.terms[0], "centre", 1) for label in self._labels[: len(goods)]]
            + self._labels[len(goods) :],
            prior_sd=2.5,
            loc=level.ravel(),
            scale=np.outer(1 / design.scale, self.sd).ravel(),
            start=((self._start - level) / self.sd).ravel(),
        )
        uncentre = np.eye(len(level))
        uncentre[0] -= design.centre
        self.delta = pt.dot(data(uncentre), pt.reshape(self.block.value, data(level.shape), ndim=2))
        self.errors = ErrorCovariance(graph, goods, np.diag(self.sd**2), "omega")

    def _normal_equations(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weighted = self._design.matrix.T * (self.graph.rows.weights * np.isfinite(logs))
        return weighted @ self._design.matrix, weighted @ np.nan_to_num(logs)

    def __call__(self, points: Points) -> TensorVariable:
        """The predicted log unit values: (rows, goods)."""
        return linear(side_by_side(ones(points.log_expenditure), points.demographics, points.extras), self.delta)

    def coefficients(self) -> Quantity:
        return labelled(self.graph, "delta", self._labels, self.delta)

    def rank_test(self, shifters: int) -> RankTest:
        """Cragg and Donald's (1993) test, on the effects of the last `shifters` variables on relative unit values."""
        rows, design, goods = self.graph.rows, self._design.matrix, len(self.sd)
        # In units in which the shifters, given the other variables, are uncorrelated and alike.
        unit = np.linalg.inv(np.linalg.cholesky(np.linalg.inv(design.T @ design)[-shifters:, -shifters:]))
        weighted = rows.weights[:, None] * np.nan_to_num(self._values - self.start_fitted)
        influences = [
            residuals[:, None] * design @ np.linalg.inv(self._normal_equations(logs)[0])[:, -shifters:] @ unit.T
            for residuals, logs in zip(weighted.T, self._values.T, strict=True)
        ]
        flat = rows.spread(np.hstack(influences)).T.reshape(goods, -1)
        contrasts = scipy.linalg.helmert(goods).T
        effects, noise = unit @ self._start[-shifters:] @ contrasts, contrasts.T @ (flat @ flat.T) @ contrasts
        statistic = max(float(scipy.linalg.eigvalsh(effects.T @ effects, noise / shifters)[0]), 0.0)
        df = shifters - goods + 2
        return RankTest(statistic, df, float(scipy.special.chdtrc(df, statistic)), statistic / shifters)
