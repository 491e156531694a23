"""All that a family must say about its demand for every verb about taxes to work on it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.polynomial import chebyshev
from pytensor.tensor import TensorVariable

from bayesdemand.graph import Graph, data
from bayesdemand.quantities.arguments import Cautions
from bayesdemand.quantities.taxes.tax import Column, Taxes, alike, expression


@dataclass(frozen=True, eq=False, kw_only=True)
class Market:
    """Households, the prices that they face, and their expected demand at other prices.

    Attributes
    ----------
    prices
        (points, goods): shelf prices now, as an array or an expression. New prices are expressions if these are,
        or if a part of the tax is uncertain.
    demand
        ``demand(prices, growth)`` is the expected units bought, (scenarios, points, goods), at prices of that
        shape. `growth` is None, or (scenarios, points): each budget then rises by ``income * expm1(growth)``.
    average
        Takes (points, k) to (cases, k). It must use ``graph.rows.weight`` if it averages over the sample.
    cases
        The labels of the cases, or None for one case.
    goods
        The goods' names, or None for a model of one good.
    column
        Gives the value at each point of one of the selection's columns.
    not_the_sample
        Why the cases are not means over the sample's households, if they are not. Totals are then refused.
    in_value
        Where households also choose a quality: the market, under these taxes, in units of constant quality.
    with_incomes
        Takes this market and new prices to a market with `income`, if that must know how far prices go.
    buyers
        Like `demand`, without `growth`: the chance of buying. None if the model has no such thing.
    income
        (points,): the budget, if demand depends on it. With None, the consumer's loss is the area under demand.
    budget
        (cases,): the mean budget, for the burden.
    cautions
        The warnings for new (points, goods) prices, such as an extrapolation.
    highest
        The price above which `demand` means nothing.
    no_unit_taxes
        Why `prices` are not money per unit, if they are not. Per-unit taxes are then refused; use prices of one.
    by_value
        Add up households' quantities at their prices before the tax, rather than in units.
    symmetric
        False if price effects need not be symmetric. A change in several prices then has no consumer's loss.
    choke
        The prices at which demand ends, if it does. Its kink there would spoil an integral that went on.
    nodes, rounds
        The work that `compensate` does for a price change of up to about 40%. It does more for larger ones.
    description, note, if_undefined
        For a quantity's meaning: who is averaged, a sentence to add, and what a missing value means.
    """

    graph: Graph
    prices: Any
    demand: Callable[[Any, TensorVariable | None], TensorVariable]
    average: Callable[[TensorVariable], TensorVariable]
    cases: pd.Index | None = None
    goods: Sequence[str] | None = None
    column: Column | None = None
    not_the_sample: str = ""
    in_value: Callable[[Taxes], Market] | None = None
    with_incomes: Callable[[Market, np.ndarray], Market] | None = None
    buyers: Callable[[Any], TensorVariable] | None = None
    income: TensorVariable | None = None
    budget: TensorVariable | None = None
    cautions: Callable[[Any], Cautions] = lambda prices: ()
    highest: float = np.inf
    no_unit_taxes: str = ""
    by_value: bool = False
    symmetric: bool = True
    choke: TensorVariable | None = None
    nodes: int = 7
    rounds: int = 3
    description: str = "per row of the data"
    note: str = ""
    if_undefined: str = ""

    def sold(self, prices: Any) -> TensorVariable:
        """`demand` in one scenario, at the budgets of today: (points, goods)."""
        return self.demand(prices[None], None)[0]

    @cached_property
    def now(self) -> TensorVariable:
        """What is sold at today's prices."""
        return self.sold(self.prices)

    def mean(self, values: TensorVariable) -> TensorVariable:
        """`average` for one value per point: (cases,)."""
        return self.average(values[:, None])[:, 0]

    def known(self, prices: Any) -> np.ndarray:
        """Prices as numbers, for checks and for choosing nodes."""
        if isinstance(prices, np.ndarray):
            return prices
        return self.graph.function([prices])(self.graph.stacked("start"))[0]


def stacked(scenarios: Sequence[Any]) -> Any:
    scenarios = alike(*scenarios)
    return np.stack(scenarios) if isinstance(scenarios[0], np.ndarray) else pt.stack(scenarios)


def count_of(scenarios: Any) -> int:
    return len(scenarios) if isinstance(scenarios, np.ndarray) else scenarios.type.shape[0]


def compensate(market: Market, after: Any, now: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """Solve de = q(p, e)'dp (Vartia 1983) as log prices go in a straight line to `after`, from the demand `now`.

    Picard's iteration moves all the Chebyshev nodes of the path at once. It works on the log of the budget, whose
    slope is a budget share and barely depends on it, so a few rounds are enough.

    Returns
    -------
    The rise in each point's budget, which is missing if the rounds have not settled, and the demand at the end.
    """
    after = after if market.choke is None else pt.minimum(expression(after), market.choke)
    start, after = alike(market.prices, after)
    ratio = after / start
    largest = np.abs(np.log(market.known(ratio))).max()
    extra = min(int(largest / 0.35), 8)
    nodes = chebyshev.chebpts2(min(market.nodes, 5) if largest < 0.15 else market.nodes + 2 * extra)
    series = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1)), lbnd=-1, scl=0.5)
    integral, steps = chebyshev.chebval(nodes[1:], series).T, (nodes[1:] + 1) / 2
    prices, pace = stacked([start * ratio**step for step in steps]), pt.log(expression(ratio))
    first, outlay = (now * expression(market.prices) * pace).sum(axis=1), expression(prices) * pace

    def integrated(start: TensorVariable, rest: TensorVariable) -> TensorVariable:
        return data(integral[:, :1]) * start + pt.dot(data(integral[:, 1:]), rest)

    if (income := market.income) is None:
        demand = market.demand(prices, None)
        return integrated(first, (demand * outlay).sum(axis=2))[-1], demand[-1]
    growth = before = data(steps[:, None]) * (first / income)
    for _ in range(market.rounds + extra):
        shares = (market.demand(prices, growth) * outlay).sum(axis=2) * pt.exp(-growth) / income
        before, growth = growth, integrated(first / income, shares)
    # The next round would move it by far less than the last did.
    unsettled = pt.abs(growth[-1] - before[-1]) > 3e-3 * pt.abs(pace).sum(axis=1)
    rise = pt.switch(unsettled, np.nan, income * pt.expm1(growth[-1]))
    return rise, market.demand(prices[-1:], growth[-1:])[0]
