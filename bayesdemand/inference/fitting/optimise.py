"""The optimiser: Newton's method, with BFGS steps between Hessians where those are dear."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesdemand.inference.calculus.derivatives import Objective

Curvature = Callable[[np.ndarray], np.ndarray]
# On the correlation scale, an eigenvalue below this is rounding error.
SINGULAR = 1e-13
_LONGEST_STEP = 10.0


@dataclass(frozen=True)
class Optimum:
    """Where a search stopped.

    Attributes
    ----------
    information
        The negative Hessian, or the last approximation to it.
    problem
        Why this is not a maximum, or an empty string.
    active
        How many inequality constraints bind.
    """

    point: np.ndarray
    value: float
    information: np.ndarray
    problem: str = ""
    active: int = 0


def scaled_spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors of `matrix` scaled to a unit diagonal, and the scale."""
    diagonal = np.abs(np.diag(matrix))
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return *np.linalg.eigh(matrix / np.outer(scale, scale)), scale


def matrix_power(matrix: np.ndarray, power: float, floor: float = 1e-12) -> np.ndarray:
    """The symmetric power of a covariance. Rounding may leave eigenvalues below zero, or below `floor`."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * (np.maximum(values, floor) if power < 0 else np.abs(values)) ** power @ vectors.T


def positive_inverse(information: np.ndarray) -> tuple[np.ndarray, bool]:
    """Invert, turning negative or vanishing curvature positive, and say whether none needed it."""
    if not np.isfinite(information).all():
        return np.eye(len(information)), False
    values, vectors, scale = scaled_spectrum(information)
    definite = bool(values[0] > SINGULAR)
    vectors = vectors / scale[:, None]
    return vectors / (values if definite else np.maximum(np.abs(values), 1e-9)) @ vectors.T, definite


def line_search(
    objective: Objective, point: np.ndarray, value: float, step: np.ndarray, slope: float
) -> tuple[np.ndarray, float, np.ndarray] | None:
    """Back along `step` until the objective rises enough; None if it never does."""
    length = min(1.0, _LONGEST_STEP / max(np.abs(step).max(), 1e-300))
    # Near the top the gain is below the rounding error of the sum; the gradient still guides.
    noise = 1e-13 * (1.0 + abs(value))
    for _ in range(50):
        trial = point + length * step
        new_value, gradient = objective(trial)
        if new_value >= value + 1e-4 * length * slope - noise:
            return trial, new_value, gradient
        shortfall = value + length * slope - new_value
        length *= np.clip(0.5 * length * slope / shortfall, 0.1, 0.5)
    return None


def maximise(
    objective: Objective,
    curvature: Curvature,
    start: np.ndarray,
    *,
    tolerance: float,
    steps: int = 1,
    rounds: int | None = None,
    guess: np.ndarray | None = None,
    confirm: bool = True,
    fallback: Curvature | None = None,
) -> Optimum:
    """Climb until the Newton decrement, the squared distance to the top in standard errors, is small.

    Parameters
    ----------
    curvature
        The negative Hessian at a point.
    steps
        BFGS steps between two Hessians. One gives Newton's method.
    rounds
        The most Hessians to compute.
    guess
        A curvature to begin with in place of the Hessian at the start.
    confirm
        False accepts BFGS's own verdict, which spares the last Hessian.
    fallback
        A positive curvature for points where the Hessian is not.
    """
    point = start
    value, gradient = objective(point)
    if not np.isfinite(value):
        return Optimum(point, -np.inf, np.eye(len(point)), "the objective is not finite at the start")
    information, exact, stalled = (curvature(point), True, False) if guess is None else (guess, False, False)
    for rounds_left in range(rounds or (200 if steps == 1 else 25), -1, -1):
        inverse, definite = positive_inverse(information)
        decrement = gradient @ inverse @ gradient
        if exact and (decrement < tolerance or stalled or not rounds_left):
            break
        if not definite and fallback is not None:
            inverse = positive_inverse(fallback(point))[0]
        before = value
        for taken in range(steps):
            step = inverse @ gradient
            slope = gradient @ step
            if slope < 0.01 * tolerance and (taken or not exact):
                if not confirm:
                    return Optimum(point, value, information)
                break
            found = line_search(objective, point, value, step, slope)
            if found is None:
                break
            moved, change = found[0] - point, gradient - found[2]
            point, value, gradient = found
            if steps > 1 and (bend := moved @ change) > 1e-10 * slope:
                pulled = inverse @ change
                inverse = (
                    inverse
                    + (
                        np.outer(moved, moved) * (1 + change @ pulled / bend)
                        - np.outer(pulled, moved)
                        - np.outer(moved, pulled)
                    )
                    / bend
                )
        stalled = exact and value <= before
        information, exact = curvature(point), True
    if decrement > max(tolerance, 1e-7):
        problem = f"it stopped about {np.sqrt(decrement):.2g} standard errors from a maximum"
    else:
        problem = "" if definite else "the objective is flat or curves upward where it stopped"
    return Optimum(point, value, information, problem)
