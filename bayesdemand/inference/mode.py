"""The mode and curvature of the joint posterior, with latent variables integrated out."""

from __future__ import annotations

import numpy as np

from bayesdemand.graph import Graph
from bayesdemand.inference.derivatives import Derivatives
from bayesdemand.inference.optimise import maximise, positive_inverse


class JointPosterior:
    """The log posterior of the raw parameters, up to a constant."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self._all = graph, np.ones(graph.size, dtype=bool)
        self._mean, self._sd = graph.stacked("prior_mean"), graph.stacked("prior_sd")
        self._penalties = [Derivatives.of(graph, terms, weighted=False) for terms in graph.penalties]
        self._likelihoods = [Derivatives.of(graph, part.terms, part.subset) for part in graph.likelihoods]
        start = graph.stacked("start")
        self._objectives = [
            part.objective(start, graph.rows.weights, self._all) for part in [*self._likelihoods, *self._penalties]
        ]

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        standardised = (theta - self._mean) / self._sd
        value, gradient = -0.5 * standardised @ standardised, -standardised / self._sd
        for objective in self._objectives:
            part, slope = objective(theta)
            value, gradient = value + part, gradient + slope
        return value, gradient

    def _curvature(self, parts: list[Derivatives], theta: np.ndarray) -> np.ndarray:
        return -np.add.reduce([part.hessian(theta, self.graph.rows.weights, self._all) for part in parts])

    def prior_information(self, theta: np.ndarray) -> np.ndarray:
        return np.diag(self._sd**-2) + self._curvature(self._penalties, theta)

    def information(self, theta: np.ndarray) -> np.ndarray:
        return self.prior_information(theta) + self._curvature(self._likelihoods, theta)

    def approximate(self, fit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mode, sought from the fit, and a root of the normal approximation's covariance.

        Priors and feedback between stages move the mode, so the fit's own curvature can mislead.
        """
        passes = sum(part.passes(self._all) for part in self._likelihoods)
        found = maximise(self, self.information, fit, tolerance=0.25, steps=1 if passes <= 12 else 100)
        covariance = positive_inverse(found.information)[0]
        # The search stops within half a standard deviation; one more Newton step is free.
        closer = found.point + covariance @ self(found.point)[1]
        values, vectors = np.linalg.eigh(covariance)
        root = vectors * np.sqrt(np.abs(values)) @ vectors.T
        return closer if self(closer)[0] > found.value else found.point, root
