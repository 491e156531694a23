"""Expected demand as a function of the linear indices of a model's equations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from weakref import WeakKeyDictionary

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdemand.checks import finding, limit
from bayesdemand.data.columns import finite_numbers
from bayesdemand.data.design import Design, outcome_values
from bayesdemand.data.expression import Usage
from bayesdemand.data.logged import why_not_a_level
from bayesdemand.data.table import Table
from bayesdemand.errors import BayesDemandWarning
from bayesdemand.families.regression.equation import Regression
from bayesdemand.graph import data
from bayesdemand.quantities.arguments import By
from bayesdemand.quantities.one_good.demand import DemandFunction, margins
from bayesdemand.quantities.one_good.population import Points, Population

# From each equation's index, to the chance of buying and the expected demand.
Expected = Callable[..., tuple[TensorVariable, TensorVariable]]


class IndexDemand(DemandFunction):
    """Demand from one index, or from those of participation and the amount: by default, the product of their means.

    Parameters
    ----------
    equations
        Regressions on formulas. The last formula's outcome is the amount bought.
    expected
        The chance of buying and the expected demand, for a model in which they are not those means.
    """

    def __init__(
        self,
        table: Table,
        equations: Sequence[Regression],
        retransformation: str = "smearing",
        *,
        controls: Sequence[TensorVariable] = (),
        expected: Expected | None = None,
    ) -> None:
        self.parts: list[tuple[Regression, Design]] = [(each, each.formula_design) for each in equations]
        formulas, last = [design.formula for _, design in self.parts], equations[-1]
        usage = Usage.of(expression for each in formulas for expression in each.expressions_in(each.rhs))
        observed = outcome_values(formulas[-1], table.frame)
        super().__init__(last.graph, table, str(formulas[-1].outcome), observed, usage, controls)
        self._retransformation, self._expected = retransformation, expected
        self.has_zeros, self.signed = len(equations) > 1 or bool(expected), last.family == "linear" and not expected
        self.not_a_level = why_not_a_level(formulas[-1], table.frame)
        # Quantities that share an expression compute it once in each draw.
        self._predictors: WeakKeyDictionary[Points, list[TensorVariable]] = WeakKeyDictionary()

    def factor(self) -> TensorVariable:
        return super().factor() if self._expected else self.parts[-1][0].retransformation(self._retransformation)

    def review_simulations(self, theta: np.ndarray) -> list[BayesDemandWarning]:
        amount = self.parts[-1][0]
        if self._expected or self._retransformation != "smearing" or amount.family != "lognormal":
            return []
        smeared, sigma = self.graph.function([self.factor(), amount.dispersion()])(theta)
        gap, variance = np.exp(sigma**2 / 2) / smeared - 1, sigma**2
        # Under normal errors, the part of exp(residual) that their mean and variance do not explain.
        error = np.sqrt((np.expm1(variance) - variance - variance**2 / 2) / len(amount.matrix))
        if not abs(gap) > max(limit("simulations_miss_the_mean"), 3 * error):
            return []
        return [finding("simulations_miss_the_mean", self.outcome, gap=abs(gap), side="above" if gap > 0 else "below")]

    def predictors(self, points: Points) -> list[TensorVariable]:
        if points not in self._predictors:
            self._predictors[points] = [part.at(points.frame, points.controls) for part, _ in self.parts]
        return list(self._predictors[points])

    def _level(self, predictors: Sequence[TensorVariable]) -> TensorVariable:
        return (
            self._expected(*predictors)[1] if self._expected else mean_of([part for part, _ in self.parts], predictors)
        )

    def _chance(self, predictors: Sequence[TensorVariable]) -> TensorVariable:
        return self._expected(*predictors)[0] if self._expected else self.parts[0][0].response.mean(predictors[0])

    def level(self, points: Points) -> TensorVariable:
        return self._level(self.predictors(points))

    def chance(self, points: Points) -> TensorVariable:
        return self._chance(self.predictors(points))

    def level_at(self, points: Points, column: str, values: np.ndarray) -> TensorVariable:
        return self._level(self.predictors_at(points, column, values))

    def predictors_at(self, points: Points, column: str, values: np.ndarray) -> list[TensorVariable]:
        frame, moved = points.frame, []
        for (part, design), eta in zip(self.parts, self.predictors(points), strict=True):
            before = design.moved(frame, column, finite_numbers(frame, column))
            changes = np.stack([design.moved(frame, column, each) - before for each in values])
            if part.offset is not None:
                start = part.offset.moved(frame, column, finite_numbers(frame, column))
                eta += data(np.stack([part.offset.moved(frame, column, each) - start for each in values]))
            moved.append(eta + part.change(design.positions(column), changes))
        return moved

    def predictor_slopes(self, points: Points, column: str) -> list[TensorVariable]:
        """The derivative of each part's predictor by `column`."""
        slopes = [part.change(d.positions(column), d.slope(points.frame, column)) for part, d in self.parts]
        return [
            slope if part.offset is None else slope + data(part.offset.slope(points.frame, column))
            for (part, _), slope in zip(self.parts, slopes, strict=True)
        ]

    def slopes(self, points: Points, column: str) -> tuple[TensorVariable, list[TensorVariable]]:
        predictors, slopes = self.predictors(points), self.predictor_slopes(points, column)

        def through_each(value: TensorVariable) -> list[TensorVariable]:
            gradients = pytensor.grad(value.sum(), predictors, disconnected_inputs="ignore")
            return [a * b for a, b in zip(gradients, slopes, strict=True)]

        level = self._level(predictors)
        if self._expected is None:
            return level, through_each(level)
        chance = self._chance(predictors)
        return level, margins(level, sum(through_each(level)), chance, sum(through_each(chance)))

    def has_own_slopes(self, column: str, by: By) -> bool:
        terms = [design.formula.usage_of([term]).columns for _, design in self.parts for term in design.formula.rhs]
        # Any variable that the price is interacted with may differ between the groups, and give them their own slopes.
        return any(column in used and len(used) > 1 for used in terms)

    def manning_margins(self, population: Population, column: str, per_log: np.ndarray) -> list[TensorVariable]:
        if self._expected:
            return super().manning_margins(population, column, per_log)
        slopes = [population.mean(each * data(per_log)) for each in self.predictor_slopes(population.points, column)]
        buying = population.mean(self.chance(population.points))
        return [self.parts[0][0].response.log_slope_at(buying) * slopes[0], slopes[1]]


def mean_of(equations: Sequence[Regression], predictors: Sequence[TensorVariable]) -> TensorVariable:
    """The product of the equations' means, before any retransformation."""
    means = [equation.response.mean(eta) for equation, eta in zip(equations, predictors, strict=True)]
    return means[0] if len(means) == 1 else pt.mul(*means)
