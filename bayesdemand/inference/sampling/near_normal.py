"""Two samplers for a posterior that whitening has left close to a standard normal.

Hamiltonian motion under that normal is a rotation, and a quarter turn swaps position and momentum. Alone, it is an
independent proposal, which costs one density and no gradient. Kicks along the way, from what the normal leaves out,
make it split Hamiltonian Monte Carlo (Shahbaba et al. 2014). Metropolis's rule makes both exact.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayesdemand.graph import Graph
from bayesdemand.inference.interrupt import check_interrupt
from bayesdemand.inference.parallel import cores, one_blas_thread
from bayesdemand.inference.sampling.chains import Chains, Draws, Job
from bayesdemand.inference.sampling.density import compiled_density, integrated_density
from bayesdemand.inference.sampling.target import Target, Whitened

_QUARTER_TURN = np.pi / 2
# A first look spares the rest of the pilot where the log ratios of posterior to normal are spread this widely.
_FIRST_LOOK, _HOPELESS, _PILOT = 12, 2.5, 120
# Independent proposals need this rate of acceptance. They are repeated until this share of the draws are new.
_LEAST_ACCEPTANCE, _NEW_DRAWS = 0.6, 0.85
# With the mean this many s.d.s from the mode, chains often stick in the long tail. Only latents make that worth a try.
_MOST_SKEW = 0.5
# The most by which rough terms may scatter about the exact log density. It bounds the shift of any mean, in s.d.s.
_ROUGHNESS = 0.05
# A chain that stays at one point for this many draws, and this share of all, has met a tail that the normal lacks.
_LONGEST_STAY, _LARGEST_SHARE = 20, 0.005
# An error in the energy this large is a divergence, as in Stan.
_DIVERGENT = 1000.0


def _statistics(rows: Sequence[tuple[Any, ...]]) -> xr.Dataset:
    """NUTS's statistics, from each draw's log density, energy and its error, steps and their size, and acceptance."""
    lp, energy, error, steps, angle, chance = np.array(rows).T[:, None, :]
    values = {
        "diverging": ~(error < _DIVERGENT),
        "energy": energy,
        "tree_depth": np.zeros(lp.shape, dtype=int),
        "maxdepth_reached": np.zeros(lp.shape, dtype=bool),
        "n_steps": steps.astype(int),
        "step_size": angle,
        "lp": lp,
        "acceptance_rate": chance,
    }
    return xr.Dataset({name: (("chain", "draw"), each) for name, each in values.items()}, {"draw": range(len(rows))})


def integrated(graph: Graph, target: Target, rough: bool) -> Whitened:
    return Whitened(graph, target, integrated_density(graph, rough, estimates=target.estimates))


def log_ratio(whitened: Whitened, point: np.ndarray) -> float:
    """The log of the posterior over the standard normal, up to a constant."""
    return whitened(point)[0] + 0.5 * point @ point


def mixed_well(chains: Chains) -> bool:
    """Whether no chain diverged or stuck."""
    densities = chains.statistics["lp"].to_numpy()
    moves = (np.flatnonzero(np.diff(lp, prepend=np.nan, append=np.nan) != 0) for lp in densities)
    stuck = max(np.diff(each).max() for each in moves) > max(_LONGEST_STAY, _LARGEST_SHARE * densities.size)
    return not (stuck or chains.statistics["diverging"].any())


@dataclass(frozen=True)
class Metropolis:
    """Independent proposals from a unit normal about `centre`, `repeats` of them for each draw."""

    centre: np.ndarray
    repeats: int

    @classmethod
    def tried_on(cls, graph: Graph, target: Target, seed: int) -> Metropolis | None:
        """The sampler that a pilot run calls for; None if the posterior is too far from normal."""
        whitened = integrated(graph, target, rough=True)
        normals = np.random.default_rng([seed, 4]).standard_normal((_PILOT, graph.size))
        with one_blas_thread(), ThreadPoolExecutor(cores()) as threads:
            logs: list[float] = []
            for part in np.split(normals, [_FIRST_LOOK]):
                logs += threads.map(lambda point: log_ratio(whitened, point), part)
                if not (np.isfinite(logs).all() and np.std(logs) < _HOPELESS):
                    return None
            if any(part.rough is not None for part in graph.likelihoods):
                exact, first = integrated(graph, target, rough=False), normals[:_FIRST_LOOK]
                gaps = np.subtract([log_ratio(exact, point) for point in first], logs[:_FIRST_LOOK])
                if not gaps.std() < _ROUGHNESS:
                    return None
        # Skewness puts the mean beside the mode, which shows as a slope in the log ratios. A ridge regression finds
        # it, and its leave-one-out residuals are the log ratios that proposals about the mean would have.
        normals, ratios = normals - normals.mean(axis=0), np.array(logs) - np.mean(logs)
        inverse = np.linalg.inv(normals @ normals.T + graph.size * np.eye(_PILOT))
        centre, left = normals.T @ inverse @ ratios, inverse @ ratios / np.diag(inverse)
        if left.std() > ratios.std():
            centre, left = 0 * centre, ratios
        weights = np.exp(left - left.max())
        acceptance = np.minimum.outer(weights, weights).mean() / weights.mean()
        if acceptance < _LEAST_ACCEPTANCE or (np.linalg.norm(centre) > _MOST_SKEW and not graph.latents):
            return None
        return cls(centre, next(k for k in range(1, 9) if 1 - (1 - acceptance) ** k >= _NEW_DRAWS))

    def __call__(self, job: Job, seed: int, each_draw: Callable[[], None]) -> Draws:
        graph, rng = job.model.graph, np.random.default_rng(seed)
        whitened = integrated(graph, job.target, rough=True)
        point, lp, ratio, draws, rows = self.centre, -np.inf, -np.inf, [], []
        for _ in range(job.settings.tune + job.settings.draws):
            check_interrupt()
            chances = []
            for _ in range(self.repeats):
                normal = rng.standard_normal(graph.size)
                new = np.nan_to_num(whitened(self.centre + normal)[0], nan=-np.inf)
                energy, gain = 0.5 * normal @ normal - lp, new + 0.5 * normal @ normal - ratio
                chances.append(np.exp(min(gain, 0.0)))
                if rng.random() < chances[-1]:
                    point, lp, ratio = self.centre + normal, new, new + 0.5 * normal @ normal
            draws.append(whitened.theta(point))
            rows.append((lp, energy, 0.0, 0, _QUARTER_TURN, np.mean(chances)))
            each_draw()
        return np.array(draws[job.settings.tune :]), _statistics(rows[job.settings.tune :])


def split_hmc(job: Job, seed: int, each_draw: Callable[[], None]) -> Draws:
    """One chain. Tuning fits the normal's centre and scales to the gradients, and the steps to `target_accept`."""
    graph, settings, rng = job.model.graph, job.settings, np.random.default_rng(seed)
    whitened, length = Whitened(graph, job.target, compiled_density(graph)), graph.size + sum(graph.latents.values())
    point = rng.standard_normal(length) * np.where(np.arange(length) < graph.size, 0.5, 1.0)
    (lp, gradient), centre, scale = whitened(point), np.zeros(length), np.ones(length)
    steps, seen, draws, rows = 8.0, [], [], []
    for done in range(-settings.tune, settings.draws):
        check_interrupt()
        count, momentum = int(steps + rng.random()), rng.standard_normal(length)
        # Somewhat more than a quarter turn, for the directions in which the posterior is wider than the normal.
        angle, position = _QUARTER_TURN * rng.uniform(1.0, 1.5) / count, (point - centre) / scale
        energy, new, slope = 0.5 * momentum @ momentum - lp, lp, gradient
        for step in range(count):
            momentum += (angle if step else angle / 2) * (scale * slope + position)
            position, momentum = (
                np.cos(angle) * position + np.sin(angle) * momentum,
                np.cos(angle) * momentum - np.sin(angle) * position,
            )
            new, slope = whitened(centre + scale * position)
        momentum += angle / 2 * (scale * slope + position)
        error = np.nan_to_num(0.5 * momentum @ momentum - new - energy, nan=np.inf)
        chance = np.exp(-np.maximum(error, 0.0))
        if rng.random() < chance:
            point, lp, gradient = centre + scale * position, new, slope
        if done >= 0:
            draws.append(np.concatenate([whitened.theta(point), point[graph.size : length * job.keep_latents]]))
            rows.append((lp, energy, error, count, angle, chance))
        else:
            pace = min(1.0, 4 / (done + settings.tune + 1) ** 0.75)
            steps = float(np.clip(steps * np.exp(pace * (settings.target_accept - chance)), 1, 2**settings.max_depth))
            seen.append((point, gradient))
            if len(seen) in (settings.tune // 4, settings.tune // 2):
                centre, scale = _fitted_normal(*map(np.array, zip(*seen[len(seen) // 3 :], strict=True)))
        each_draw()
    return np.array(draws), _statistics(rows)


def _fitted_normal(points: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each coordinate's mean and s.d. The ratio of spreads is exact for a normal, from however few draws."""
    prior = 5 / len(points)
    variance = np.sqrt((points.var(axis=0) + prior) / (gradients.var(axis=0) + prior))
    return points.mean(axis=0) + variance * gradients.mean(axis=0), np.sqrt(variance)
