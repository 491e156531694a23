"""Demand systems. Simulated shares are Dirichlet, so the normal likelihood is wrong in every case."""

from __future__ import annotations

import functools
import itertools

import numpy as np
from scipy.special import ndtr

import bayesdemand as bd
from bayesdemand.families.systems.least_squares.simulation import ALPHA0, Truth
from validation.case import Case

GOODS, PRICES = ["w1", "w2", "w3"], ["p1", "p2", "p3"]
COLUMNS = {"shares": GOODS, "prices": PRICES, "expenditure": "expenditure", "alpha0": ALPHA0}
SAMPLE = {"draws": 300, "chains": 1, "tune": 60}
_STEP = 1e-5


def _elasticity(share) -> float:
    """One plus the slope of ``log share(change in log expenditure)``."""
    return float(1 + np.log(share(_STEP) / share(-_STEP)) / (2 * _STEP))


def _uncensored(frame, quadratic: bool = False, **options):
    model, truth = bd.AIDS(frame, **COLUMNS, quadratic=quadratic, search="none", **options), Truth.of(3, 0, quadratic)
    true = _elasticity(lambda h: truth.shares(np.zeros((1, 3)), np.array([4 + h]), np.zeros((1, 0)))[0, 0])
    return model, model.expenditure_elasticities()["w1"], true


def quaids(seed: int):
    return _uncensored(bd.AIDS.simulate(600, goods=3, demographics=0, quadratic=True, precision=4, seed=seed), True)


def instrumented(seed: int):
    frame = bd.AIDS.simulate(600, goods=3, demographics=0, endogeneity=0.3, seed=seed)
    return _uncensored(frame, instruments=["log_income"])


@functools.cache
def true_two_step_elasticity() -> float:
    """The second good's average elasticity: exact over purchase patterns, and over 400,000 simulated households."""
    frame, truth = bd.TwoStepAIDS.simulate(400_000, goods=3, demographics=0, seed=0), Truth.of(3, 0)
    logs, budget, z = np.log(frame[PRICES].to_numpy()), np.log(frame.expenditure.to_numpy()), np.zeros((len(frame), 0))

    def share(change: float) -> float:
        latent = truth.shares(logs, budget + change, z)
        chance = ndtr(0.8 + truth.purchase_index(logs, budget + change, z))
        patterns = itertools.product([1], [1], [0, 1])
        return sum(
            np.mean(chance[:, 1] * (chance[:, 2] if bought[2] else 1 - chance[:, 2]) * latent[:, 1] / (latent @ bought))
            for bought in patterns
        )

    return _elasticity(share)


def two_step(seed: int):
    model = bd.TwoStepAIDS(bd.TwoStepAIDS.simulate(1000, goods=3, demographics=0, seed=seed), **COLUMNS)
    return model, model.expenditure_elasticities("average")["w2"], true_two_step_elasticity()


CASES = [
    Case("QUAIDS", "Expenditure elasticity at the means; skewed, heteroskedastic shares", quaids, sample=SAMPLE),
    Case("AIDS, instrumented", "Expenditure elasticity with endogenous expenditure", instrumented, sample=SAMPLE),
    Case("two-step AIDS", "Average expenditure elasticity with 23% zeros", two_step, sample=SAMPLE),
]
