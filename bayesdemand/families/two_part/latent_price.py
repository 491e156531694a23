"""Two-part demand when each household's price is the recorded one times a lognormal error.

One error moves both parts. The chance of buying is a mean over it, and a buyer's amount a mean in which each
error is weighted by its chance of a purchase. The two multiply to the joint likelihood.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import scipy.special
from numpy.polynomial import hermite_e
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from bayesdemand.checks import finding, limit
from bayesdemand.constants import counted, learned
from bayesdemand.data.design import Design
from bayesdemand.data.price import Price
from bayesdemand.data.price_error import error_columns, error_sds, even_nodes
from bayesdemand.data.table import Table
from bayesdemand.distributions.named import KernelDistribution
from bayesdemand.distributions.responses import Exponential, Lognormal, Probit, amounts_if_bought
from bayesdemand.errors import BayesDemandWarning, DataError
from bayesdemand.families.regression.demand import IndexDemand
from bayesdemand.families.regression.equation import Regression
from bayesdemand.families.two_part.continued import Continued, is_curved
from bayesdemand.graph import Likelihood, Outcome, Stage, data, index, log_ndtr
from bayesdemand.graph.compat import pymc as pm
from bayesdemand.migration import follows
from bayesdemand.quantities.arguments import By
from bayesdemand.quantities.one_good.population import Points, Population

_NODES, _WEIGHTS = even_nodes(25, 5.0)
# The nodes resolve an amount's density while the error moves its mean by fewer of its own s.d.s than this.
_SHARPEST = 3.5
# Expected demand is much smoother in the error than a density is, so Gauss's rule needs few nodes.
_MEAN_NODES, _MEAN_WEIGHTS = hermite_e.hermegauss(9)
_MEAN_WEIGHTS = _MEAN_WEIGHTS / _MEAN_WEIGHTS.sum()


def _log_mean(logs: TensorVariable) -> TensorVariable:
    """The log of the mean over the error, for (nodes, rows) logs."""
    top = disconnected_grad(logs.max(axis=0))
    return top + pt.log(pt.dot(data(_WEIGHTS), pt.exp(logs - top)))


def continued_designs(
    designs: Sequence[Design], frame: pd.DataFrame, price: Price, weights: np.ndarray
) -> list[Design]:
    """The designs, with any curve in the price continued to where the error reaches."""
    if not price.logged and price.levels(frame).min() <= 0:
        raise DataError(f"price_error_sd is an error in the log of {price.column!r}, which must then be positive.")
    if any(price.column in design.formula.regressors.stepped for design in designs):
        raise DataError(
            f"With price_error_sd, {price.column!r} cannot enter through a category or a comparison. Use a smooth term."
        )
    recorded = price.levels(frame)[counted(weights)]
    ends = learned("recorded prices", lambda: [recorded.min(), recorded.max()])
    curved = [follows("continued price curves") and is_curved(design, frame, price) for design in designs]
    return [Continued(each, price, *ends) if bends else each for each, bends in zip(designs, curved, strict=True)]


class HurdleAtLatentPrice(KernelDistribution):
    """A `Hurdle` at the price paid, which is integrated out. Its `error_sd` is a number or a column of `frame`."""

    def __init__(
        self,
        name: str,
        participation: Regression,
        amount: Regression,
        frame: pd.DataFrame,
        price: Price,
        error_sd: float | str,
        *,
        observed: np.ndarray,
    ) -> None:
        self.equations, self.price, self.error_sd = (participation, amount), price, error_sd
        self._graph, self._frame, self.buyers = (graph := amount.graph), frame, np.flatnonzero(observed > 0)
        scale, everyone = amount.scale(), [self._at_nodes(part, slice(None)) for part in self.equations]
        terms = _log_mean(participation.response.objective(everyone[0]))
        graph.add_stage(Stage(participation.name, [participation.block], terms, verify=participation.check_separation))
        graph.add_likelihood(Likelihood(participation.name, terms))
        terms, parts = pt.inc_subtensor(terms[data(self.buyers)], self._add_amount()), [participation.name, amount.name]
        super().__init__(graph, name, *everyone, scale, observed=observed, explains=parts, terms=terms)

    def random(self, *parameters: TensorVariable) -> TensorVariable:
        first, second, scale = parameters
        paid = pm.Categorical.dist(_WEIGHTS, size=first.shape[1:]), pt.arange(first.shape[1])
        return amounts_if_bought(
            self.equations[0].response, self.equations[1].response, first[paid], second[paid], scale
        )

    def paid(self, frame: pd.DataFrame, nodes: np.ndarray) -> np.ndarray:
        """The price column at each standardised error: (nodes, rows)."""
        errors = np.outer(nodes, error_sds("price_error_sd", self.error_sd, frame))
        return self.price.to_column(self.price.levels(frame) * np.exp(errors))

    def _at_nodes(self, part: Regression, rows: np.ndarray | slice) -> TensorVariable:
        """A part's predictor at each error: (nodes, rows)."""
        frame, column, design = self._frame.iloc[rows], self.price.column, part.formula_design
        positions, matrix = design.positions(column), design.matrix[rows]
        if not len(positions):
            return part.predictor(matrix) + data(np.zeros((len(_NODES), 1)))
        changes = np.stack(
            [design.moved(frame, column, each) - matrix[:, positions] for each in self.paid(frame, _NODES)]
        )
        # As an index, the price's coefficients cost the Hessian a pass each, and the other terms none.
        slopes = index(data(np.ones((len(frame), 1))), part.block.raw[data(positions)][None, :])
        changes *= part.response.unit
        return part.predictor(matrix) + (data(changes.transpose(2, 0, 1)) * slopes.T[:, None, :]).sum(axis=0)

    def _add_amount(self) -> TensorVariable:
        """Add the amount's stages and likelihood, and return its terms."""
        graph, buyers, (bought, amount) = self._graph, self.buyers, self.equations
        chance, self._eta = (self._at_nodes(part, buyers) for part in self.equations)
        log_chance = log_ndtr(chance) if isinstance(bought.response, Probit) else -pt.softplus(-chance)
        log_chance = self._log_chance = log_chance - _log_mean(log_chance)
        # The log of the mean amount of a buyer at the recorded price, before any retransformation.
        self.log_mean = _log_mean(log_chance + self._eta)
        response, dispersion = amount.response, amount.dispersion_block
        assert dispersion is not None
        if isinstance(response, Exponential):
            # Least squares assumes a mean and no distribution, so it is the mean that is integrated.
            squares = pt.sqr(response.pearson(self.log_mean))
            variance = (graph.rows.weight_of(buyers) * squares).sum() / data(float(len(buyers) - amount.block.size))
            expected = response.expected(self.log_mean, disconnected_grad(self.log_mean))
            graph.add_stage(Stage(amount.name, [amount.block], -0.5 * squares, buyers, expected, dispersion=variance))
            terms = response.loglik(self.log_mean, amount.log_dispersion)
            solution = 0.5 * pt.log(graph.rows.average(squares, buyers))[None]
            graph.add_stage(Stage(dispersion.name, [dispersion], terms, buyers, solution=solution))
        else:
            terms = _log_mean(log_chance + response.loglik(self._eta, amount.log_dispersion))
            graph.add_stage(Stage(amount.name, [amount.block, dispersion], terms, buyers))
        graph.add_likelihood(Likelihood(amount.name, terms, buyers, working=response.working))
        return terms

    def review(self, theta: np.ndarray) -> list[BayesDemandWarning]:
        amount = self.equations[1]
        if isinstance(amount.response, Exponential):
            return []
        eta, dispersion = self._graph.function([self._eta, amount.dispersion()])(theta)
        noise = dispersion if isinstance(amount.response, Lognormal) else dispersion**-0.5
        if np.sqrt(np.mean(_WEIGHTS @ (eta - _WEIGHTS @ eta) ** 2)) < _SHARPEST * noise:
            return self._check_curvature(theta) if isinstance(amount.design, Continued) else []
        return [
            finding(
                "price_error_explains_all", "price_error_sd", advice="mean", effect="the integral over it is inexact"
            )
        ]

    def _check_curvature(self, theta: np.ndarray) -> list[BayesDemandWarning]:
        """A bend in the curve skews the amounts as well as moving their mean. Test that the mean agrees."""
        amount, design = self.equations[1], self.equations[1].formula_design
        if isinstance(amount.response, Lognormal):
            residual = amount.response.y - pt.dot(data(_WEIGHTS), pt.exp(self._log_chance) * self._eta)
        else:
            residual = amount.response.y * pt.exp(-self.log_mean) - 1
        residuals, rows = np.zeros(len(self._frame)), self._graph.rows
        residuals[self.buyers] = self._graph.function([residual])(theta)[0]
        columns = np.column_stack([np.ones(rows.size), design.matrix[:, design.positions(self.price.column)]])
        moments = columns * (rows.weights * residuals)[:, None]
        total, terms = moments.sum(axis=0), rows.spread(moments - np.outer(rows.weights, moments.mean(axis=0)))
        statistic = total @ np.linalg.pinv(terms.T @ terms, hermitian=True) @ total
        if scipy.special.chdtrc(len(total) - 2, statistic) > limit("curvature_fits_skewness"):
            return []
        return [finding("curvature_fits_skewness", self.price.column)]


