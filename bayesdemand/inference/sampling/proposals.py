"""Independent proposals with heavy tails, about one mode of a whitened posterior or about several."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np
import scipy.special

from bayesdemand.inference.sampling.target import Target
from bayesdemand.inference.sampling.whitened import Integrated

# This share of proposals comes from Student's t, which bounds the importance ratios in tails that the normal lacks.
_HEAVY, _DF, _WIDTH = 0.1, 3.0, 1.3
_MOST_MODES, _CENTRING_STEPS, _PILOT = 8, 6, 400
# A mode with less of the posterior than this cannot show in any interval.
_NEGLIGIBLE = 1e-4
# Each mode gets at least about this share of proposals, in case the pilot underrated it.
_LEAST_SHARE = 0.05


@dataclass(frozen=True)
class Proposal:
    """A mixture with one part for each mode: its centre, the root of its covariance, and its share."""

    centres: np.ndarray
    roots: np.ndarray
    shares: np.ndarray

    @classmethod
    def about(cls, centre: np.ndarray) -> Proposal:
        return cls(centre[None], np.eye(len(centre))[None], np.ones(1))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        points = rng.standard_normal((count, self.centres.shape[1]))
        points *= np.where(rng.random(count) < _HEAVY, _WIDTH * np.sqrt(_DF / rng.chisquare(_DF, count)), 1)[:, None]
        parts = rng.choice(len(self.shares), count, p=self.shares)
        for part, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True)):
            points[parts == part] = centre + points[parts == part] @ root.T
        return points

    def log_parts(self, points: np.ndarray) -> np.ndarray:
        """The log of each part's share times its density: (parts, points)."""
        size, found = self.centres.shape[1], []
        constant = scipy.special.gammaln((_DF + size) / 2) - scipy.special.gammaln(_DF / 2)
        constant -= size / 2 * np.log(_DF / 2 * _WIDTH**2)
        for centre, root, share in zip(self.centres, self.roots, self.shares, strict=True):
            squares = np.sum(np.linalg.solve(root, (points - centre).T) ** 2, axis=0)
            heavy = np.log(_HEAVY) + constant - (_DF + size) / 2 * np.log1p(squares / (_DF * _WIDTH**2))
            found.append(
                np.logaddexp(np.log1p(-_HEAVY) - squares / 2, heavy) + np.log(share) - np.linalg.slogdet(root)[1]
            )
        return np.array(found)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        return scipy.special.logsumexp(self.log_parts(points), axis=0)


def acceptance_of(weights: np.ndarray) -> float:
    """The rate at which Metropolis would accept independent proposals with these importance ratios."""
    ordered = np.sort(weights)
    # Each pair accepts in proportion to its smaller ratio.
    return float(ordered @ (2 * np.arange(len(ordered), 0, -1) - 1) / (len(ordered) * ordered.sum()))


@dataclass(frozen=True)
class Modes:
    """The modes that heavy-tailed priors make, the `shares` of the posterior that they hold, and how to visit them.

    `target` is whitened about the largest. `proposal` is in the coordinates of the target that they were found in.
    """

    shares: np.ndarray
    target: Target
    proposal: Proposal
    acceptance: float


def _centred(whitened: Integrated, centre: np.ndarray, root: np.ndarray, held: int) -> tuple[np.ndarray, np.ndarray]:
    """Fit a parabola along each axis but the first `held`. Far from the data, parameters such as a scale move."""
    centre, root = centre.copy(), root.copy()
    for _ in range(_CENTRING_STEPS):
        moves = []
        for axis in root.T[held:]:
            low, here, high = whitened(centre + np.outer([-1, 0, 1], axis))
            if np.isfinite([low, here, high]).all():
                curvature = np.clip(2 * here - low - high, 0.25, 16.0)
                moves.append(np.clip((high - low) / (2 * curvature), -3, 3))
                centre += moves[-1] * axis
                axis /= np.sqrt(curvature)
        if np.max(np.abs(moves), initial=0) < 0.1:
            break
    return centre, root


def modes_of(whitened: Integrated, target: Target, seed: int) -> Modes:
    """Find a mode on each side of the target's `splits`, and weigh them by importance sampling."""
    slopes, parts, targets = np.array([split.slope for split in target.splits]), [], []
    for sides in itertools.islice(itertools.product(*(split.sides for split in target.splits)), _MOST_MODES):
        near = replace(target, splits=())
        for slope, (mean, sd) in zip(slopes, sides, strict=True):
            near = near.moved(slope, mean, sd)
        # Only the first axes cross the valleys, and the rest can be searched without leaving this mode.
        root = near.root @ np.linalg.qr((slopes @ near.root).T, mode="complete")[0]
        parts.append(_centred(whitened, *whitened.coordinates(near.mean, root), held=len(slopes)))
        targets.append(replace(near, mean=whitened.theta(parts[-1][0])))
    centres, roots = map(np.array, zip(*parts, strict=True))
    shares, rng = np.full(len(parts), 1 / len(parts)), np.random.default_rng([seed, 5])
    for _ in range(2):
        proposal = Proposal(centres, roots, (shares + _LEAST_SHARE) / np.sum(shares + _LEAST_SHARE))
        points = proposal.draw(rng, _PILOT * len(parts))
        logs = whitened(points) - proposal.log_density(points)
        weights = scipy.special.softmax(logs)
        shares = scipy.special.softmax(proposal.log_parts(points), axis=0) @ weights
    # A mode's heavy tails claim a little of its neighbour's mass, so the valleys say which modes hold any.
    thetas = np.array([whitened.theta(point) for point in points])
    sides = (thetas @ slopes.T > [split.valley for split in target.splits]) @ 2 ** np.arange(len(slopes))
    held = np.sort(np.bincount(np.unique(sides, return_inverse=True)[1], weights))[::-1]
    return Modes(held[held > _NEGLIGIBLE], targets[int(shares.argmax())], proposal, acceptance_of(weights))
