"""Residual inclusion: the effect of an endogenous price, under true and working likelihoods."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.special import ndtr

import bayesdemand as bd
from validation.case import Case

FORMULA, FIRST = "quantity ~ price + income", "price ~ income + cost"
ROWS, SLOPE = 1000, -0.5


def _population() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Quadrature weights, prices and outcome indices over the simulator's three uniform variables."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    income, cost, taste = np.meshgrid(nodes, nodes, 0.6 * nodes, indexing="ij")
    price = 2 * np.exp(0.1 * income + 0.3 * cost) + taste
    eta = 1 + SLOPE * price + 0.3 * income + 0.8 * taste
    return np.einsum("i,j,k->ijk", weights, weights, weights) / 8, price, eta


def _marginal_effect(frame, first_stage: str = FIRST, **options):
    model = bd.ResidualInclusion(FORMULA, frame, first_stage, **options)
    weights, _, eta = _population()
    return model, model.marginal_effects("price"), SLOPE * np.sum(weights * np.exp(eta))


def skewed(seed: int):
    """Two idle instruments make the joint and the two-step estimators differ."""
    frame = bd.ResidualInclusion.simulate(ROWS, dispersion=0.9, seed=seed)
    frame[["idle", "spare"]] = np.random.default_rng([seed, 1]).standard_normal((ROWS, 2))
    return _marginal_effect(frame, f"{FIRST} + idle + spare")


def clustered(seed: int):
    """A market shares its cost and a demand shock of mean one, which also overdisperses the counts."""
    rng = np.random.default_rng([seed, 1])
    market = np.repeat(np.arange(100), ROWS // 100)
    frame = bd.ResidualInclusion.simulate(ROWS, seed=seed).assign(market=market, cost=rng.uniform(-1, 1, 100)[market])
    taste = rng.uniform(-0.6, 0.6, ROWS)
    frame["price"] = 2 * np.exp(0.1 * frame.income + 0.3 * frame.cost) + taste
    mean = np.exp(1 + SLOPE * frame.price + 0.3 * frame.income + 0.8 * taste)
    frame["quantity"] = rng.poisson(mean * rng.gamma(5, 0.2, 100)[market])
    return _marginal_effect(frame, outcome_family="poisson", cluster="market")


def two_part(seed: int, amount: str):
    frame = bd.ResidualInclusion.simulate(ROWS, outcome_family="two_part", seed=seed)
    model = bd.ResidualInclusion(FORMULA, frame, FIRST, outcome_family="two_part", amount=amount, price="price")
    weights, price, eta = _population()
    density = np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi)
    slope, level = (np.sum(weights * np.exp(eta) * each) for each in (SLOPE * (ndtr(eta) + density), ndtr(eta)))
    return model, model.elasticity(), slope * np.sum(weights * price) / level


CASES = [
    Case("inclusion-skewed", "ResidualInclusion, NLS on skewed amounts, overidentified", skewed),
    Case("inclusion-clusters", "ResidualInclusion, overdispersed counts in 100 clusters", clustered),
    Case("inclusion-two-part", "ResidualInclusion, two-part gamma elasticity", partial(two_part, amount="gamma")),
]
