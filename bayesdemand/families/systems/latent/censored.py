"""The almost ideal demand system with censored latent shares."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from bayesdemand.data.survey import Survey
from bayesdemand.data.table import Cluster
from bayesdemand.families.base import Priors
from bayesdemand.families.systems.core.almost_ideal import AlmostIdealForm, DemographicForm, PriceIndex
from bayesdemand.families.systems.core.covariance import ErrorCovariance, covariance_rows
from bayesdemand.families.systems.core.inputs import Inputs
from bayesdemand.families.systems.core.shares import Form
from bayesdemand.families.systems.latent.simulation import chosen_truth
from bayesdemand.families.systems.latent.start import check_buyers
from bayesdemand.families.systems.latent.system import LatentSystem, check_simulation, with_last_good
from bayesdemand.graph import Quantity
from bayesdemand.graph.compat import pymc as pm


class CensoredSystem(LatentSystem):
    """Any share function as the mean of the latent shares, at given prices."""

    def _set_up(self, data: pd.DataFrame, inputs: Inputs, form: Form, priors: Priors | None, **sample: Any) -> None:
        super()._set_up(data, inputs, form, priors, **sample)
        rows = self._households
        self._caution(*check_buyers(self.goods, rows.shares, rows.demographics, self._inputs.demographics))

    def build(self) -> pm.Model:
        with pm.Model(coords=self.coords) as model:
            self._add_first_stage()
            function = self._add_share_function(self._form)
            self._start_from(self.specification.get("start"))
            errors = ErrorCovariance(self.graph, self.goods[:-1], function.start_covariance)
            errors.scale_priors(function.blocks_in_shares)
            self._latent_covariance = with_last_good(errors.matrix, len(self.goods))
            self._censored_shares(function(self._households), self._latent_covariance, [*function.blocks, errors.block])
        return model

    def auxiliary(self) -> Quantity:
        return covariance_rows(self.graph, "sigma", self.goods, self._latent_covariance)


class CensoredAIDS(CensoredSystem):
    r"""Shares with zeros: :math:`S_i = \max(S^*_i, 0) / \sum_j \max(S^*_j, 0)`, with an AIDS for normal :math:`S^*`.

    A household that buys k goods has the likelihood :math:`\int_{z \le 0} t^{k-1} \phi(S^*(z)) \, dz`, where z holds
    the latent shares of the other goods and :math:`t = 1 - \sum z`. The fit simulates the integral. So does
    the posterior where the error of that is negligible, and otherwise it draws z. Coefficients describe the latent
    shares; all other quantities describe the observed ones.

    Parameters
    ----------
    points
        The quasi-random points per household in the fit; those with unusually many zeros get up to 16 times as
        many. Every summary reports the simulation error.
    seed
        Fixes those points.

    The other parameters are those of `AIDS`. Scaled and quadratic systems try several starts, keep the best
    optimum, and warn if the starts disagree.

    References
    ----------
    Dong, Kaiser and Myrland (2003); Wales and Woodland (1983).

    Examples
    --------
    >>> columns = dict(shares=["w1", "w2", "w3", "w4"], prices=["p1", "p2", "p3", "p4"])
    >>> data = bd.CensoredAIDS.simulate(1000, seed=1)
    >>> model = bd.CensoredAIDS(data, **columns, expenditure="expenditure", index="laspeyres")
    >>> model.fit().value(model.purchase_probabilities()).round(2).tolist()
    [0.95, 0.93, 0.85, 0.66]
    """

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
        start: Mapping[str, float] | None = None,
        points: int = 32,
        seed: int = 0,
        weights: str | None = None,
        cluster: Cluster = None,
        survey: Survey | None = None,
        missing: Literal["drop", "raise"] = "drop",
        priors: Priors | None = None,
    ) -> None:
        check_simulation(points, seed)
        form = AlmostIdealForm(quadratic, index, demographic_form, alpha0, homogeneity, symmetry)
        inputs = Inputs.named(data, self.specification)
        self._set_up(data, inputs, form, priors, weights=weights, cluster=cluster, survey=survey, missing=missing)
        self.read_block()

    @staticmethod
    def simulate(
        n: int = 2000,
        *,
        goods: int | None = None,
        noise: float = 1.0,
        design: Literal["simple", "paper"] = "simple",
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Simulated shares ``w1..``, prices ``p1..``, ``expenditure`` and the demographics ``size`` and ``urban``.

        The true index is ``"laspeyres"``, and the parameters are ``latent_simulation.simple_truth(goods, noise)``.

        Parameters
        ----------
        goods
            Four by default.
        noise
            Scales the errors. One gives about a fifth of zeros.
        design
            ``"paper"`` has the nine goods and nine demographics of ``latent_simulation.paper_truth()`` instead.
        """
        return chosen_truth(design, goods, noise).shares(n, seed)
