"""A quantity's means over many points, in every draw, without a pass over the points for each.

All points are evaluated in a few dozen draws, the snapshots. In any other draw only a subsample is, and least squares
finds the combination of snapshots that matches it, as in the gappy proper orthogonal decomposition. That combination
stands for all the points, each with the draw's own weight, so the means of many draws are one matrix product.

The draws in which the snapshots match the subsample worst take the exact pass, until that no longer changes them. The
result is then compared with the exact pass on other draws, most of them at the ends of intervals, and is used only if
every entry is close in every one.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdemand.graph import Graph, Quantity
from bayesdemand.graph.averaging import Averaging, outermost_means
from bayesdemand.graph.batching import batched
from bayesdemand.graph.pointwise import Pointwise, other_inputs, split
from bayesdemand.graph.structure import lift, nodes_between

# The largest error allowed in any draw that is checked, and in their root mean square, in posterior s.d.
_LARGEST_ERROR, _TYPICAL_ERROR = 0.05, 0.015
# Draws that are checked: at the ends of intervals, farthest out, and evenly spaced.
_AT_ENDS, _FARTHEST, _SPACED = 20, 2, 8
# The worst matched draws take the exact pass in rounds of this many, until a round's errors are within this many s.d.
_ROUND, _SETTLED_ERROR = 6, 0.02
# Snapshots for each input that varies, their limits, and the subsample's points for each.
_SNAPSHOTS_PER_INPUT, _FEWEST_SNAPSHOTS, _MOST_SNAPSHOTS, _POINTS_PER_SNAPSHOT = 3, 40, 200, 6
# The rank of the basis in which the snapshots meet a draw's weights.
_RANK_PER_SNAPSHOT = 2
# The approximation is tried if it evaluates at most one in this many of the points, and of the draws in full.
_SAVING = 4
# An exact pass that computes fewer numbers than this is about as quick as the approximation's own steps.
_LEAST_WORK = 300_000
# The most numbers that are kept of the snapshots.
_MOST_KEPT = 60_000_000
# Snapshots that show which points move most.
_TRIALS = 8


def _snapshots(inputs: Sequence[np.ndarray]) -> int:
    return max(_SNAPSHOTS_PER_INPUT * sum(each.size for each in inputs), _FEWEST_SNAPSHOTS)


class _ExactMeans:
    """The means of a `Pointwise` whose points are few, or whose values do not vary. Its commons are `like` these."""

    def __init__(self, pointwise: Pointwise, like: Sequence[np.ndarray]) -> None:
        self._like, self._evaluate = like, batched(pointwise.template, pointwise.data_at(None))
        self._order, self._spans = _by_group(pointwise.averaging.groups)

    def __call__(self, inputs: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """(draws, components, groups) and each draw's misfit, from (draws, inputs) and (points, draws) weights."""
        values, weights = self._evaluate(*split(inputs, self._like))[..., self._order], weights[self._order]
        if len(values) == 1:
            sums = [(values[0, :, span] @ weights[span]).T for span in self._spans]
        else:
            sums = [(values[..., span] @ weights[span].T[..., None])[..., 0] for span in self._spans]
        totals = np.stack([weights[span].sum(axis=0) for span in self._spans])
        return np.stack(sums, axis=-1) / totals.T[:, None], 0.0


class _SnapshotMeans:
    """The means of one group's (snapshots, points), in each draw's own weights.

    Weights that differ from the sample's `shares` change those means only a little, so for that change a basis of
    low `rank` stands for the snapshots.
    """

    def __init__(self, snapshots: np.ndarray, shares: np.ndarray, rank: int) -> None:
        if 2 * rank < len(snapshots):
            # A random sketch of the rows spans nearly all of them (Halko, Martinsson and Tropp 2011).
            sketch = np.random.default_rng(0).standard_normal((rank, len(snapshots)), np.float32) @ snapshots
            self._basis = _orthonormal(sketch)
            self._loadings = snapshots @ self._basis.T
        else:
            self._loadings, self._basis = np.eye(len(snapshots), dtype=np.float32), snapshots
        shares = shares.astype(np.float32)
        self._missed = (snapshots @ shares - self._loadings @ (self._basis @ shares))[:, None]

    def __call__(self, weights: np.ndarray, totals: np.ndarray) -> np.ndarray:
        return self._missed + self._loadings @ (self._basis @ weights.astype(np.float32)) / totals


