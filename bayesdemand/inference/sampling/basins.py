"""A posterior with a mode at each of the likelihood's optima, between which chains seldom cross.

Smooth weights that add up to one split it into a part for each mode. Each part is sampled by itself, its mass is found
by bridge sampling (Meng and Wong 1996), and the draws are mixed in proportion.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.special
import xarray as xr

from bayesdemand.checks import limit
from bayesdemand.graph import Graph
from bayesdemand.inference.parallel import one_blas_thread
from bayesdemand.inference.sampling.chains import Chains, Job
from bayesdemand.inference.sampling.mode import JointPosterior
from bayesdemand.inference.sampling.target import Target
from bayesdemand.inference.sampling.whitened import Integrated

# A mode to which Laplace's approximation gives less than this share is left out.
_NEGLIGIBLE = 1e-4
# Modes within this squared distance, in standard deviations, are one.
_SAME = 2.0
# The log odds, at one mode, of its own weight against that of the nearest other.
_SHARPNESS = 8.0
_BRIDGE_DRAWS = 1000
# The largest standard error of a part's share with which the mixture counts as right.
_SHARE_ERROR = 0.03


@dataclass(frozen=True)
class _Weight:
    """The log weight of part `own`, as a factor on the density: a softmax of ``offsets + slopes @ theta``."""

    offsets: np.ndarray
    slopes: np.ndarray
    own: int

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        logs = self.offsets + self.slopes @ theta
        logs -= np.logaddexp.reduce(logs)
        return logs[self.own], self.slopes[self.own] - np.exp(logs) @ self.slopes


def _weights(means: np.ndarray, roots: np.ndarray) -> list[Any]:
    """Fisher's linear discriminants between the modes."""
    slopes = np.linalg.solve(np.mean([root @ root.T for root in roots], axis=0), (means - means[0]).T).T
    distances = np.einsum("ijk,ijk->ij", slopes[:, None] - slopes, means[:, None] - means)
    slopes *= 2 * _SHARPNESS / distances[np.triu_indices(len(means), 1)].min()
    return [_Weight(-0.5 * np.sum(slopes * (means + means[0]), axis=1), slopes, k) for k in range(len(means))]


