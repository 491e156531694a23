"""The frequentist fit, with delta-method errors."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.special
import xarray as xr
from numpy.typing import ArrayLike

from bayesdemand.errors import (
    BayesDemandWarning,
    ConvergenceWarning,
    DataError,
    DeltaMethodWarning,
    InferenceWarning,
    check_option,
    listing,
    warn,
)
from bayesdemand.graph import Graph, Quantity
from bayesdemand.graph.contract import Estimable
from bayesdemand.graph.graph import per_graph
from bayesdemand.graph.quantity import align
from bayesdemand.inference.calculus.delta import Linearisation, linearise
from bayesdemand.inference.fitting.equations import Equations
from bayesdemand.inference.fitting.optimise import scaled_spectrum
from bayesdemand.inference.fitting.stages import Solution, solve
from bayesdemand.inference.parallel import one_blas_thread
from bayesdemand.inference.results.bootstrap import Bootstrap, bootstrap
from bayesdemand.inference.results.means import compare_means, describe_means, mean_warnings
from bayesdemand.inference.results.result import Result, normal_table, varies, warn_if_undefined
from bayesdemand.inference.saving import storage


@dataclass(frozen=True)
class WaldTest:
    """A chi-squared test. `df` is the rank of the restrictions' covariance."""

    statistic: float
    df: int
    p_value: float


@per_graph
def optimum_of(graph: Graph, *, known: Solution | None = None) -> tuple[Solution, Equations]:
    """The graph's optimum, unless it is `known` from a saved result, and the estimating equations there."""
    # These products are too small for threads, which slow them and make the path depend on the machine.
    with one_blas_thread():
        solution = known or solve(graph)
    return solution, Equations(graph, solution.theta)


def _optimiser_warnings(solution: Solution) -> list[BayesDemandWarning]:
    found: list[BayesDemandWarning] = [
        ConvergenceWarning(
            f"The optimiser did not converge in stage {stage!r}: {problem}. Do not rely on these estimates. "
            "Look for extreme values, or drop terms that the data barely identify."
        )
        for stage, problem in solution.problems.items()
    ]
    found += [
        ConvergenceWarning(
            f"Starts disagree in stage {stage!r}: others stopped {listing(round(gap, 2) for gap in gaps)} below "
            "the best objective, which is kept. There may be a higher optimum still; a simpler model is safer."
        )
        for stage, gaps in solution.disagreements.items()
    ]
    return found


