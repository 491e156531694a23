"""Fit a graph's stages in turn."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from bayesdemand.errors import EstimationError
from bayesdemand.graph import Graph, Stage
from bayesdemand.inference.constrained import maximise_within
from bayesdemand.inference.derivatives import Derivatives
from bayesdemand.inference.optimise import Optimum, maximise

# Up to this many passes per Hessian, Newton's method beats BFGS.
_CHEAP_PASSES = 6


@dataclass(frozen=True)
class Solution:
    """The raw estimates, and what the optimiser has to say about them.

    Attributes
    ----------
    problems
        Why a stage did not converge, by stage.
    disagreements
        How far below the best optimum each other start stopped, by stage.
    active
        The number of binding constraints.
    information
        Each stage's last curvature, which speeds up a refit.
    """

    theta: np.ndarray
    problems: dict[str, str] = field(default_factory=dict)
    disagreements: dict[str, list[float]] = field(default_factory=dict)
    active: int = 0
    information: dict[int, np.ndarray] = field(default_factory=dict)


def mask(graph: Graph, positions: np.ndarray) -> np.ndarray:
    """A boolean vector over all parameters."""
    selected = np.zeros(graph.size, dtype=bool)
    selected[positions] = True
    return selected


def final_stages(graph: Graph) -> list[Stage]:
    """The stages whose estimates no later stage replaces."""
    owners = {block: stage for stage in graph.stages for block in stage.blocks}
    return [stage for stage in graph.stages if stage in owners.values()]


def _search(
    graph: Graph, stage: Stage, theta: np.ndarray, weights: np.ndarray, start: np.ndarray, guess: np.ndarray | None
) -> Optimum:
    own = mask(graph, stage.positions)
    derivatives = Derivatives.of(graph, stage.objective, stage.subset)
    objective = derivatives.objective(theta, weights, own)
    passes = derivatives.passes(own)
    cheap = passes <= _CHEAP_PASSES
    # The covariance will want the cross terms, and they come almost free with the last Hessian.
    partners = own if cheap or stage.expected_across else np.ones_like(own)

    def at(values: np.ndarray) -> np.ndarray:
        point = theta.copy()
        point[own] = values
        return point

    def observed(values: np.ndarray) -> np.ndarray:
        return -derivatives.hessian(at(values), weights, own, partners)[:, own[partners]]

    def positive(values: np.ndarray) -> np.ndarray:
        if stage.expected is not None:
            return -Derivatives.of(graph, stage.expected, stage.subset).hessian(at(values), weights, own)
        scores = derivatives.scores(at(values), weights, own)
        return scores.T @ (scores / np.where(weights > 0, weights, 1.0)[:, None])

    if stage.constraints is not None:
        return maximise_within(objective, observed, start, stage.constraints)
    if cheap:
        fallback = None if stage.expected is None else positive
        return maximise(objective, observed, start, tolerance=1e-14, fallback=fallback)
    confirm = guess is None and stage in final_stages(graph)
    if guess is None and np.isfinite(objective(start)[0]):
        guess = positive(start)
    tolerance = 1e-10 if confirm else 1e-6
    return maximise(
        objective, observed, start, tolerance=tolerance, steps=100 + 3 * passes, guess=guess, confirm=confirm
    )


def solve(graph: Graph, weights: np.ndarray | None = None, warm: Solution | None = None) -> Solution:
    """Fit every stage, without the priors. `warm` is a fit of the same graph under other weights."""
    weights = graph.rows.weights if weights is None else weights
    theta, first = graph.stacked("start"), graph.stacked("start")
    problems, disagreements, information, active = {}, {}, {}, 0
    for number, stage in enumerate(graph.stages):
        own = stage.positions
        if stage.solution is not None:
            if ("solution", stage) not in graph.cache:
                graph.cache["solution", stage] = graph.function([stage.solution])
            theta[own] = graph.cache["solution", stage](theta, weights)[0]
            if not np.isfinite(theta[own]).all():
                raise EstimationError(
                    f"Stage {stage.name!r} has no finite estimate: the model fits the outcome exactly. "
                    "Remove any regressor that is computed from the outcome."
                )
            continue
        if stage.constraints is not None:
            starts = [first[own]]
        elif warm is not None:
            starts = [warm.theta[own]]
        else:
            starts = [theta[own], *stage.starts]
        guess = None if warm is None else warm.information.get(number)
        optima = [_search(graph, stage, theta, weights, start, guess) for start in starts]
        best = max(optima, key=lambda optimum: optimum.value - 1e-3 * bool(optimum.problem))
        if not np.isfinite(best.value):
            raise EstimationError(f"Stage {stage.name!r} could not start: {best.problem}. Check for extreme values.")
        theta[own], information[number] = best.point, best.information
        if stage.verify is not None:
            stage.verify(theta, weights)
        active += best.active
        if best.problem:
            problems[stage.name] = best.problem
        if gaps := [best.value - other.value for other in optima if 0.01 < best.value - other.value < np.inf]:
            disagreements[stage.name] = gaps
    return Solution(theta, problems, disagreements, active, information)
