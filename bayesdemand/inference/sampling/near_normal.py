"""Two samplers for a posterior that whitening has left close to a standard normal.

Hamiltonian motion under that normal is a rotation, and a quarter turn swaps position and momentum. Alone, it is an
independent proposal, which costs one density and no gradient. Kicks along the way, from what the normal leaves out,
make it split Hamiltonian Monte Carlo (Shahbaba et al. 2014). Metropolis's rule makes both exact.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special
import xarray as xr

from bayesdemand.checks import limit
from bayesdemand.graph import Graph
from bayesdemand.inference.interrupt import check_interrupt
from bayesdemand.inference.parallel import cores, one_blas_thread
from bayesdemand.inference.sampling.chains import Chains, Draws, Job
from bayesdemand.inference.sampling.proposals import Modes, Proposal, acceptance_of, modes_of
from bayesdemand.inference.sampling.target import Target
from bayesdemand.inference.sampling.whitened import Integrated, Whitened

_QUARTER_TURN = np.pi / 2
# The statistic that holds the log importance ratio of every independent proposal.
RATIOS = "log_ratio"
_BATCH, _MOST_REPEATS = 32, 30
# In a tail of this size, at most this much of the posterior may lie beyond what the proposals can follow.
_TAIL, _MOST_UNCOVERED = 0.025, 0.001
# A first look spares the rest of the pilot where the log ratios of posterior to normal are spread this widely.
_FIRST_LOOK, _HOPELESS, _PILOT, _PILOT_TASKS = 12, 2.5, 120, 4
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


def several_modes(graph: Graph, target: Target, seed: int) -> Modes | None:
    """The modes that the priors make; None if they cannot make more than one."""
    with one_blas_thread():
        return modes_of(Integrated(graph, target), target, seed) if target.splits else None


def missed(modes: Modes | None) -> tuple[dict[str, Any], ...]:
    """The finding about a sampler that does not jump between the `modes`."""
    shares = np.zeros(0) if modes is None else modes.shares[modes.shares > limit("mode_missed")]
    return ({"code": "mode_missed", "shares": " and ".join(f"{x:.1%}" for x in shares)},) if len(shares) > 1 else ()


def mixed_well(chains: Chains) -> bool:
    """Whether no chain diverged or stuck."""
    densities = chains.statistics["lp"].to_numpy()
    moves = (np.flatnonzero(np.diff(lp, prepend=np.nan, append=np.nan) != 0) for lp in densities)
    stuck = max(np.diff(each).max() for each in moves) > max(_LONGEST_STAY, _LARGEST_SHARE * densities.size)
    return not (stuck or chains.statistics["diverging"].any())


def covered_tails(chains: Chains, repeats: int) -> bool:
    """Whether independent proposals reached every parameter's tails, as the importance ratios of all of them show.

    Where the posterior is many times as dense as the proposals, a chain comes too seldom and stays too long. In a tail
    such a place is only the near end, and no proposal has reached the far one.
    """
    logs = chains.statistics[RATIOS].to_numpy()
    # More `repeats` for each draw can follow a larger ratio. One that large is accepted, so it lies at its draw.
    excess = np.maximum(scipy.special.softmax(logs) - (2 + 2 * repeats) / logs.size, 0).sum(axis=2).ravel()
    thetas = chains.thetas.reshape(len(excess), -1)
    low, high = np.quantile(thetas, [_TAIL, 1 - _TAIL], axis=0)
    return bool(max((excess @ (thetas <= low)).max(), (excess @ (thetas >= high)).max()) < _MOST_UNCOVERED)


def _repeats(acceptance: float, new_draws: float) -> int:
    return int(np.clip(np.ceil(np.log1p(-new_draws) / np.log1p(-min(acceptance, new_draws))), 1, _MOST_REPEATS))


@dataclass(frozen=True)
class Metropolis:
    """Independent proposals, `repeats` of them for each draw."""

    proposal: Proposal
    repeats: int

    @classmethod
    def between(cls, modes: Modes) -> Metropolis:
        """No other sampler could take over, so it is repeated until nearly every draw is new."""
        return cls(modes.proposal, _repeats(modes.acceptance, 0.98))

    @classmethod
    def tried_on(cls, graph: Graph, target: Target, seed: int) -> Metropolis | None:
        """The sampler that a pilot run calls for; None if the posterior is too far from normal."""
        density = Integrated(graph, target)
        normals = np.random.default_rng([seed, 4]).standard_normal((_PILOT, graph.size))
        with one_blas_thread(), ThreadPoolExecutor(cores()) as threads:
            logs = np.empty(0)
            for part in np.split(normals, [_FIRST_LOOK]):
                logs = np.concatenate([logs, *threads.map(density.log_ratios, np.split(part, _PILOT_TASKS))])
                if not (np.isfinite(logs).all() and logs.std() < _HOPELESS):
                    return None
            if any(part.approximate_terms is not None for part in graph.likelihoods):
                gaps = Integrated(graph, target, rough=False).log_ratios(normals[:_FIRST_LOOK]) - logs[:_FIRST_LOOK]
                if not gaps.std() < _ROUGHNESS:
                    return None
        # Skewness puts the mean beside the mode, which shows as a slope in the log ratios. A ridge regression finds
        # it, and its leave-one-out residuals are the log ratios that proposals about the mean would have.
        normals, ratios = normals - normals.mean(axis=0), logs - logs.mean()
        inverse = np.linalg.inv(normals @ normals.T + graph.size * np.eye(_PILOT))
        centre, left = normals.T @ inverse @ ratios, inverse @ ratios / np.diag(inverse)
        if left.std() > ratios.std():
            centre, left = 0 * centre, ratios
        acceptance = acceptance_of(np.exp(left - left.max()))
        if acceptance < _LEAST_ACCEPTANCE or (np.linalg.norm(centre) > _MOST_SKEW and not graph.latents):
            return None
        return cls(Proposal.about(centre), _repeats(acceptance, _NEW_DRAWS))

    def __call__(self, job: Job, seed: int, each_draw: Callable[[], None]) -> Draws:
        rng, tune, density = np.random.default_rng(seed), job.settings.tune, Integrated(job.model.graph, job.target)
        length = tune + job.settings.draws
        point, lp, ratio, draws, rows, ratios = self.proposal.centres[0], -np.inf, -np.inf, [], [], []
        for done in range(length):
            if done % _BATCH == 0:
                check_interrupt()
                points = self.proposal.draw(rng, min(_BATCH, length - done) * self.repeats)
                batch = zip(points, density(points).tolist(), self.proposal.log_density(points).tolist(), strict=True)
            chances = []
            for proposed, new, log_density in itertools.islice(batch, self.repeats):
                energy = -log_density - lp
                ratios.append(new - log_density)
                chances.append(math.exp(min(ratios[-1] - ratio, 0.0)) if new > -np.inf else 0.0)
                if rng.random() < chances[-1]:
                    point, lp, ratio = proposed, new, ratios[-1]
            draws.append(density.theta(point))
            rows.append((lp, energy, 0.0, 0, _QUARTER_TURN, sum(chances) / len(chances)))
            each_draw()
        kept = ("chain", "draw", "proposal"), np.reshape(ratios, (1, length, -1))[:, tune:]
        return np.array(draws[tune:]), _statistics(rows[tune:]).assign({RATIOS: kept})


def split_hmc(job: Job, seed: int, each_draw: Callable[[], None]) -> Draws:
    """One chain. Tuning fits the normal's centre and scales to the gradients, and the steps to `target_accept`."""
    graph, settings, rng = job.model.graph, job.settings, np.random.default_rng(seed)
    whitened, length = Whitened(graph, job.target), graph.size + sum(graph.latents.values())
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
