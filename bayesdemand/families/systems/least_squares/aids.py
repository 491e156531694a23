"""The almost ideal demand system and its quadratic extension."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable

from bayesdemand.checks import finding
from bayesdemand.data.columns import names
from bayesdemand.data.survey import Survey
from bayesdemand.data.table import Cluster
from bayesdemand.errors import BayesDemandWarning, DataError, check_option
from bayesdemand.families.base import Priors
from bayesdemand.families.systems.core.almost_ideal import AlmostIdeal, AlmostIdealForm, DemographicForm, SeriesIndex
from bayesdemand.families.systems.core.inputs import Inputs
from bayesdemand.families.systems.core.uncensored import UncensoredSystem
from bayesdemand.families.systems.least_squares.distributions import SingularMvNormal
from bayesdemand.families.systems.least_squares.estimator import LeastSquares, Search
from bayesdemand.families.systems.least_squares.short_series import LinearSystem
from bayesdemand.families.systems.least_squares.simulation import simulate_aids
from bayesdemand.graph import Quantity
from bayesdemand.graph.compat import pymc as pm
from bayesdemand.inference.results.fit import Fit

# With fewer rows than this for each restriction, the asymptotic test rejects too often.
_ROWS_PER_RESTRICTION = 60


class AIDS(UncensoredSystem):
    r"""Budget shares :math:`w_i = \alpha_i + \sum_j \gamma_{ij} \ln p_j + \beta_i D + \lambda_i D^2 / b(p) + u_i`.

    D is log expenditure less the log of a price index. The fit is iterated feasible generalised nonlinear least
    squares, which is maximum likelihood for normal errors and does not depend on the order of the goods.

    Parameters
    ----------
    data
        One row per household.
    shares, spending
        Each good's column of budget shares, or of money spent. These columns name the goods.
    prices, log_prices
        Each good's price, in the same order.
    expenditure, log_expenditure
        Total spending on these goods. With `spending`, the default is its sum.
    demographics
        Columns, of which text ones are categories, or a formula such as ``"C(region) + np.log(size)"``.
    demographic_form
        ``"translate"`` shifts alpha. ``"scale"`` is Ray's (1983) scaling, as in Stata's ``quaids``.
    quadratic
        Add the term in :math:`D^2` (QUAIDS).
    index
        The model's own ``"translog"`` index, or a linear approximation to it. ``"paasche"`` is Stone's with
        prices relative to their geometric means, and ``"lagged_stone"`` weighs by `lagged_shares`.
    alpha0
        The constant of the log price index. The default is the weighted median of log real expenditure, or zero
        in the linear approximation, where alpha absorbs it.
    homogeneity, symmetry
        False relaxes the restriction, and the summary then tests it.
    instruments
        Columns, or a formula, that move expenditure but not the shares, such as log income.
    price_instruments
        The same for the prices, such as wholesale costs: at least one for each price.
    outside_good, outside_price
        A name for the rest of the budget, which becomes the last good. `expenditure` is then the whole budget, and
        `shares` are of that. Its price is a column such as a consumer price index, in logs if the other prices are,
        or else a constant.
    method
        ``"nls"`` weights equations alike, and ``"fgnls"`` takes one GLS step from there: with a linear index, that is
        one-step SUR. As in Stata and R, both leave out the last good, and so depend on which that is.
    lagged_shares
        For ``index="lagged_stone"``: each good's column of shares in the period before.
    search
        Scaled and quadratic systems can have several optima. ``"best"`` reports the highest that several starts
        find. ``"check"`` reports the one reached from the first start, and warns if others end elsewhere.
        ``"none"`` tries no other start. ``"auto"`` is ``"best"``, or ``"check"`` if you give `start`.
    start
        Coefficients to start from, labelled as in the table of coefficients: ``{"rho:nkids": -0.1, ...}``.
    weights, cluster, survey
        The column of sampling weights, and one or two of clusters; or in their place a `bayesdemand.Survey`.
    missing
        Drop incomplete rows with a warning, or raise an error.
    priors
        Overrides of ``model.priors``.

    References
    ----------
    Deaton and Muellbauer (1980); Banks, Blundell and Lewbel (1997); Ray (1983); Poi (2012);
    Lecocq and Robin (2015).

    Examples
    --------
    >>> columns = dict(shares=["w1", "w2", "w3", "w4"], prices=["p1", "p2", "p3", "p4"])
    >>> model = bd.AIDS(bd.AIDS.simulate(1000, seed=1), **columns, expenditure="expenditure")
    >>> model.fit().value(model.expenditure_elasticities()).round(2).tolist()
    [0.82, 0.94, 1.09, 1.26]
    """

    simulate = staticmethod(simulate_aids)
    share_function: AlmostIdeal
    _errors: LeastSquares | None = None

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
        index: SeriesIndex = "translog",
        alpha0: float | None = None,
        homogeneity: bool = True,
        symmetry: bool = True,
        instruments: str | Sequence[str] | None = None,
        price_instruments: str | Sequence[str] | None = None,
        outside_good: str | None = None,
        outside_price: str | None = None,
        method: Literal["nls", "fgnls", "ifgnls"] = "ifgnls",
        lagged_shares: Sequence[str] | None = None,
        search: Search = "auto",
        start: Mapping[str, float] | None = None,
        weights: str | None = None,
        cluster: Cluster = None,
        survey: Survey | None = None,
        missing: Literal["drop", "raise"] = "drop",
        priors: Priors | None = None,
    ) -> None:
        form = AlmostIdealForm(quadratic, index, demographic_form, alpha0, homogeneity, symmetry, series=True)
        check_option("method", method, ["nls", "fgnls", "ifgnls"])
        inputs = Inputs.named(data, self.specification)
        lagged = names("lagged_shares", lagged_shares)
        if lagged and outside_good is not None:
            raise DataError("lagged_shares= has no column for the outside good. Make that good by hand, with its lag.")
        if len(lagged) != len(inputs.goods) * (index == "lagged_stone") or set(lagged) & set(inputs.columns):
            raise DataError(
                "index='lagged_stone' and lagged_shares= go together, with a new column for each good. "
                "data.join(data[shares].shift().add_prefix('last_')) makes them for a series in order of time."
            )
        inputs = replace(inputs, lagged_shares=lagged)
        self._set_up(data, inputs, form, priors, weights=weights, cluster=cluster, survey=survey, missing=missing)
        self._warn_of_zeros()
        self.read_block()
        self._start_from(start)

    def build(self) -> pm.Model:
        with pm.Model(coords=self.coords) as model:
            self._add_first_stage()
            share_function = self._add_share_function(self._form)
            self.likelihood(share_function(self._households), self._households.shares)
        return model

    def likelihood(self, fitted: TensorVariable, observed: np.ndarray) -> None:
        """The observed variable of `build`, given the (rows, goods) expected and observed shares.

        A subclass may put any of PyMC's distributions in its place. That model is fitted by maximum likelihood.
        """
        chosen, function = self.specification, self.share_function
        self._errors = LeastSquares(
            function,
            function.blocks,
            observed,
            fitted,
            method=chosen["method"],
            singular=True,
            search=chosen["search"],
            started=chosen["start"] is not None,
            working="least squares",
        )
        SingularMvNormal("shares", fitted, self._errors, observed=observed)

    def auxiliary(self) -> Quantity | None:
        return self._with_own_variables(self._errors.auxiliary() if self._errors else None)

    def describe(self) -> dict[str, str]:
        method = self.specification.get("method", "ifgnls")
        return (
            {} if method == "ifgnls" else {"Method": f"{method.upper()}, without {self.goods[-1]}"}
        ) | super().describe()

    def _test(self, fit: Fit, name: str, quantity: Quantity) -> dict[str, Any]:
        rows = self.graph.rows
        independent = rows.clusters is None and not rows.design.survey and self._first_stage is None
        if independent and self._errors and (fit.df < np.inf or rows.size < _ROWS_PER_RESTRICTION * len(quantity)):
            test, method = LinearSystem(self.share_function, self._households, fit).test(name)
            return asdict(test) | {"method": method}
        return super()._test(fit, name, quantity) | {"method": "Wald"}

    def _review(self, fit: Fit) -> list[BayesDemandWarning]:
        found = [*super()._review(fit), *(self._errors.review(fit) if self._errors else ())]
        if fit.covariance == "classical" and self._errors and self._errors.covariance is None:
            reason = "with method='nls' takes the shares' errors as independent, which they cannot be"
            found.append(finding("unsuitable_covariance", fit.covariance, reason=reason))
        return found
