"""The seeded bootstrap. A resample is a vector of weights, so the graph and its data never change."""

from __future__ import annotations

from concurrent.futures import Executor
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemand import limits
from bayesdemand.errors import (
    BayesDemandError,
    BayesDemandWarning,
    ConvergenceWarning,
    DeltaMethodWarning,
    EstimationError,
    InferenceWarning,
    check_count,
    warn,
)
from bayesdemand.graph import Quantity
from bayesdemand.graph.contract import Estimable
from bayesdemand.inference.fitting.stages import Solution, solve
from bayesdemand.inference.interrupt import check_interrupt
from bayesdemand.inference.parallel import progress_bar, resolve_seed, run_tasks
from bayesdemand.inference.results.result import Result, draws_table, warn_if_undefined
from bayesdemand.inference.saving import storage

_BATCHES = 32
# A cluster that a resample misses keeps this much weight: enough to settle its own dummy, and nothing else.
_TRACE = 1e-6


def _weights(model: Estimable, seed: int, replicate: int) -> np.ndarray:
    return model.graph.rows.resampled(np.random.default_rng([seed, replicate]))


def _estimates(model: Estimable, weights: np.ndarray, warm: Solution) -> np.ndarray:
    """The raw estimates under other weights; NaN if there is no maximum."""
    check_interrupt()
    with suppress(BayesDemandError, np.linalg.LinAlgError):
        if not (solution := solve(model.graph, weights, warm)).problems:
            return solution.theta
    return np.full(len(warm.theta), np.nan)


def _clusters_have_own_terms(model: Estimable, warm: Solution) -> bool:
    """Whether the model cannot spare any cluster, as when each has a dummy."""
    rows = model.graph.rows
    if rows.clusters is None:
        return False
    without = (rows.weights * (rows.clusters != cluster) for cluster in {0, rows.units // 2, rows.units - 1})
    return all(np.isnan(_estimates(model, weights, warm)).any() for weights in without)


def _refit(model: Estimable, warm: Solution, seed: int, replicates: np.ndarray, floor: float) -> np.ndarray:
    least = floor * model.graph.rows.weights
    return np.array([_estimates(model, np.maximum(_weights(model, seed, k), least), warm) for k in replicates])


class Bootstrap(Result):
    """A fit whose errors and percentile intervals come from resampling.

    Attributes
    ----------
    fit
        The fit that was resampled. It supplies the point estimates.
    reps, failed
        The replicates asked for, and how many of them did not converge and are left out.
    seed
        The seed that reproduces them.
    """

    label = "bootstrap"
    fit: Any
    reps: int
    failed: int
    seed: int
    _thetas: np.ndarray

    def __init__(self, fit: Any, thetas: np.ndarray, seed: int) -> None:
        failed = int(np.isnan(thetas).any(axis=1).sum())
        found: list[BayesDemandWarning] = []
        if failed:
            found.append(
                ConvergenceWarning(
                    f"{failed:,} of {len(thetas):,} bootstrap replicates did not converge and are left out, which "
                    "can make the errors too small. Merge rare categories or simplify the model."
                )
            )
        if any(isinstance(each, DeltaMethodWarning) for each in fit.warnings):
            found.append(
                InferenceWarning(
                    "Where constraints bind, each replicate repeats the fit's bias, and percentile intervals cover too "
                    "seldom. Compare them with those of model.sample()."
                )
            )
        super().__init__(
            fit.model, [*fit.warnings, *found], fit=fit, reps=len(thetas), failed=failed, seed=seed, _thetas=thetas
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Bootstrap, (self.fit, self._thetas, self.seed)

    def replicates(self, quantity: Quantity) -> pd.DataFrame:
        """The quantity in each replicate that converged, indexed by replicate."""
        evaluate = self.model.graph.function([self._accept(quantity)])
        kept = np.flatnonzero(~np.isnan(self._thetas).any(axis=1))
        values = np.array([evaluate(self._thetas[k], _weights(self.model, self.seed, int(k)))[0] for k in kept])
        warn_if_undefined(quantity, values)
        return pd.DataFrame(values, index=pd.Index(kept, name="replicate"), columns=quantity.index)

    def estimate(self, quantity: Quantity, level: float = 0.95) -> pd.DataFrame:
        """The fit's estimate, with the replicates' standard deviation and percentile interval."""
        table = draws_table(self.replicates(quantity).to_numpy(), quantity.index, level)
        return table.assign(estimate=self.fit.value(quantity).to_numpy())

    def facts(self) -> dict[str, str]:
        unit = "rows" if self.model.graph.rows.clusters is None else "clusters"
        errors = f"bootstrap of {unit}: {self.reps:,} replicates, {self.failed:,} failed, seed {self.seed}"
        return {**self.fit.facts(), "Standard errors": errors}

    def tests(self) -> dict[str, pd.DataFrame]:
        return self.fit.tests()

    def _stored(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        settings, groups = self.fit._stored()
        replicates = storage.parameters_dataset(self.model.graph, self._thetas, ("replicate",))
        return {**settings, "seed": self.seed}, {**groups, "bootstrap": replicates}


def bootstrap(
    fit: Any, solution: Solution, reps: int, seed: int | None, executor: Executor | None, progress: bool
) -> Bootstrap:
    check_count("reps", reps, 2, limits.MAX_REPLICATES)
    seed = resolve_seed(seed)
    batches = np.array_split(np.arange(reps), min(reps, _BATCHES))
    floor = _TRACE * _clusters_have_own_terms(fit.model, solution)
    tasks = [(fit.model._for_workers(), solution, seed, batch, floor) for batch in batches]
    with progress_bar("Bootstrap", reps, progress) as advance:
        thetas = np.vstack(run_tasks(_refit, tasks, executor, lambda task: advance(len(batches[task]))))
    result = Bootstrap(fit, thetas, seed)
    if result.failed > reps - 2:
        raise EstimationError(
            f"{result.failed:,} of {reps:,} bootstrap replicates did not converge. Simplify the model."
        )
    for warning in result.warnings[len(fit.warnings) :]:
        warn(warning)
    return result
