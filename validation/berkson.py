"""Coverage for demand with Berkson errors, and the size of the exogeneity test (``python -m validation.berkson``)."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesdemand as bd
from validation.case import Case

COLUMNS = {"log_quantity": "log_q", "log_price": "log_p", "log_income": "log_y"}
WORLD = {"price_sd": 0.12, "error_sd": 0.1}
SMALL_SIEVE = {"degrees": (2, 1, 5)}
START, END, INCOME = 1.2, 1.45, 50_000.0


def _true_loss_per_tax() -> float:
    """Hausman's (1981) closed form, for the simulator's median household."""
    scale = np.exp(7.1 + 0.8 * 0.28 - 0.3 * 11)
    spent = (0.7 * scale * (END**0.2 - START**0.2) / 0.2 + INCOME**0.7) ** (1 / 0.7)
    return (spent - INCOME) / ((END - START) * scale * END**-0.8 * spent**0.3) - 1


def loss(seed: int, **options: Any) -> tuple[Any, Any, float]:
    frame = bd.BerksonDemand.simulate(800, **WORLD, seed=seed)
    model = bd.BerksonDemand(frame, **COLUMNS, error_sd=0.1, **options)
    return model, model.deadweight_loss(START, END, INCOME)["per_tax"], _true_loss_per_tax()


def clustered(seed: int) -> tuple[Any, Any, float]:
    frame = bd.BerksonDemand.simulate(500, **WORLD, seed=seed)
    frame["town"] = frame["log_p"].rank(method="first").astype(int) // 8
    frame["log_q"] += np.random.default_rng([seed, 1]).normal(0, 0.3, 63)[frame["town"]]
    model = bd.BerksonDemand(frame, **COLUMNS, error_sd=0.1, form="loglog", cluster="town")
    return model, model.price_elasticity(1.3), -0.8


def two_part(seed: int) -> tuple[Any, Any, float]:
    frame = bd.TwoPart.simulate(400, amount=(2.0, -0.7, 0.3), price_error_sd=0.25, seed=seed)
    model = bd.TwoPart("quantity ~ price + income", frame, price="price", price_error_sd=0.25)
    return model, model.coefficients()["amount", "price"], -0.7


SHORT = {"draws": 250, "chains": 1, "tune": 100}
CASES = [
    Case("Berkson log-log", "Loss per tax, 800 rows", partial(loss, form="loglog"), 200, SHORT),
    Case(
        "Berkson log-log, clusters", "Price elasticity, 500 rows in 63 towns that share shocks", clustered, 200, SHORT
    ),
    Case("Berkson sieve", "Loss per tax, 800 rows, degrees (2, 1, 5)", partial(loss, **SMALL_SIEVE), 100, SHORT, 100),
    Case("Berkson sieve, Slutsky", "The same, restricted", partial(loss, **SMALL_SIEVE, slutsky=True), 100, SHORT),
    Case("Two-part, price error", "The amount's price coefficient, 400 rows, error s.d. 0.25", two_part, 100, SHORT),
]


def rejection_rates(datasets: int = 500, endogeneity: float = 0.0) -> pd.Series:
    """How often each form of the exogeneity test rejects at 5%, on simulated samples of 1,000."""
    verdicts = []
    for seed in range(datasets):
        frame = bd.BerksonDemand.simulate(1000, **WORLD, endogeneity=endogeneity, seed=seed)
        model = bd.BerksonDemand(frame, **COLUMNS, error_sd=0.1, instrument="distance_oil1000", **SMALL_SIEVE)
        verdicts.append(
            {
                f"{statistic}, {form}": model.exogeneity_test(income_bands=bands, statistic=statistic)["reject"].iloc[
                    -1
                ]
                for statistic in ("integrated", "paper")
                for form, bands in (("bivariate", None), ("three bands", [20_000, 35_000, 65_000, 120_000]))
            }
        )
    return pd.DataFrame(verdicts).mean()


if __name__ == "__main__":
    print(pd.DataFrame({"true null": rejection_rates(), "endogeneity 0.3": rejection_rates(40, 0.3)}))
