"""Deaton's regressions within and between markets, and the covariances that measurement error leaves."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from bayesdemand.constants import counted
from bayesdemand.data.design import INTERCEPT, dependent_terms
from bayesdemand.errors import DataError, listing
from bayesdemand.families.deaton.inputs import Sample
from bayesdemand.families.deaton.stages import at_start, average, regress
from bayesdemand.graph import Graph, data, index

_FEWEST_PAIRS = 3


def _labels(terms: Sequence[str], goods: Sequence[str]) -> np.ndarray:
    return np.array([[f"{term}:{good}" for good in goods] for term in terms])


class _Members:
    """Some households of each market, such as a good's buyers, and their weighted means."""

    def __init__(self, markets: np.ndarray, weights: np.ndarray, members: np.ndarray) -> None:
        self._markets, self._weights, self._members = markets, weights * members, members
        self._totals = np.bincount(markets, self._weights)
        self.present = self._totals > 0
        # One over the effective number of members; zero in a market that has none.
        self.noisiness = self.means(self._weights[:, None])[:, 0] / np.where(self.present, self._totals, 1.0)

    def means(self, values: np.ndarray) -> np.ndarray:
        sums = [np.bincount(self._markets, self._weights * column) for column in np.nan_to_num(values).T]
        return np.column_stack(sums) / np.where(self.present, self._totals, 1.0)[:, None]

    def within(self, values: np.ndarray) -> np.ndarray:
        """The members' deviations from their market's mean, with exact zeros in a column that has none."""
        deviations = np.nan_to_num(values - self.means(values)[self._markets]) * self._members[:, None]
        return deviations * (np.abs(deviations).max(axis=0) > 1e-10 * np.nanmax(np.abs(values), axis=0))


