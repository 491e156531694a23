"""Demand curves, elasticities and the welfare cost of a price change, by income and quantile."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from numpy.polynomial import chebyshev
from pytensor.tensor import TensorVariable

from bayesdemand.errors import DataError, ExtrapolationWarning, check_number
from bayesdemand.families.arguments import Cautions, Numbers, number_list
from bayesdemand.families.base import Model
from bayesdemand.families.berkson.form import Form
from bayesdemand.graph import Quantity, data

_UNDEFINED = "The quantile lies among the trimmed quantities there. Ask for one nearer the median, or lower trim."
_MOST_POINTS = 20_000
_PATH_NODES = 12
# Rounding in a stored log must not put the observed extremes out of range.
_ROUNDING = 1e-6


def _table(values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Every combination of `values`, with the last varying fastest."""
    if (size := math.prod(map(len, values.values()))) > _MOST_POINTS:
        raise DataError(f"That asks for {size:,} combinations, past the limit of {_MOST_POINTS:,}. Ask for fewer.")
    return dict(zip(values, (grid.ravel() for grid in np.meshgrid(*values.values(), indexing="ij")), strict=True))


def _labels(levels: Mapping[str, np.ndarray | list[str]]) -> pd.Index:
    labels = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
    return labels if len(levels) > 1 else labels.get_level_values(0)


