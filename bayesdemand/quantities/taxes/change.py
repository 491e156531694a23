"""What one tax changes at each point of a `Market`. Each part is worked out when it is first asked for."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdemand.errors import DataError
from bayesdemand.graph import data
from bayesdemand.quantities.taxes.market import Market, compensate, stacked
from bayesdemand.quantities.taxes.tax import Taxes, expression


def positive(values: TensorVariable) -> TensorVariable:
    return pt.switch(values > 0, values, np.nan)


def _proportional_change(before: TensorVariable, after: TensorVariable) -> TensorVariable:
    """A tax may end all purchases, but a model that leaves less than nothing is outside its range."""
    return pt.switch(after >= 0, after, np.nan) / positive(before) - 1


def checked_prices(market: Market, taxes: Taxes) -> Any:
    """The prices after a tax that makes sense in this market."""
    if taxes.per_unit and market.no_unit_taxes:
        raise DataError(f"{market.no_unit_taxes} Give the tax as a share of the price, with bd.Tax(rate=...).")
    before = market.known(market.prices)
    if before.min() <= 0:
        raise DataError(f"A tax needs positive prices, and the lowest is {before.min():g}. Correct or drop those rows.")
    if (over := market.known(taxes.levied_before(before)) > before).any():
        raise DataError(
            f"existing_per_unit is more than a price of {before[over].min():.4g} can include. "
            "Give it in the same money and unit as the price."
        )
    if (lowest := market.known(taxes.prices(before)).min()) <= 0:
        raise DataError(f"The subsidy, times pass_through, makes a price zero or negative ({lowest:.4g}). Lower it.")
    return taxes.prices(market.prices)


def totals(market: Market, units: TensorVariable) -> TensorVariable:
    """The mean quantity of each good: (cases, goods)."""
    return market.average(units * expression(market.prices) if market.by_value else units)


def quantity_change(market: Market, now: TensorVariable, then: TensorVariable) -> TensorVariable:
    """The proportional change from the demand `now` to the demand `then`: (cases, goods)."""
    return _proportional_change(totals(market, now), totals(market, then))


def revenue_change(market: Market, taxes: Sequence[Taxes], now: TensorVariable, then: TensorVariable) -> TensorVariable:
    """The change in the tax paid at each point under several `taxes`, which go with the scenarios in `then`."""
    before = stacked([each.levied_before(market.prices) for each in taxes])
    after = stacked([each.levied(each.prices(market.prices)) for each in taxes])
    return (then * expression(after) - now * expression(before)).sum(axis=-1)


class Change:
    """A market before and after a tax. Sums of money have one value for each point.

    Attributes
    ----------
    after
        The new prices.
    now, then
        The units bought before and after: (points, goods).
    """

    def __init__(self, market: Market, taxes: Taxes) -> None:
        self.market, self.taxes, self.after = market, taxes, checked_prices(market, taxes)
        self.now, self.then = market.now, market.sold(self.after)
        # Where households also choose a quality, money is reckoned on units of constant quality.
        self._valued = market if market.in_value is None else market.in_value(taxes)
        self._valued_then = self.then if market.in_value is None else self._valued.sold(self.after)

    @cached_property
    def quantity(self) -> TensorVariable:
        """The proportional change in each good's quantity: (cases, goods)."""
        return quantity_change(self.market, self.now, self.then)

    def price(self) -> TensorVariable:
        before, average = expression(self.market.prices), self.market.average
        return average(expression(self.after) - before) / average(before)

    def buyers(self) -> TensorVariable:
        assert self.market.buyers is not None
        old, new = (self.market.average(self.market.buyers(each[None])[0]) for each in (self.market.prices, self.after))
        return new / old - 1

    def spending(self) -> TensorVariable:
        before, after = self._valued.now * expression(self.market.prices), self._valued_then * expression(self.after)
        return _proportional_change(self.market.average(before), self.market.average(after))

    def defined(self, money: TensorVariable) -> TensorVariable:
        """(cases,) sums of money, less those from a good of which less than nothing is bought."""
        return pt.switch(self._undefined, np.nan, money)

    @cached_property
    def _undefined(self) -> TensorVariable:
        return pt.isnan(self.quantity[:, data(self.taxes.changed or [0])]).any(axis=1)

    @cached_property
    def _levies(self) -> tuple[TensorVariable, TensorVariable]:
        return expression(self.taxes.levied_before(self.market.prices)), expression(self.taxes.levied(self.after))

    def _revenue(self, sold: TensorVariable) -> TensorVariable:
        return (sold * self._levies[1] + self._rest_of_revenue).sum(axis=1)

    @cached_property
    def _rest_of_revenue(self) -> TensorVariable:
        lost = -self._valued.now * self._levies[0]
        if self._valued is self.market or not self.taxes.per_unit:
            return lost
        # A tax per unit falls on the units themselves, whatever their quality.
        before, after = self.taxes.per_unit_levies()
        return lost + after * (self.then - self._valued_then) - before * (self.now - self._valued.now)

    @cached_property
    def revenue(self) -> TensorVariable:
        return self._revenue(self._valued_then)

    @cached_property
    def _sellers_fall(self) -> TensorVariable:
        """How much less sellers keep of each unit's price."""
        return expression(self.market.prices) - self._levies[0] - (expression(self.after) - self._levies[1])

    def _seller_loss(self, sold: TensorVariable) -> TensorVariable:
        return (sold * self._sellers_fall).sum(axis=1)

    @cached_property
    def seller_loss(self) -> TensorVariable:
        return self._seller_loss(self._valued_then)

    @property
    def has_welfare(self) -> bool:
        return self.market.symmetric or len(self.taxes.moved) < 2

    @cached_property
    def _compensated(self) -> tuple[TensorVariable, TensorVariable]:
        market = self._valued
        if market.with_incomes is not None:
            market = market.with_incomes(market, market.known(self.after))
        return compensate(market, self.after, self._valued.now)

    @property
    def consumer_loss(self) -> TensorVariable:
        return self._compensated[0]

    @cached_property
    def deadweight_loss(self) -> TensorVariable:
        loss, sold = self._compensated
        return loss + self._seller_loss(sold) - self._revenue(sold)

    def in_amount(self, per_unit: Any) -> TensorVariable:
        """The change in something of which each good has `per_unit`, summed over the goods."""
        return ((self.then - self.now) * expression(per_unit)).sum(axis=1)