def _log_mass(graph: Graph, target: Target, thetas: np.ndarray, rng: np.random.Generator) -> tuple[float, float]:
    """The log of a target's integral and that log's variance, by a bridge from its draws to a normal fitted to them."""
    fitted, kept = (each.reshape(-1, graph.size) for each in np.array_split(thetas, 2, axis=1))
    if len(fitted) <= 2 * graph.size:
        return float("nan"), float("inf")
    mean, root = fitted.mean(axis=0), np.linalg.cholesky(np.cov(fitted.T))
    density = Integrated(graph, replace(target, mean=mean, root=root), rough=False)
    ours = np.linalg.solve(root, (kept[:: max(len(kept) // _BRIDGE_DRAWS, 1)] - mean).T).T
    inside, outside = (
        np.fmax(density.log_ratios(points), -1e300) for points in (ours, rng.standard_normal((len(ours), graph.size)))
    )
    log_mass = np.median(inside)
    for _ in range(100):
        above, below = scipy.special.expit(outside - log_mass), scipy.special.expit(log_mass - inside)
        log_mass += np.log(max(above.mean(), 1e-300) / below.mean())
    variance = sum(each.var() / max(each.mean() ** 2, 1e-300) for each in (above, below)) / len(ours)
    return log_mass + np.log(np.diag(root)).sum(), variance


class Basins:
    """The modes that the posterior has near `graph.optima`, of which the fit's is at `target`.

    Attributes
    ----------
    several
        Whether the likelihood has more than one optimum. Where the prior joins them, they still leave a long ridge.
    """

    def __init__(self, graph: Graph, target: Target) -> None:
        self._graph, self._target, self._covered = graph, target, False
        self.several, self._shares = len(graph.optima) > 1, np.ones(1)
        if not self.several:
            return
        joint = JointPosterior(graph)
        modes: list[tuple[np.ndarray, np.ndarray]] = []
        with one_blas_thread():
            for mean, root in map(joint.approximate, [target.estimates, *graph.optima]):
                if all(np.sum(np.linalg.solve(root, mean - other) ** 2) > _SAME for other, _ in modes):
                    modes.append((mean, root))
        self._means, self._roots = (np.array(each) for each in zip(*modes, strict=True))
        logs = np.array([joint(mean)[0] + np.linalg.slogdet(root)[1] for mean, root in modes])
        if target.adjustment is not None:
            logs = logs[0] + (logs - logs[0]) * [1.0, *map(self._flattening, self._means[1:])]
        self._shares = scipy.special.softmax(logs)

    def _flattening(self, mode: np.ndarray) -> float:
        """How far the adjustment flattens the likelihood on the way to another mode."""
        assert self._target.adjustment is not None
        way = mode - self._means[0]
        before = np.sum(np.linalg.solve(self._roots[0], way) ** 2)
        return min(1.0, way @ self._target.adjustment.information @ way / before)

    def chains(self, job: Job, run: Callable[[Job, int], Chains], seed: int) -> Chains:
        """``run(job, seed)``, or the mixture of its draws from each part."""
        graph, target = self._graph, job.target
        bounded = any(np.isfinite(each.bounds).any() for each in graph.densities().values())
        if len(self._shares) == 1 or target.adjustment is not None or bounded:
            return run(job, seed)
        # Evidence that the shares leave out can lift a mode that the likelihood and the normal priors dismiss.
        kept = np.flatnonzero((self._shares > _NEGLIGIBLE) | bool(target.guides or graph.densities()))
        parts = [target if k == 0 else replace(target, mean=self._means[k], root=self._roots[k]) for k in kept]
        self._covered = True
        if len(parts) == 1:
            return run(replace(job, target=parts[0]), seed)
        weights, rng = _weights(self._means[kept], self._roots[kept]), np.random.default_rng([seed, 5])
        parts = [replace(part, guides=(*part.guides, weight)) for part, weight in zip(parts, weights, strict=True)]
        runs = [run(replace(job, target=part), int(rng.integers(2**62))) for part in parts]
        with one_blas_thread():
            logs, variances = np.transpose(
                [_log_mass(graph, a, b.thetas, rng) for a, b in zip(parts, runs, strict=True)]
            )
        shares = scipy.special.softmax(logs if np.isfinite(logs).all() else np.log(self._shares[kept] + 1e-300))
        self._covered = bool(np.max(shares * (1 - shares)) * np.sqrt(variances.sum()) < _SHARE_ERROR)
        return _mixed(runs, rng.choice(len(runs), runs[0].thetas.shape[:2], p=shares))

    def findings(self) -> list[dict[str, Any]]:
        """The arguments of `finding`, if the draws may not weigh the modes rightly."""
        share = 1 - self._shares[0]
        if self._covered or share < limit("unweighed_optimum"):
            return []
        advice = "sampler" if self._target.adjustment is None else "adjusted"
        return [{"code": "unweighed_optimum", "share": float(share), "advice": advice}]


def _mixed(runs: list[Chains], chosen: np.ndarray) -> Chains:
    """Each (chain, draw) from the run that is `chosen` for it. A divergence in any run counts."""
    at = chosen, *np.indices(chosen.shape)
    stacked = xr.concat([each.statistics for each in runs], "part", join="outer")
    statistics = stacked.isel(part=xr.DataArray(chosen, dims=("chain", "draw")))
    statistics["diverging"] = stacked["diverging"].any("part")
    thetas, latents = (np.stack([getattr(each, name) for each in runs])[at] for name in ("thetas", "latents"))
    return Chains(thetas, latents, statistics, runs[0].method, max((each.findings for each in runs), key=len))
