"""Fit a graph's stages in turn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from pytensor.tensor import TensorVariable

from bayesdemand.errors import EstimationError
from bayesdemand.graph import Graph, Stage
from bayesdemand.graph.graph import evaluation_of, per_graph
from bayesdemand.inference.calculus.derivatives import Derivatives
from bayesdemand.inference.fitting.constrained import maximise_within
from bayesdemand.inference.fitting.optimise import Optimum, maximise

# Up to this many passes per Hessian, Newton's method beats BFGS.
_CHEAP_PASSES = 6
# A refit stops at this squared distance from the top, in standard errors.
_REFIT = 1e-6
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


class _Search:
    """Maximise one stage's objective over its own parameters, with the others held at `theta`."""

    def __init__(
        self, graph: Graph, stage: Stage, theta: np.ndarray, weights: np.ndarray, tolerance: float = _REFIT
    ) -> None:
        self._tolerance = tolerance
        self._graph, self._stage, self._theta, self._weights = graph, stage, theta.copy(), weights
        self._own, derivatives = mask(graph, stage.positions), self._derivatives(stage.objective)
        self.objective, self._passes = derivatives.objective(theta, weights, self._own), derivatives.passes(self._own)

    def _derivatives(self, terms: TensorVariable) -> Derivatives:
        return Derivatives.of(self._graph, terms, self._stage.subset)

    def _at(self, values: np.ndarray) -> np.ndarray:
        self._theta[self._own] = values
        return self._theta.copy()

    def _observed_information(self, values: np.ndarray) -> np.ndarray:
        # The covariance will want the terms across stages, and they come almost free with a dear Hessian.
        own, stage = self._own, self._stage
        partners = own if self._passes <= _CHEAP_PASSES or stage.expected_across else np.ones_like(own)
        hessian = self._derivatives(stage.objective).hessian(self._at(values), self._weights, own, partners)
        return -hessian[:, own[partners]]

    def _expected_information(self, values: np.ndarray) -> np.ndarray:
        """The stage's quickest estimate of it, which unlike the observed one is positive everywhere."""
        stage, theta, weights = self._stage, self._at(values), self._weights
        if stage.simulated is None and stage.expected is not None:
            return -self._derivatives(stage.expected).hessian(theta, weights, self._own)
        parts = stage.objective if stage.simulated is None else stage.simulated
        total = np.zeros((len(values), len(values)))
        for terms in parts if isinstance(parts, Sequence) else [parts]:
            scores = self._derivatives(terms).scores(theta, weights, self._own)
            scores /= np.sqrt(np.where(weights > 0, weights, 1.0))[:, None]
            total += scores.T @ scores
        return total

    def climb(self, start: np.ndarray, curvature: np.ndarray | None = None, rough: bool = False) -> Optimum:
        """A refit knows the `curvature` near the top. A `rough` search only has to tell optima apart."""
        if self._stage.constraints is not None:
            return maximise_within(self.objective, self._observed_information, start, self._stage.constraints)
        return self._newton(start, curvature) if self._passes <= _CHEAP_PASSES else self._bfgs(start, curvature, rough)

    def _newton(self, start: np.ndarray, curvature: np.ndarray | None) -> Optimum:
        search = partial(maximise, self.objective, self._observed_information, start)
        # A refit starts close, where BFGS from the known curvature needs no Hessian.
        if (
            curvature is not None
            and not (quick := search(tolerance=self._tolerance, steps=50, guess=curvature, confirm=False)).problem
        ):
            return quick
        return search(tolerance=1e-14, fallback=None if self._stage.expected is None else self._expected_information)

    def _bfgs(self, start: np.ndarray, curvature: np.ndarray | None, rough: bool) -> Optimum:
        graph, stage, objective = self._graph, self._stage, self.objective
        # Only an estimate that will be reported is worth a last Hessian to confirm it.
        confirm = curvature is None and not rough and stage in final_stages(graph)
        if curvature is None and stage.simulated is not None:
            # Far from the top the curvature changes faster than BFGS can learn it, so take scoring steps first.
            steps = max(2, self._passes // 12)
            near = maximise(objective, self._expected_information, start, tolerance=0.5, steps=steps, rounds=30)
            start, curvature = near.point, near.information
        elif curvature is None and np.isfinite(objective(start)[0]):
            curvature = self._expected_information(start)
        tolerance = 1e-10 if confirm else 0.1 if rough or _only_a_start(graph, stage) else self._tolerance
        search = partial(maximise, objective, self._observed_information, start, steps=100 + 3 * self._passes)
        return search(tolerance=tolerance, guess=curvature, confirm=confirm)

    def best_of(self, starts: Sequence[np.ndarray]) -> tuple[Optimum, list[float]]:
        """The highest optimum, and how far below it lie the rivals: any that is close, and the first start's."""
        if len(starts) == 1:
            return self.climb(starts[0]), []
        optima = [self.climb(start, rough=True) for start in starts]
        best = self.climb(max(optima, key=lambda optimum: optimum.value - 1e-3 * bool(optimum.problem)).point)
        gaps = {k: best.value - other.value for k, other in enumerate(optima) if not other.problem}
        return best, [gap for k, gap in gaps.items() if gap > SAME_OPTIMUM and (gap < FAR_BELOW or k == 0)]


@per_graph
def gains_from(graph: Graph, stage: Stage, *, theta: np.ndarray, starts: Sequence[np.ndarray]) -> list[float]:
    """How far above the estimates `theta` a rough search of one stage ends, from each start where it converges."""
    search = _Search(graph, stage, theta, graph.rows.weights)
    value, optima = search.objective(theta[stage.positions])[0], [search.climb(each, rough=True) for each in starts]
    return [optimum.value - value for optimum in optima if optimum.value > value or not optimum.problem]


def solve(
    graph: Graph, weights: np.ndarray | None = None, warm: Solution | None = None, tolerance: float = _REFIT
) -> Solution:
    """Fit every stage, without the priors. `warm` is a fit of the same graph under other weights."""
    weights, theta = graph.rows.weights if weights is None else weights, graph.stacked("start")
    problems, disagreements, information, active = {}, {}, {}, 0
    for number, stage in enumerate(graph.stages):
        own, preliminary = stage.positions, _only_a_start(graph, stage)
        if stage.solution is not None:
            theta[own] = evaluation_of(graph, stage.solution)(theta, weights)[0]
            if not np.isfinite(theta[own]).all():
                raise EstimationError(
                    f"Stage {stage.name!r} has no finite estimate: the model fits the outcome exactly. "
                    "Remove any regressor that is computed from the outcome."
                )
            continue
        if preliminary and warm is not None:
            theta[own] = warm.theta[own]
            continue
        search = _Search(graph, stage, theta, weights, tolerance)
        if stage.constraints is not None:
            # An optimum lies against the walls, and the barrier method must start well inside them.
            best = search.climb(graph.stacked("start")[own])
        elif warm is not None:
            best = search.climb(warm.theta[own], warm.information.get(number))
        else:
            best, rivals = search.best_of([theta[own], *stage.starts])
            if rivals:
                disagreements[stage.name] = rivals
        if not np.isfinite(best.value):
            raise EstimationError(f"Stage {stage.name!r} could not start: {best.problem}. Check for extreme values.")
        theta[own], information[number], active = best.point, best.information, active + best.active
        if stage.verify is not None:
            stage.verify(theta, weights)
        if best.problem and not preliminary:
            problems[stage.name] = best.problem
    return Solution(theta, problems, disagreements, active, information)


def settle(graph: Graph) -> np.ndarray:
    """Fit the stages of a graph that is still being built, and make their estimates the start of its later fit."""
    graph.restart_at(theta := solve(graph).theta)
    return theta
