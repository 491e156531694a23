"""Latent shares: the own-price elasticity of the least bought good, and the ranks of the posterior."""

from __future__ import annotations

import numpy as np
import pandas as pd

import bayesdemand as bd
from bayesdemand.families.systems.latent.expectation import observed_shares
from bayesdemand.families.systems.latent.simulation import LatentTruth, simple_truth
from validation.case import Case
from validation.ranks import RankCase

ROWS, NOISE = 300, 1.5
SHARES, PRICES = ["w1", "w2", "w3"], ["p1", "p2", "p3"]
SAMPLE = {"draws": 250, "chains": 1, "tune": 60}


def true_elasticity(truth: LatentTruth, mean_shares: np.ndarray, unit_values: bool) -> float:
    """At the simulator's central household, by plain simulation and a finite difference."""
    rng, slopes = np.random.default_rng(0), truth.gamma - np.outer(truth.beta, mean_shares)
    errors = rng.multivariate_normal(np.zeros(3), truth.covariance, 100_000)
    if unit_values:
        errors += rng.multivariate_normal(np.zeros(3), truth.price_covariance, 100_000) @ (slopes + truth.feedback).T
    latent = truth.centre + np.vstack([errors, -errors])
    up, down = (observed_shares(latent + step * slopes[:, 2])[:, 2].mean() for step in (0.01, -0.01))
    return float(np.log(up / down) / 0.02 - 1)


def _centre(frame: pd.DataFrame) -> dict[str, float]:
    return {"size": frame["size"].mean(), "urban": frame["urban"].mean(), "expenditure": np.exp(4.0)}


def censored(seed: int, survey: bool = False):
    truth, frame = simple_truth(3, NOISE), bd.CensoredAIDS.simulate(ROWS, goods=3, noise=NOISE, seed=seed)
    at = _centre(frame) | dict(zip(PRICES, np.exp(truth.log_prices), strict=True))
    expected, options = true_elasticity(truth, frame[SHARES].mean().to_numpy(), False), {}
    if survey:
        # Households that skip the third good are recorded twice, and a weight of one half undoes that.
        frame = frame.assign(household=frame.index, weight=np.where(frame.w3 == 0, 0.5, 1.0))
        frame = pd.concat([frame, frame[frame.w3 == 0]], ignore_index=True)
        options = {"weights": "weight", "cluster": "household", "points": 8}
    columns = {"shares": SHARES, "prices": PRICES, "expenditure": "expenditure", "demographics": ["size", "urban"]}
    model = bd.CensoredAIDS(frame, **columns, index="laspeyres", **options)
    return model, model.own_price_elasticities(at=at)["w3"], expected


def survey(seed: int):
    return censored(seed, survey=True)


def unit_values(seed: int):
    truth = simple_truth(3, NOISE).with_shifters(0.3, 0.4)
    frame, costs = truth.purchases(ROWS, seed), [f"{good}_cost" for good in truth.goods]
    model = bd.UnitValueAIDS(
        frame,
        spending=truth.goods,
        quantities=[f"{good}_quantity" for good in truth.goods],
        demographics=["size", "urban"],
        price_shifters=costs,
    )
    elasticity = model.own_price_elasticities(at=_centre(frame) | dict.fromkeys(costs, 0.0))["good3"]
    return model, elasticity, true_elasticity(truth, model.share_function.mean_shares, True)


class FixedPrior(bd.CensoredAIDS):
    """The covariance's prior is centred on its start, which here must not depend on the data."""

    ROOT = np.array([[0.4, 0.0], [-0.2, 0.35]])

    def _add_share_function(self, form, sample=None):
        function = super()._add_share_function(form, sample)
        function.start_covariance = self.ROOT @ self.ROOT.T
        return function


def from_the_prior(seed: int):
    """A translog system on centred data, where the centred parameters are the textbook's."""
    rng, closing = np.random.default_rng(seed), np.array([[1.0, 0], [0, 1], [-1, -1]])
    alpha, beta, gamma, factor = rng.normal(1 / 3, 0.05, 2), *np.split(rng.normal(0, [0.05] * 5 + [0.2] * 3), [2, 5])
    logs = rng.normal(0, 0.6, (60, 4))
    logs -= logs.mean(axis=0)
    prices, level = logs[:, :3], closing @ alpha + [0, 0, 1]
    slopes = prices @ closing @ gamma[[[0, 1], [1, 2]]] @ closing.T
    real = logs[:, 3] - np.sum((level + slopes / 2) * prices, axis=1)
    root = closing @ FixedPrior.ROOT @ np.linalg.inv([[np.exp(factor[0]), 0], [factor[1], np.exp(factor[2])]])
    shares = observed_shares(level + slopes + np.outer(real, closing @ beta) + rng.standard_normal((60, 2)) @ root.T)
    priors = {
        "alpha_centred": bd.Normal(1 / 3, 0.05),
        "beta": bd.Normal(0, 0.05),
        "gamma_centred": bd.Normal(0, 0.05),
        "sigma_factor": bd.Normal(0, 0.2),
    }
    frame = pd.DataFrame(np.hstack([shares, logs]), columns=[*SHARES, *PRICES, "x"])
    model = FixedPrior(frame, shares=SHARES, log_prices=PRICES, log_expenditure="x", alpha0=0, priors=priors)
    labels = [(name, good) for name in ("alpha", "beta") for good in SHARES[:2]]
    pairs = ["w1:w1", "w2:w1", "w2:w2"]
    parts = [model.coefficients()[labels + [("gamma", pair) for pair in pairs]]]
    parts.append(model.auxiliary()[[("sigma", pair) for pair in pairs]])
    truth = np.concatenate([alpha, beta, gamma, (root @ root.T)[np.tril_indices(2)]])
    return model, bd.Quantity.stack(parts, "parameters"), truth


CASES = [
    Case("censored", "CensoredAIDS, 300 rows", censored, 100, SAMPLE),
    Case("censored-survey", "CensoredAIDS, weights and clusters", survey, 100, SAMPLE),
    Case("unit-values", "UnitValueAIDS, correlated errors and shifters", unit_values, 100, SAMPLE),
]
RANK_CASES = [RankCase("censored-ranks", "CensoredAIDS, 60 rows", from_the_prior, 100, 200)]
