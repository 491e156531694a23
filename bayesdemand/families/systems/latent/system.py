"""What the systems with censored latent shares have in common: the likelihood, its checks and the quantities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdemand.checks import finding, limit
from bayesdemand.errors import BayesDemandWarning, DataError, check_count, check_option
from bayesdemand.families.systems.core.effects import ShareModel
from bayesdemand.families.systems.core.evaluation import Evaluation, Slopes
from bayesdemand.families.systems.core.points import Points
from bayesdemand.families.systems.core.shares import Setting
from bayesdemand.families.systems.core.system import At
from bayesdemand.families.systems.core.taxes import TaxedSystem
from bayesdemand.families.systems.latent import checks as latent_checks
from bayesdemand.families.systems.latent.density import MOST_POINTS
from bayesdemand.families.systems.latent.distribution import CensoredMvNormal
from bayesdemand.families.systems.latent.expectation import (
    POINTS_IN_AVERAGES,
    POINTS_PER_PREDICTION,
    expected_shares,
    points_for_slopes,
    share_response,
)
from bayesdemand.families.systems.latent.start import on_latent_scale
from bayesdemand.graph import Block, Quantity, data, ndtr
from bayesdemand.graph.contract import SamplerDefaults
from bayesdemand.graph.uncertain import Uncertain
from bayesdemand.inference.results.fit import Fit
from bayesdemand.inference.results.posterior import Posterior
from bayesdemand.quantities.arguments import By

# Below this many standard errors, the error of simulation is lost in the error of sampling.
_NEGLIGIBLE_SHIFT = 0.03


def check_simulation(points: int, seed: int) -> None:
    check_count("points", points, 4, MOST_POINTS)
    check_count("seed", seed, 0, 2**63 - 1)


def with_last_good(covariance: TensorVariable, goods: int) -> TensorVariable:
    """Extend the covariance of all shares but the last, which adding-up implies."""
    closing = data(np.vstack([np.eye(goods - 1), -np.ones(goods - 1)]))
    return pt.dot(pt.dot(closing, covariance), closing.T)


class LatentSystem(TaxedSystem):
    """A system whose observed shares are the rescaled positive parts of normal latent shares."""

    sampler_defaults = SamplerDefaults(draws=1000, tune=150, chains=2)
    # (goods, goods): the covariance of the latent shares about their mean.
    _latent_covariance: TensorVariable
    _slopes_by_good = False

    def _setting(self, sample: Points) -> Setting:
        return on_latent_scale(super()._setting(sample))

    def _censored_shares(
        self,
        mean: TensorVariable,
        covariance: TensorVariable,
        blocks: Sequence[Block],
        companions: np.ndarray | None = None,
    ) -> None:
        """Add the observed shares. The first three arguments cover any `companions` of `CensoredMvNormal` too."""
        function, chosen = self.share_function, self.specification
        self._shares = CensoredMvNormal(
            self.graph,
            "shares",
            mean,
            covariance,
            households=self._households,
            goods=self.goods,
            companions=companions,
            points=chosen["points"],
            seed=chosen["seed"],
            working="a price index that uses the household's own shares" if function.uses_own_shares else None,
        )
        self._stage = self._shares.add_stages(blocks, function.other_starts(blocks))
        self.sampler_defaults = self._shares.sampler_defaults or self.sampler_defaults

    def _at_prices_paid(self, points: Points) -> Points:
        """The points with the log prices that enter the share function."""
        return points

    def _latent_mean(self, points: Points) -> TensorVariable:
        """The expected latent shares: (rows, goods)."""
        return self.share_function(self._at_prices_paid(points))

    def _expected_shares(self, points: Points) -> TensorVariable:
        # The whole sample is only ever evaluated to be averaged.
        least = POINTS_IN_AVERAGES if points.shares is self._households.shares else POINTS_PER_PREDICTION
        return expected_shares(self._latent_mean(points), self._latent_covariance, least)

    def _row_parameters(self, points: Points) -> list[TensorVariable]:
        return [self._latent_mean(points), self._latent_covariance]

    def _slopes(self, where: Evaluation) -> Slopes:
        # By the chain rule, so that all goods see the same simulated households and the slopes add up exactly.
        latent = Slopes.of(self._latent_mean, where.points, len(self.goods))
        least = points_for_slopes(len(self.goods), where.fewest)
        shares, respond = share_response(latent.shares, self._latent_covariance, least)
        by_expenditure = respond(latent.by_expenditure[:, :, None])[:, :, 0]
        return replace(latent, shares=shares, by_expenditure=by_expenditure, by_price=respond(latent.by_price))

    def price_elasticities(
        self,
        compensated: bool = False,
        at: At = "means",
        *,
        by: By = None,
        group_elasticity: Uncertain | None = None,
        hold: Literal["expenditure", "real_expenditure"] = "expenditure",
    ) -> Quantity:
        """The elasticity of each good's quantity to each price, indexed by (good, price).

        Parameters
        ----------
        compensated
            False holds the budget fixed. True adds :math:`e_i w_j`, by Slutsky's equation.
        at, by
            As in `expenditure_elasticities`.
        group_elasticity
            As in `AIDS.price_elasticities`.
        hold
            ``"real_expenditure"`` keeps the price index in the shares from moving, as Dong, Kaiser and Myrland
            (2003) do. Each good's elasticities then sum to -1, against homogeneity.
        """
        check_option("hold", hold, ["expenditure", "real_expenditure"])
        if hold == "expenditure":
            return super().price_elasticities(compensated, at, by=by, group_elasticity=group_elasticity)
        if compensated or group_elasticity is not None:
            raise DataError("hold='real_expenditure' is a variant of the uncompensated elasticities at a fixed budget.")
        where = self._evaluation(at, by)
        slopes, paid = self._slopes(where), self._at_prices_paid(where.points).map(lambda values: values.copy())
        by_price = pytensor.grad(self.share_function.log_real_expenditure(paid).sum(), paid.log_prices)
        change = where.average(slopes.uncompensated() - slopes.by_expenditure[:, :, None] * by_price[:, None, :])
        meaning = "The percent change in a good's quantity when a price rises by 1% and the price index does not"
        values, name = change / where.average(slopes.shares)[:, :, None], "price elasticities at a fixed price index"
        return self._quantity(where, values, name, meaning, "good", "price")

    def _purchase_chances(self, points: Points) -> TensorVariable:
        return ndtr(self._latent_mean(points) / pt.sqrt(pt.diagonal(self._latent_covariance)))

    def _share_model(self, where: Evaluation) -> ShareModel:
        settings = (self._latent_covariance, points_for_slopes(len(self.goods), where.fewest))
        return ShareModel(
            self._latent_mean,
            lambda mean: expected_shares(mean, *settings),
            lambda mean: share_response(mean, *settings),
        )

    def zero_rate_check(self, posterior: Posterior, draws: int = 400, *, seed: int | None = None) -> pd.DataFrame:
        """Compare each good's share of households that buy none with the posterior predictive distribution.

        Returns
        -------
        pandas.DataFrame
            By good: `observed`, the `predicted` mean, the 95% range `conf_low` to `conf_high` of simulated
            samples, and the two-sided `p_value`. Rates use the sampling weights; the range ignores clusters.
        """
        if not isinstance(posterior, Posterior) or posterior.model.graph.identity() != self.graph.identity():
            raise DataError("zero_rate_check needs this model's posterior, from model.sample().")
        return latent_checks.predictive_zero_rates(posterior, draws, seed)

    def _simulation_error(self, fit: Fit) -> pd.DataFrame:
        table = latent_checks.simulation_error(self.graph, self._stage, self._shares.finer, fit=fit)
        return table.set_axis(pd.Index([self.specification["points"]], name="points")).copy()

    def _integrates_closely(self, fit: Fit) -> bool:
        # Without latents, as under weights, every sampler has the simulated likelihood.
        drawn = sum(self.graph.latents.values())
        return not drawn or self._simulation_error(fit)["largest_shift_in_se"].iloc[0] < _NEGLIGIBLE_SHIFT

    def headline(self) -> list[Quantity]:
        return [*super().headline(), self.purchase_probabilities("average")]

    def describe(self) -> dict[str, str]:
        simulated = f"simulated in the fit with {self.specification['points']} GHK points per household"
        likelihood = simulated if self._shares.simulated else "exact, since no household has two zeros"
        return {**super().describe(), "Zeros": f"{np.mean(self._households.shares == 0):.1%}", "Likelihood": likelihood}

    def _tests(self, fit: Fit) -> dict[str, pd.DataFrame]:
        tables = {**super()._tests(fit), "Zero rates": latent_checks.fitted_zero_rates(fit)}
        return tables | ({"Simulation error": self._simulation_error(fit)} if self._shares.simulated else {})

    def _review(self, fit: Fit) -> list[BayesDemandWarning]:
        found = super()._review(fit)
        if self._shares.simulated and fit.converged:
            shift, points = self._simulation_error(fit)["largest_shift_in_se"].iloc[0], self.specification["points"]
            if shift > limit("simulation_error"):
                more = min(4 * points, MOST_POINTS)
                found.append(
                    finding(
                        "simulation_error",
                        advice="points" if more > points else "goods",
                        shift=shift,
                        points=points,
                        more=more,
                    )
                )
        return found