class _InterpolatedMeans:
    """As `_ExactMeans`, from a subsample and the snapshots at the (draws, inputs) `pilot`."""

    def __init__(
        self, pointwise: Pointwise, like: Sequence[np.ndarray], pilot: np.ndarray, row_weights: np.ndarray
    ) -> None:
        groups, weights = pointwise.averaging.groups, pointwise.averaging.weights(row_weights)
        shares, evaluate = np.abs(weights) / np.bincount(groups, weights)[groups], pointwise.at(None)
        self._like, (self._order, self._spans) = like, _by_group(groups)
        base = evaluate(*split(pilot.mean(axis=0), like))[0]

        def snapshot(inputs: np.ndarray) -> np.ndarray:
            return evaluate(*split(inputs, like))[0] - base

        moves = np.sqrt(sum(np.square(snapshot(each)) for each in pilot[:: len(pilot) // _TRIALS]))
        self.defined = bool(np.isfinite(moves).all() and moves.any())
        if not self.defined:
            return
        self._moving = moving = np.flatnonzero(moves.any(axis=1))
        self._units = moves[moving].max(axis=1, keepdims=True, initial=0.0)
        # With very many points a draw's weights barely change the mean of a snapshot, which is then all that is kept.
        by_point = len(pilot) * len(moving) * len(groups) <= _MOST_KEPT
        kept = np.empty((len(moving), len(pilot), len(groups if by_point else self._spans)), np.float32)
        # The components rest on the same data, so one of them shows which points are unlike the rest.
        shown = np.empty((min(len(pilot), _MOST_KEPT // len(groups)), len(groups)), np.float32)
        for number, inputs in enumerate(pilot):
            values = snapshot(inputs)[moving] / self._units
            shown[number : number + 1] = values[0]
            kept[:, number] = values[:, self._order] if by_point else [np.bincount(groups, x * shares) for x in values]
        self.defined, flat = bool(np.isfinite(kept).all()), kept.reshape(-1, kept.shape[2])
        if not self.defined:
            return
        in_order = shares[self._order]
        self._averages: list[Callable[[np.ndarray, np.ndarray], np.ndarray]] = [
            _SnapshotMeans(flat[:, span], in_order[span], _RANK_PER_SNAPSHOT * len(pilot))
            if by_point
            else lambda *_, means=flat[:, [group]]: means  # type: ignore[misc]
            for group, span in enumerate(self._spans)
        ]
        points, scale = _subsample(moves[moving], shown, shares, groups, _POINTS_PER_SNAPSHOT * len(pilot))
        self._base, self._sampled_base = base[:, self._order], base[moving][:, points]
        self._evaluate = batched(pointwise.template, pointwise.data_at(points))
        self._scale = scale / self._units[:, None]
        self._sampled = self._changes(pilot)
        self._combination = np.linalg.pinv(self._sampled, 1e-5)

    def _changes(self, inputs: np.ndarray) -> np.ndarray:
        """How far the subsample is from its base in some draws, weighted: (components, draws, points)."""
        changes = self._evaluate(*split(inputs, self._like))[:, self._moving] - self._sampled_base
        return changes.transpose(1, 0, 2) * self._scale

    def __call__(self, inputs: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        amounts = (changes := self._changes(inputs)) @ self._combination
        misfit = np.square(changes - amounts @ self._sampled).sum(axis=(0, 2))
        # (components, snapshots, draws)
        amounts = amounts.transpose(0, 2, 1)
        weights, means = weights[self._order], []
        for span, average in zip(self._spans, self._averages, strict=True):
            own, totals = weights[span], weights[span].sum(axis=0)
            means.append(self._base[:, span] @ own / totals)
            averaged = average(own, totals).reshape(*amounts.shape[:2], -1)
            means[-1][self._moving] += self._units * np.sum(amounts * averaged, axis=1)
        return np.transpose(means), misfit


def _by_group(groups: np.ndarray) -> tuple[np.ndarray | slice, list[slice]]:
    """The order that brings each group's points together, and where each group then lies."""
    ends = np.bincount(groups).cumsum()
    return np.argsort(groups, kind="stable") if len(ends) > 1 else slice(None), list(map(slice, [0, *ends], ends))


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """Orthonormal rows with the span of `rows`, less the directions that are lost in their rounding."""
    sizes, axes = np.linalg.eigh((rows @ rows.T).astype(float))
    clear = sizes > 1e-6 * sizes[-1]
    return (axes[:, clear] / np.sqrt(sizes[clear])).T.astype(rows.dtype) @ rows


def _subsample(
    moves: np.ndarray, snapshots: np.ndarray, shares: np.ndarray, groups: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Points, drawn evenly with unequal chances, and the root of the weight that each then carries."""
    pulls = np.linalg.norm(moves / (moves @ shares)[:, None], axis=0)
    # Most go by leverage, so that no rare category is missed; the rest by their pull on the means, and by weight.
    leverages = np.square(_orthonormal(snapshots * np.sqrt(shares, dtype=np.float32))).sum(axis=0, dtype=float)
    chances = shares * (pulls / (pulls @ shares + 1e-300) + 0.3 / shares.sum())
    chances += 3 * leverages / (leverages.sum() + 1e-300)
    chances, order = chances / chances.sum(), np.lexsort([pulls, groups])
    drawn = order[np.cumsum(chances[order]).searchsorted((np.arange(size) + 0.5) / size)]
    points, times = np.unique(drawn, return_counts=True)
    return points, np.sqrt(shares[points] * times / chances[points])


def _gaps(means: Sequence[TensorVariable], expression: TensorVariable) -> list[TensorVariable]:
    """The two sides' difference in each comparison after the `means`."""
    comparisons = ps.GT | ps.GE | ps.LT | ps.LE
    nodes = [n for n in nodes_between(means, [expression]) if isinstance(getattr(n.op, "scalar_op", 0), comparisons)]
    return [(node.inputs[0] - node.inputs[1]).ravel() for node in nodes if outermost_means(node.inputs)]


class Approximation:
    """One quantity in `count` draws, if that is `worthwhile`. Call `prepare`, `record` for all draws, and `checked`.

    Attributes
    ----------
    inputs, width
        What it needs of each draw beside the weights, and how many numbers those are.
    snapshots
        How many draws it evaluates in full, before any are checked.
    """

    def __init__(self, graph: Graph, quantity: Quantity, theta: np.ndarray, count: int) -> None:
        self._graph, self._count, self._entries, self._smooth = graph, count, len(quantity), quantity.smooth
        found, self.worthwhile = outermost_means([expression := quantity.on(graph)]), False
        self.averagings = list(found)
        if not any(len(each.groups) >= _SAVING * _POINTS_PER_SNAPSHOT * _FEWEST_SNAPSHOTS for each in found):
            return
        self._parts = [Pointwise(graph, averaging, means, early=True) for averaging, means in found.items()]
        means = [mean for part in self._parts for mean in part.means]
        # An event is as exact as the sides that it compares.
        self._watched = pt.concatenate([expression, *([] if quantity.smooth else _gaps(means, expression))])
        others = other_inputs(graph, means, [self._watched])
        self._table = batched(*lift([*means, *others], [self._watched]))
        inputs = [*(part.commons for part in self._parts), others]
        self.inputs, self._like = [each for some in inputs for each in some], []
        values = graph.function(self.inputs)(theta)
        self.width = sum(each.size for each in values)
        for some in inputs:
            self._like.append(values[: len(some)])
            values = values[len(some) :]
        pairs = list(zip(self._parts, self._like, strict=False))
        self._large = [
            bool(like) and part.size >= _SAVING * _POINTS_PER_SNAPSHOT * _snapshots(like) for part, like in pairs
        ]
        large = [pair for pair, is_large in zip(pairs, self._large, strict=True) if is_large]
        self.snapshots = max((_snapshots(like) for _, like in large), default=0)
        self.worthwhile = (
            self.snapshots <= min(_MOST_SNAPSHOTS, count // _SAVING - _AT_ENDS - _FARTHEST - _SPACED)
            and self.width * count <= _MOST_KEPT
            and all(part.separable(like) for part, like in large)
            and sum(part.work(like) for part, like in large) > _LEAST_WORK
        )

    def _by_part(self, inputs: np.ndarray) -> list[np.ndarray]:
        return np.split(inputs, np.cumsum([sum(map(np.size, like)) for like in self._like])[:-1], axis=1)

    def prepare(self, pilot: np.ndarray) -> bool:
        """Take the snapshots among some (draws, inputs). False if a point is undefined in one, or none moves."""
        self._means: list[_ExactMeans | _InterpolatedMeans] = []
        for part, like, own, large in zip(self._parts, self._like, self._by_part(pilot), self._large, strict=False):
            if not large:
                self._means.append(_ExactMeans(part, like))
                continue
            # A chain's next draw is often the same as its last.
            means = _InterpolatedMeans(part, like, own[::2][: _snapshots(like)], self._graph.rows.weights)
            if not means.defined:
                return False
            self._means.append(means)
        pairs = zip(self._parts, self._like, strict=False)
        self._table_inputs = [*(each for part, like in pairs for each in part.like_means(like)), *self._like[-1]]
        self._inputs, self._misfits = np.empty((self._count, self.width)), np.empty(self._count)
        self._values = np.empty((self._count, len(self._table(*(each[None] for each in self._table_inputs))[0])))
        return True

    def record(self, places: Sequence[int], inputs: np.ndarray, weights: Mapping[Averaging, np.ndarray]) -> None:
        """Evaluate some draws, from their (draws, inputs) and the (points, draws) weights of each averaging."""
        *commons, others = self._by_part(inputs)
        triples = zip(self._means, commons, self.averagings, strict=True)
        found = [each(own, weights[averaging]) for each, own, averaging in triples]
        means = [each.reshape(len(inputs), -1) for each, _ in found]
        self._inputs[places], self._misfits[places] = inputs, sum(misfit for _, misfit in found)
        self._values[places] = self._table(*split(np.hstack([*means, others]), self._table_inputs))

    def _to_check(self, values: np.ndarray) -> np.ndarray:
        order = np.argsort(values, axis=0, kind="stable")
        # A table of few entries has room for several draws around each end.
        near = np.arange(-(reach := _AT_ENDS // (4 * values.shape[1])), reach + 1)
        ranks = np.clip(np.add.outer(np.array([0.025, 0.975]) * len(values), near), 0, len(values) - 1)
        ends = np.unique(order[ranks.ravel().astype(int)])
        ends = ends[np.linspace(0, len(ends) - 1, min(len(ends), _AT_ENDS)).astype(int)]
        # If the quantity is undefined in any draw, it is likely to be in these.
        distances = np.abs(self._inputs - self._inputs.mean(axis=0)) / (self._inputs.std(axis=0) + 1e-300)
        farthest = np.argsort(distances.max(axis=1), kind="stable")[-_FARTHEST:]
        # The first draws gave the snapshots, and would pass too easily.
        spaced = np.linspace(2 * self.snapshots, len(values) - 1, _SPACED).astype(int)
        return np.unique([*ends, *farthest, *spaced])

    def checked(self, exact_pass: Callable[[TensorVariable], Callable[[np.ndarray], np.ndarray]]) -> np.ndarray | None:
        """The (draws, entries), or None if they are too far from those that ``exact_pass(output)(places)`` gives."""
        values, exact_at = self._values, exact_pass(self._watched)
        undefined, events = np.isnan(values).all(axis=0), np.isin(values, (0, 1)).all(axis=0) & (not self._smooth)
        compared = ~undefined & ~events
        if not compared.any() or not np.isfinite(values[:, ~undefined]).all():
            return None
        # A few wild draws must not excuse an error, so the s.d. is at most that which the 95% interval implies.
        spread = np.minimum(values.std(axis=0), np.ptp(np.quantile(values, [0.025, 0.975], axis=0), axis=0) / 3)

        def mend(places: np.ndarray) -> np.ndarray:
            """Put the exact values into some draws, and return the errors that they had."""
            exact = exact_at(places)
            errors, values[places] = np.abs(values[places] - exact) / (spread + 1e-9 * np.abs(exact) + 1e-300), exact
            return errors[:, compared]

        worst = np.argsort(-self._misfits, kind="stable")[: len(values) // _SAVING]
        if not any(np.all(mend(worst[k : k + _ROUND]) <= _SETTLED_ERROR) for k in range(0, len(worst), _ROUND)):
            return None
        errors = mend(self._to_check(values[:, compared]))
        close = np.all(errors <= _LARGEST_ERROR) and np.all(np.mean(errors**2, axis=0) <= _TYPICAL_ERROR**2)
        return values[:, : self._entries].copy() if close and np.isnan(values[:, undefined]).all() else None