class QuantileDemand(Model):
    """The quantities of a demand function. Prices are those that households really pay; all is in levels."""

    _form: Form

    def _range_cautions(self, role: str, logs: np.ndarray) -> Cautions:
        """Refuse values at which the form means nothing, and warn of those beyond the data."""
        households = self._form.households
        seen, (low, high) = getattr(households, role)[households.copies > 0], self._form.limits[role]
        worst = logs[np.argmax(np.maximum(seen.min() - logs, logs - seen.max()))]
        if seen.min() - _ROUNDING <= worst <= seen.max() + _ROUNDING:
            return ()
        problem = (
            f"The {role} {np.exp(min(worst, 700)):,.6g} lies outside the range of the data, {np.exp(seen.min()):,.6g} "
            f"to {np.exp(seen.max()):,.6g} (the exponential of {households.columns[role]!r})."
        )
        if logs.min() < low - _ROUNDING or logs.max() > high + _ROUNDING:
            raise DataError(
                f"{problem} The sieve says nothing there. Stay within that range (quantities take levels, not logs), "
                "or use form='loglog' to extrapolate."
            )
        return (ExtrapolationWarning(f"{problem} There the result rests on the functional form, not on data."),)

    def _percentiles(self, role: str, shares: Numbers) -> np.ndarray:
        values, weights = getattr(self._form.households, role), self.graph.rows.weights
        # Just below each share, or a row of negligible weight could tip the percentile to the next household.
        return np.exp(np.quantile(values, np.atleast_1d(shares) * (1 - 1e-7), weights=weights, method="inverted_cdf"))

    def _levels(self, role: str, given: Numbers | None, name: str | None = None) -> tuple[np.ndarray, Cautions]:
        if given is not None:
            values = number_list(name or role, given)
        elif role == "price":
            low, high = self._percentiles(role, [0.05, 0.95])
            values = np.linspace(low, high, 17)
        else:
            values = self._percentiles(role, 0.5)
        if values.min() <= 0:
            raise DataError(f"{name or role} must be positive, not {values.min():g}. Give it in levels, not in logs.")
        return values, self._range_cautions(role, np.log(values))

    def _quantiles(self, given: Numbers) -> np.ndarray:
        values = number_list("quantile", given)
        if values.min() <= 0 or values.max() >= 1:
            raise DataError(f"quantile must lie strictly between 0 and 1, such as 0.5 for the median, not {given!r}.")
        return values

    def _curve(
        self, name: str, meaning: str, by: str | None, price: Numbers | None, income: Numbers | None, quantile: Numbers
    ) -> Quantity:
        """Demand, or the derivative of its log by the log of `by`."""
        (prices, cautions), (incomes, more) = self._levels("price", price), self._levels("income", income)
        levels = {"income": incomes, "quantile": self._quantiles(quantile), "price": prices}
        points = _table(levels)
        logs = {role: data(np.log(points[role])) for role in ("price", "income")}
        log_demand, exists = self._form.log_demand(logs["price"], logs["income"], points["quantile"])
        value = pt.exp(log_demand) if by is None else pytensor.grad(log_demand.sum(), logs[by])
        return Quantity(
            self.graph, pt.switch(exists, value, np.nan), _labels(levels), name, meaning, cautions + more, _UNDEFINED
        )

    def demand(self, price: Numbers | None = None, income: Numbers | None = None, quantile: Numbers = 0.5) -> Quantity:
        """The quantity demanded, with one row per combination of income, quantile and price.

        Parameters
        ----------
        price
            In levels. By default, 17 prices from the 5th to the 95th percentile of those recorded.
        income
            In levels. By default, the median.
        quantile
            The household's rank in taste for the good, among those with the same price and income.
        """
        meaning = "The quantity that a household with this income and rank in taste buys at this price."
        return self._curve("demand", meaning, None, price, income, quantile)

    def price_elasticity(
        self, price: Numbers | None = None, income: Numbers | None = None, quantile: Numbers = 0.5
    ) -> Quantity:
        """The uncompensated price elasticity of `demand`, with the same arguments."""
        meaning = "The percentage change in a household's demand when its price rises by 1%."
        return self._curve("price elasticity", meaning, "price", price, income, quantile)

    def income_elasticity(
        self, price: Numbers | None = None, income: Numbers | None = None, quantile: Numbers = 0.5
    ) -> Quantity:
        """The income elasticity of `demand`, with the same arguments."""
        meaning = "The percentage change in a household's demand when its income rises by 1%."
        return self._curve("income elasticity", meaning, "income", price, income, quantile)

    def _change(
        self, price_from: float, price_to: float, income: Numbers | None, quantile: Numbers
    ) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, np.ndarray], Cautions]:
        """The two prices, each household's income and quantile, the levels to label, and any warnings."""
        ends = [check_number("price_from", price_from), check_number("price_to", price_to)]
        (prices, cautions), (incomes, more) = self._levels("price", ends, "A price"), self._levels("income", income)
        if prices[0] == prices[1]:
            raise DataError("price_from and price_to are equal. Give the prices before and after the tax.")
        levels = {"income": incomes, "quantile": self._quantiles(quantile)}
        listed = {
            name: levels[name] for name, given in (("income", income), ("quantile", quantile)) if np.asarray(given).ndim
        }
        return prices, _table(levels), listed, cautions + more

    def _compensated(
        self, prices: np.ndarray, points: Mapping[str, np.ndarray]
    ) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
        """Solve de/dp = G(p, e): the rise in e, the demand at the end, and whether both exist.

        Picard's iteration on Chebyshev nodes in the log price moves all nodes at once. Its error after k rounds
        is of order L^k / k!, where L is the change in spending over income, times the income elasticity.
        """
        nodes, count = chebyshev.chebpts2(_PATH_NODES), len(points["income"])
        half = np.log(prices[1] / prices[0]) / 2
        path = np.log(prices[0]) + half * (nodes + 1)
        series = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(nodes, _PATH_NODES - 1)), lbnd=-1, scl=half)
        integral = data(chebyshev.chebval(nodes, series) * np.exp(path)[:, None])
        bound = 3 * abs(prices[1] - prices[0]) * self._percentiles("quantity", 0.99)[0] / points["income"].min()
        rounds = next((k for k in range(3, 20) if min(bound, 10) ** k / math.factorial(k) < 1e-6), 20)
        price, quantiles = data(np.tile(path, count)), np.repeat(points["quantile"], _PATH_NODES)
        income, rise = data(points["income"])[:, None], data(np.zeros((count, _PATH_NODES)))
        for _ in range(rounds):
            log_demand, exists = self._form.log_demand(price, pt.log(income + rise).ravel(), quantiles)
            demand = pt.exp(log_demand).reshape((-1, _PATH_NODES))
            before, rise = rise, pt.dot(demand, integral)
        settled = pt.abs(rise - before)[:, -1] < 1e-5 * pt.abs(rise[:, -1])
        return rise[:, -1], demand[:, -1], exists.reshape((-1, _PATH_NODES)).all(axis=1) & settled

    def deadweight_loss(
        self, price_from: float, price_to: float, income: Numbers | None = None, quantile: Numbers = 0.5
    ) -> Quantity:
        r"""What a tax costs a household beyond the revenue that it raises.

        .. math:: L = e(p_1) - e(p_0) - (p_1 - p_0) \, G(p_1, e(p_1)), \qquad de/dp = G(p, e), \quad e(p_0) = y

        The rows are the `level` in money, the loss `per_tax` paid at the compensated demand, and the loss
        `per_income`. They stand under income and quantile when those are lists.

        Parameters
        ----------
        price_from, price_to
            The price without and with the tax, in levels.
        income, quantile
            As in `demand`.
        """
        prices, points, listed, cautions = self._change(price_from, price_to, income, quantile)
        reached = points["income"] + (prices[1] - prices[0]) * self._percentiles("quantity", points["quantile"])
        seen = np.exp(self._form.households.income)
        if not cautions and (reached.max() > seen.max() or reached.min() < seen.min()):
            cautions = (
                ExtrapolationWarning(
                    f"Compensation for this price change takes income outside the range of the data, {seen.min():,.6g} "
                    f"to {seen.max():,.6g}. There the result rests on the functional form. Use a more central income."
                ),
            )
        rise, demand, exists = self._compensated(prices, points)
        tax = data(prices[1] - prices[0]) * demand
        loss = rise - tax
        table = pt.stack([loss, loss / tax, loss / data(points["income"])], axis=1)
        return Quantity(
            self.graph,
            pt.switch(exists[:, None], table, np.nan).ravel(),
            _labels({**listed, "measure": ["level", "per_tax", "per_income"]}),
            "deadweight loss",
            f"What a tax that takes the price from {prices[0]:.4g} to {prices[1]:.4g} costs a household beyond the "
            "tax that it pays: in money, per unit of tax, and per unit of income.",
            cautions,
            f"{_UNDEFINED} Or spending is too large a part of income: check that both are in the same units.",
        )

    def tax_revenue(
        self,
        price_from: float,
        price_to: float,
        income: Numbers | None = None,
        quantile: Numbers = 0.5,
        *,
        compensated: bool = False,
    ) -> Quantity:
        r"""The tax that a household pays, :math:`(p_1 - p_0) \, G(p_1, y)`. Arguments are as in `deadweight_loss`.

        Parameters
        ----------
        compensated
            Use the income that leaves the household as well off as before, as the loss `per_tax` does.
        """
        if compensated:
            loss = self.deadweight_loss(price_from, price_to, income, quantile)
        prices, points, listed, cautions = self._change(price_from, price_to, income, quantile)
        labels = _labels(listed) if listed else pd.Index(["tax revenue"], name="quantity")
        meaning = f"The tax that a household pays when a tax takes the price from {prices[0]:.4g} to {prices[1]:.4g}."
        if compensated:
            value = loss.expression[0::3] / loss.expression[1::3]
            return replace(loss, expression=value, index=labels, name="tax revenue", meaning=meaning)
        value = data(prices[1] - prices[0]) * self.demand(prices[1], income, quantile).expression
        return Quantity(self.graph, value, labels, "tax revenue", meaning, cautions, _UNDEFINED)

    def headline(self) -> list[Quantity]:
        quartiles, (low, middle, high) = [0.25, 0.5, 0.75], self._percentiles("price", [0.05, 0.5, 0.95])
        curves = [self.demand(quantile=quartiles), self.price_elasticity(middle, quantile=quartiles)]
        return [*curves, *([self.deadweight_loss(low, high)] if low < high else [])]
