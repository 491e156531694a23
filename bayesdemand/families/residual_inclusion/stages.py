"""The equations of either stage, and the residual that a first stage hands to the outcome."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable

from bayesdemand.data.columns import require, require_columns, rows_text
from bayesdemand.data.design import Design, outcome_values
from bayesdemand.errors import BayesDemandWarning, DataError, DataWarning, check_option
from bayesdemand.families.demand import Demand, Points
from bayesdemand.families.regression import Control, Regression
from bayesdemand.families.two_part import AMOUNTS, LINKS, add_two_parts, check_amounts
from bayesdemand.graph import Graph, Outcome, data

Family = Literal["linear", "exponential", "poisson", "gamma", "logit", "probit", "two_part", "two-part"]
Link = Literal["logit", "probit"]
Amount = Literal["lognormal", "exponential", "gamma"]
# Additive noise can take a few values below an exponential mean's zero; this many suggests the wrong family.
_MOST_NEGATIVE = 0.25


@dataclass(frozen=True)
class Form:
    """The response of each part of a stage, and the argument that chose them."""

    parts: tuple[str, ...]
    argument: str

    @classmethod
    def chosen(cls, argument: str, family: str, participation: str, amount: str, prefix: str = "") -> Form:
        check_option(argument, family, get_args(Family))
        check_option(f"{prefix}participation", participation, LINKS)
        check_option(f"{prefix}amount", amount, AMOUNTS)
        return cls((participation, amount) if family in ("two_part", "two-part") else (family,), argument)

    def __str__(self) -> str:
        return self.parts[0] if len(self.parts) == 1 else f"two-part, {self.parts[0]} x {self.parts[1]}"

    def check(self, frame: pd.DataFrame, name: str, y: np.ndarray) -> list[BayesDemandWarning]:
        """Refuse values that this form cannot describe. Return any lesser warnings."""
        family, remedy = self.parts[0], f"Correct those rows, or choose another {self.argument}= than '{self}'."
        if len(self.parts) == 2:
            check_amounts(frame, name, y)
        elif family in LINKS:
            require(frame, name, (y == 0) | (y == 1), "is neither 0 nor 1", remedy)
        elif family == "gamma":
            require(frame, name, y > 0, "is zero or negative", remedy)
        elif family == "poisson" or family == "exponential" and y.mean() <= 0:
            require(frame, name, y >= 0, "is negative", remedy)
        elif family == "exponential" and np.mean(y < 0) > _MOST_NEGATIVE:
            return [
                DataWarning(
                    f"Column {name!r} is negative in {rows_text(frame, y < 0)}, but an exponential mean is always "
                    f"positive. {self.argument}='linear' probably suits it better."
                )
            ]
        return []


def add_equations(
    graph: Graph, names: Sequence[str], design: Design, y: np.ndarray, form: Form, firsts: Sequence[FirstStage] = ()
) -> tuple[Regression, ...]:
    """Add a stage's one equation or two parts, under `names`, with the residuals of `firsts`."""
    outcome, controls = str(design.formula.outcome), [first.control for first in firsts]
    if len(form.parts) == 1:
        equation = Regression(graph, names[0], design, y, form.parts[0], outcome=outcome, controls=controls)
        graph.outcomes.append(Outcome(outcome, y, [equation.eta, equation.dispersion()], equation.response.draw))
        return (equation,)
    among = [first.control_among(np.flatnonzero(y > 0)) for first in firsts]
    return add_two_parts(
        graph, y, [design, design], form.parts, outcome=outcome, names=names, controls=controls, among_buyers=among
    )


class FirstStage:
    """The model of one endogenous regressor.

    Parameters
    ----------
    suffix
        What tells this regressor's equations and residual from the others', if there are several.

    Attributes
    ----------
    control
        The residual, as a function of this stage's parameters.
    """

    def __init__(self, graph: Graph, design: Design, frame: pd.DataFrame, form: Form, suffix: str) -> None:
        self.design, self.form, self.name = design, form, str(design.formula.outcome)
        self.values = outcome_values(design.formula, frame)
        parts = [""] if len(form.parts) == 1 else ["_participation", "_amount"]
        names = [f"first_stage{suffix}{part}" for part in parts]
        self.equations = add_equations(graph, names, design, self.values, form)
        # Smearing is an average over rows, so it cannot enter one row's likelihood.
        self._mean = Demand([(equation, design) for equation in self.equations], "normal")
        unexplained = np.std(self.values - design.matrix @ np.linalg.lstsq(design.matrix, self.values, rcond=None)[0])
        if unexplained < 1e-8 * self.values.std():
            raise DataError(
                f"The first stage explains {self.name!r} exactly, so it leaves no residual. Remove any instrument "
                f"that is computed from {self.name!r}."
            )
        fitted = [each.eta if each.subset is None else each.predictor(design.matrix) for each in self.equations]
        self.control = Control(f"residual{suffix}", self._residual(self.values, fitted), float(unexplained))

    def _residual(self, values: np.ndarray, predictors: Sequence[TensorVariable]) -> TensorVariable:
        return data(values) - self._mean.combine(predictors) * self._mean.factor()

    def control_among(self, subset: np.ndarray) -> Control:
        """`control` in the rows `subset`. Not a slice of it: a stage's indices must have that stage's rows."""
        fitted = [each.predictor(self.design.matrix[subset]) for each in self.equations]
        return replace(self.control, values=self._residual(self.values[subset], fitted))

    def residual(self, frame: pd.DataFrame) -> TensorVariable:
        """The regressor less its first-stage mean, in the rows of `frame`."""
        require_columns(frame, self.design.formula.columns)
        return self._residual(outcome_values(self.design.formula, frame), self._mean.predictors(Points(frame)))
