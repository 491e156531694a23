"""A system's expected shares as a `Market`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdemand.families.arguments import Cautions, extrapolation
from bayesdemand.families.policy.market import Market
from bayesdemand.families.systems.core.evaluation import Evaluation
from bayesdemand.families.systems.core.points import Points, symbolic
from bayesdemand.graph import Graph

Shares = Callable[[Points], TensorVariable]
_NO_PRICES = "Unit values differ with quality and are unseen for non-buyers, so there is no price per unit to tax."


def market_of(
    graph: Graph,
    goods: Sequence[str],
    where: Evaluation,
    shares: Shares,
    chances: Shares | None,
    *,
    seen: np.ndarray,
    priced: bool,
) -> Market:
    """The market at `where`. `seen` holds the sample's log prices; unless `priced`, points hold relative ones."""
    points = where.points
    exp = np.exp if isinstance(points.log_prices, np.ndarray) else pt.exp
    prices, log_budget = exp(points.log_prices), symbolic(points.log_expenditure)

    def scenarios(new: Any) -> list[Points]:
        count = len(new) if isinstance(new, np.ndarray) else new.type.shape[0]
        return [replace(points, log_prices=pt.log(symbolic(new[k]))) for k in range(count)]

    def units(new: Any, growth: TensorVariable | None) -> TensorVariable:
        # One scenario at a time, so that simulated shares use the same random numbers in each.
        spending = []
        for k, each in enumerate(scenarios(new)):
            budget = log_budget if growth is None else log_budget + growth[k]
            spending.append(shares(replace(each, log_expenditure=budget)) * pt.exp(budget)[:, None])
        return pt.stack(spending) / symbolic(new)

    def cautions(new: Any) -> Cautions:
        old, new = market.known(prices), market.known(new)
        moved = new if priced and isinstance(prices, np.ndarray) else np.exp(seen) * (new / old).mean(axis=0)
        changed = np.flatnonzero((new != old).any(axis=0)).tolist()
        found = (extrapolation(f"prices of {goods[k]!r}", np.exp(seen[:, k]), moved[:, k]) for k in changed)
        return sum(found, where.cautions)

    market = Market(
        graph=graph,
        prices=prices,
        demand=units,
        average=where.average,
        cases=where.cases,
        goods=goods,
        buyers=None if chances is None else lambda new: pt.stack([chances(each) for each in scenarios(new)]),
        income=pt.exp(log_budget),
        budget=where.average(pt.exp(log_budget)),
        cautions=cautions,
        no_unit_taxes="" if priced else _NO_PRICES,
        by_value=True,
        nodes=4,
        rounds=2,
        description=f"per household, {where.description}",
    )
    return market
