"""What a two-part model offers once its formulas have group terms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayesdemand.data.group_terms import GroupedFormula
from bayesdemand.data.price import Price
from bayesdemand.data.table import Table
from bayesdemand.errors import DataError, check_count, check_option
from bayesdemand.families.regression.groups import checks
from bayesdemand.families.regression.groups.mixed_hurdle import MixedHurdle
from bayesdemand.families.regression.groups.others import check_size
from bayesdemand.families.regression.groups.structure import PARTS, add_group_means, groupings_of
from bayesdemand.families.regression.groups.units import use_groups_as_units
from bayesdemand.families.regression.groups.unpooled import unpooled
from bayesdemand.families.two_part.truncated import TRUNCATED
from bayesdemand.graph import Quantity, data
from bayesdemand.graph.contract import SamplerDefaults
from bayesdemand.inference.results.fit import Fit

# With few groups the coefficients' spread depends on the variances, which calls for shorter steps.
_FEW_FOR_NUTS, _CAREFUL = 50, 0.97


class Groups:
    """The group terms and group means of a two-part model. They become the units of `table`.

    Attributes
    ----------
    distribution
        The model's `MixedHurdle`, once its block has one.
    """

    distribution: MixedHurdle | None = None

    def __init__(
        self, table: Table, formulas: Sequence[GroupedFormula], chosen: Mapping[str, Any], price: Price | None
    ) -> None:
        if not isinstance(chosen["correlated"], bool):
            raise DataError(f"correlated must be True or False, not {chosen['correlated']!r}.")
        self.means = add_group_means(table, formulas)
        self.groupings = groupings_of(table, formulas, chosen["correlated"])
        if not self.groupings:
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
        if chosen["amount"] in TRUNCATED:
            raise DataError(
                "Group effects are integrated out of an amount that they multiply, and they would not multiply "
                f"amount={chosen['amount']!r}, which is cut off at zero. Use amount='gamma', whose mean suits counts "
                "too, or cluster= in place of the group term."
            )
        if chosen["price_error_sd"] is not None:
            raise DataError(
                "price_error_sd cannot be combined with group terms: it would take another integral for every row, "
                "inside each group's. Use cluster= in place of the group term."
            )
        if price and any(price.column in grouping.columns for grouping in self.groupings):
            raise DataError(
                f"The price {price.column!r} cannot name groups, since it must be free to move. Group by the "
                "market or the period that sets it."
            )
        if taken := {grouping.name for grouping in self.groupings} & {*PARTS, "amount_dispersion"}:
            raise DataError(f"The model's own parameters are called {taken.pop()!r}. Rename that grouping column.")
        use_groups_as_units(table, self.groupings)
        table.cautions += [caution for grouping in self.groupings for caution in grouping.cautions()]

    def check(self, bought: np.ndarray) -> None:
        """Refuse effects that the data cannot tell from noise, or that are too many."""
        for grouping in self.groupings:
            grouping.check(bought)
        if self.groupings:
            check_size(self.groupings)

    def with_means(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Other rows, with the group means that the formulas use."""
        return frame.assign(**{mean.label: mean.at(frame) for mean in self.means})

    def sampler_defaults(self, usual: SamplerDefaults) -> SamplerDefaults:
        if any(len(grouping) < _FEW_FOR_NUTS for grouping in self.groupings):
            return replace(usual, target_accept=_CAREFUL)
        # The effects that the sampler draws are standardised given the parameters.
        return replace(usual, target_accept=0.92, near_normal=True) if len(self.groupings) > 1 else usual

    def _model(self) -> MixedHurdle:
        if self.distribution is None:
            raise DataError("This model has no group effects. Add a term such as (1 | household) to its formula.")
        return self.distribution

    def _grouping(self, name: str | None) -> int:
        self._model()
        names = [grouping.name for grouping in self.groupings]
        if name is None and len(names) == 1:
            return 0
        # The inner groups of "region/store" may go by their own column.
        inner = [k for k, grouping in enumerate(self.groupings) if grouping.columns[-1] == name]
        if name not in names and len(inner) == 1:
            return inner[0]
        check_option("group", name, names)
        return names.index(str(name))

    def group_effects(self, group: str | None = None) -> Quantity:
        """See `TwoPart.group_effects`."""
        model, k = self._model(), self._grouping(group)
        grouping, names = self.groupings[k], pd.Index(model.spreads[k].names, name="effect")
        labels = pd.MultiIndex.from_frame(
            grouping.labels.to_frame(index=False).merge(names.to_frame(index=False), "cross")
        )
        values = pt.dot(model.effects[k], data(grouping.to_user_units().T)).ravel()
        meaning = f"How far the coefficients of each {grouping.name} lie from the common ones."
        return Quantity(model.graph, values, labels, "group effects", meaning)

    def unpooled_effects(self, group: str | None, theta: np.ndarray) -> pd.Series:
        """`group_effects` from each group's own rows alone; missing where they cannot tell."""
        values = unpooled(self._model(), self._grouping(group), theta)
        return pd.Series(values.ravel(), index=self.group_effects(group).index)

    def group_variation(self) -> Quantity:
        """See `TwoPart.group_variation`."""
        model = self._model()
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

    def facts(self) -> dict[str, str]:
        if not self.groupings:
            return {}
        counts = ", ".join(f"{len(grouping):,} ({grouping.name})" for grouping in self.groupings)
        return {"Groups": counts, "The fit integrates": checks.method_of(self._model())}

    def tests(self, fit: Fit) -> dict[str, pd.DataFrame]:
        tests, coefficients = {}, fit.model.coefficients()
        if self.groupings and fit.converged:
            check = checks.integration_error(fit.model.graph, model=self._model(), fit=fit)
            tests["What a finer integral would change"] = check
        if rows := [row for row in coefficients.index if any(mean.label in row[1] for mean in self.means)]:
            test = fit.wald(coefficients[rows])
            found = {"statistic": test.statistic, "df": test.df, "p_value": test.p_value}
            tests["Mundlak test"] = pd.DataFrame(found, index=pd.Index(["the group means add nothing"], name="null"))
        return tests
