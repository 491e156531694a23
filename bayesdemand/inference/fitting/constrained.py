"""Maximise under linear inequalities: a primal-dual Newton method on a log barrier."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from bayesdemand.graph import Constraints
from bayesdemand.inference.calculus.derivatives import Objective
from bayesdemand.inference.fitting.optimise import Curvature, Optimum, line_search, positive_inverse

# The most log-likelihood that the barrier may still cost at the end, and when rounding stops the search.
_GAP, _GAP_IF_STUCK = 1e-6, 1e-3
_ITERATIONS = 300
_CHUNK = 512


def reach(values: np.ndarray, change: np.ndarray, share: float = 0.99) -> float:
    """The longest step, at most one, that uses up no more than `share` of any of the positive `values`."""
    return 1.0 / max(1.0, np.max(-change / values) / share)


def barrier_inverse(information: np.ndarray, matrix: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
    """The inverse of ``information + matrix.T @ diag(stiffness) @ matrix``, made positive definite."""
    total, roots = information.copy(), np.sqrt(stiffness)[:, None]
    for start in range(0, len(matrix), _CHUNK):
        piece = matrix[start : start + _CHUNK] * roots[start : start + _CHUNK]
        total += piece.T @ piece
    try:
        # Binding constraints make the matrix ill-conditioned in a way that does a Cholesky factor no harm.
        return scipy.linalg.cho_solve(scipy.linalg.cho_factor(total), np.eye(len(total)))
    except (np.linalg.LinAlgError, ValueError):
        return positive_inverse(total)[0]


def barrier_step(
    objective: Objective,
    constraints: Constraints,
    barrier: float | np.ndarray,
    at: tuple[np.ndarray, float, np.ndarray],
    step: np.ndarray,
    slope: float,
) -> tuple[np.ndarray, float, np.ndarray, np.ndarray] | None:
    """Climb ``objective + sum(barrier * log(slack))`` along `step` from `at`: a point, its value and its slack.

    Returns the new point with its value, gradient and slack, or None if no part of the step is a gain.
    """
    point, value, slack = at
    reached: list[tuple[np.ndarray, float, np.ndarray, np.ndarray]] = []

    def penalised(trial: np.ndarray) -> tuple[float, np.ndarray]:
        room = constraints.matrix @ trial - constraints.lower
        if room.min() <= 0:
            return -np.inf, np.zeros_like(trial)
        trial_value, gradient = objective(trial)
        reached[:] = [(trial, trial_value, gradient, room)]
        return trial_value + np.sum(barrier * np.log(room / slack)), gradient

    return None if line_search(penalised, point, value, step, slope) is None else reached[0]


def maximise_within(objective: Objective, curvature: Curvature, start: np.ndarray, constraints: Constraints) -> Optimum:
    """Maximise from a strictly feasible start. Every iterate, and so the result, is feasible.

    The barrier falls as fast as a trial step without it suggests (Mehrotra 1992), and the search ends when
    the duality gap and the Newton decrement of the Lagrangian are both negligible.
    """
    matrix = constraints.matrix
    point, slack = start, matrix @ start - constraints.lower
    if slack.min() <= 0:
        raise ValueError("a constrained stage must start strictly inside its constraints")
    value, gradient = objective(point)
    if not np.isfinite(value):
        return Optimum(point, -np.inf, np.eye(len(point)), "the objective is not finite at the start")
    multipliers = max(1.0, 0.1 * abs(value)) / len(slack) / slack
    problem = "the barrier method ran out of iterations"

    for _ in range(_ITERATIONS):
        information, stiffness = curvature(point), multipliers / slack
        inverse = barrier_inverse(information, matrix, stiffness)
        gap, residual = multipliers @ slack, gradient + multipliers @ matrix
        decrement = abs(residual @ inverse @ residual)
        if gap + decrement < _GAP:
            problem = ""
            break
        free = matrix @ (inverse @ gradient)
        dual_free = -multipliers - stiffness * free
        free, dual_free = reach(slack, free, 1.0) * free, reach(multipliers, dual_free, 1.0) * dual_free
        shrink = np.clip(((slack + free) @ (multipliers + dual_free) / gap) ** 2, 0.02, 0.8)
        # A barrier that falls while the point is still far from its path jams the search against a wall.
        barrier = max(shrink * gap, min(gap, 0.1 * decrement), 0.1 * _GAP) / len(slack)
        ascent = gradient + (barrier / slack) @ matrix
        for target in (barrier - free * dual_free, np.full(len(slack), barrier)):
            step = inverse @ (gradient + (target / slack) @ matrix)
            if ascent @ step > 0:
                break
        change = matrix @ step
        length = reach(slack, change)
        found = barrier_step(
            objective, constraints, barrier, (point, value, slack), length * step, length * ascent @ step
        )
        if found is None:
            problem = (
                "" if gap + decrement < _GAP_IF_STUCK else "the barrier method could not improve on its last point"
            )
            break
        dual_change = target / slack - multipliers - stiffness * change
        multipliers = multipliers + reach(multipliers, dual_change) * dual_change
        point, value, gradient, slack = found
        multipliers = np.maximum(multipliers, 0.01 * barrier / slack)
    # A constraint binds if its multiplier outweighs its slack, both in units of the objective's curvature.
    lengths = np.einsum("ij,j,ij->i", matrix, 1 / np.maximum(np.abs(np.diag(information)), 1e-12), matrix)
    return Optimum(point, value, information, problem, active=int(np.sum(multipliers * lengths > slack)))