class Moments:
    """Add every stage to `graph`. Markets are reweighted whole, so the means within them are data.

    Attributes
    ----------
    mean_shares, share_slopes, value_slopes
        The mean shares, and the (terms, goods) slopes of shares and of log unit values. The first term is the budget.
    noise, cross_noise
        Deaton's omega and chi: the variance of the unit values' errors, and their covariance with the shares'.
    price_covariance, response
        His A, the covariance of markets' unit values less their noise; and the same for them with the shares.
    seen, sizes
        (described markets, goods): whether any unit value is seen, and the effective number of them.
    """

    def __init__(self, graph: Graph, sample: Sample) -> None:
        self._graph, self._sample, self.goods = graph, sample, sample.goods
        weights, self._bought = graph.rows.weights, ~np.isnan(sample.log_unit_values)
        self._everyone = _Members(sample.markets, weights, np.ones(len(weights), dtype=bool))
        self._buyers = [_Members(sample.markets, weights, each) for each in self._bought.T]
        self.centre = np.average(sample.regressors, axis=0, weights=weights)
        self._regressors = sample.regressors - self.centre
        self._logs = sample.log_unit_values - np.nanmean(sample.log_unit_values, axis=0)
        # A market's term is carried by its heaviest household, and its own weight is undone.
        order = np.lexsort([-weights, sample.markets])
        self._heads = order[np.unique(sample.markets[order], return_index=True)[1]][sample.described]
        self.seen = np.column_stack([each.present for each in self._buyers])[sample.described]
        self._check_markets()
        self._add_within()
        self._add_between()

    def _check_markets(self) -> None:
        together, needed = self.seen.T.astype(int) @ self.seen, len(self._sample.market_terms.terms) + _FEWEST_PAIRS
        first, second = np.unravel_index(together.argmin(), together.shape)
        if together.min() < needed:
            goods = " and ".join(dict.fromkeys(repr(self.goods[k]) for k in (first, second)))
            raise DataError(
                f"Only {together.min()} markets have unit values of {goods}, and {needed} are the fewest possible. "
                "Merge a good with a similar one."
            )

    def _add_within(self) -> None:
        graph, sample, goods, bought = self._graph, self._sample, self.goods, self._bought
        labels, everywhere = _labels(sample.terms, goods), np.ones(bought.shape)
        design = self._everyone.within(self._regressors)
        if flat := dependent_terms(design.T @ design, sample.terms):
            raise DataError(
                f"Within markets, {listing(flat)} is constant or collinear. Move what describes a market to "
                "market_controls=. If markets hold one household each, use wider ones."
            )
        self.mean_shares = average(graph, "mean_share", data(sample.shares), everywhere, goods)
        shares = regress(graph, "share", design, data(self._everyone.within(sample.shares)), everywhere, labels)

        # Each good has its own buyers, and so its own copy of the regressors.
        designs = [each.within(self._regressors) for each in self._buyers]
        logs = np.hstack([each.within(self._logs[:, [k]]) for k, each in enumerate(self._buyers)])
        counts = (bought & counted(graph.rows.weights)[:, None]).sum(axis=0)
        spare = counts - np.array([each.present.sum() for each in self._buyers])
        for good, own, values, left in zip(goods, designs, logs.T, spare, strict=True):
            if left <= len(sample.terms) or not own[:, 0].any():
                raise DataError(
                    f"Too few markets have two or more buyers of {good!r} to tell quality and error from price. "
                    "Use wider markets or fewer controls, or merge the good with a similar one."
                )
            if values.std() < 1e-8:
                raise DataError(
                    f"The unit value of {good!r} is the same for all buyers in a market, so it is a price already. "
                    "Give the households' own unit values, or pass the prices to bd.AIDS or bd.TwoPart."
                )
        own_copy = np.kron(np.eye(len(goods)), np.ones((len(sample.terms), 1))) > 0
        copied = np.where(own_copy, np.tile(labels, (len(goods), 1)), "")
        values = regress(graph, "unit_value", np.hstack(designs), data(logs), bought * 1.0, copied)
        self.left_out = copied[own_copy & ~values.free].tolist()
        self.share_slopes, self._copied_slopes = shares.coefficients, values.coefficients
        self.value_slopes = pt.dot(data(np.tile(np.eye(len(labels)), len(goods))), values.coefficients)

        self.spare = spare - len(sample.terms)
        errors = values.residuals * data(counts / self.spare)
        self.noise = average(graph, "omega", errors * values.residuals, bought * 1.0, goods)
        self.cross_noise = average(graph, "chi", errors * shares.residuals, bought * 1.0, goods)

    def _add_between(self) -> None:
        graph, sample, goods, kept, seen = self._graph, self._sample, self.goods, self._sample.described, self.seen
        shares = data(self._everyone.means(sample.shares)[kept])
        shares -= index(data(self._everyone.means(self._regressors)[kept]), self.share_slopes)
        values = data(np.hstack([each.means(self._logs[:, [k]]) for k, each in enumerate(self._buyers)])[kept])
        values -= index(
            data(np.hstack([each.means(self._regressors) for each in self._buyers])[kept]), self._copied_slopes
        )

        controls, once = sample.market_terms.matrix, 1 / graph.rows.weights[self._heads, None]
        design = np.column_stack([np.ones(len(controls)), controls - controls.mean(axis=0)])
        labels = _labels([INTERCEPT, *sample.market_terms.terms], goods)
        by_shares = regress(graph, "market_share", design, shares, once * np.ones(seen.shape), labels, self._heads)
        by_values = regress(graph, "market_unit_value", design, values, once * seen, labels, self._heads)
        self.market_slopes, self.market_terms = by_shares.coefficients[1:], by_values.free.sum(axis=0)
        self.left_out += labels[~by_values.free].tolist()
        self.market_values = at_start(graph, by_values.residuals) * seen

        noisiness = np.column_stack([each.noisiness for each in self._buyers])
        self.sizes = seen / np.where(seen, noisiness[kept], 1.0)
        self.value_noisiness = noisiness.sum(axis=0) / (noisiness > 0).sum(axis=0)
        noise = self.noise * self._spread_over_markets(noisiness[kept], self.value_noisiness)
        everyone = self._everyone.noisiness
        cross_noise = self.cross_noise * self._spread_over_markets(everyone[kept, None], everyone.mean())

        count = len(goods)
        pairs = np.array(list(itertools.combinations_with_replacement(range(count), 2))).T
        place = np.zeros((count, count), dtype=int)
        place[pairs[0], pairs[1]] = place[pairs[1], pairs[0]] = np.arange(pairs.shape[1])
        both = seen[:, pairs[0]] & seen[:, pairs[1]]
        cells = self._covariances("price_covariance", by_values.residuals, by_values.residuals, pairs, both, noise)
        self.price_covariance = pt.reshape(cells[data(place.ravel())], data(place.shape), ndim=2)
        pairs = np.indices((count, count)).reshape(2, -1)
        cells = self._covariances(
            "response", by_values.residuals, by_shares.residuals, pairs, seen[:, pairs[0]], cross_noise
        )
        self.response = pt.reshape(cells, data(place.shape), ndim=2)

    def _spread_over_markets(self, noisiness: np.ndarray, mean: np.ndarray) -> TensorVariable:
        """Each market's own noisiness, so that its correction follows it in a resample, scaled to Deaton's `mean`."""
        return data(noisiness * mean / ((noisiness * self.seen).sum(axis=0) / self.seen.sum(axis=0)))

    def _covariances(
        self,
        name: str,
        left: TensorVariable,
        right: TensorVariable,
        pairs: np.ndarray,
        both: np.ndarray,
        noise: TensorVariable,
    ) -> TensorVariable:
        """For each pair of goods, the covariance in the markets that have `both`, less a good's own `noise`."""
        counts, markets = both / self._graph.rows.weights[self._heads, None], both.sum(axis=0)
        weights = self._graph.rows.weight_of(self._heads)[:, None] * data(counts)

        def centred(values: TensorVariable) -> TensorVariable:
            # To first order a covariance does not depend on the means.
            return values - disconnected_grad((weights * values).sum(axis=0) / weights.sum(axis=0))

        products = centred(left[:, data(pairs[0])]) * centred(right[:, data(pairs[1])]) * data(markets / (markets - 1))
        values = products - noise[:, data(pairs[0])] * data(pairs[0] == pairs[1])
        labels = [f"{self.goods[i]}:{self.goods[j]}" for i, j in pairs.T]
        return average(self._graph, name, values, counts, labels, self._heads)
