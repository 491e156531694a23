"""A target's log density, in coordinates in which it is close to a standard normal."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.optimize
import scipy.special

from bayesdemand.graph import Graph
from bayesdemand.graph.priors import Density
from bayesdemand.inference.sampling.density import compiled_density, integrated_density
from bayesdemand.inference.sampling.target import OwnPriors, Target


def _bend(free: Any, low: Any, high: Any) -> Any:
    return free + np.logaddexp(0, low - free) - np.logaddexp(0, free - high)


def _unbend(bent: float, low: float, high: float) -> float:
    return scipy.optimize.brentq(lambda free: _bend(free, low, high) - bent, bent - 100, bent + 100)


class _Coordinates:
    """The sampler's coordinates for a target's parameters.

    A bounded parameter has a coordinate to itself, which bends only near the bound. The others are whitened given
    the bounded ones, so that the bend does not curve their correlations.
    """

    def __init__(self, graph: Graph, target: Target) -> None:
        self._graph, self._target, self._size = graph, target, graph.size
        self._loc, self._scale = graph.stacked("loc"), graph.stacked("scale")
        self._mean, self._sd = graph.stacked("prior_mean"), graph.stacked("prior_sd")
        bounds = {k: each.bounds for k, each in graph.densities().items() if np.isfinite(each.bounds).any()}
        self._bounded, self._root = np.array(list(bounds), dtype=int), target.root
        if bounds:
            chosen, count = self._bounded, len(bounds)
            order = [*chosen, *np.setdiff1d(np.arange(graph.size), chosen)]
            self._root = np.empty_like(target.root)
            self._root[order] = np.linalg.qr(target.root[order].T)[1].T
            spreads = np.linalg.norm(target.root[chosen], axis=1)
            self._root[:, :count] = self._root[:, :count] @ np.linalg.inv(self._root[chosen, :count]) * spreads
            raw = np.sort((np.array(list(bounds.values())).T - self._loc[chosen]) / self._scale[chosen], axis=0)
            self._low, self._high = (raw - target.mean[chosen]) / spreads
        self._at, self._along = target.working(target.mean), self._root
        self._own = OwnPriors(graph) if graph.own_priors and target.adjustment is not None else None
        if target.adjustment is not None:
            # The graph's density has the normal priors at the working point; this quadratic takes them to theta.
            self._along = target.adjustment.matrix @ self._root
            there, here = self._along.T / self._sd, self._root.T / self._sd
            self._pull = (there @ ((self._at - self._mean) / self._sd)) - here @ ((target.mean - self._mean) / self._sd)
            self._bend = 0.5 * (there @ there.T - here @ here.T)

    @cached_property
    def _priors(self) -> list[tuple[Density, np.ndarray]]:
        densities = self._graph.densities()
        return [
            (density, np.array([k for k, other in densities.items() if other == density]))
            for density in dict.fromkeys(densities.values())
        ]

    def _inside(self, point: np.ndarray) -> np.ndarray:
        if not len(self._bounded):
            return point
        free = point[: len(self._bounded)]
        return np.concatenate([_bend(free, self._low, self._high), point[len(free) :]])

    def theta(self, point: np.ndarray) -> np.ndarray:
        return self._target.mean + self._root @ self._inside(point[: self._size])

    def coordinates(self, theta: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The point of `theta`, and to first order the `root` of a covariance about it, in these coordinates."""
        point, root = np.linalg.solve(self._root, theta - self._target.mean), np.linalg.solve(self._root, root)
        for k in range(len(self._bounded)):
            low, high = self._low[k], self._high[k]
            point[k] = _unbend(np.clip(point[k], low + 1e-12, high - 1e-12), low, high)
            root[k] /= scipy.special.expit(point[k] - low) - scipy.special.expit(point[k] - high)
        return point, root

    def _stated(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The guides, and the priors that are not normal in place of the normal ones that the graph has for them."""
        total, gradient = 0.0, np.zeros(self._size)
        for density, chosen in self._priors:
            raw, scale, sd = theta[chosen], self._scale[chosen], self._sd[chosen]
            logs, slopes = density.with_slope(self._loc[chosen] + scale * raw)
            standard = (raw - self._mean[chosen]) / sd
            total += logs.sum() + 0.5 * standard @ standard
            gradient[chosen] = slopes * scale + standard / sd
        for guide in self._target.guides:
            value, slope = guide(theta)
            total, gradient = total + value, gradient + slope
        return total, gradient

    def _completed(
        self, point: np.ndarray, inside: np.ndarray, value: float, gradient: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Add to the graph's log density, and to its gradient by `inside`, all that the target has beside it."""
        if self._target.adjustment is not None:
            bent = self._bend @ inside
            half = self._pull + bent
            value, gradient = value + half @ inside, gradient + half + bent
        if self._own is not None:
            # These priors, too, belong at theta and not at the working point.
            here = self._own(self._target.mean + self._root @ inside)
            there = self._own(self._at + self._along @ inside)
            value, gradient = value + here[0] - there[0], gradient + here[1] @ self._root - there[1] @ self._along
        if self._priors or self._target.guides:
            stated, slope = self._stated(self._target.mean + self._root @ inside)
            value, gradient = value + stated, gradient + slope @ self._root
        if count := len(self._bounded):
            below, above = self._low - point[:count], point[:count] - self._high
            value -= (np.logaddexp(0, below) + np.logaddexp(0, above)).sum()
            under, over = scipy.special.expit(below), scipy.special.expit(above)
            gradient = np.concatenate([gradient[:count] * (1 - under - over) + under - over, gradient[count:]])
        return float(value), gradient


class Whitened(_Coordinates):
    """The log density and its gradient at a point, whose coordinates are the parameters' and then the latents'."""

    def __init__(self, graph: Graph, target: Target) -> None:
        super().__init__(graph, target)
        self._density = compiled_density(graph)

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            inside = self._inside(point[: self._size])
            try:
                value, gradient, by_latents = self._density(self._at + self._along @ inside, point[self._size :].copy())
            except (ZeroDivisionError, np.linalg.LinAlgError):
                return -np.inf, np.zeros(len(point))
            value, gradient = self._completed(point, inside, float(value), gradient @ self._along)
            return value, np.concatenate([gradient, by_latents])


class Integrated(_Coordinates):
    """The log density at each of some (points, parameters), with any latents integrated out.

    It is minus infinity where a far-flung point makes it overflow. `rough` is as in `integrated_density`.
    """

    def __init__(self, graph: Graph, target: Target, rough: bool = True) -> None:
        super().__init__(graph, target)
        self._density = integrated_density(graph, rough, estimates=target.estimates)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            insides, flat = np.array([self._inside(point) for point in points]), np.zeros(self._size)
            rows = zip(points, insides, self._density(self._at + insides @ self._along.T), strict=True)
            values = np.array([self._completed(*row, flat)[0] for row in rows])
        return np.where(np.isfinite(values), values, -np.inf)

    def log_ratios(self, points: np.ndarray) -> np.ndarray:
        """The log of the density over the standard normal's, up to a constant."""
        return self(points) + 0.5 * np.sum(points**2, axis=1)
