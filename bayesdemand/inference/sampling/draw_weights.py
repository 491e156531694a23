"""The Dirichlet row weights with which a posterior draw averages over rows."""

from __future__ import annotations

import numpy as np

from bayesdemand.inference.results.fit import Fit


class DrawWeights:
    """Bayesian-bootstrap weights of rows, or of whole clusters, for each of the (draws, parameters) `thetas`.

    A cluster that pulls the parameters one way also pulls the averages, as when keen buyers both buy more often
    and raise the smearing factor. With `coupled`, a Gaussian copula gives such clusters more weight in the draws
    that lie their way. Each draw's weights are still Dirichlet, and about nine tenths of that covariance is kept.
    A survey's weights follow its strata or its replicates instead.
    """

    def __init__(self, fit: Fit, thetas: np.ndarray, coupled: bool) -> None:
        self._rows = rows = fit.model.graph.rows
        self._directions: np.ndarray | None = None
        self._size = len(rows.design.tilt_terms(np.zeros((rows.size, 1))))
        if not coupled:
            return
        influence = np.zeros((self._size, thetas.shape[1]))
        for stage in fit.equations.stages:
            influence[:, stage.positions] = rows.design.tilt_terms(fit.equations.influence(stage))
        directions, sizes, axes = np.linalg.svd(influence, full_matrices=False)
        kept = sizes > 1e-8 * sizes[0]
        self._directions = directions[:, kept]
        self._normals = (thetas - thetas.mean(axis=0)) @ axes[kept].T / sizes[kept]
        if len(thetas) > 4 * kept.sum():
            # An informative prior narrows the parameters, and must not narrow the weights with them.
            left, _, right = np.linalg.svd(self._normals, full_matrices=False)
            self._normals = np.sqrt(len(thetas)) * left @ right

    def __call__(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        rows, design = self._rows, self._rows.design
        if self._directions is None and design.is_plain:
            factors = rng.standard_exponential(self._size)
            return rows.weights * (factors if rows.clusters is None else factors[rows.clusters])
        normals = rng.standard_normal(self._size)
        if self._directions is not None:
            normals += self._directions @ (self._normals[draw] - normals @ self._directions)
        return rows.weights * design.tilted(normals)
