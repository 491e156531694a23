"""Two-part demand: whether a household buys, and how much if it does."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
import scipy.special
from pytensor.tensor import TensorVariable

from bayesdemand.data.design import Design, outcome_values
from bayesdemand.data.group_terms import GroupedFormula
from bayesdemand.data.survey import Survey
from bayesdemand.data.table import Cluster, Table
from bayesdemand.errors import BayesDemandWarning, DataError, check_number, check_option
from bayesdemand.families.arguments import By, Numbers
from bayesdemand.families.base import Priors
from bayesdemand.families.price.column import Price
from bayesdemand.families.price.error import describe_error, error_cautions, error_columns, error_sds
from bayesdemand.families.regression.demand import Demand, Points, Population
from bayesdemand.families.regression.equation import coefficients_of, dispersions_of
from bayesdemand.families.regression.groups.checks import review
from bayesdemand.families.regression.groups.demand import GroupDemand, GroupPoints
from bayesdemand.families.regression.groups.likelihood import GroupEffects
from bayesdemand.families.regression.two_parts import AMOUNTS, LINKS, add_two_parts, check_amounts
from bayesdemand.families.two_part.grouped import Grouped
from bayesdemand.families.two_part.latent_price import LatentPriceDemand, PaidPrices
from bayesdemand.graph import Quantity
from bayesdemand.inference.results.fit import Fit


class TwoPart(Grouped):
    r"""Demand with many zeros: :math:`E[y] = \Lambda(x'b_1) \, \mu(x'b_2)`.

    Parameters
    ----------
    formula
        The amount bought, zeros included, on its regressors: ``"bottles ~ np.log(price) + C(size)"``.
        Either formula may have lme4's group terms, such as ``(1 | household)``, ``(1 + price | segment)`` and
        ``(1 | region/store)``, and group means, such as ``group_mean(price, household)``.
        An ``offset()`` enters the amount alone; `participation_formula` can have its own.
    data
        One row per household, or per household and period.
    price, log_price
        The column that holds the price, or the one that holds its log. The formula may transform it.
        A model of spending needs neither, and then has no price quantities.
    participation
        The link :math:`\Lambda` of the chance of buying.
    amount
        The amount among buyers: least squares on logs, nonlinear least squares, or a gamma GLM.
    participation_formula
        Other regressors for the first part, as a right-hand side.
    retransformation
        How a lognormal amount returns to levels: Duan's smearing, or :math:`\exp(\sigma^2/2)`.
        Elasticities do not depend on it. With group terms it is always the second.
    price_error_sd
        For a price that is a local average: the s.d. of the log price paid about it, as a number or a column.
        It is in logs whichever way the price is given. The same normal error is integrated through both
        parts, and coefficients and quantities then refer to the price paid.
    correlated
        Whether a group's effects on the two parts may be correlated.
    nodes
        Quadrature nodes for each group effect that has no closed form; 1 is Laplace's approximation. By default,
        from 15 down, by the number of effects. With several groupings, only the posterior uses them.
    weights, cluster, survey
        The column of sampling weights, and one or two of clusters; or in their place a `bayesdemand.Survey`.
    missing
        Drop incomplete rows with a warning, or raise an error.
    priors
        Overrides of ``model.priors``, such as ``{"amount:price": bd.Normal(-1, 0.5)}``.

    References
    ----------
    Devaraj, chapters 2 and 3; Olsen and Schafer (2001) for group effects.

    Examples
    --------
    >>> data = bd.TwoPart.simulate(1000, seed=1)
    >>> model = bd.TwoPart("quantity ~ price + income", data, price="price")
    >>> model.fit().value(model.elasticity()).round(2).tolist()
    [-1.56]
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        price: str | None = None,
        log_price: str | None = None,
        participation: Literal["logit", "probit"] = "logit",
        amount: Literal["lognormal", "exponential", "gamma"] = "lognormal",
        participation_formula: str | None = None,
        retransformation: Literal["smearing", "normal"] = "smearing",
        price_error_sd: float | str | None = None,
        correlated: bool = True,
        nodes: int | None = None,
        weights: str | None = None,
        cluster: Cluster = None,
        survey: Survey | None = None,
        missing: Literal["drop", "raise"] = "drop",
        priors: Priors | None = None,
    ) -> None:
        check_option("participation", participation, LINKS)
        check_option("amount", amount, AMOUNTS)
        check_option("retransformation", retransformation, ("smearing", "normal"))
        self._price = None if price is None and log_price is None else Price.named(price, log_price)
        if self._price is None and price_error_sd is not None:
            raise DataError("price_error_sd is an error in the price. Name that column with price= or log_price=.")
        formulas = [GroupedFormula(formula)] * 2
        if participation_formula is not None:
            formulas[0] = GroupedFormula(participation_formula, needs_outcome=False)
        first, second = (each.fixed for each in formulas)
        outcome = str(second.outcome)
        if first.outcome not in (None, outcome):
            raise DataError(f"participation_formula explains whether {outcome!r} is positive. Leave its left side out.")
        columns = [
            *formulas[1].columns,
            *formulas[0].columns,
            *([self._price.column] if self._price else []),
            *error_columns(price_error_sd),
        ]
        table = Table(
            data,
            columns,
            labels=[name for each in formulas for name in each.labels],
            purchases=second.outcome_usage.columns,
            weights=weights,
            cluster=cluster,
            survey=survey,
            missing=missing,
        )
        self._read_groups(table, formulas)
        super().__init__(table, priors)

        y = outcome_values(second, self.table.frame)
        check_amounts(self.table, outcome, y)
        cautions = self._price.check(self.table.frame, [first, second]) if self._price else []
        design = Design(second, self.table.frame, self.table.weights, offsets=True)
        designs = [
            design if first is second else Design(first, self.table.frame, self.table.weights, offsets=True),
            design,
        ]
        self._error_sds = (
            np.zeros(1) if price_error_sd is None else error_sds("price_error_sd", price_error_sd, self.table.frame)
        )
        if self._groupings:
            parts = participation, amount
            effects = GroupEffects(self.graph, y, designs, parts, self._groupings, outcome=outcome, nodes=nodes)
            self._equations, self._demand = effects.equations, GroupDemand(effects)
        elif self._price and price_error_sd is not None and self._error_sds.any():
            self._demand = LatentPriceDemand(
                self.graph,
                self.table.frame,
                y,
                designs,
                (participation, amount),
                outcome=outcome,
                price=self._price,
                error_sd=price_error_sd,
                retransformation=retransformation,
            )
            self._equations = self._demand.equations
        else:
            self._equations = add_two_parts(self.graph, y, designs, (participation, amount), outcome=outcome)
            self._demand = Demand(list(zip(self._equations, designs, strict=True)), retransformation)
        self._buyers = int(np.count_nonzero(y))
        self._caution(*cautions, *error_cautions("price_error_sd", self._error_sds))

    def describe(self) -> dict[str, str]:
        chosen = self.specification
        facts = {"Formula": chosen["formula"]}
        if chosen["participation_formula"]:
            facts["Participation formula"] = chosen["participation_formula"]
        facts["Parts"] = f"{chosen['participation']} participation, {chosen['amount']} amount"
        if chosen["price_error_sd"] is not None:
            facts["Price error"] = describe_error(chosen["price_error_sd"], self._error_sds)
        return {
            **facts,
            **super().describe(),
            **self._group_facts(),
            "Buyers": f"{self._buyers:,} ({self._buyers / len(self.table.frame):.1%})",
        }

    def coefficients(self) -> Quantity:
        return coefficients_of(self._equations)

    def auxiliary(self) -> Quantity | None:
        dispersions = dispersions_of(self._equations)
        if dispersions is None or not isinstance(self._demand, GroupDemand):
            return dispersions
        return Quantity.stack([dispersions, *(each.described() for each in self._demand.model.spreads)], "dispersion")

    def prediction(self, data: pd.DataFrame) -> Quantity:
        demand, names = self._demand, [grouping.name for grouping in self._groupings]
        points = GroupPoints(data.assign(**{mean.label: mean.at(data) for mean in self._group_means}), known=names)
        level = demand.averaged(points.frame) if isinstance(demand, LatentPriceDemand) else demand.level(points)
        return Quantity(self.graph, level * demand.factor(), data.index, "expected demand")

    def _shared_regressors(self) -> tuple[pd.DataFrame | None, list[str], list[str]]:
        # Scores of whole groups say nothing about rows, so group effects have a check of their own.
        frame, prices, _ = super()._shared_regressors()
        return None if self._groupings else frame, prices, self._demand.columns

    def _fitted(self) -> TensorVariable:
        if isinstance(self._demand, LatentPriceDemand):
            return self.prediction(self.table.frame).expression
        return self._demand.level(Points(self.table.frame)) * self._demand.factor()

    def _review(self, fit: Fit) -> list[BayesDemandWarning]:
        if isinstance(self._demand, GroupDemand):
            return review(self._demand.model, fit, self.table.frame, self._price.column if self._price else None)
        return self._demand.review(fit.theta) if isinstance(self._demand, LatentPriceDemand) else []

    def _population(self, by: By = None) -> Population:
        if isinstance(self._demand, LatentPriceDemand):
            return PaidPrices(self.table, self.graph.rows, self._demand, by)
        if isinstance(self._demand, GroupDemand):
            return self._demand.population(self.table, by)
        return super()._population(by)

    def demand(self, price: Numbers | None = None, *, by: By = None) -> Quantity:
        """The demand curve: average demand if every row paid `price`; by default, over the recorded range."""
        if price is None and isinstance(self._demand, LatentPriceDemand):
            recorded = self._demand.price.levels(self.table.frame)
            price = np.linspace(recorded.min(), recorded.max(), 21)
        return super().demand(price, by=by)

    @staticmethod
    def simulate(
        n: int = 2000,
        *,
        participation: Sequence[float] = (1.5, -0.8, 0.5),
        amount: Sequence[float] = (1.5, -0.4, 0.3),
        link: Literal["logit", "probit"] = "logit",
        family: Literal["lognormal", "gamma"] = "lognormal",
        dispersion: float = 0.6,
        price_error_sd: float = 0.0,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Simulated households for ``"quantity ~ price + income"``.

        The price is uniform from 1 to 3 and income is standard normal.

        Parameters
        ----------
        participation, amount
            Each part's coefficients: intercept, price, income.
        dispersion
            The s.d. of the log amount, or the coefficient of variation of a gamma amount.
        price_error_sd
            The s.d. of the log price paid, to which demand responds, about the log of the column `price`.
        """
        check_option("link", link, LINKS)
        check_option("family", family, ("lognormal", "gamma"))
        rng = np.random.default_rng(seed)
        price, income = rng.uniform(1, 3, n), rng.standard_normal(n)
        paid = (
            price * rng.lognormal(0, price_error_sd, n)
            if check_number("price_error_sd", price_error_sd, least=0)
            else price
        )
        x = np.column_stack([np.ones(n), paid, income])
        chance = (scipy.special.expit if link == "logit" else scipy.special.ndtr)(x @ participation)
        noise = (
            rng.lognormal(0, dispersion, n) if family == "lognormal" else rng.gamma(dispersion**-2, dispersion**2, n)
        )
        quantity = (rng.random(n) < chance) * np.exp(x @ amount) * noise
        return pd.DataFrame({"quantity": quantity, "price": price, "income": income})
