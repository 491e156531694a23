"""Fit a graph's stages in turn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from pytensor.tensor import TensorVariable

from bayesdemand.errors import EstimationError
from bayesdemand.graph import Graph, Stage
from bayesdemand.inference.constrained import maximise_within
from bayesdemand.inference.derivatives import Derivatives
from bayesdemand.inference.optimise import Optimum, maximise

# Up to this many passes per Hessian, Newton's method beats BFGS.
_CHEAP_PASSES = 6
# Optima whose objectives are closer than this count as one.
SAME_OPTIMUM = 0.2
# One this far below the estimate is no rival to it.
FAR_BELOW = 20.0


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


def _only_a_start(graph: Graph, stage: Stage) -> bool:
    """Whether no estimate depends on where this stage stops, except through the start of a later search."""
    later, final = graph.stages[graph.stages.index(stage) :], final_stages(graph)
    replaced = next((k for k, other in enumerate(later) if k and set(stage.blocks) <= set(other.blocks)), None)
    return replaced is not None and not any(other in final for other in later[:replaced])


def _search(
    graph: Graph,
    stage: Stage,
    theta: np.ndarray,
    weights: np.ndarray,
    start: np.ndarray,
    guess: np.ndarray | None,
    rough: bool = False,
) -> Optimum:
    own, simulated = mask(graph, stage.positions), stage.simulated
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

    def outer_product(terms: TensorVariable, values: np.ndarray) -> np.ndarray:
        scores = Derivatives.of(graph, terms, stage.subset).scores(at(values), weights, own)
        scores /= np.sqrt(np.where(weights > 0, weights, 1.0))[:, None]
        return scores.T @ scores

    def positive(values: np.ndarray) -> np.ndarray:
        if simulated is not None:
            parts = simulated if isinstance(simulated, Sequence) else [simulated]
            return np.add.reduce([outer_product(part, values) for part in parts])
        if stage.expected is not None:
            return -Derivatives.of(graph, stage.expected, stage.subset).hessian(at(values), weights, own)
        return outer_product(stage.objective, values)

    if stage.constraints is not None:
        return maximise_within(objective, observed, start, stage.constraints)
    if cheap and guess is not None:
        # A refit starts close, where BFGS from the known curvature needs no Hessian.
        quick = maximise(objective, observed, start, tolerance=1e-6, steps=50, guess=guess, confirm=False)
        if not quick.problem:
            return quick
    if cheap:
        fallback = None if stage.expected is None else positive
        return maximise(objective, observed, start, tolerance=1e-14, fallback=fallback)
    confirm = guess is None and not rough and stage in final_stages(graph)
    if guess is None and simulated is not None:
        # Far from the top the curvature changes faster than BFGS can learn it.
        near = maximise(objective, positive, start, tolerance=0.5, steps=max(2, passes // 12), rounds=30)
        start, guess = near.point, near.information
    elif guess is None and np.isfinite(objective(start)[0]):
        guess = positive(start)
    tolerance = 1e-10 if confirm else 0.1 if rough or _only_a_start(graph, stage) else 1e-6
    return maximise(
        objective, observed, start, tolerance=tolerance, steps=100 + 3 * passes, guess=guess, confirm=confirm
    )


def gains_from(graph: Graph, stage: Stage, theta: np.ndarray, starts: Sequence[np.ndarray]) -> list[float]:
    """How far above the estimates `theta` a rough search of one stage ends, from each start where it converges."""
    if not starts:
        return []
    own, weights = mask(graph, stage.positions), graph.rows.weights
    value = Derivatives.of(graph, stage.objective, stage.subset).objective(theta, weights, own)(theta[own])[0]
    optima = [_search(graph, stage, theta, weights, start, None, rough=True) for start in starts]
    return [optimum.value - value for optimum in optima if optimum.value > value or not optimum.problem]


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
        preliminary = _only_a_start(graph, stage)
        if preliminary and warm is not None:
            theta[own] = warm.theta[own]
            continue
        if stage.constraints is not None:
            starts = [first[own]]
        elif warm is not None:
            starts = [warm.theta[own]]
        else:
            starts = [theta[own], *stage.starts]
        guess = None if warm is None else warm.information.get(number)
        optima = [_search(graph, stage, theta, weights, start, guess, rough=len(starts) > 1) for start in starts]
        best = max(optima, key=lambda optimum: optimum.value - 1e-3 * bool(optimum.problem))
        if len(starts) > 1:
            best = _search(graph, stage, theta, weights, best.point, None)
        if not np.isfinite(best.value):
            raise EstimationError(f"Stage {stage.name!r} could not start: {best.problem}. Check for extreme values.")
        theta[own], information[number] = best.point, best.information
        if stage.verify is not None:
            stage.verify(theta, weights)
        active += best.active
        if best.problem and not preliminary:
            problems[stage.name] = best.problem
        gaps = [best.value - other.value for other in optima if not other.problem]
        # A rival matters if it is close, or if the usual start ended there.
        rivals = [
            gap for gap in gaps if gap > SAME_OPTIMUM and (gap < FAR_BELOW or gap == best.value - optima[0].value)
        ]
        if rivals:
            disagreements[stage.name] = rivals
    return Solution(theta, problems, disagreements, active, information)


def settle(graph: Graph) -> np.ndarray:
    """Fit the stages of a graph that is still being built, and make their estimates the start of its later fit."""
    theta = solve(graph).theta
    for block in graph.blocks:
        block.start[:] = theta[block.span]
    # What was derived so far knows too few parameters.
    graph.cache.clear()
    return theta
