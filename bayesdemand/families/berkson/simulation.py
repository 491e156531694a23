"""Simulated households with a known demand function."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.special
from numpy.polynomial import polynomial

from bayesdemand.errors import DataError, check_count, check_number

_STATES = 34


def simulate(
    n: int = 3640,
    *,
    price_terms: Sequence[float] = (-0.8,),
    income_elasticity: float = 0.3,
    taste_sd: float = 0.6,
    price_sd: float = 0.06,
    error_sd: float = 0.033,
    endogeneity: float = 0.0,
    seed: int | None = None,
) -> pd.DataFrame:
    """Simulated households under the column names of the gasoline sample.

    With x the log price paid less 0.28, and Z standard normal,
    ``log_q = 7.1 + b1 x + b2 x**2 + ... + income_elasticity (log_y - 11) + taste_sd Z``.
    Incomes run from 20,000 to 120,000. The column `log_p` is the recorded price, `log_p_paid` the true one, and
    `distance_oil1000` a valid instrument that explains half the variance of `log_p`.

    Parameters
    ----------
    price_terms
        b1, b2, ...
    price_sd, error_sd
        The s.d. of the recorded log price, and that of the paid one about it.
    endogeneity
        The correlation of Z with the local shock to the price.
    """
    check_count("n", n, 1, 100_000_000)
    for name, value in {"taste_sd": taste_sd, "price_sd": price_sd, "error_sd": error_sd}.items():
        check_number(name, value, least=0)
    if abs(check_number("endogeneity", endogeneity)) > 1:
        raise DataError(f"endogeneity is a correlation, from -1 to 1, not {endogeneity:g}.")
    rng = np.random.default_rng(seed)
    state, (shock, taste, error) = rng.integers(_STATES, size=n), rng.standard_normal((3, n))
    remoteness = (state + 0.5) / _STATES
    recorded = price_sd * np.sqrt(6) * (remoteness + scipy.special.ndtr(shock) - 1)
    paid, log_income = recorded + error_sd * error, rng.uniform(np.log(20_000), np.log(120_000), n)
    taste = endogeneity * shock + np.sqrt(1 - endogeneity**2) * taste
    log_quantity = (
        polynomial.polyval(paid, [7.1, *price_terms]) + income_elasticity * (log_income - 11) + taste_sd * taste
    )
    return pd.DataFrame(
        {
            "log_q": log_quantity,
            "log_p": 0.28 + recorded,
            "log_y": log_income,
            "state_fips": state + 1,
            "distance_oil1000": 0.3 + 3 * remoteness,
            "log_p_paid": 0.28 + paid,
        }
    )
