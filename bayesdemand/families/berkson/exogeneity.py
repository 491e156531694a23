"""A kernel test that the taste for the good is unrelated to an instrument, given income."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.special

from bayesdemand.errors import DataError
from bayesdemand.families.berkson.basis import row_products
from bayesdemand.sample_design import SampleDesign

_FEWEST_ROWS = 50


def _kernel(values: np.ndarray, weights: np.ndarray, bandwidth: float) -> np.ndarray:
    """Biweight kernels of the weighted ranks on a grid over [0, 1], scaled so that sums of squares are integrals."""
    points, codes = int(np.ceil(4 / bandwidth)), np.unique(values, return_inverse=True)[1]
    shares = np.bincount(codes, weights) / weights.sum()
    ranks = (shares.cumsum() - shares / 2)[codes]
    distance = np.subtract.outer(ranks, (np.arange(points) + 0.5) / points) / bandwidth
    return 15 / 16 * np.maximum(1 - distance**2, 0) ** 2 / np.sqrt(bandwidth * points)


def quadratic_form_tail(statistic: float, covariance: np.ndarray, level: float) -> tuple[float, float]:
    """The critical value and p-value of |Z|^2 for normal Z, from a chi-squared with the same three moments."""
    square = covariance @ covariance
    first, second, third = np.trace(covariance), np.trace(square), np.sum(square * covariance)
    df, scale = second**3 / third**2, third / second
    critical = first + scale * (scipy.special.chdtri(df, level) - df)
    return float(critical), float(scipy.special.chdtrc(df, max(df + (statistic - first) / scale, 0.0)))


@dataclass(frozen=True)
class KernelTest:
    """The integrated square of a kernel average of `residuals`, which have mean zero under the null.

    Attributes
    ----------
    conditioning
        Columns to project out of the kernels, so that estimation error does not reach the statistic.
        None gives the paper's test, which ignores that error.
    variance
        The residuals' variance under the null, if it is to be imposed and not estimated.
    """

    residuals: np.ndarray
    instrument: np.ndarray
    log_income: np.ndarray
    weights: np.ndarray
    design: SampleDesign
    conditioning: np.ndarray | None
    variance: float | None
    bandwidth: float | None

    def _row(self, kept: np.ndarray, name: str, bivariate: bool, level: float) -> dict[str, float]:
        count = int(kept.sum())
        design = self.design.take(kept)
        if (
            count < _FEWEST_ROWS
            or np.ptp(self.instrument[kept]) == 0
            or any(np.ptp(each.codes) == 0 for each in design.ways)
        ):
            raise DataError(
                f"The incomes {name!r} have {count:,} rows. The test needs at least {_FEWEST_ROWS}, an instrument "
                "that varies among them, and more than one cluster. Bands are in levels; widen them."
            )
        bandwidth = self.bandwidth or count ** (-1 / (5 + bivariate))
        weights = self.weights[kept] / self.weights[kept].mean()
        kernels = _kernel(self.instrument[kept], weights, bandwidth)
        # Misfit in income alone says nothing about the instrument, so the income kernels are projected out too.
        by_income = _kernel(self.log_income[kept], weights, bandwidth) if bivariate else np.ones((count, 1))
        kernels = row_products(kernels, by_income)
        root, residuals = np.sqrt(weights), self.residuals[kept]
        kernels *= root[:, None]
        if self.conditioning is not None:
            span = scipy.linalg.orth(np.hstack([self.conditioning[kept], by_income]) * root[:, None], 1e-9)
            before = np.linalg.norm(kernels)
            kernels -= span @ (span.T @ kernels)
            if np.linalg.norm(kernels) < 1e-6 * before:
                raise DataError("The instrument is a function of the model's regressors, so it cannot test them.")
        kernels *= root[:, None] / np.sqrt(count)
        statistic = float(np.sum((residuals @ kernels) ** 2))
        terms = kernels * (residuals[:, None] if self.variance is None else np.sqrt(self.variance))
        terms = design.spread(terms)
        critical, p_value = quadratic_form_tail(statistic, terms.T @ terms, level)
        return {"rows": count, "statistic": statistic, "critical_value": critical, "p_value": p_value, "level": level}

    def table(self, edges: Sequence[float] | np.ndarray | None, level: float) -> pd.DataFrame:
        """One bivariate test; or a univariate one between each pair of income `edges`, and their joint verdict."""
        if edges is None:
            rows = {"all": self._row(np.ones(len(self.residuals), dtype=bool), "all", True, level)}
        else:
            bands, rows = len(edges) - 1, {}
            # The slack keeps an income that sits on an edge in its band despite rounding in the stored log.
            income = np.exp(self.log_income)
            band = np.searchsorted(edges, income * (1 + 1e-6), side="right") - 1
            band[(band == bands) & (income * (1 - 1e-6) <= edges[-1])] = bands - 1
            for k in range(bands):
                name = f"{edges[k]:,.7g} to {edges[k + 1]:,.7g}"
                rows[name] = self._row(band == k, name, False, 1 - (1 - level) ** (1 / bands))
            smallest, count = min(row["p_value"] for row in rows.values()), sum(row["rows"] for row in rows.values())
            rows["joint"] = {"rows": count, "p_value": 1 - (1 - smallest) ** bands, "level": level}
        table = pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="income"))
        return table.assign(reject=table["p_value"] < table["level"])
