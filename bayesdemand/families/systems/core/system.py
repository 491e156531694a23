"""What all demand systems share: their set-up, and quantities that derive from expected shares."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdemand.checks import finding
from bayesdemand.data.columns import holds_numbers, names, require_columns
from bayesdemand.data.table import Table
from bayesdemand.errors import (
    BayesDemandWarning,
    DataError,
    check_count,
    check_number,
    check_option,
    listing,
    suggestion,
    warn,
)
from bayesdemand.families.base import Model, Priors
from bayesdemand.families.regression.edited_rows import changed_residuals, require_instruments
from bayesdemand.families.systems.core.effects import UNDEFINED, Effects, ShareModel
from bayesdemand.families.systems.core.evaluation import Evaluation, Slopes, beyond, evaluation, own_prices
from bayesdemand.families.systems.core.group import Group
from bayesdemand.families.systems.core.inputs import Inputs
from bayesdemand.families.systems.core.instruments import ControlFunction, Instruments
from bayesdemand.families.systems.core.negativity import largest_eigenvalue
from bayesdemand.families.systems.core.points import Points
from bayesdemand.families.systems.core.shares import EXPENDITURE_RESIDUAL, Form, Setting, ShareFunction
from bayesdemand.graph import Outcome, Quantity, data
from bayesdemand.graph.rows import differentiate_separately
from bayesdemand.graph.uncertain import Uncertain
from bayesdemand.inference.calculus.coefficient_map import CoefficientMap
from bayesdemand.inference.results.fit import Fit
from bayesdemand.quantities.arguments import By
from bayesdemand.quantities.taxes.change import positive

At: TypeAlias = Literal["means", "average"] | Mapping[str, float | Sequence[float]] | pd.DataFrame
NO_SHARE = "The predicted share is not positive there, or 1 + rho'z is not. Evaluate nearer to the data."
_UNITS = {
    **dict.fromkeys(["predicted shares", "purchase probabilities", "change in quantity"], "proportion"),
    **dict.fromkeys(["tax revenue", "compensating variation"], "money per row"),
}
BY_CONSTRUCTION = (
    "The groups' responses differ only by construction: all share the price coefficients, and vary only through "
    "their budgets, prices and demographics."
)


class DemandSystem(Model):
    """The base of the demand systems. A family adds its stages, and may override `expected_shares`.

    Attributes
    ----------
    goods
        The goods, named by their columns.
    share_function
        The latent shares and their parameters.
    """

    goods: list[str]
    _inputs: Inputs
    _households: Points
    share_function: ShareFunction
    _first_stage: ControlFunction | None = None
    _between_groups = BY_CONSTRUCTION
    # False where the goods' slopes come from one simulation, which each good would repeat.
    _slopes_by_good = True
    _coefficient_levels = ("parameter", "label")

    def _set_up(self, data: pd.DataFrame, inputs: Inputs, form: Form, priors: Priors | None, **sample: Any) -> None:
        """Read the sample. `sample` is passed to `Table`."""
        given = (self.specification.get(name) for name in ("instruments", "price_instruments"))
        self._instruments, self._form = Instruments.named(data, inputs, *given), form
        columns = list(dict.fromkeys([*inputs.columns, *self._instruments.columns]))
        Model.__init__(self, Table(data, columns, purchases=inputs.good_columns, **sample), priors)
        inputs = inputs.fitted(self.table)
        self._inputs, self.goods = inputs, inputs.goods
        self._households, cautions = inputs.sample(self.table.frame)
        self._caution(*cautions)

    def _add_first_stage(self) -> None:
        """With instruments, add the regressions of log expenditure and prices, whose residuals enter every share."""
        if self._instruments.columns:
            self._first_stage = ControlFunction(
                self.graph, self._inputs, self.table, self._households, self._instruments
            )
            self._households = replace(self._households, control=self._first_stage.residuals)

    def _setting(self, sample: Points) -> Setting:
        controls = self._first_stage.controls if self._first_stage else []
        return Setting(self.graph, self.goods, self._inputs.demographics, sample, controls)

    def _add_share_function(self, form: Form, sample: Points | None = None) -> Any:
        """`sample` sets the centre and the scales, if the households' own log prices cannot."""
        sample = sample or self._households
        if not form.homogeneity and not np.ptp(sample.log_prices, axis=0).all():
            raise DataError("One price is constant, so homogeneity cannot be relaxed. Pass homogeneity=True.")
        self.share_function = form.share_function(self._setting(sample))
        return self.share_function

    def _start_from(self, start: Mapping[str, float] | None) -> None:
        """Move the optimiser's start to the coefficients in `start`, whose keys are ``"parameter:label"``."""
        if start is None:
            return
        coefficients = self.coefficients()
        labels = [":".join(row) for row in coefficients.index]
        if not isinstance(start, Mapping) or not start:
            raise DataError(f"start= maps coefficients to values, such as {{{labels[0]!r}: 0.3}}.")
        for label in start:
            check_option("start", label, labels)
        target = np.array([check_number(f"start[{label!r}]", value) for label, value in start.items()])
        chosen = coefficients.expression[data([labels.index(label) for label in start])]
        self.graph.restart_at(CoefficientMap(self.graph, [chosen]).inverse(self.graph.stacked("start"), target))

    def _expected_shares(self, points: Points) -> TensorVariable:
        """The expected observed shares: (rows, goods). Row i may depend on row i of `points` only."""
        return self.share_function(points)

    def _purchase_chances(self, points: Points) -> TensorVariable | None:
        """The chance of buying each good, (rows, goods), if the model has zeros."""
        return None

    def _points_in(self, frame: pd.DataFrame, complete: bool = False) -> Evaluation:
        """The rows of a user's frame. Unless it must be `complete`, absent columns are at the sample means."""
        inputs, weights = self._inputs, self.graph.rows.weights / self.graph.rows.size
        goods = inputs.good_columns
        given = [good for good in goods if good in frame]
        absent = [name for name in inputs.variables if name not in frame]
        if inputs.expenditure is None and given == goods:
            absent = [name for name in absent if name != "expenditure"]
        if not complete and 0 < len(given) < len(goods):
            raise DataError(f"at= gives {listing(given)} but not the other goods. Give all of them, or none.")
        if complete:
            own = self.share_function.uses_own_shares
            # As in estimation, the sum of the spending is the budget, whatever other columns are called.
            own |= inputs.expenditure is None and (given == goods or "expenditure" not in frame)
            require_columns(frame, [name for name in inputs.columns if own or name not in goods])
            frame = frame if own else frame.drop(columns=goods, errors="ignore")
        elif absent and (unknown := [name for name in frame if name not in self._variables()]):
            raise DataError(
                f"at= has {listing(unknown)}, which the model does not use, and lacks {listing(absent)}, which would "
                f"be at the means.{suggestion(unknown[0], absent)} Rename or drop those columns. The model's "
                f"variables are {listing(inputs.variables, 30)}."
            )
        fields = vars(replace(self._households, control=None, tastes=None)).values()
        points = inputs.read(frame, Points(*(None if each is None else (weights @ each)[None] for each in fields)))
        cautions = [*beyond(points, self._households, "The new data" if complete else "at=")]
        cautions += self._ignored_budget(frame, points)
        description, first = "at the given values", self._first_stage
        if first is not None and all(name in frame for name in first.columns):
            points = replace(points, control=first.residuals_at(points, frame))
        elif first is not None:
            description += f", with the residual of {first.explained} at zero"
            if not absent or any(name in frame for name in first.columns):
                cautions.append(first.unknown_residuals())
        return Evaluation(points, lambda values: values, None, description, tuple(cautions))

    def _variables(self) -> list[str]:
        instruments = self._first_stage.columns if self._first_stage else []
        return list(dict.fromkeys([*self._inputs.variables, *self._inputs.columns, *instruments]))

    def _ignored_budget(self, frame: pd.DataFrame, points: Points) -> list[BayesDemandWarning]:
        """A warning if a column ``expenditure`` is meant as the budget, and the sum of the spending overrules it."""

        def differs(rows: pd.DataFrame, log_budgets: np.ndarray) -> bool:
            if "expenditure" not in rows or not holds_numbers(rows["expenditure"]):
                return False
            return not np.allclose(rows["expenditure"].to_numpy(float, na_value=np.nan), np.exp(log_budgets), rtol=1e-3)

        something_else = "expenditure" in self.table.columns or differs(
            self.table.frame, self._households.log_expenditure
        )
        if self._inputs.expenditure or something_else or not differs(frame, points.log_expenditure):
            return []
        problem = f"{listing(self.goods)}, and that sum is the budget used"
        return [finding("budget_is_not_the_sum", "expenditure", advice="new data", problem=problem)]

    def _evaluation(self, at: At, by: By = None) -> Evaluation:
        """Where a quantity is evaluated, and how its rows are averaged."""
        for name in at if isinstance(at, Mapping) else ():
            check_option("at", name, self._variables())
        return evaluation(self.graph.rows, self.table, self._households, self._points_in, at, by)

    def _slopes(self, where: Evaluation) -> Slopes:
        return Slopes.of(self._expected_shares, where.points, len(self.goods))

    def _responses(
        self, where: Evaluation, compensation: TensorVariable | None
    ) -> tuple[TensorVariable, TensorVariable]:
        """The mean shares (cases, goods), and the mean of their `Slopes.response`."""
        if where.points is not self._households or not self._slopes_by_good:
            slopes = self._slopes(where)
            return where.average(slopes.shares), where.average(slopes.response(compensation))
        parts = list(Slopes.by_good(self._expected_shares, where.points, len(self.goods)))
        changes = [differentiate_separately(where.average(each.response(compensation))) for each in parts]
        return where.average(parts[0].all_shares), pt.concatenate(changes, axis=1)

    def _quantity(
        self, where: Evaluation, values: TensorVariable, name: str, meaning: str, *levels: str, note: str = ""
    ) -> Quantity:
        index = where.index(dict.fromkeys(levels, self.goods), name)
        meaning = f"{meaning}, {where.description}. {note}".strip()
        return Quantity(
            self.graph, values.ravel(), index, name, meaning, where.cautions, NO_SHARE, unit=_UNITS.get(name, "")
        )

    def expenditure_elasticities(self, at: At = "means", *, by: By = None) -> Quantity:
        r"""The elasticity of each good's quantity to the budget: :math:`1 + (\partial w_i / \partial \ln x) / w_i`.

        Parameters
        ----------
        at
            ``"means"``: a household with the mean log prices, log expenditure and demographics.
            ``"average"``: the households' own elasticities, weighted by their predicted shares of the good.
            A data frame or mapping: given values, in the units of the model's columns, with the rest at their means.
        by
            Columns to group by, for ``"means"`` and ``"average"``.
        """
        where = self._evaluation(at, by)
        slopes = self._slopes(where)
        values = 1 + where.average(slopes.by_expenditure) / positive(where.average(slopes.shares))
        meaning = f"The percent change in each good's quantity when {Group(self._inputs).budget} rises by 1%"
        return self._quantity(where, values, "expenditure elasticities", meaning, "good")

    def price_elasticities(
        self, compensated: bool = False, at: At = "means", *, by: By = None, group_elasticity: Uncertain | None = None
    ) -> Quantity:
        r"""The elasticity of each good's quantity to each price, indexed by (good, price).

        Parameters
        ----------
        compensated
            False holds the budget fixed. True adds :math:`e_i w_j`, by Slutsky's equation.
        at, by
            As in `expenditure_elasticities`.
        group_elasticity
            The price elasticity F of all these goods together, from elsewhere, as a number or a distribution. Spending
            on them then responds, which adds :math:`(1 + F) e_i w_j` to the uncompensated elasticities (Edgerton,
            1997). With `compensated`, give the group's compensated elasticity.
        """
        check_option("compensated", compensated, [True, False])
        where, group = self._evaluation(at, by), Group(self._inputs, group_elasticity)
        if group_elasticity is None:
            compensation, held = data(1.0) if compensated else None, "real income" if compensated else group.budget
        else:
            compensation, held = group.response, "real income" if compensated else "income"
        shares, change = self._responses(where, compensation)
        values = change / positive(shares)[:, :, None]
        meaning = f"The percent change in a good's quantity when a price rises by 1% and {held} is held fixed"
        name = f"{'compensated' if compensated else 'uncompensated'} price elasticities"
        note = group.sentence(compensated) + (f" {self._between_groups}" if by is not None else "")
        return self._quantity(where, values, name, meaning, "good", "price", note=note)

    def own_price_elasticities(
        self, compensated: bool = False, at: At = "means", *, by: By = None, group_elasticity: Uncertain | None = None
    ) -> Quantity:
        """The diagonal of `price_elasticities`."""
        return own_prices(self.price_elasticities(compensated, at, by=by, group_elasticity=group_elasticity))

    def _share_model(self, where: Evaluation) -> ShareModel:
        return ShareModel(self._expected_shares)

    def _quality_slopes(self) -> TensorVariable | None:
        """(terms, goods): the slopes of the log unit values, if the model explains them."""
        return None

    def demographic_effects(
        self,
        kind: Literal["total", "direct", "quality"] = "total",
        at: At = "means",
        *,
        measure: Literal["share", "spending", "quantity"] = "share",
        by: By = None,
        elasticities: bool = False,
        logged: Sequence[str] = (),
    ) -> Quantity:
        """The effect of each household characteristic on each good, indexed by (variable, good).

        A variable moves all the terms that it enters. A category has a row for the change from its base to each other
        level, and a 0/1 variable for the change from 0 to 1. For any other the effect is the derivative, so that a
        proportional effect of a column of logs is an elasticity.

        Parameters
        ----------
        kind
            ``"direct"`` holds unit values fixed, and ``"total"`` lets them respond; with given prices the two are
            the same. ``"quality"`` is the proportional change in the unit value itself.
        measure
            The change in the expected budget share, or the proportional change in spending or in quantity.
        at, by
            As in `expenditure_elasticities`.
        elasticities, logged
            Give continuous variables' effects as elasticities, as Dong, Kaiser and Myrland (2003) do: of the quantity
            where `measure` is ``"share"``, which 0/1 variables and categories keep. `logged` names columns of logs.
        """
        check_option("kind", kind, ["total", "direct", "quality"])
        check_option("measure", measure, ["share", "spending", "quantity"])
        where, traits, quality = self._evaluation(at, by), self._inputs.traits, self._quality_slopes()
        own_only = kind == "direct" and quality is not None
        if not (changes := list(traits.changes(traits.parts[0].columns if own_only else traits.columns))):
            raise DataError("The model has no demographics. Name some with demographics=.")
        if elasticities or logged:
            changes = traits.in_logs(changes, names("logged", logged), elasticities)
        effects = Effects(self._share_model(where), traits, where, quality, kind == "direct")
        if kind == "quality":
            if quality is None:
                raise DataError("Prices are given in this model, so quality does not respond. Use bd.UnitValueAIDS.")
            values, meaning = effects.on_unit_values(changes), "The proportional change in each good's unit value"
        else:
            what = "change in each good's expected share" if measure == "share" else f"proportional change in {measure}"
            values = effects.on_demand(changes, measure, "quantity" if elasticities and measure == "share" else measure)
            meaning = f"The {what}" + (", with unit values held fixed," if kind == "direct" else "")
        meaning += f" per unit of a variable (from 0 to 1 for a 0/1 variable, or between levels), {where.description}."
        if elasticities:
            of = "unit value" if kind == "quality" else "quantity" if measure == "share" else measure
            meaning += f" A continuous variable has instead the elasticity of the {of} to it."
        name = "quality effects" if kind == "quality" else f"{kind} effects on {measure}"
        index = where.index({"variable": [change.label for change in changes], "good": self.goods}, name)
        return Quantity(self.graph, values.ravel(), index, name, meaning, where.cautions, UNDEFINED)

    def slutsky_eigenvalue(self, at: At = "means", *, by: By = None) -> Quantity:
        """The largest eigenvalue of the Slutsky matrix, apart from the zero that adding-up imposes.

        Negativity holds where it is below zero. A censored system's matrix is that of its expected observed shares.
        It need not be symmetric, so its symmetric part is used. `at` and `by` are as in `expenditure_elasticities`.
        """
        where = self._evaluation(at, by)
        largest = largest_eigenvalue(self._responses(where, data(1.0))[1], len(self.goods))
        meaning = "The largest eigenvalue of the Slutsky matrix, which is negative if demand obeys theory"
        return self._quantity(where, largest, "largest Slutsky eigenvalue", meaning)

    def slutsky_negativity(self, at: At = "means", *, by: By = None) -> Quantity:
        """The event that the Slutsky matrix is negative semidefinite. Its posterior mean is its probability."""
        return (self.slutsky_eigenvalue(at, by=by) < 0).rename("Slutsky negativity")

    def predicted_shares(self, at: At = "means", *, by: By = None) -> Quantity:
        """The expected budget shares. `at` and `by` are as in `expenditure_elasticities`."""
        where = self._evaluation(at, by)
        shares = where.average(self._expected_shares(replace(where.points, tastes=None)))
        return self._quantity(where, shares, "predicted shares", "Each good's expected share of the budget", "good")

    def engel_curves(self, points: int = 25, at: Mapping[str, float | Sequence[float]] | None = None) -> Quantity:
        """Each good's expected share from the 2nd to the 98th percentile of real budgets. `plot_curve` draws it.

        Parameters
        ----------
        points
            The number of budgets, evenly spaced in logs. They are labelled in the units of the model's column.
        at
            Values of prices or demographics, as in `expenditure_elasticities`. The others are at their means.
        """
        check_count("points", points, 2, 1000)
        name, weights = self._inputs.expenditure or "expenditure", self.graph.rows.weights
        if not isinstance(at, Mapping | None) or name in (at or {}):
            raise DataError(
                f"at= maps variables other than {name!r} to values. For given budgets use predicted_shares."
            )
        # Deflated to the mean prices, so that the curves do not run past the real budgets that were seen.
        function, nominal = self.share_function, self._households.log_expenditure
        index = function.observed_log_prices @ function.mean_shares
        real = np.clip(nominal - index + np.average(index, weights=weights), nominal.min(), nominal.max())
        low, high = np.quantile(real, [0.02, 0.98], weights=weights, method="inverted_cdf")
        logs = np.linspace(low, high, points)
        budgets = logs if self._inputs.logged_expenditure else np.exp(logs)
        return self.predicted_shares({**(at or {}), name: budgets.tolist()}).rename("Engel curves")

    def purchase_probabilities(self, at: At = "average", *, by: By = None) -> Quantity:
        """Each good's chance of being bought. `at` and `by` are as in `expenditure_elasticities`."""
        where = self._evaluation(at, by)
        if (chances := self._purchase_chances(where.points)) is None:
            raise DataError(
                "This system does not model zeros, so it has no chance of buying. Use bd.CensoredAIDS, bd.TwoStepAIDS "
                "or bd.EASI with zeros=."
            )
        meaning = "Each good's chance of being bought"
        return self._quantity(where, where.average(chances), "purchase probabilities", meaning, "good")

    def prediction(self, data: pd.DataFrame) -> Quantity:
        return self._predicted(data, self._points_in(data, complete=True))

    def _row_parameters(self, points: Points) -> list[TensorVariable]:
        """The first parameters of the shares' distribution, up to the last that depends on the household."""
        return [self._expected_shares(points)]

    def _outcomes_at(self, data: pd.DataFrame, own_effects: bool) -> list[Outcome]:
        if (outcome := self.graph.observed.get("shares")) is None or outcome.label == "PyMC":
            return super()._outcomes_at(data, own_effects)
        require_instruments(data, self._first_stage.columns if self._first_stage else [])
        where = self._points_in(data, complete=True)
        warn(*where.cautions)
        parameters = self._row_parameters(where.points)
        return [outcome.in_other_rows(len(data), [*parameters, *outcome.parameters[len(parameters) :]])]

    def _structural_prediction(self, data: pd.DataFrame, baseline: pd.DataFrame) -> Quantity:
        if self._first_stage is None:
            return super()._structural_prediction(data, baseline)
        require_columns(baseline, self._first_stage.columns)
        given = {name: baseline[name].to_numpy() for name in self._first_stage.columns if name not in data}
        where, before = (self._points_in(each, complete=True) for each in (data.assign(**given), baseline))
        return self._predicted(data, replace(where, points=replace(where.points, control=before.points.control)))

    def _changed_residuals(self, data: pd.DataFrame) -> list[BayesDemandWarning]:
        instruments = self._first_stage.columns if self._first_stage else []
        spending = self.goods if self._inputs.expenditure is None else []
        return changed_residuals(self.table.frame, data, instruments, [*self._inputs.variables, *spending])

    def _predicted(self, data: pd.DataFrame, where: Evaluation) -> Quantity:
        shares, cautions = self._expected_shares(where.points), where.cautions
        rows = pd.MultiIndex.from_product([data.index.to_flat_index(), self.goods], names=[data.index.name, "good"])
        return Quantity(self.graph, shares.ravel(), rows, "predicted shares", cautions=cautions, if_undefined=NO_SHARE)

    def _fitted(self) -> TensorVariable:
        return self._expected_shares(replace(self._households, tastes=None))

    def coefficients(self) -> Quantity:
        parts = [self.share_function.coefficients(), *([self._first_stage.coefficients()] if self._first_stage else [])]
        return Quantity.stack(parts, "coefficients")

    def headline(self) -> list[Quantity]:
        return [self.expenditure_elasticities(), self.price_elasticities()]

    def describe(self) -> dict[str, str]:
        facts = {"Goods": ", ".join(self.goods), **self.share_function.describe()}
        if outside := self._inputs.outside_good:
            price = self._inputs.outside_price or "a constant price"
            facts["Outside good"] = f"{outside}: {self._inputs.expenditure} less the other goods, at {price}"
        if self._first_stage:
            facts |= self._first_stage.describe()
        return {**facts, **super().describe()}

    def hypotheses(self) -> dict[str, Quantity]:
        """What each summary tests, as quantities that are zero under the hypothesis."""
        found, first = self.share_function.hypotheses(), self._first_stage
        slopes = dict(self.share_function.kappa)
        if EXPENDITURE_RESIDUAL in slopes:
            found["exogenous expenditure"] = slopes.pop(EXPENDITURE_RESIDUAL)
        if slopes:
            found["exogenous prices"] = pt.concatenate(list(slopes.values()))
        sizes = [len(value) for value in self.graph.function(list(found.values()))(self.graph.stacked("start"))]
        tested = {
            name: Quantity(self.graph, value, pd.RangeIndex(size), name)
            for (name, value), size in zip(found.items(), sizes, strict=True)
        }
        return tested | ({"irrelevant instruments": first.relevance()} if first and first.expenditure_terms else {})

    def _test(self, fit: Fit, name: str, quantity: Quantity) -> dict[str, Any]:
        """The row of one of the `hypotheses`."""
        return asdict(fit.wald(quantity))

    def instrument_strength(self) -> pd.DataFrame:
        """How strongly the instruments move expenditure and each price: a Wald `statistic`, `df`, `p_value` and `F`.

        The ``"joint"`` test is robust, and the ``"classical"`` one is not. With several endogenous regressors, the
        ``"conditional"`` one (Sanderson and Windmeijer, 2016) asks what the instruments explain beyond the others.
        """
        if self._first_stage is None:
            raise DataError("The model has no instruments. Give it instruments= or price_instruments=.")
        return self._first_stage.strength.copy()

    def _tests(self, fit: Fit) -> dict[str, pd.DataFrame]:
        rows = {name: self._test(fit, name, quantity) for name, quantity in self.hypotheses().items()}
        found = {"Wald tests": pd.DataFrame.from_dict(rows, orient="index").rename_axis("hypothesis")} if rows else {}
        if self._first_stage and self._first_stage.price_terms:
            found["Instrument strength"] = self.instrument_strength()
        return found

    def _review(self, fit: Fit) -> list[BayesDemandWarning]:
        return [*(self._first_stage.review() if self._first_stage else []), *self.share_function.review(fit.theta)]
