"""Checks of a latent-share model: the error of simulation, and whether it predicts the zeros."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.special
from pytensor.tensor import TensorVariable

from bayesdemand import limits
from bayesdemand.errors import check_count
from bayesdemand.graph import Graph, Stage
from bayesdemand.graph.graph import per_graph
from bayesdemand.inference.calculus.derivatives import Derivatives
from bayesdemand.inference.fitting.stages import mask
from bayesdemand.inference.parallel import resolve_seed
from bayesdemand.inference.results.fit import Fit
from bayesdemand.inference.results.posterior import Posterior


@per_graph
def simulation_error(graph: Graph, stage: Stage, finer: TensorVariable, *, fit: Fit) -> pd.DataFrame:
    """How the fit would change with the `finer` simulation of the stage's objective, by one scoring step."""
    weights, own = graph.rows.weights, mask(graph, stage.positions)
    (coarse, _), (fine, gradient) = (
        Derivatives.of(graph, terms).objective(fit.theta, weights, own)(fit.theta[own])
        for terms in (stage.objective, finer)
    )
    # The outer product of the scores spares a loaded result the Hessian.
    scores = fit.equations.scores(stage)
    covariance = np.linalg.pinv(scores.T @ (scores / weights[:, None]), hermitian=True)
    shifts = np.abs(covariance @ gradient) / np.sqrt(np.diag(covariance))
    columns = {"loglik_change": fine - coarse, "mean_shift_in_se": shifts.mean(), "largest_shift_in_se": shifts.max()}
    return pd.DataFrame([columns])


def _observed_zero_rates(graph: Graph) -> pd.DataFrame:
    outcome = graph.outcomes[-1]
    rates = np.average(outcome.observed == 0, axis=0, weights=graph.rows.weights)
    return pd.DataFrame({"observed": rates}, index=pd.Index(outcome.columns, name="good"))


def fitted_zero_rates(fit: Fit) -> pd.DataFrame:
    """Each good's share of households that buy none, observed and at the estimates."""
    graph = fit.model.graph
    mean, covariance = graph.function(graph.outcomes[-1].parameters)(fit.theta)
    chance = scipy.special.ndtr(-mean / np.sqrt(np.diag(covariance)))
    return _observed_zero_rates(graph).assign(predicted=np.average(chance, axis=0, weights=graph.rows.weights))


def predictive_zero_rates(posterior: Posterior, draws: int, seed: int | None) -> pd.DataFrame:
    """The zero rates beside those of samples simulated from the posterior, which are not kept."""
    check_count("draws", draws, 20, limits.MAX_DRAWS)
    graph, rng = posterior.model.graph, np.random.default_rng(posterior.seed if seed is None else resolve_seed(seed))
    outcome, thetas = graph.outcomes[-1], posterior.thetas.reshape(-1, graph.size)
    moments, table = graph.function(outcome.parameters), _observed_zero_rates(graph)
    draw = outcome.simulator(rng)
    samples = (draw(*moments(thetas[k])) for k in np.linspace(0, len(thetas) - 1, draws).astype(int))
    rates = np.array([np.average(sample == 0, axis=0, weights=graph.rows.weights) for sample in samples])
    low, high = np.quantile(rates, [0.025, 0.975], axis=0)
    observed = table["observed"].to_numpy()
    tail = np.minimum((rates <= observed).mean(axis=0), (rates >= observed).mean(axis=0))
    return table.assign(predicted=rates.mean(axis=0), conf_low=low, conf_high=high, p_value=np.minimum(2 * tail, 1))
