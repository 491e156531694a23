"""The density that the sampler draws from, and the normal approximation to it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize
import scipy.special

from bayesdemand.graph import Graph
from bayesdemand.graph.priors import Density
from bayesdemand.inference.calculus.derivatives import Derivatives
from bayesdemand.inference.fitting.optimise import matrix_power, positive_inverse
from bayesdemand.inference.results.fit import Fit
from bayesdemand.inference.sampling.adjustment import Adjustment, adjustment_of
from bayesdemand.inference.sampling.mode import approximation

_PROBABILITIES = scipy.special.ndtr(np.linspace(-5.5, 5.5, 161))
# A dip in the log density this deep divides two modes.
_VALLEY = 0.5


def cells(landmarks: np.ndarray, mean: float, sd: float) -> tuple[np.ndarray, np.ndarray]:
    """Centres and widths of cells that resolve a prior with these `landmarks`, a normal, and the gap between them."""
    between = np.linspace(mean, np.median(landmarks), 120)
    edges = np.unique(np.concatenate([landmarks, mean + sd * np.linspace(-9, 9, 145), between]))
    return (edges[1:] + edges[:-1]) / 2, np.diff(edges)


def landmarks_of(density: Density) -> np.ndarray:
    return np.append(density.quantiles(_PROBABILITIES), [each for each in density.bounds if np.isfinite(each)])


def tilted(centres: np.ndarray, log_mass: np.ndarray, mean: float, sd: float) -> tuple[float, float]:
    """The mean and s.d. of a normal times the masses of cells."""
    shares = scipy.special.softmax(log_mass - 0.5 * ((centres - mean) / sd) ** 2)
    found = shares @ centres
    return found, max(np.sqrt(shares @ (centres - found) ** 2), 1e-6 * sd)


@dataclass(frozen=True)
class Split:
    """Two modes of ``slope @ theta``: where the `valley` between them is, and the mean and s.d. of both `sides`."""

    slope: np.ndarray
    valley: float
    sides: tuple[tuple[float, float], ...]

    @classmethod
    def found(
        cls, slope: np.ndarray, centres: np.ndarray, widths: np.ndarray, logs: np.ndarray, mean: float, sd: float
    ) -> tuple[Split, ...]:
        """The split, if any, of a normal times the log densities `logs` of some cells. The higher side is first."""
        centres, widths, logs = (each[np.isfinite(logs)] for each in (centres, widths, logs))
        heights = logs - 0.5 * ((centres - mean) / sd) ** 2
        depths = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1]) - heights
        if not depths.max(initial=0) > _VALLEY:
            return ()
        below = centres < (valley := centres[depths.argmax()])
        ordered = sorted((below, ~below), key=lambda side: -heights[side].max())
        sides = (tilted(centres[side], (logs + np.log(widths))[side], mean, sd) for side in ordered)
        return (cls(slope, valley, tuple(sides)),)


class OwnPriors:
    """The log prior of the variables that a model declares with PyMC's distributions, and its derivatives."""

    def __init__(self, graph: Graph) -> None:
        self._weights, self._all = graph.rows.weights, np.ones(graph.size, dtype=bool)
        self._parts = [Derivatives.of(graph, terms, weighted=False) for terms in graph.own_priors]
        self._objectives = [part.objective(graph.stacked("start"), self._weights, self._all) for part in self._parts]

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        found = [objective(theta) for objective in self._objectives]
        return sum(value for value, _ in found), sum((slope for _, slope in found), np.zeros(len(theta)))

    def information(self, theta: np.ndarray) -> np.ndarray | float:
        return -sum(part.hessian(theta, self._weights, self._all) for part in self._parts)


@dataclass(frozen=True)
class Guide:
    """A smooth factor on the density: a mixture of normals in ``offset + slope @ theta``."""

    offset: float
    slope: np.ndarray
    centres: np.ndarray
    widths: np.ndarray
    log_heights: np.ndarray

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        distance = (self.offset + self.slope @ theta - self.centres) / self.widths
        logs = self.log_heights - 0.5 * distance * distance
        top = logs.max()
        shares = np.exp(logs - top)
        total = shares.sum()
        return top + np.log(total), -(shares @ (distance / self.widths)) / total * self.slope


@dataclass(frozen=True)
class Target:
    """The graph's posterior, with any adjustment of its likelihood and any guides. It travels to workers.

    Attributes
    ----------
    estimates
        Those of the fit, which a worker lacks.
    mean, root
        The centre of a normal approximation, and a root of its covariance.
    splits
        Where a heavy-tailed prior may give the posterior a second mode.
    """

    estimates: np.ndarray
    mean: np.ndarray
    root: np.ndarray
    adjustment: Adjustment | None = None
    guides: tuple[Guide, ...] = ()
    splits: tuple[Split, ...] = ()

    @classmethod
    def of(cls, fit: Fit, adjusted: bool) -> Target:
        graph = fit.model.graph
        if graph.no_fit and not graph.separated:
            # The sampler learns the posterior's shape as it tunes.
            return cls(fit.theta, fit.theta, np.eye(graph.size))
        mean, sd = graph.stacked("prior_mean"), graph.stacked("prior_sd")
        if adjusted:
            adjustment = adjustment_of(fit)
            own = OwnPriors(graph)
            covariance = positive_inverse(
                adjustment.information + np.diag(sd**-2.0) + own.information(adjustment.centre)
            )[0]
            centre = adjustment.centre + covariance @ ((mean - adjustment.centre) / sd**2 + own(adjustment.centre)[1])
            target = cls(fit.theta, centre, matrix_power(covariance, 0.5), adjustment)
        else:
            target = cls(fit.theta, *approximation(graph, start=fit.theta)[1:])
        loc, scale = graph.stacked("loc"), graph.stacked("scale")
        for k, density in graph.densities().items():
            now = target.mean[k], float(np.linalg.norm(target.root[k]))
            centres, widths = cells((landmarks_of(density) - loc[k]) / scale[k], *now)
            swap = density(loc[k] + scale[k] * centres) + 0.5 * ((centres - mean[k]) / sd[k]) ** 2
            slope = np.eye(1, graph.size, k)[0]
            target = replace(target, splits=target.splits + Split.found(slope, centres, widths, swap, *now))
            target = target.moved(slope, *tilted(centres, swap + np.log(widths), *now))
        return target

    def moved(self, slope: np.ndarray, mean: float, sd: float) -> Target:
        """The approximation in which ``slope @ theta`` has this mean and s.d., and the rest follows it as before."""
        direction = slope @ self.root
        before = np.linalg.norm(direction)
        response = self.root @ direction / before**2
        root = self.root + (sd / before - 1) * np.outer(response, direction)
        return replace(self, mean=self.mean + response * (mean - slope @ self.mean), root=root)

    def working(self, thetas: np.ndarray) -> np.ndarray:
        """Where the graph's own likelihood is evaluated."""
        return thetas if self.adjustment is None else self.adjustment(thetas)