class Fit(Result):
    """Maximum likelihood or least squares, stage by stage, without the priors.

    Attributes
    ----------
    covariance
        The name of the covariance estimator.
    converged
        Whether every stage reached a maximum.
    theta
        The raw estimates.
    equations
        The scores, information and influence of each stage.
    """

    label = "fit"
    covariance: str
    converged: bool
    theta: np.ndarray
    equations: Equations
    _solution: Solution

    def __init__(self, model: Estimable, covariance: str = "robust") -> None:
        check_option("covariance", covariance, ["robust", "classical", *model._covariance_estimators()])
        solution, equations = optimum_of(model.graph)
        solution.theta.setflags(write=False)
        found, rows = _optimiser_warnings(solution), model.graph.rows
        if covariance != "robust" and (rows.weighted or rows.clusters is not None):
            found.append(
                InferenceWarning(
                    f"covariance={covariance!r} does not fully allow for the sampling weights or clusters. "
                    "Report covariance='robust'."
                )
            )
        if solution.active:
            found.append(
                DeltaMethodWarning(
                    f"{solution.active:,} constraints bind at the estimate, where the delta method fails: its "
                    "errors ignore them, and tend to be too wide. Take intervals from model.sample(), or from "
                    "fit.bootstrap()."
                )
            )
        super().__init__(
            model,
            [*model.cautions, *found],
            covariance=covariance,
            converged=not solution.problems,
            theta=solution.theta,
            equations=equations,
            _solution=solution,
        )
        vars(self)["warnings"] += (*model._review(self), *mean_warnings(self._means))

    @property
    def _means(self) -> pd.DataFrame:
        return compare_means(self.model.graph, model=self.model, theta=self.theta)

    def __reduce__(self) -> tuple[Any, ...]:
        return restored_fit, (self.model, self._solution, self.covariance)

    @cached_property
    def loglik(self) -> float:
        """The weighted log-likelihood; for least squares, that of normal errors."""
        graph = self.model.graph
        totals = [graph.summed(part, pointwise=True) for part in graph.likelihoods if part.reported]
        return float(sum(graph.function(totals)(self.theta)))

    def _linearise(self, quantity: Quantity) -> Linearisation:
        expression = self._accept(quantity)
        if not quantity.smooth:
            raise DataError(f"{quantity.name} is an event and has no standard error. Use posterior.probability.")
        line = linearise(self.model.graph, expression, self.theta)
        warn_if_undefined(quantity, line.value)
        return line

    def _stages(self, line: Linearisation) -> list[Any]:
        return self.equations.covering(np.flatnonzero((line.jacobian != 0).any(axis=0)))

    def _error_terms(self, line: Linearisation) -> tuple[np.ndarray, np.ndarray]:
        """The quantity's loadings on the parameters and the averages, and their joint covariance."""
        rows, stages = self.model.graph.rows, self._stages(line)
        if self.covariance in ("robust", "classical"):
            parameters = self.equations.covariance(stages, classical=self.covariance == "classical")
        else:
            parameters = self.model._covariance_estimators()[self.covariance](self.equations)
        averages = rows.spread(line.averages)
        cross = np.zeros((len(parameters), averages.shape[1]))
        if self.covariance == "robust" and averages.size:
            for stage in stages:
                cross[stage.positions] = rows.spread(self.equations.influence(stage)).T @ averages
        joint = np.block([[parameters, cross], [cross.T, averages.T @ averages]])
        return np.hstack([line.jacobian, line.loadings]), joint

    def estimate(self, quantity: Quantity, level: float = 0.95) -> pd.DataFrame:
        """Estimate a quantity, with its delta-method error and normal interval.

        The error includes that of any average over rows in the quantity.

        Returns
        -------
        pandas.DataFrame
            `estimate`, `std_error`, `conf_low` and `conf_high`, indexed like the quantity.
        """
        line = self._linearise(quantity)
        loadings, joint = self._error_terms(line)
        variance = np.maximum(np.sum(loadings @ joint * loadings, axis=1), 0.0)
        std_error = np.where(np.isfinite(line.value), np.sqrt(variance), np.nan)
        return normal_table(line.value, std_error, quantity.index, level)

    def value(self, quantity: Quantity) -> pd.Series:
        """The point estimate alone, which needs no derivatives."""
        values = self.model.graph.function([self._accept(quantity)])(self.theta)[0].astype(float)
        warn_if_undefined(quantity, values)
        return pd.Series(values, index=quantity.index, name=quantity.name)

    def vcov(self, quantity: Quantity | None = None) -> pd.DataFrame:
        """The covariance matrix of a quantity; by default, of the coefficients."""
        quantity = self.model.coefficients() if quantity is None else quantity
        loadings, joint = self._error_terms(self._linearise(quantity))
        return pd.DataFrame(loadings @ joint @ loadings.T, index=quantity.index, columns=quantity.index)

    def influence(self, quantity: Quantity) -> pd.DataFrame:
        """Each row's first-order contribution to the error of a quantity: (rows, entries)."""
        line = self._linearise(quantity)
        influence = line.averages @ line.loadings.T
        for stage in self._stages(line):
            influence += self.equations.influence(stage) @ line.jacobian[:, stage.positions].T
        return pd.DataFrame(influence, index=self.model.graph.rows.labels, columns=quantity.index)

    def wald(self, quantity: Quantity, value: ArrayLike = 0.0) -> WaldTest:
        """Test that every entry of the quantity equals `value`. Redundant entries count once."""
        line = self._linearise(quantity)
        if isinstance(value, pd.Series):
            value = value.to_numpy()[align(quantity.index, value.index)[2]]
        if np.size(value) not in (1, len(quantity)):
            raise DataError(f"value must be one number or {len(quantity)}, one per row of {quantity.name}.")
        loadings, joint = self._error_terms(line)
        covariance, distance = loadings @ joint @ loadings.T, line.value - np.asarray(value, dtype=float)
        free = varies(line.value, np.sqrt(np.abs(np.diag(covariance))))
        covariance *= np.outer(free, free)
        if not np.isfinite(distance).all() or not np.any(covariance):
            raise DataError(f"{quantity.name} is undefined or has no sampling variance, so it cannot be tested.")
        values, vectors, scale = scaled_spectrum(covariance)
        kept, components = values > 1e-10 * values[-1], vectors.T @ (distance / scale)
        if np.any(np.abs(components[~kept]) > 1e-4 * max(1.0, np.abs(components).max())):
            warn(
                InferenceWarning(
                    f"Only {kept.sum()} of the {len(kept)} restrictions on {quantity.name} can be tested: the rest "
                    "contradict the model's own restrictions, or there are too few clusters."
                )
            )
        statistic, df = float(np.sum(components[kept] ** 2 / values[kept])), int(kept.sum())
        return WaldTest(statistic, df, float(scipy.special.chdtrc(df, statistic)))

    def bootstrap(
        self, reps: int = 500, *, seed: int | None = None, executor: Executor | None = None, progress: bool = True
    ) -> Bootstrap:
        """Refit every stage on resamples of the rows, or of whole clusters if the model has them.

        Parameters
        ----------
        reps
            The number of replicates.
        seed
            The same seed gives the same replicates for any executor and number of workers.
        executor
            Any `concurrent.futures.Executor` or Dask client. By default, long jobs use local processes.
        """
        return bootstrap(self, self._solution, reps, seed, executor, progress)

    def facts(self) -> dict[str, str]:
        clustered = self.covariance == "robust" and self.model.graph.rows.clusters is not None
        return {
            "Standard errors": "robust, clustered" if clustered else self.covariance,
            "Log-likelihood": f"{self.loglik:,.3f}",
            **describe_means(self._means),
            "Converged": "yes" if self.converged else "NO",
        }

    def tests(self) -> dict[str, pd.DataFrame]:
        return dict(self.model._tests(self))

    def _stored(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        solution = self._solution
        settings = {
            "covariance": self.covariance,
            "problems": solution.problems,
            "disagreements": solution.disagreements,
            "active": solution.active,
        }
        estimates = storage.parameters_dataset(self.model.graph, self.theta, ())
        estimates["coefficient"] = ("coefficient_row", self.value(self.model.coefficients()).to_numpy())
        for stage, matrix in solution.information.items():
            estimates[f"information_{stage}"] = ((f"stage_{stage}_row", f"stage_{stage}_column"), matrix)
        return {"fit": settings}, {"fit": estimates}


def restored_fit(model: Estimable, solution: Solution, covariance: str) -> Fit:
    """The fit of a rebuilt model at a known optimum."""
    optimum_of(model.graph, known=solution)
    return Fit(model, covariance)
