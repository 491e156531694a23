"""Maximise under linear inequalities: a primal-dual Newton method on a log barrier."""

from __future__ import annotations

import numpy as np

from bayesdemand.graph import Constraints
from bayesdemand.inference.derivatives import Objective
from bayesdemand.inference.optimise import Curvature, Optimum, line_search, positive_inverse

# The most log-likelihood that the barrier may still cost at the end.
_GAP = 1e-6


def _reach(values: np.ndarray, change: np.ndarray) -> float:
    """The longest step, at most one, that keeps `values` well above zero."""
    return 1.0 / max(1.0, np.max(-change / values) / 0.995)


def maximise_within(objective: Objective, curvature: Curvature, start: np.ndarray, constraints: Constraints) -> Optimum:
    """Maximise from a strictly feasible start. Every iterate, and so the result, is feasible."""
    matrix, lower = constraints.matrix, constraints.lower
    point, slack = start, matrix @ start - lower
    if slack.min() <= 0:
        raise ValueError("a constrained stage must start strictly inside its constraints")
    value, gradient = objective(point)
    floor, barrier = _GAP / len(slack), max(1.0, 0.01 * abs(value)) / len(slack)
    multipliers, problem = barrier / slack, "the barrier method ran out of iterations"

    def penalised(trial: np.ndarray) -> tuple[float, np.ndarray]:
        trial_value, trial_gradient = objective(trial)
        return trial_value + barrier * np.log(matrix @ trial - lower).sum(), trial_gradient

    for _ in range(300):
        information = curvature(point)
        stiff = matrix * np.sqrt(multipliers / slack)[:, None]
        inverse = positive_inverse(information + stiff.T @ stiff)[0]
        push = matrix.T @ (1 / slack)
        while True:
            ascent = gradient + barrier * push
            step = inverse @ ascent
            centred = ascent @ step < barrier * len(slack)
            if not centred or barrier == floor:
                break
            barrier = max(floor, 0.2 * barrier)
        if centred:
            problem = ""
            break
        change = matrix @ step
        length = _reach(slack, change)
        found = line_search(
            penalised, point, value + barrier * np.log(slack).sum(), length * step, length * ascent @ step
        )
        if found is None:
            problem = "the barrier method could not improve on its last point"
            break
        dual_change = (barrier - multipliers * change) / slack - multipliers
        multipliers = multipliers + _reach(multipliers, dual_change) * dual_change
        point, penalised_value, gradient = found
        slack = matrix @ point - lower
        value = penalised_value - barrier * np.log(slack).sum()
    return Optimum(point, value, information, problem, active=int(np.sum(multipliers > slack)))
