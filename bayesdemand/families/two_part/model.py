"""Two-part demand: whether a household buys, and how much if it does."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
import scipy.special

from bayesdemand.data.design import outcome_values
from bayesdemand.data.group_terms import GroupedFormula
from bayesdemand.data.price import Price
from bayesdemand.data.price_error import describe_error, error_cautions, error_columns, error_sds
from bayesdemand.data.survey import Survey
from bayesdemand.data.table import Cluster, Table
from bayesdemand.errors import BayesDemandWarning, DataError, check_number, check_option
from bayesdemand.families.base import Priors
from bayesdemand.families.one_good import OneGood
from bayesdemand.families.regression.demand import Expected, IndexDemand
from bayesdemand.families.regression.equation import Regression, coefficients_of, dispersions_of
from bayesdemand.families.regression.groups.checks import review
from bayesdemand.families.regression.groups.demand import GroupDemand
from bayesdemand.families.regression.groups.mixed_hurdle import MixedHurdle
from bayesdemand.families.regression.hurdle import (
    AMOUNTS,
    LINKS,
    Hurdle,
    check_amounts,
    designs_of,
    shared_outcome,
    two_equations,
)
from bayesdemand.families.two_part.grouped import Groups
from bayesdemand.families.two_part.latent_price import HurdleAtLatentPrice, LatentPriceDemand, continued_designs
from bayesdemand.families.two_part.panel import simulate_panel
from bayesdemand.families.two_part.truncated import TRUNCATED, TruncatedHurdle, check_counts, draw_truncated
from bayesdemand.graph import Outcome, Quantity
from bayesdemand.graph.compat import pymc as pm
from bayesdemand.inference.results.fit import Fit


class TwoPart(OneGood):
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
        The amount among buyers: least squares on logs, nonlinear least squares, or a gamma GLM. Or, by maximum
        likelihood and cut off at zero, a normal in levels (Cragg's model), or a Poisson or negative binomial count.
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
    Devaraj, chapters 2 and 3; Cragg (1971); Mullahy (1986) for counts; Olsen and Schafer (2001) for group effects.

    Examples
    --------
    >>> data = bd.TwoPart.simulate(1000, seed=1)
    >>> model = bd.TwoPart("quantity ~ price + income", data, price="price")
    >>> model.fit().value(model.elasticity()).round(2).tolist()
    [-1.56]
    """

    # A subclass whose demand is not the product of the parts' means defines it: see `IndexDemand`.
    expected: Expected | None = None
    simulate_panel = staticmethod(simulate_panel)
    _latent_price: HurdleAtLatentPrice | None = None
    _truncated: TruncatedHurdle | None = None

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        price: str | None = None,
        log_price: str | None = None,
        participation: Literal["logit", "probit"] = "logit",
        amount: Literal[
            "lognormal", "exponential", "gamma", "truncated_normal", "poisson", "negative_binomial"
        ] = "lognormal",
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
        check_option("amount", amount, [*AMOUNTS, *TRUNCATED])
        check_option("retransformation", retransformation, ("smearing", "normal"))
        self._price = None if price is None and log_price is None else Price.named(price, log_price)
        if self._price is None and price_error_sd is not None:
            raise DataError("price_error_sd is an error in the price. Name that column with price= or log_price=.")
        if amount in TRUNCATED and price_error_sd is not None:
            raise DataError(
                f"price_error_sd is integrated through a mean that is exponential in the regressors, and that of "
                f"amount={amount!r} is not, being cut off at zero. Use amount='exponential' or 'gamma'."
            )
        formulas = [GroupedFormula(formula)] * 2
        if participation_formula is not None:
            formulas[0] = GroupedFormula(participation_formula, needs_outcome=False)
        first, second = (each.fixed for each in formulas)
        outcome = shared_outcome([first, second])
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
        self._groups = Groups(table, formulas, self.specification, self._price)
        super().__init__(table, priors)

        frame, self.sampler_defaults = table.frame, self._groups.sampler_defaults(self.sampler_defaults)
        self.outcome, self.y = outcome, outcome_values(second, frame)
        check_amounts(table, outcome, self.y)
        check_counts(table, outcome, self.y, amount)
        cautions = self._price.check(frame, [first, second]) if self._price else []
        self._designs = designs_of([first, second], table)
        self._error_sds = np.zeros(1) if price_error_sd is None else error_sds("price_error_sd", price_error_sd, frame)
        if self._price and self._error_sds.any():
            self._designs = continued_designs(self._designs, frame, self._price, self.graph.rows.weights)
        self._groups.check(self.y > 0)
        self.read_block()
        self.demand_function = self._demand_function(retransformation)
        self._caution(*cautions, *error_cautions("price_error_sd", self._error_sds))

    def build(self) -> pm.Model:
        chosen, y = self.specification, self.y
        with pm.Model(coords=self.coords) as model:
            families = chosen["participation"], TRUNCATED.get(chosen["amount"], chosen["amount"])
            participation, amount = two_equations(self.graph, y, self._designs, families, outcome=self.outcome)
            if groupings := self._groups.groupings:
                self._groups.distribution = MixedHurdle(
                    self.outcome, participation, amount, groupings, observed=y, nodes=chosen["nodes"]
                )
            elif self._price and self._error_sds.any():
                error = self.table.frame, self._price, chosen["price_error_sd"]
                self._latent_price = HurdleAtLatentPrice(self.outcome, participation, amount, *error, observed=y)
            else:
                self.likelihood(participation, amount)
        self.equations = participation, amount
        return model

    def likelihood(self, participation: Regression, amount: Regression) -> None:
        """The observed variable of `build`. A subclass may put any of PyMC's distributions in its place.

        Each equation's ``eta`` is its linear index, and ``amount.scale()`` adds the usual error s.d. or shape. Demand
        stays the chance of buying times a multiple of ``exp(amount.eta)``, unless the subclass defines `expected`.
        """
        if self.specification["amount"] in TRUNCATED:
            self._truncated = TruncatedHurdle(self.outcome, participation, amount, observed=self.y)
        else:
            Hurdle(self.outcome, participation, amount, observed=self.y)

    def _demand_function(self, retransformation: str) -> IndexDemand:
        replaced = type(self).likelihood is not TwoPart.likelihood
        if (replaced or self.expected) and (self._groups.groupings or self._latent_price):
            raise DataError(
                "Group terms and price_error_sd are integrated out of the usual likelihood, which this subclass "
                "replaces. Leave them out, or write the whole model for bd.from_pymc."
            )
        if self._groups.distribution:
            return GroupDemand(self.table, self._groups.distribution)
        if self._latent_price:
            return LatentPriceDemand(self.table, self._latent_price, retransformation)
        expected = self.expected or (self._truncated.moments if self._truncated else None)
        return IndexDemand(self.table, self.equations, "ratio" if replaced else retransformation, expected=expected)

    def describe(self) -> dict[str, str]:
        chosen = self.specification
        facts = {"Formula": chosen["formula"]}
        if chosen["participation_formula"]:
            facts["Participation formula"] = chosen["participation_formula"]
        facts["Parts"] = f"{chosen['participation']} participation, {chosen['amount'].replace('_', ' ')} amount"
        if chosen["price_error_sd"] is not None:
            facts["Price error"] = describe_error(chosen["price_error_sd"], self._error_sds)
        return {
            **facts,
            **super().describe(),
            **self._groups.facts(),
            "Buyers": f"{np.count_nonzero(self.y):,} ({np.mean(self.y > 0):.1%})",
        }

    def coefficients(self) -> Quantity:
        return coefficients_of(self.equations)

    def auxiliary(self) -> Quantity | None:
        spreads = self._groups.distribution.spreads if self._groups.distribution else []
        return self._with_own_variables(dispersions_of(self.equations), *(each.described() for each in spreads))

    def prediction(self, data: pd.DataFrame) -> Quantity:
        return super().prediction(self._groups.with_means(data))

    def _outcomes_at(self, data: pd.DataFrame, own_effects: bool) -> list[Outcome]:
        data = self._groups.with_means(data)
        if self._groups.distribution:
            return [self._groups.distribution.outcome_at(data, own_effects)]
        if isinstance(self.demand_function, LatentPriceDemand):
            return [self.demand_function.outcome_at(data)]
        return super()._outcomes_at(data, own_effects)

    def group_effects(self, group: str | None = None) -> Quantity:
        """Each group's departure from the common coefficients, given its data.

        A fit gives the most likely values, and a posterior draws. Errors allow for the parameters' too.

        Parameters
        ----------
        group
            The column after the bar. It may be left out if there is only one.
        """
        return self._groups.group_effects(group)

    def group_variation(self) -> Quantity:
        """The s.d.s and correlations of the group effects, and each grouping's intraclass correlations.

        An intraclass correlation (`icc`) is the grouping's share of the unexplained variance of a part's index: the
        latent one behind buying, and the log amount. With varying slopes it is that of the average row.
        A fit's intervals are symmetric in the log of an s.d., Fisher's z of a correlation and the logit of an `icc`.
        """
        return self._groups.group_variation()

    def _summarised(self) -> dict[str, Quantity]:
        if self._truncated and (dispersion := dispersions_of(self.equations)) is not None:
            return {"Dispersion": dispersion}
        return {"Group effects": self.group_variation()} if self._groups.groupings else {}

    def _tests(self, fit: Fit) -> dict[str, pd.DataFrame]:
        return self._groups.tests(fit)

    def _shared_regressors(self) -> tuple[pd.DataFrame | None, list[str], list[str]]:
        # Scores of whole groups say nothing about rows, so group effects have a check of their own.
        frame, prices, regressors = super()._shared_regressors()
        return None if self._groups.groupings else frame, prices, regressors

    def _review(self, fit: Fit) -> list[BayesDemandWarning]:
        if self._groups.distribution:
            return review(self._groups.distribution, fit, self.table.frame, self._price.column if self._price else None)
        return self._latent_price.review(fit.theta) if self._latent_price else []

    @staticmethod
    def simulate(
        n: int = 2000,
        *,
        participation: Sequence[float] = (1.5, -0.8, 0.5),
        amount: Sequence[float] = (1.5, -0.4, 0.3),
        link: Literal["logit", "probit"] = "logit",
        family: Literal["lognormal", "gamma", "truncated_normal", "poisson", "negative_binomial"] = "lognormal",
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
            The s.d. of the log amount or of the normal before it is cut off, or the coefficient of variation of a
            gamma amount or of a negative binomial's rate.
        price_error_sd
            The s.d. of the log price paid, to which demand responds, about the log of the column `price`.
        """
        check_option("link", link, LINKS)
        check_option("family", family, ("lognormal", "gamma", *TRUNCATED))
        rng = np.random.default_rng(seed)
        price, income = rng.uniform(1, 3, n), rng.standard_normal(n)
        paid = (
            price * rng.lognormal(0, price_error_sd, n)
            if check_number("price_error_sd", price_error_sd, least=0)
            else price
        )
        x = np.column_stack([np.ones(n), paid, income])
        chance = (scipy.special.expit if link == "logit" else scipy.special.ndtr)(x @ participation)
        if family in TRUNCATED:
            amounts = draw_truncated(family, x @ amount, dispersion, rng)
        elif family == "gamma":
            amounts = np.exp(x @ amount) * rng.gamma(dispersion**-2, dispersion**2, n)
        else:
            amounts = np.exp(x @ amount) * rng.lognormal(0, dispersion, n)
        quantity = (rng.random(n) < chance) * amounts
        return pd.DataFrame({"quantity": quantity, "price": price, "income": income})
