"""Project draws onto linear inequality constraints."""

from __future__ import annotations

import numpy as np
import scipy.optimize

from bayesdemand.errors import EstimationError
from bayesdemand.graph import Constraints

# In standard deviations of each constraint: aim this far inside, so that rounding leaves no draw outside.
_INSIDE = 1e-6
# Constraints added in one round. Neighbours on a grid are nearly the same, so only local worst cases count.
_ADDED = 120


def _shortest_step(normals: np.ndarray, shortfall: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shortest x with ``normals @ x >= shortfall``, and which constraints bind, by non-negative least squares."""
    system = np.column_stack([normals, shortfall]).T
    target = np.eye(1, len(system), len(system) - 1)[0]
    weights = scipy.optimize.nnls(system, target, maxiter=100 * len(shortfall))[0]
    residual = system @ weights - target
    return -residual[:-1] / residual[-1], weights > 0


def project(thetas: np.ndarray, constraints: Constraints, covariance: np.ndarray) -> np.ndarray:
    """Move each draw to the nearest feasible point, with distance measured in units of `covariance`."""
    root = np.linalg.cholesky(covariance)
    normals = constraints.matrix @ root
    size = np.linalg.norm(normals, axis=1)
    normals /= size[:, None]
    projected = thetas.reshape(-1, len(root)).copy()
    working = np.empty(0, dtype=int)
    for theta in projected:
        shortfall = (constraints.lower - constraints.matrix @ theta) / size + _INSIDE
        step, left = np.zeros(len(root)), shortfall
        for _ in range(200):
            if left.max() < _INSIDE / 2:
                break
            padded = np.pad(left, 1, constant_values=-np.inf)
            peaks = np.flatnonzero((left > _INSIDE / 4) & (left >= padded[:-2]) & (left >= padded[2:]))
            working = np.union1d(working, peaks[np.argsort(-left[peaks])[:_ADDED]])
            step, binding = _shortest_step(normals[working], shortfall[working])
            working, left = working[binding], shortfall - normals @ step
        else:
            raise EstimationError("A draw could not be brought inside the constraints. Lower the model's degrees.")
        theta += root @ step
    return projected.reshape(thetas.shape)
