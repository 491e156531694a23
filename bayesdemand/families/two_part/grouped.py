"""What a two-part model offers once its formulas have group terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayesdemand.data.group_terms import GroupedFormula
from bayesdemand.data.table import Table
from bayesdemand.errors import DataError, check_count, check_option
from bayesdemand.families.arguments import By
from bayesdemand.families.price.taxes import TaxResponse
from bayesdemand.families.regression.groups import checks
from bayesdemand.families.regression.groups.demand import GroupDemand
from bayesdemand.families.regression.groups.structure import PARTS, Grouping, Mean, add_group_means, groupings_of
from bayesdemand.families.regression.groups.units import use_groups_as_units
from bayesdemand.families.regression.groups.unpooled import unpooled
from bayesdemand.families.two_part.panel import simulate_panel
from bayesdemand.graph import Quantity, data
from bayesdemand.inference.results.fit import Fit

# With few groups the coefficients' spread depends on the variances, which calls for shorter steps.
_FEW_FOR_NUTS, _CAREFUL = 50, 0.97


class Grouped(TaxResponse):
    """The part of `TwoPart` that concerns group terms and group means."""

    _groupings: list[Grouping]
    _group_means: list[Mean]
    simulate_panel = staticmethod(simulate_panel)

    def _read_groups(self, table: Table, formulas: Sequence[GroupedFormula]) -> None:
        """Refuse what cannot go with group terms, and make the groups the units of `table`."""
        chosen = self.specification
        if not isinstance(chosen["correlated"], bool):
            raise DataError(f"correlated must be True or False, not {chosen['correlated']!r}.")
        self._group_means = add_group_means(table, formulas)
        self._groupings = groupings_of(table, formulas, chosen["correlated"])
        if not self._groupings:
            if chosen["nodes"] is not None or not chosen["correlated"]:
                raise DataError("correlated= and nodes= are for a formula with a group term, such as (1 | household).")
            return
        if chosen["nodes"] is not None:
            check_count("nodes", chosen["nodes"], 1, 199)
        if chosen["amount"] == "exponential":
            raise DataError(
                "Group effects are integrated over a likelihood, and amount='exponential' is least squares, which has "
                "none. Use amount='gamma', which has the same mean, or cluster= in place of the group term."
            )
        if chosen["price_error_sd"] is not None:
            raise DataError(
                "price_error_sd cannot be combined with group terms: it would take another integral for every row, "
                "inside each group's. Use cluster= in place of the group term."
            )
        if self._price and any(self._price.column in grouping.columns for grouping in self._groupings):
            raise DataError(
                f"The price {self._price.column!r} cannot name groups, since it must be free to move. Group by the "
                "market or the period that sets it."
            )
        if taken := {grouping.name for grouping in self._groupings} & {*PARTS, "amount_dispersion"}:
            raise DataError(f"The model's own parameters are called {taken.pop()!r}. Rename that grouping column.")
        use_groups_as_units(table, self._groupings)
        table.cautions += [caution for grouping in self._groupings for caution in grouping.cautions()]
        if min(map(len, self._groupings)) < _FEW_FOR_NUTS:
            self.sampler_defaults = replace(self.sampler_defaults, target_accept=_CAREFUL)

    def _with_groups(self) -> GroupDemand:
        if not isinstance(self._demand, GroupDemand):
            raise DataError("This model has no group effects. Add a term such as (1 | household) to its formula.")
        return self._demand

    def _grouping(self, name: str | None) -> int:
        self._with_groups()
        names = [grouping.name for grouping in self._groupings]
        if name is None and len(names) == 1:
            return 0
        # The inner groups of "region/store" may go by their own column.
        inner = [k for k, grouping in enumerate(self._groupings) if grouping.columns[-1] == name]
        if name not in names and len(inner) == 1:
            return inner[0]
        check_option("group", name, names)
        return names.index(str(name))

    def group_effects(self, group: str | None = None) -> Quantity:
        """Each group's departure from the common coefficients, given its data.

        A fit gives the most likely values, and a posterior draws. Errors allow for the parameters' too.

        Parameters
        ----------
        group
            The column after the bar. It may be left out if there is only one.
        """
        model, k = self._with_groups().model, self._grouping(group)
        grouping, names = self._groupings[k], pd.Index(model.spreads[k].names, name="effect")
        labels = pd.MultiIndex.from_frame(
            grouping.labels.to_frame(index=False).merge(names.to_frame(index=False), "cross")
        )
        values = pt.dot(model.effects[k], data(grouping.to_user_units().T)).ravel()
        meaning = f"How far the coefficients of each {grouping.name} lie from the common ones."
        return Quantity(self.graph, values, labels, "group effects", meaning)

    def _unpooled_effects(self, group: str | None, theta: np.ndarray) -> pd.Series:
        """`group_effects` from each group's own rows alone; missing where they cannot tell."""
        values = unpooled(self._with_groups().model, self._grouping(group), theta)
        return pd.Series(values.ravel(), index=self.group_effects(group).index)

    def group_variation(self) -> Quantity:
        """The s.d.s and correlations of the group effects, and each grouping's intraclass correlations.

        An intraclass correlation (`icc`) is the grouping's share of the unexplained variance of a part's index: the
        latent one behind buying, and the log amount. With varying slopes it is that of the average row.
        A fit's intervals are symmetric in the log of an s.d., Fisher's z of a correlation and the logit of an `icc`.
        """
        model = self._with_groups().model
        bought, amount = model.equations
        own = [
            np.pi**2 / 3 if bought.family == "logit" else 1.0,
            pt.tri_gamma(amount.dispersion()) if amount.family == "gamma" else pt.sqr(amount.dispersion()),
        ]
        added = [
            {k: spread.variance(k) for k in (0, 1) if spread.grouping.varying[k].terms} for spread in model.spreads
        ]
        totals = [own[k] + sum(each.get(k, 0.0) for each in added) for k in (0, 1)]
        rows = []
        for spread, each in zip(model.spreads, added, strict=True):
            shares = pt.stack([variance / totals[k] for k, variance in each.items()])
            rows += [spread.described(), spread.labelled(shares, [f"icc {PARTS[k]}" for k in each])]
        meaning = "How much groups differ: standard deviations, correlations, and shares of the unexplained variance."
        return replace(Quantity.stack(rows, "group variation"), meaning=meaning)

    def _group_facts(self) -> dict[str, str]:
        if not self._groupings:
            return {}
        counts = ", ".join(f"{len(grouping):,} ({grouping.name})" for grouping in self._groupings)
        return {"Groups": counts, "The fit integrates": checks.method_of(self._with_groups().model)}

    def _summarised(self) -> dict[str, Quantity]:
        return {"Group effects": self.group_variation()} if self._groupings else {}

    def _tests(self, fit: Fit) -> dict[str, pd.DataFrame]:
        tests, coefficients = {}, self.coefficients()
        if self._groupings and fit.converged:
            check = checks.integration_error(self.graph, model=self._with_groups().model, fit=fit)
            tests["What a finer integral would change"] = check
        if rows := [row for row in coefficients.index if any(mean.label in row[1] for mean in self._group_means)]:
            test = fit.wald(coefficients[rows])
            found = {"statistic": test.statistic, "df": test.df, "p_value": test.p_value}
            tests["Mundlak test"] = pd.DataFrame(found, index=pd.Index(["the group means add nothing"], name="null"))
        return tests

    def _by_construction(self, column: str, by: By) -> str:
        known = self._demand.known(self.table, by) if isinstance(self._demand, GroupDemand) else []
        own_slopes = any(column in each.columns for grouping in known for each in grouping.varying)
        return "" if own_slopes else super()._by_construction(column, by)
