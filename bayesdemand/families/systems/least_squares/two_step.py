"""A demand system corrected for zero purchases in two steps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdemand.checks import finding, limit
from bayesdemand.data.characteristics import Characteristics
from bayesdemand.data.survey import Survey
from bayesdemand.data.table import Cluster
from bayesdemand.errors import BayesDemandWarning, DataError, check_option, listing
from bayesdemand.families.base import Priors
from bayesdemand.families.systems.core.almost_ideal import AlmostIdealForm, DemographicForm, PriceIndex
from bayesdemand.families.systems.core.inputs import Inputs
from bayesdemand.families.systems.core.points import Points, linear, ones
from bayesdemand.families.systems.core.shares import PRIOR_SD, SHARE_UNIT, Form, labelled
from bayesdemand.families.systems.core.taxes import TaxedSystem
from bayesdemand.families.systems.least_squares.distributions import TwoStepShares
from bayesdemand.families.systems.least_squares.estimator import LeastSquares, Search
from bayesdemand.families.systems.least_squares.selection import Probits
from bayesdemand.families.systems.least_squares.simulation import simulate_two_step
from bayesdemand.graph import Quantity, data, ndtr, normal_pdf
from bayesdemand.graph.compat import pymc as pm
from bayesdemand.graph.contract import SamplerDefaults
from bayesdemand.inference.fitting.stages import settle
from bayesdemand.inference.results.fit import Fit


class TwoStepSystem(TaxedSystem):
    """Any share function times the chance of buying, plus a correction, with a probit for each good that has zeros."""

    _method, _stata = "nls", False

    def _set_up(self, data: pd.DataFrame, inputs: Inputs, form: Form, priors: Priors | None, **sample: Any) -> None:
        if (selection := self.specification["selection"]) is not None:
            inputs = replace(inputs, characteristics=[*inputs.characteristics, _selection(selection, data, inputs)])
        super()._set_up(data, inputs, form, priors, **sample)
        if self.table.lost_zeros and self._households.shares.all():
            raise DataError(f"No zero share is left. {self.table.lost_zeros}")
        self._probit_terms = None if selection is None else _selected_terms(selection, self._inputs)

    def build(self) -> pm.Model:
        chosen, observed = self.specification, self._households.shares
        with pm.Model(coords=self.coords) as model:
            self._add_first_stage()
            self._probits = probits = Probits(self._setting(self._households), self._inputs, self._probit_terms)
            settle(self.graph)
            function = self._add_share_function(self._form)
            self._delta = self.graph.parameters("delta", probits.goods, prior_sd=PRIOR_SD, scale=SHARE_UNIT)
            fitted = self._expected(self._households, *self._corrections(probits.sample_index))
            quicker = self._all_goods(probits.sampled_chance, 1.0), normal_pdf(probits.sample_index)
            self._errors = LeastSquares(
                function,
                [*function.blocks, self._delta],
                observed,
                fitted,
                method=self._method,
                singular=False,
                search=chosen.get("search", "auto"),
                started=chosen.get("start") is not None,
                working="two-step censoring",
                sampled=fitted if self._stata else self._expected(self._households, *quicker),
            )
            chance = self._all_goods(ndtr(probits.sample_index), 1.0)
            TwoStepShares("shares", fitted, chance, self._errors, observed=observed)
        return model

    def _all_goods(self, values: TensorVariable, otherwise: float) -> TensorVariable:
        """Spread the columns of the goods with a probit over all goods."""
        placement = np.eye(len(self.goods))[self._probits.positions]
        if len(placement) == len(self.goods):
            return values
        return pt.dot(values, data(placement)) + data(otherwise * (1 - placement.sum(axis=0)))

    def _corrections(self, index: TensorVariable) -> list[TensorVariable]:
        """Phi for all goods, and phi for those with a probit."""
        index = ndtr(index) if self._stata else index
        return [self._all_goods(ndtr(index), 1.0), normal_pdf(index)]

    def _expected(self, points: Points, chance: TensorVariable, density: TensorVariable) -> TensorVariable:
        correction = linear(ones(points.log_expenditure), self._delta.value[None, :]) * density
        return chance * self.share_function(points) + self._all_goods(correction, 0.0)

    def _expected_shares(self, points: Points) -> TensorVariable:
        return self._expected(points, *self._corrections(self._probits.index(points)))

    def _purchase_chances(self, points: Points) -> TensorVariable:
        return self._all_goods(ndtr(self._probits.index(points)), 1.0)

    def _row_parameters(self, points: Points) -> list[TensorVariable]:
        return [self._expected_shares(points), self._purchase_chances(points)]

    def coefficients(self) -> Quantity:
        delta = labelled(self.graph, "delta", self._probits.goods, self._delta.value)
        first = [self._first_stage.coefficients()] if self._first_stage else []
        return Quantity.stack(
            [self.share_function.coefficients(), delta, self._probits.coefficients(), *first], "coefficients"
        )

    def auxiliary(self) -> Quantity:
        return self._errors.auxiliary()

    def describe(self) -> dict[str, str]:
        zeros = zip(self.goods, np.mean(self._households.shares == 0, axis=0), strict=True)
        return {
            "Method": self._method.upper() + (", with Stata's first step" if self._stata else ""),
            **super().describe(),
            "Zeros": ", ".join(f"{good} {rate:.1%}" for good, rate in zeros),
        }

    def _review(self, fit: Fit) -> list[BayesDemandWarning]:
        found = [*super()._review(fit), *self._errors.review(fit)]
        if fit.covariance == "classical":
            reason = (
                "takes the two steps as independent, but a zero share and a good not bought are one event. Errors of "
                "coefficients can be twice too large"
            )
            found.append(finding("unsuitable_covariance", fit.covariance, reason=reason))
        if self._errors.covariance is not None:
            covariance = self.graph.function([self._errors.covariance.matrix])(fit.theta)[0]
            spread = np.sqrt(np.diag(covariance))
            if (condition := np.linalg.cond(covariance / np.outer(spread, spread))) > limit("ill_conditioned"):
                found.append(finding("ill_conditioned", self._method.upper(), condition=condition))
        return found


class TwoStepAIDS(TwoStepSystem):
    r"""Shonkwiler and Yen's (1999) system :math:`E[w_i] = \Phi_i w_i^* + \delta_i \phi_i`.

    A probit for each good gives :math:`\Phi_i` and :math:`\phi_i`, and :math:`w_i^*` is the share of `AIDS` with
    alpha, beta and lambda free. Standard errors and elasticities include the probits. Arguments that are not
    listed here are those of `AIDS`.

    Parameters
    ----------
    selection
        The probits' variables, as columns or a formula; by default the prices, the expenditure and the demographics.
        Prices and expenditure are named by themselves and enter as logs. The sum of `spending` is ``"expenditure"``.
    method
        ``"nls"`` weights all equations alike. ``"fgnls"`` and ``"ifgnls"`` (Stata's default) weight them by the
        inverse covariance of the residuals, which is nearly singular because observed shares sum to one.
    stata_compatible
        Pass the predicted probability, not the index, to :math:`\Phi` and :math:`\phi`, as Stata's ``quaidsce``
        does. Use it only to reproduce published coefficients.

    References
    ----------
    Shonkwiler and Yen (1999); Caro et al. (2021).

    Examples
    --------
    >>> columns = dict(shares=["w1", "w2", "w3", "w4"], prices=["p1", "p2", "p3", "p4"])
    >>> model = bd.TwoStepAIDS(bd.TwoStepAIDS.simulate(1000, seed=1), **columns, expenditure="expenditure")
    >>> model.fit().value(model.expenditure_elasticities()).round(2).tolist()
    [0.68, 1.11, 1.21, 1.34]
    """

    simulate = staticmethod(simulate_two_step)
    sampler_defaults = SamplerDefaults(tune=150, target_accept=0.9, near_normal=True)

    def __init__(
        self,
        data: pd.DataFrame,
        *,
        shares: Sequence[str] | None = None,
        spending: Sequence[str] | None = None,
        prices: Sequence[str] | None = None,
        log_prices: Sequence[str] | None = None,
        expenditure: str | None = None,
        log_expenditure: str | None = None,
        demographics: str | Sequence[str] | None = None,
        demographic_form: DemographicForm = "translate",
        quadratic: bool = False,
        index: PriceIndex = "translog",
        alpha0: float | None = None,
        homogeneity: bool = True,
        symmetry: bool = True,
        instruments: str | Sequence[str] | None = None,
        price_instruments: str | Sequence[str] | None = None,
        outside_good: str | None = None,
        outside_price: str | None = None,
        selection: str | Sequence[str] | None = None,
        method: Literal["nls", "fgnls", "ifgnls"] = "nls",
        stata_compatible: bool = False,
        search: Search = "auto",
        start: Mapping[str, float] | None = None,
        weights: str | None = None,
        cluster: Cluster = None,
        survey: Survey | None = None,
        missing: Literal["drop", "raise"] = "drop",
        priors: Priors | None = None,
    ) -> None:
        check_option("method", method, ["nls", "fgnls", "ifgnls"])
        check_option("stata_compatible", stata_compatible, [True, False])
        form = AlmostIdealForm(quadratic, index, demographic_form, alpha0, homogeneity, symmetry, adding_up=False)
        inputs = Inputs.named(data, self.specification)
        self._set_up(data, inputs, form, priors, weights=weights, cluster=cluster, survey=survey, missing=missing)
        self._method, self._stata = method, stata_compatible
        self.read_block()
        self._start_from(start)


def _selection(given: str | Sequence[str], data: pd.DataFrame, inputs: Inputs) -> Characteristics:
    selection = Characteristics.named("selection", given, data, inputs.variables[: len(inputs.price_columns) + 1])
    if outcomes := [name for name in selection.columns if name in inputs.goods]:
        raise DataError(f"selection= names the outcome {listing(outcomes)}. Name variables that explain purchases.")
    if not selection.columns and not selection.set_aside:
        raise DataError("selection= is empty. With constant probabilities, delta cannot be told apart from alpha.")
    return selection


def _selected_terms(given: str | Sequence[str], inputs: Inputs) -> list[str]:
    """A list of numeric columns keeps its order."""
    terms = [*inputs.characteristics[1].set_aside, *inputs.traits.parts[1].terms]
    return list(given) if not isinstance(given, str) and set(given) == set(terms) else terms
