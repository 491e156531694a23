"""Tax effects by quantile group. The truths are integrals over the population, with its own boundaries."""

from __future__ import annotations

from functools import cache, partial

import numpy as np
import pandas as pd
import scipy.integrate
from scipy.special import expit, ndtri

import bayesdemand as bd
from validation.case import Case

ALPHA, BETA = np.array([0.3, 0.3, 0.4]), np.array([-0.05, 0.02, 0.03])
GAMMA = np.array([[0.06, -0.02, -0.04], [-0.02, 0.05, -0.03], [-0.04, -0.03, 0.07]])
# The normal approximation stands in for NUTS: what is on trial is how draws become group averages.
SAMPLE = {"method": "laplace", "draws": 400, "chains": 1}


def _quintile(number: int, nodes: int = 2000) -> np.ndarray:
    """Equally likely standard normal values within one fifth."""
    return ndtri((number - 1 + (np.arange(nodes) + 0.5) / nodes) / 5)


def _parts(price: np.ndarray, income: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    level = np.log(income) - 5
    return expit(1.5 - 0.8 * price + 0.5 * level), np.exp(1.5 - 0.4 * price + 0.3 * level)


@cache
def _two_part_truth() -> dict[str, float]:
    price, income = (
        each.ravel() for each in np.meshgrid(1 + (np.arange(100) + 0.5) / 50, np.exp(5 + 0.6 * _quintile(1)))
    )

    def demand(tax: float, budget: np.ndarray) -> np.ndarray:
        return np.multiply(*_parts(price + tax, budget))

    needed = scipy.integrate.solve_ivp(demand, (0, 0.3), income, rtol=1e-9).y[:, -1]
    loss = np.mean(needed - income)
    return {"burden": loss / income.mean(), "deadweight loss": loss - 0.3 * demand(0.3, needed).mean()}


def two_part(seed: int, measure: str):
    rng = np.random.default_rng(seed)
    price, income = rng.uniform(1, 3, 1500), rng.lognormal(5, 0.6, 1500)
    chance, amount = _parts(price, income)
    quantity = (rng.random(1500) < chance) * amount * rng.lognormal(-0.18, 0.6, 1500)
    frame = pd.DataFrame({"quantity": quantity, "price": price, "income": income})
    model = bd.TwoPart("quantity ~ price + np.log(income)", frame, price="price")
    effects = model.tax_effects(bd.Tax(per_unit=0.3), by=bd.quantile_groups("income", 5), budget="income")
    return model, effects[1, measure], _two_part_truth()[measure]


def _log_index(logs: np.ndarray) -> np.ndarray:
    return 5 + logs @ ALPHA + 0.5 * (logs @ GAMMA * logs).sum(axis=1)


@cache
def _system_truth() -> float:
    budget = 5 + 0.6 * _quintile(3, 1_000_000)
    logs, shift = np.random.default_rng(0).normal(0, 0.2, (len(budget), 3)), np.log([1.2, 1, 1])
    needed = _log_index(logs + shift) + (budget - _log_index(logs)) * np.exp(BETA @ shift)
    return float(np.mean(np.exp(needed) - np.exp(budget)))


def system(seed: int):
    rng = np.random.default_rng(seed)
    logs, budget, errors = rng.normal(0, 0.2, (1000, 3)), rng.normal(5, 0.6, 1000), rng.uniform(-0.06, 0.06, (1000, 3))
    shares = ALPHA + logs @ GAMMA + np.outer(budget - _log_index(logs), BETA) + errors - errors.mean(axis=1)[:, None]
    frame = pd.DataFrame(np.column_stack([shares, logs, budget]), columns=["w1", "w2", "w3", "p1", "p2", "p3", "x"])
    model = bd.AIDS(frame, shares=["w1", "w2", "w3"], log_prices=["p1", "p2", "p3"], log_expenditure="x", alpha0=5)
    effects = model.tax_effects({"w1": bd.Tax(rate=0.2)}, by=bd.quantile_groups("x", 5))
    return model, effects[3, "all", "consumer loss"], _system_truth()


CASES = [
    Case("tax-burden", "TwoPart, the poorest fifth's burden", partial(two_part, measure="burden"), sample=SAMPLE),
    Case(
        "tax-deadweight",
        "TwoPart, the poorest fifth's deadweight loss",
        partial(two_part, measure="deadweight loss"),
        sample=SAMPLE,
    ),
    Case("tax-system", "AIDS, the middle fifth's consumer loss", system, sample=SAMPLE),
]
