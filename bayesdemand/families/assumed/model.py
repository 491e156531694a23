"""Spending from a survey, and elasticities from the literature."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdemand.data.columns import numbers_or_missing, require
from bayesdemand.data.quantiles import QuantileGroups
from bayesdemand.data.survey import Survey
from bayesdemand.data.table import Cluster, Table
from bayesdemand.errors import DataError, check_count, check_number, check_option
from bayesdemand.families.assumed.elasticities import Elasticities
from bayesdemand.families.base import Model
from bayesdemand.graph import Likelihood, Quantity, Stage, data
from bayesdemand.graph.compat import pymc as pm
from bayesdemand.graph.uncertain import Uncertain
from bayesdemand.inference.parallel import resolve_seed
from bayesdemand.quantities.arguments import By
from bayesdemand.quantities.taxes.budget import against_budget
from bayesdemand.quantities.taxes.market import Market
from bayesdemand.quantities.taxes.selection import Selection
from bayesdemand.quantities.taxes.tax import expression
from bayesdemand.quantities.taxes.verbs import TaxVerbs

_NO_PRICES = "The model has spending but no price. Give it price= or quantity= for anything per unit."
_NOTE = "The response to price is assumed, not estimated."


class AssumedDemand(TaxVerbs, Model):
    r"""Each household's observed spending, responding with an elasticity that you supply.

    It is for the many surveys in which prices do not vary. Nothing about demand is estimated. Intervals hold the
    survey's sampling error and the uncertainty that you give the elasticities. When the price rises by the share
    :math:`d`, the quantity is multiplied by :math:`(1 + d)^e`, or on a linear curve by :math:`1 + e d`.

    Parameters
    ----------
    data
        One row per household.
    spending
        The column of money spent on the good, zeros included.
    elasticity
        The own-price elasticity, with its minus sign: a number, a `Normal` or a `Prior`. With `elasticity_by`, a
        mapping with one for each group. Separate objects are independent; give several groups the same object if
        their figures come from one estimate.
    elasticity_by
        The column, or `quantile_groups`, that defines those groups.
    curve
        The shape of demand. On a linear curve the quantity stops at zero.
    price, quantity
        The price, as a number or a column, or else the column of amounts bought. Either allows taxes, contents and
        harm per unit. They may be missing for those who spend nothing.
    weights, cluster, survey, missing
        As in `TwoPart`.

    References
    ----------
    Andreyeva, Long and Brownell (2010) review published elasticities of foods.

    Examples
    --------
    >>> data = bd.AssumedDemand.simulate(1000, seed=1)
    >>> model = bd.AssumedDemand(data, spending="spending", elasticity=bd.Normal(-0.5, 0.1), curve="linear")
    >>> model.fit().estimate(model.tax_effects(bd.Tax(rate=0.2))["quantity change"]).round(2).to_dict("records")
    [{'estimate': -0.1, 'std_error': 0.02, 'conf_low': -0.14, 'conf_high': -0.06}]
    """

    def __init__(
        self,
        data: pd.DataFrame,
        *,
        spending: str,
        elasticity: Uncertain | Mapping[Any, Uncertain],
        elasticity_by: str | QuantileGroups | None = None,
        curve: Literal["constant", "linear"] = "constant",
        price: str | float | None = None,
        quantity: str | None = None,
        weights: str | None = None,
        cluster: Cluster = None,
        survey: Survey | None = None,
        missing: Literal["drop", "raise"] = "drop",
    ) -> None:
        check_option("curve", curve, ["constant", "linear"])
        if price is not None and quantity is not None:
            raise DataError("Give price= or quantity=, not both: the spending and either one settle the other.")
        by = QuantileGroups(**elasticity_by) if isinstance(elasticity_by, Mapping) else elasticity_by
        grouping = [] if by is None else [by.column if isinstance(by, QuantileGroups) else by]
        table = Table(
            data,
            [spending, *grouping],
            optional=[each for each in (price, quantity) if isinstance(each, str)],
            purchases=[spending],
            weights=weights,
            cluster=cluster,
            survey=survey,
            missing=missing,
        )
        super().__init__(table, None)
        self._column, self._curve, self._spent = spending, curve, table.numbers(spending)
        require(table.frame, spending, self._spent >= 0, "is negative", "Correct or drop those rows.")
        if not np.ptp(self._spent):
            raise DataError(f"Column {spending!r} is the same in every row. Give each household's own spending.")
        self._elasticities, self._prices = Elasticities(table, elasticity, by), self._read_prices(price, quantity)
        self.read_block()

    def _read_prices(self, price: str | float | None, quantity: str | None) -> np.ndarray | None:
        """Each row's price. Where a non-buyer has none, it is what buyers pay on average, and multiplies nothing."""
        if not isinstance(column := price if quantity is None else quantity, str):
            return None if column is None else np.full(len(self._spent), check_number("price", column, above=0))
        frame, buys, weights = self.table.frame, self._spent > 0, self.graph.rows.weights
        values = numbers_or_missing(frame, column)
        problem = f"is missing or not positive where {self._column!r} is positive,"
        require(frame, column, (values > 0) | ~buys, problem, "Correct or drop those rows.")
        if quantity is not None:
            remedy = "If the good was free or home-grown, set the quantity to zero: a tax would not reach it."
            require(frame, column, ~(values > 0) | buys, f"has a quantity but no spending in {self._column!r}", remedy)
            values = self._spent / np.where(buys, values, np.nan)
        typical = weights @ self._spent / (weights[buys] @ (self._spent / values)[buys])
        return np.where(values > 0, values, typical)

    def build(self) -> pm.Model:
        # The one thing estimated is mean spending, by least squares, which assumes no distribution.
        graph, spent = self.graph, self._spent
        mean = np.average(spent, weights=graph.rows.weights)
        sd = np.sqrt(np.average((spent - mean) ** 2, weights=graph.rows.weights))
        with pm.Model(coords=self.coords) as model:
            self._mean = graph.parameters("spending", ["mean"], prior_sd=10.0, loc=mean, scale=sd)
            terms = -0.5 * pt.sqr(data((spent - mean) / sd) - self._mean.raw[0])
            graph.add_stage(Stage("spending", [self._mean], terms))
            graph.add_likelihood(Likelihood("spending", terms, working="least squares", reported=False))
        return model

    def _market(self, selection: Selection) -> Market:
        chosen, spent = selection.chosen, self._spent[selection.chosen, None]
        prices = np.ones_like(spent) if self._prices is None else self._prices[chosen, None]
        elasticities = self._elasticities.values[data(self._elasticities.codes[chosen])][:, None]

        def demand(new: Any, growth: TensorVariable | None) -> TensorVariable:
            ratio, linear = expression(new) / data(prices), self._curve == "linear"
            kept = pt.maximum(1 + elasticities * (ratio - 1), 0) if linear else pt.exp(elasticities * pt.log(ratio))
            return data(spent / prices) * kept

        market = Market(
            graph=self.graph,
            prices=prices,
            demand=demand,
            average=selection.mean,
            cases=selection.labels,
            column=selection.numbers,
            no_unit_taxes=_NO_PRICES if self._prices is None else "",
            choke=data(prices) * (1 - 1 / pt.minimum(elasticities, -1e-9)) if self._curve == "linear" else None,
            description="per household",
            note=_NOTE,
            if_undefined="Nobody in the group buys the good.",
        )
        return against_budget(market, selection, self._spent)

    def elasticity(self, *, by: By = None) -> Quantity:
        """The assumed elasticity of total demand: the mean of the households', weighted by what they buy."""
        selection, own = Selection(self.table, self.graph.rows, by), self._elasticities
        bought = self._spent / (1.0 if self._prices is None else self._prices)
        value = selection.mean(own.values[data(own.codes)] * data(bought)) / selection.mean(bought)
        meaning = f"The percentage change in average demand when every price rises by 1%. {_NOTE}"
        return Quantity(self.graph, value, selection.index("elasticity"), "elasticity", meaning)

    def spending(self, *, by: By = None) -> Quantity:
        """Mean spending on the good, zeros included."""
        selection, name = Selection(self.table, self.graph.rows, by), "spending"
        value, labels = selection.mean(self._spent), selection.index(name)
        return Quantity(self.graph, value, labels, name, "Mean spending on the good today.", unit="money per row")

    def coefficients(self) -> Quantity:
        labels = pd.MultiIndex.from_tuples([(self._column, "mean")], names=self._coefficient_levels)
        return Quantity(self.graph, self._mean.value, labels, "coefficients")

    def prediction(self, data: pd.DataFrame) -> Quantity:
        raise DataError("AssumedDemand starts from each household's observed spending, so it predicts none.")

    def headline(self) -> list[Quantity]:
        return [self.spending(), self.elasticity()]

    def describe(self) -> dict[str, str]:
        shape = "constant elasticity" if self._curve == "constant" else "linear"
        facts = {"Spending": self._column, "Assumed elasticity": str(self._elasticities), "Demand curve": shape}
        return {**facts, **super().describe()}

    @staticmethod
    def simulate(n: int = 2000, *, seed: int | None = None) -> pd.DataFrame:
        """A simulated survey: monthly `spending`, `quantity` and `income`, with `size`, `region` and `weight`."""
        check_count("n", n, 10, 10**7)
        rng = np.random.default_rng(resolve_seed(seed))
        size, level = rng.integers(1, 7, n), rng.normal(0, 0.7, n)
        quantity = (rng.random(n) < 0.6) * size**0.5 * np.exp(0.4 * level) * rng.gamma(3, 3, n)
        columns = {
            "spending": quantity * 1.5 * np.exp(0.15 * level),
            "quantity": quantity,
            "income": 600 * size**0.6 * np.exp(level),
            "size": size,
            "region": rng.choice(["north", "south", "west"], n),
            "weight": rng.uniform(0.5, 1.5, n) * 8e6 / n,
        }
        return pd.DataFrame(columns)
