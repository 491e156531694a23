"""The control function for endogenous expenditure (Blundell and Robin, 1999)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesdemand.data.design import INTERCEPT, standardise
from bayesdemand.errors import BayesDemandWarning, DataError, WeakInstrumentWarning, listing
from bayesdemand.families.regression import Regression
from bayesdemand.families.systems.inputs import Inputs, matrix
from bayesdemand.families.systems.points import Points
from bayesdemand.families.systems.shares import labelled
from bayesdemand.graph import Graph, Quantity, data
from bayesdemand.inference.fit import Fit

# Staiger and Stock's rule of thumb for the first-stage F statistic.
_WEAK = 10.0


@dataclass
class StandardColumns:
    """An intercept and the columns that vary, centred and scaled."""

    terms: list[str]
    matrix: np.ndarray
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, terms: Sequence[str]) -> StandardColumns:
        design, labels = np.column_stack([np.ones(len(values)), values]), [INTERCEPT, *terms]
        return cls(labels, design, *standardise(design, labels))


class FirstStage:
    """Add the regression of log expenditure on log prices, demographics and the instruments to `graph`.

    Attributes
    ----------
    residual
        Symbolic, one per row of the sample.
    """

    def __init__(
        self, graph: Graph, inputs: Inputs, frame: pd.DataFrame, sample: Points, instruments: Sequence[str]
    ) -> None:
        if inside := [name for name in instruments if name in inputs.columns and name not in inputs.extras]:
            raise DataError(
                f"The instrument {listing(inside)} is already in the share equations. An instrument must be left out "
                "of them, as household income is."
            )
        self.instruments, varying = list(instruments), np.ptp(sample.log_prices, axis=0) > 0
        others = [name for name in inputs.extras if name not in instruments]
        design = StandardColumns.of(
            np.hstack([sample.log_prices[:, varying], sample.demographics, matrix(frame, [*others, *instruments])]),
            [*np.array(inputs.prices)[varying].tolist(), *inputs.demographics, *others, *instruments],
        )
        outcome = inputs.expenditure or "expenditure"
        self._equation = Regression(graph, "first_stage", design, sample.log_expenditure, "linear", outcome=outcome)
        self.residual = data(sample.log_expenditure) - self._equation.eta

    def coefficients(self) -> Quantity:
        equation = self._equation
        return labelled(equation.graph, "first_stage", equation.terms, equation.coefficients().expression)

    def relevance(self) -> Quantity:
        """The instruments' coefficients."""
        return self.coefficients()[[("first_stage", name) for name in self.instruments]]

    def review(self, fit: Fit) -> list[BayesDemandWarning]:
        test = fit.wald(self.relevance())
        if (strength := test.statistic / test.df) >= _WEAK:
            return []
        return [
            WeakInstrumentWarning(
                f"The instruments {listing(self.instruments)} barely move expenditure: the first-stage F is "
                f"{strength:.1f}, below {_WEAK:g}. Expenditure elasticities and their intervals are unreliable. "
                "Find a stronger instrument."
            )
        ]
