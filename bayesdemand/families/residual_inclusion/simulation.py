"""Simulated households whose price is endogenous."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np
import pandas as pd
import scipy.special

from bayesdemand.errors import check_count, check_number, check_option
from bayesdemand.families.residual_inclusion.stages import Family


def simulate(
    n: int = 2000,
    *,
    coefficients: Sequence[float] = (1.0, -0.5, 0.3),
    endogeneity: float = 0.8,
    strength: float = 0.3,
    outcome_family: Family = "exponential",
    first_stage_family: Literal["exponential", "linear"] = "exponential",
    dispersion: float = 0.5,
    seed: int | None = None,
) -> pd.DataFrame:
    """Simulated households for ``"quantity ~ price + income"`` and ``first_stage="price ~ income + cost"``.

    With ``v = 0.1 income + strength * cost``, the price is ``2 exp(v)`` or ``2 (1 + v)``, plus a taste that
    the data do not record and that also raises demand. Income and cost are uniform from -1 to 1, and the
    taste from -0.6 to 0.6.

    Parameters
    ----------
    coefficients
        The outcome's intercept, price and income. A two-part outcome, probit x exponential, has them in both parts.
    endogeneity
        The taste's coefficient in the outcome, which ``residual`` estimates.
    dispersion
        The error s.d. of a linear outcome, or the coefficient of variation of a positive amount.
    """
    check_count("n", n, 1, 10**9)
    check_option("outcome_family", outcome_family, get_args(Family))
    check_option("first_stage_family", first_stage_family, ("exponential", "linear"))
    check_number("dispersion", dispersion, above=0)
    rng = np.random.default_rng(seed)
    income, cost, taste = rng.uniform(-1, 1, n), rng.uniform(-1, 1, n), rng.uniform(-0.6, 0.6, n)
    shift = 0.1 * income + strength * cost
    price = 2 * (np.exp(shift) if first_stage_family == "exponential" else 1 + shift) + taste
    eta = np.column_stack([np.ones(n), price, income]) @ coefficients + endogeneity * taste
    quantity: np.ndarray
    if outcome_family == "linear":
        quantity = rng.normal(eta, dispersion)
    elif outcome_family == "poisson":
        quantity = rng.poisson(np.exp(eta)) * 1.0
    elif outcome_family in ("logit", "probit"):
        quantity = (
            rng.random(n) < (scipy.special.expit if outcome_family == "logit" else scipy.special.ndtr)(eta)
        ) * 1.0
    else:
        quantity = np.exp(eta) * rng.gamma(dispersion**-2, dispersion**2, n)
        if outcome_family in ("two_part", "two-part"):
            quantity *= rng.standard_normal(n) < eta
    return pd.DataFrame({"quantity": quantity, "price": price, "income": income, "cost": cost})
