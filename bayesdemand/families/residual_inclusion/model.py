"""The residual-inclusion model: its stages, tests and comparisons."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayesdemand.checks import finding
from bayesdemand.data.design import Design, outcome_values
from bayesdemand.data.formula import Formula
from bayesdemand.data.price import Price
from bayesdemand.data.survey import Survey
from bayesdemand.data.table import Cluster, Table
from bayesdemand.errors import BayesDemandWarning, DataError, check_option, listing
from bayesdemand.families.base import Priors
from bayesdemand.families.one_good import OneGood
from bayesdemand.families.regression.anderson_rubin import Covariance, ReducedForm
from bayesdemand.families.regression.demand import IndexDemand
from bayesdemand.families.regression.edited_rows import changed_residuals, require_instruments
from bayesdemand.families.regression.equation import coefficients_of, dispersions_of
from bayesdemand.families.regression.first_stage import FirstStage, observed_equations
from bayesdemand.families.residual_inclusion import covariances, simulation
from bayesdemand.families.residual_inclusion.gmm import GMM, multiplicative_gmm
from bayesdemand.families.residual_inclusion.identification import Instruments, endogenous_columns
from bayesdemand.families.residual_inclusion.stages import Amount, Family, Form, Link, Regressor
from bayesdemand.families.residual_inclusion.strength import strength_table, weakness_warnings
from bayesdemand.graph import Outcome, Quantity
from bayesdemand.graph.compat import pymc as pm
from bayesdemand.inference.fitting.equations import Equations
from bayesdemand.inference.results.fit import Fit, optimum_of
from bayesdemand.quantities.one_good.population import Points

_EXPONENTIAL = [("exponential",), ("poisson",), ("gamma",)]


def _first_stages(formulas: str | Sequence[str], families: str | Sequence[str]) -> tuple[list[Formula], list[str]]:
    """The formula and the family of each first stage."""
    texts: list[Any] = list(formulas) if isinstance(formulas, list | tuple) else [formulas]
    if not texts or formulas is None:
        raise DataError("first_stage= needs a formula for each endogenous regressor, such as 'price ~ income + cost'.")
    names: list[Any] = list(families) if isinstance(families, list | tuple) else [families] * len(texts)
    if len(names) != len(texts):
        raise DataError(f"first_stage_family= has {len(names)} entries for {len(texts)} first stages. Give one each.")
    return [Formula(text) for text in texts], names


class ResidualInclusion(OneGood):
    r"""A regression with endogenous regressors, by two-stage residual inclusion (Terza).

    .. math:: x = r(w'a) + u, \qquad E[y \mid x, w] = \mu(b_x x + b_c'c + b_u u)

    `fit` takes the stages in turn. `sample` draws them jointly, with :math:`u` recomputed in every draw.

    Parameters
    ----------
    formula
        The outcome on its regressors, the endogenous ones included. The residuals are added for you.
    first_stage
        An endogenous regressor on the exogenous regressors and the instruments, or a list of such formulas.
        Its left side may be a transform, such as ``np.log(price)``; the residual is then on that scale.
        A regressor that is a category gets a 0/1 first stage, by default a logit, for each level but the first.
    outcome_family, first_stage_family
        ``"linear"``, ``"exponential"`` (nonlinear least squares), ``"poisson"``, ``"gamma"``, ``"logit"``,
        ``"probit"`` or ``"two_part"``. A list gives each first stage its own.
    price, log_price
        The column that holds the price, or its log, for elasticities and revenue.
    participation, amount, retransformation
        The parts of a two-part outcome, as in `TwoPart`.
    first_stage_participation, first_stage_amount
        The parts of a two-part first stage.
    residual
        ``"raw"``, the default, is the regressor less its mean. For a 0/1 regressor chosen by a probit whose error
        confounds the outcome, ``"generalised"`` is that error's mean given the choice, which is exact for a linear
        outcome, and ``"exact"`` is Terza's (1998) correction for an exponential mean.
    ignore_endogeneity
        Leave out the first stages and their residuals, for comparison. See `without_residuals`.
    weights, cluster, survey
        The column of sampling weights, and one or two of clusters; or in their place a `bayesdemand.Survey`.
    missing
        Drop rows that are incomplete in any stage with a warning, or raise an error.
    priors
        Overrides of ``model.priors``, such as ``{"outcome:residual": bd.Normal(0, 0.1)}``.

    References
    ----------
    Terza (2016); Mullahy (1997).

    Examples
    --------
    >>> data = bd.ResidualInclusion.simulate(3000, seed=1)  # the true coefficient is -0.5
    >>> model = bd.ResidualInclusion("quantity ~ price + income", data, first_stage="price ~ income + cost")
    >>> model.fit().value(model.coefficients()["outcome", "price"]).round(2).tolist()
    [-0.53]
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        first_stage: str | Sequence[str],
        *,
        outcome_family: Family = "exponential",
        first_stage_family: Family | Sequence[Family] = "exponential",
        price: str | None = None,
        log_price: str | None = None,
        participation: Link = "probit",
        amount: Amount = "exponential",
        retransformation: Literal["smearing", "normal"] = "smearing",
        first_stage_participation: Link = "probit",
        first_stage_amount: Amount = "exponential",
        residual: Literal["raw", "generalised", "exact"] | None = None,
        ignore_endogeneity: bool = False,
        weights: str | None = None,
        cluster: Cluster = None,
        survey: Survey | None = None,
        missing: Literal["drop", "raise"] = "drop",
        priors: Priors | None = None,
    ) -> None:
        check_option("retransformation", retransformation, ("smearing", "normal"))
        second, (firsts, families) = Formula(formula), _first_stages(first_stage, first_stage_family)
        self._form = Form.chosen("outcome_family", outcome_family, participation, amount)
        parts = (first_stage_participation, first_stage_amount)
        forms = [Form.chosen("first_stage_family", family, *parts, prefix="first_stage_") for family in families]
        self._check_parts_are_used(forms)
        self._price = None if price is None and log_price is None else Price.named(price, log_price)
        columns = [column for each in (second, *firsts) for column in each.columns]
        columns += [self._price.column] if self._price else []
        super().__init__(
            Table(
                data,
                columns,
                purchases=second.outcome_usage.columns,
                weights=weights,
                cluster=cluster,
                survey=survey,
                missing=missing,
            ),
            priors,
        )

        self._endogenous = endogenous_columns(second, firsts)
        frame, cautions = self.table.frame, self._check_price(second)
        stated = [Regressor(*each) for each in zip(firsts, self._endogenous, forms, strict=True)]
        regressors = [each for regressor in stated for each in regressor.by_level(frame, second)]
        self._check_residual(residual, regressors)
        cautions += self._form.check(self.table, str(second.outcome), outcome_values(second, frame))
        for each in regressors:
            cautions += each.form.check(self.table, each.name, each.values(frame))
        self._design = Design(second, frame, self.table.weights, offsets=True)
        designs = [Design(each.formula, frame, self.table.weights) for each in regressors]
        self._instruments = Instruments(frame, self._design, designs, [each.column for each in regressors])
        self._regressors, self._first_designs = regressors, designs
        self.read_block()
        # Predictive checks show the first outcome unless asked for another.
        self.graph.outcomes.insert(0, self.graph.outcomes.pop())
        self._equations = [*(each for first in self._firsts for each in first.equations), *self._outcome]
        residuals = [first.control.values for first in self._firsts]
        self.demand_function = IndexDemand(self.table, self._outcome, retransformation, controls=residuals)
        self._caution(*cautions, *self._instruments.cautions)

    def build(self) -> pm.Model:
        chosen, graph, frame, design = self.specification, self.graph, self.table.frame, self._design
        with pm.Model(coords=self.coords) as model:
            self._firsts: list[FirstStage[Design]] = []
            for each, own in (
                () if chosen["ignore_endogeneity"] else zip(self._regressors, self._first_designs, strict=True)
            ):
                suffix = f"_{each.column if each.level is None else each.name}" if len(self._regressors) > 1 else ""
                options: dict[str, Any] = {"parts": each.form.parts, "suffix": suffix}
                options["kind"] = chosen["residual"] or "raw"
                self._firsts.append(FirstStage(graph, each.name, own, each.values(frame), read=each.values, **options))
            residuals = [first.control for first in self._firsts]
            if taken := [each.label for each in residuals if each.label in design.terms]:
                raise DataError(
                    f"The term {listing(taken)} has the name of a first-stage residual. Rename that column."
                )
            names = ["outcome"] if len(self._form.parts) == 1 else ["participation", "amount"]
            y, outcome = outcome_values(design.formula, frame), str(design.formula.outcome)
            self._outcome = observed_equations(graph, names, design, y, self._form.parts, outcome, residuals)
        return model

    def _check_residual(self, residual: str | None, regressors: Sequence[Regressor]) -> None:
        check_option("residual", residual, [None, "raw", "generalised", "exact"])
        if residual in ("generalised", "exact") and any(each.form.parts != ("probit",) for each in regressors):
            raise DataError(f"residual={residual!r} is for a 0/1 regressor with first_stage_family='probit'. Set that.")
        if residual == "exact" and (len(regressors) > 1 or self._form.parts not in _EXPONENTIAL):
            raise DataError(
                "residual='exact' is for one 0/1 regressor and an exponential, Poisson or gamma outcome. "
                "Use residual='generalised'."
            )

    def _check_parts_are_used(self, forms: Sequence[Form]) -> None:
        for prefix, stages in (("", [self._form]), ("first_stage_", forms)):
            for name, default in ((f"{prefix}participation", "probit"), (f"{prefix}amount", "exponential")):
                if self.specification.get(name, default) != default and all(len(form.parts) == 1 for form in stages):
                    raise DataError(f"{name}= applies only with {stages[0].argument}='two_part'. Set that, or drop it.")

    def _check_price(self, formula: Formula) -> list[BayesDemandWarning]:
        if self._price is None:
            return []
        if formula.outcome not in formula.outcome_usage.columns:
            raise DataError(
                f"Elasticities and revenue need the quantity itself as the outcome, not {formula.outcome!r}. Use the "
                "plain column with outcome_family='exponential' or 'gamma', or leave the price unnamed."
            )
        return self._price.check(self.table.frame, [formula])

    def describe(self) -> dict[str, str]:
        facts = {"Outcome": f"{self._design.formula.text} ({self._form})"}
        for first, regressor, terms in zip(self._firsts, self._regressors, self._instruments.terms, strict=False):
            which = f" for {first.name}" if len(self._firsts) > 1 else ""
            facts[f"First stage{which}"] = f"{first.design.formula.text} ({regressor.form})"
            facts[f"Instruments{which}"] = ", ".join(terms)
        if self.specification["residual"] and self._firsts:
            facts["Residual"] = self.specification["residual"]
        if not self._firsts:
            facts["Endogeneity"] = "ignored"
        return {**facts, **super().describe()}

    def coefficients(self) -> Quantity:
        return coefficients_of(self._equations)

    def auxiliary(self) -> Quantity | None:
        return dispersions_of(self._equations)

    def residual_coefficients(self) -> Quantity:
        """The residuals' coefficients in the outcome. All are zero if the regressors are exogenous."""
        self._require_residuals()
        labels = [(each.name, first.control.label) for each in self._outcome for first in self._firsts]
        return coefficients_of(self._outcome)[labels].rename("residual coefficients")

    def prediction(self, data: pd.DataFrame) -> Quantity:
        """The expected outcome given each row's regressors and instruments, from which its residuals follow.

        This is a forecast. Editing an endogenous column changes the residual too, so for the effect of a
        change use ``fit.predict(changed, baseline=model.data)``, `incremental_effect` or `response_curve`.
        """
        return self._structural_prediction(data, data)

    def _first_stage_columns(self) -> tuple[list[str], list[str]]:
        """The instruments, and the first stages' other columns."""
        used = dict.fromkeys(column for first in self._firsts for column in first.design.formula.columns)
        instruments = [column for column in used if column not in self.demand_function.columns]
        return instruments, [name for name in used if name not in instruments]

    def _outcomes_at(self, data: pd.DataFrame, own_effects: bool) -> list[Outcome]:
        require_instruments(data, self._first_stage_columns()[0])
        return super()._outcomes_at(data, own_effects)

    def _changed_residuals(self, data: pd.DataFrame) -> list[BayesDemandWarning]:
        return changed_residuals(self.table.frame, data, *self._first_stage_columns())

    def _structural_prediction(self, data: pd.DataFrame, baseline: pd.DataFrame) -> Quantity:
        if absent := [column for column in self._first_stage_columns()[0] if column not in baseline]:
            raise DataError(
                f"A prediction uses each row's first-stage residual, so the data needs {listing(absent)} too. For "
                "the average outcome at chosen values of a regressor, use model.response_curve()."
            )
        points = Points(data, [first.residual(baseline) for first in self._firsts])
        return Quantity(
            self.graph,
            self.demand_function.level(points) * self.demand_function.factor(),
            data.index,
            "expected outcome",
        )

    def _shared_regressors(self) -> tuple[pd.DataFrame | None, list[str], list[str]]:
        # Rows that share an endogenous value share its residual too, so its place goes to the instruments.
        frame, prices, _ = super()._shared_regressors()
        used = dict.fromkeys(column for first in self._firsts for column in first.design.formula.regressors.columns)
        instruments = [column for column in used if column not in self.demand_function.columns]
        exogenous = [column for column in self.demand_function.columns if column not in self._endogenous]
        return frame, instruments or prices, exogenous

    def headline(self) -> list[Quantity]:
        return [*super().headline(), self.marginal_effects()]

    def _covariance_estimators(self) -> Mapping[str, Callable[[Equations], np.ndarray]]:
        firsts = [first.equations for first in self._firsts]
        return {
            "naive": partial(covariances.naive, regressions=self._equations),
            "terza": partial(covariances.terza, regressions=self._equations, first_stages=firsts),
        }

    def _require_residuals(self) -> None:
        if not self._firsts:
            raise DataError("This model ignores endogeneity and has no first stage. Ask the full model.")

    def instrument_strength(self) -> pd.DataFrame:
        """Wald tests that the excluded instruments do not move each regressor, and ``F = statistic / df``.

        They are robust, and clustered if the model is, whatever the fit's covariance. With several regressors,
        the ``conditional`` rows are Sanderson and Windmeijer's (2016), from linear first stages.
        """
        self._require_residuals()
        return strength_table(optimum_of(self.graph)[1], self._firsts, self._instruments)

    def _why_no_set(self) -> str:
        if self._form.parts != ("linear",):
            return "is for a linear outcome. Use outcome_family='linear', or bd.Demand for least squares on logs"
        if len(self._regressors) > 1 or len(self._design.positions(self._endogenous[0])) > 1:
            return "is for one endogenous term, and this model has several"
        return ""

    def _reduced_form(self) -> ReducedForm:
        design, (position,) = self._design, self._design.positions(self._endogenous[0])
        y = outcome_values(design.formula, self.table.frame) - (design.offset.sample if design.offset else 0.0)
        x, instruments = design.matrix[:, position] * design.scale[position], self._instruments
        return ReducedForm(self.graph.rows, design.terms[position], y, x, instruments.included, instruments.excluded)

    def anderson_rubin(self, level: float = 0.95, covariance: Covariance = "robust") -> pd.DataFrame:
        """The confidence set for the endogenous term's coefficient that is valid however weak the instruments are.

        It is for a linear outcome. The arguments and the table are those of `bayesdemand.Demand.anderson_rubin`.
        """
        self._require_residuals()
        if reason := self._why_no_set():
            raise DataError(f"Anderson and Rubin's set {reason}.")
        return self._reduced_form().anderson_rubin(level, covariance)

    def _tests(self, fit: Fit) -> dict[str, pd.DataFrame]:
        if not self._firsts:
            return {}
        residuals = self.residual_coefficients()
        groups = {"all": residuals} if len(self._firsts) > 1 else {}
        for first in self._firsts:
            groups[first.name] = residuals[[(each.name, first.control.label) for each in self._outcome]]
        exogeneity = pd.DataFrame(
            [asdict(fit.wald(each)) for each in groups.values()], index=pd.Index(list(groups), name="regressor")
        )
        return {"Instrument strength": self.instrument_strength(), "Exogeneity": exogeneity}

    def _review(self, fit: Fit) -> list[BayesDemandWarning]:
        if not self._firsts:
            return []
        found, first = weakness_warnings(self.instrument_strength()), self._firsts[0]
        if not found and not self._why_no_set() and self._regressors[0].form.parts == ("linear",):
            found += self._reduced_form().review()
        binary = len(self._firsts) == 1 and np.isin(first.values, (0, 1)).all() and self._form.parts in _EXPONENTIAL
        if binary and self.specification["residual"] is None and fit.wald(self.residual_coefficients()).p_value < 0.01:
            found.append(finding("binary_endogenous", first.name))
        return found

    def standard_errors(self, reps: int = 500, *, seed: int | None = None) -> pd.DataFrame:
        """The outcome's coefficients, with `naive`, `terza`, `robust` and `bootstrap` errors side by side.

        Parameters
        ----------
        reps
            The number of bootstrap replicates; 0 leaves that column out.
        """
        outcome, fit = coefficients_of(self._outcome), self.fit()
        table = fit.estimate(outcome)[["estimate"]].copy()
        for name in ("naive", "terza", "robust"):
            table[name] = Fit(self, name).estimate(outcome)["std_error"]
        if reps:
            table["bootstrap"] = fit.bootstrap(reps, seed=seed, progress=False).estimate(outcome)["std_error"]
        return table

    def without_residuals(self) -> ResidualInclusion:
        """The model that takes every regressor as exogenous, on the same rows and with the same quantities."""
        blocks = [block for each in self._outcome for block in (each.block, each.dispersion_block) if block is not None]
        keys = {key for block in blocks for key in (block.name, *(f"{block.name}:{label}" for label in block.labels))}
        keys -= {f"{each.name}:{first.control.label}" for each in self._outcome for first in self._firsts}
        priors = {key: prior for key, prior in (self.specification["priors"] or {}).items() if key in keys}
        cautions = [each for each in self.cautions if each not in self._instruments.cautions]
        changes = {"ignore_endogeneity": True, "priors": priors or None}
        return self._variant(ResidualInclusion, changes, data=self.table.frame, cautions=cautions)

    def ignoring_endogeneity(
        self, covariance: Literal["robust", "naive", "classical"] = "robust", level: float = 0.95
    ) -> pd.DataFrame:
        """The coefficients of `without_residuals`, which are biased if a regressor is endogenous."""
        return self.without_residuals().fit(covariance).coefficients(level)

    @cached_property
    def _gmm(self) -> GMM:
        if self._form.parts in [("linear",), ("logit",), ("probit",)]:
            raise DataError(f"Mullahy's GMM is for an exponential mean, not for outcome_family='{self._form}'.")
        instruments = np.hstack([self._instruments.included, self._instruments.excluded])
        y = outcome_values(self._design.formula, self.table.frame)
        return multiplicative_gmm(self.graph.rows, self._design, y, instruments)

    def gmm(self, level: float = 0.95) -> pd.DataFrame:
        r"""Mullahy's (1997) two-step GMM on :math:`E[z (y e^{-x'b} - 1)] = 0`, with robust errors.

        It uses the instruments but no model of the first stage. Its intercept absorbs the mean of the
        unobservable. For a two-part outcome it fits one exponential mean to zeros and amounts together.
        """
        return self._gmm.table(level)

    def overidentification(self) -> pd.DataFrame:
        """Hansen's test, from `gmm`, that the instruments agree with one another."""
        return self._gmm.overidentification()

    def estimators(self) -> pd.DataFrame:
        """The outcome's coefficients and robust errors by residual inclusion, by `gmm`, and ignoring endogeneity.

        GMM is there only if the outcome has one exponential mean, so that its coefficients are comparable.
        """
        self._require_residuals()
        tables = {"inclusion": self.fit().estimate(coefficients_of(self._outcome))}
        if self._form.parts in _EXPONENTIAL:
            tables["gmm"] = self.gmm()
        tables["ignoring"] = self.ignoring_endogeneity()
        columns = {
            f"{name}{suffix}": table[column]
            for name, table in tables.items()
            for column, suffix in (("estimate", ""), ("std_error", "_std_error"))
        }
        return pd.DataFrame(columns, index=tables["inclusion"].index)

    simulate = staticmethod(simulation.simulate)
