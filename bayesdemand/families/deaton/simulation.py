"""A simulated budget survey in which households choose quality and misreport what they paid and bought."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesdemand.errors import check_count, check_number

_BUYERS, _SPENDING_SD, _MISREPORTED = 0.75, 0.4, 0.25


@dataclass(frozen=True)
class Truth:
    """The mean shares, and the elasticities there of quantities and of quality."""

    shares: np.ndarray
    expenditure: np.ndarray
    quality: np.ndarray
    price: np.ndarray

    @classmethod
    def of(cls, goods: int) -> Truth:
        shares = np.linspace(0.08, 0.05, goods) * min(1.0, 6 / goods)
        expenditure, quality = np.linspace(0.6, 1.0, goods), np.linspace(0.15, 0.08, goods)
        substitution = 0.1 * shares.mean() / goods * (1 - np.eye(goods)) - np.diag(
            shares * np.linspace(0.5, 1.2, goods)
        )
        return cls(shares, expenditure, quality, substitution / shares[:, None] - np.outer(expenditure, shares))


def simulate_survey(
    n: int = 4000,
    *,
    goods: int = 3,
    market_size: int = 8,
    price_sd: float = 0.2,
    noise: float = 0.3,
    seed: int | None = None,
) -> pd.DataFrame:
    """Simulated spending ``good1..``, quantities ``good1_quantity..``, ``budget``, ``size``, ``village``, ``region``.

    A quarter of households skip each good. The elasticities are those of ``deaton.simulation.Truth.of(goods)``.

    Parameters
    ----------
    n, market_size
        The number of households, in all and in each village.
    price_sd
        The s.d. of the unseen log prices between the villages of a region.
    noise
        The s.d. of the error in log quantities. Spending is misreported too.
    """
    check_count("n", n, 10, 10**8)
    check_count("goods", goods, 1, 20)
    check_count("market_size", market_size, 1, n)
    price_sd, noise = check_number("price_sd", price_sd, least=0), check_number("noise", noise, least=0)
    rng, truth, village = np.random.default_rng(seed), Truth.of(goods), np.arange(n) // market_size
    markets = village[-1] + 1
    # Quality answers a price as it would the same change in spending on the good.
    psi = np.eye(goods) + (truth.quality / truth.expenditure)[:, None] * truth.price
    theta = truth.shares[:, None] * (truth.price + psi)

    def by_village(columns: int) -> np.ndarray:
        return rng.standard_normal((markets, columns))[village]

    south = rng.choice([-1, 1], (markets, 1))[village]
    log_prices = price_sd * (0.8 * by_village(goods) + 0.6 * by_village(1)) + 0.05 * south
    log_budget, size = 0.3 * by_village(1) + 0.4 * rng.standard_normal((n, 1)), rng.integers(1, 8, (n, 1))
    log_size = np.log(size) - np.log(np.arange(1, 8)).mean()
    tastes = 0.08 * by_village(goods) + 0.04 * south + 0.1 * log_size
    expected = truth.shares * (1 + tastes + (truth.expenditure + truth.quality - 1) * log_budget) + log_prices @ theta.T
    scatter = _SPENDING_SD * rng.standard_normal((n, goods))
    shares = (
        np.maximum(expected, 0) * np.exp(scatter - _SPENDING_SD**2 / 2) * (rng.random((n, goods)) < _BUYERS) / _BUYERS
    )
    logs = log_prices @ psi.T + truth.quality * log_budget - 0.05 * log_size
    logs += _MISREPORTED * scatter + noise * rng.standard_normal((n, goods))
    budget = 1000 * np.exp(log_budget)
    columns = {f"good{k + 1}": shares[:, k] * budget[:, 0] for k in range(goods)}
    columns |= {f"{good}_quantity": spent / (2 * np.exp(logs[:, k])) for k, (good, spent) in enumerate(columns.items())}
    region = np.where(south[:, 0] > 0, "south", "north")
    return pd.DataFrame({**columns, "budget": budget[:, 0], "size": size[:, 0], "village": village, "region": region})
