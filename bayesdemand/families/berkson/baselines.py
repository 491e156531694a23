"""Linear quantile regressions in logs, the baseline that the flexible model is read against."""

from __future__ import annotations

import numpy as np
import scipy.optimize
import scipy.special

from bayesdemand.errors import EstimationError


def least_squares(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and each row's influence on them."""
    bread = np.linalg.inv((x.T * weights) @ x)
    coefficients = bread @ (x.T @ (weights * y))
    return coefficients, (weights * (y - x @ coefficients))[:, None] * x @ bread


def quantile_regression(x: np.ndarray, y: np.ndarray, weights: np.ndarray, tau: float) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, from the dual linear programme, and influences with Powell's (1991) kernel density."""
    bounds = np.outer(weights, [tau - 1, tau])
    solved = scipy.optimize.linprog(-y, A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=bounds, method="highs")
    if not solved.success:
        raise EstimationError(f"The regression at quantile {tau:g} failed: {solved.message}")
    residuals = y - x @ (coefficients := -solved.eqlin.marginals)
    # Hall and Sheather's (1988) bandwidth, moved from the scale of ranks to that of the residuals.
    z, size = scipy.special.ndtri(tau), weights.sum() ** 2 / (weights @ weights)
    ranks = (1.96**2 * 1.5 * np.exp(-(z**2)) / (2 * np.pi) / (2 * z**2 + 1) / size) ** (1 / 3)
    ranks = min(ranks, 0.9 * tau, 0.9 * (1 - tau))
    quartiles = np.quantile(residuals, [0.25, 0.75], weights=weights, method="inverted_cdf")
    spread = min(np.sqrt(np.cov(residuals, aweights=weights)), np.ptp(quartiles) / 1.34)
    if not spread > 1e-9 * y.std():
        raise EstimationError("Most quantities are equal, so a quantile regression has no standard errors.")
    width = spread * np.ptp(scipy.special.ndtri([tau - ranks, tau + ranks]))
    density = np.exp(-0.5 * (residuals / width) ** 2) / (width * np.sqrt(2 * np.pi))
    bread = np.linalg.inv((x.T * weights * density) @ x)
    return coefficients, (weights * (tau - (residuals < -1e-9 * spread)))[:, None] * x @ bread