class LatentPriceDemand(IndexDemand):
    """Demand at the price paid. Averages and predictions spread a household over the prices it may have paid."""

    def __init__(self, table: Table, model: HurdleAtLatentPrice, retransformation: str) -> None:
        super().__init__(table, model.equations, retransformation)
        self._model = model

    def factor(self) -> TensorVariable:
        response = self._model.equations[1].response
        if isinstance(response, Lognormal) and self._retransformation == "smearing":
            # Residuals at the recorded price hold the price error too, which would then count twice.
            amount = self._model.equations[1]
            factor = self.graph.rows.average(pt.exp(response.y - self._model.log_mean), self._model.buyers)
            # Smearing would cancel a prior on the intercept or the scale.
            self.graph.stand_ins["prior"][factor] = normal = amount.retransformation("normal")
            if amount.block.overridden[0] or amount.dispersion_block and amount.dispersion_block.overridden.any():
                self.graph.stand_ins["informed"][factor] = normal
            return factor
        return super().factor()

    def predicted(self, frame: pd.DataFrame) -> TensorVariable:
        levels = self.level_at(Points(frame), self._model.price.column, self._model.paid(frame, _MEAN_NODES))
        return pt.dot(data(_MEAN_WEIGHTS), levels) * self.factor()

    def outcome_at(self, frame: pd.DataFrame) -> Outcome:
        """The outcome in other rows, each of which pays its own price about the recorded one."""
        (outcome,), model = self.graph.outcomes, self._model
        indices = self.predictors_at(Points(frame), model.price.column, model.paid(frame, _NODES))
        return outcome.in_other_rows(len(frame), [*indices, outcome.parameters[-1]])

    def fitted(self) -> TensorVariable:
        return self.predicted(self.table.frame)

    def _population(self, by: By) -> Population:
        model = self._model
        population = Population(self.table, self.graph.rows, [*self.columns, *error_columns(model.error_sd)], by=by)
        frame = population.points.frame
        paid = {model.price.column: model.paid(frame, _MEAN_NODES).ravel()}
        population.spread_over(frame[self.columns], paid, _MEAN_WEIGHTS)
        return population
