"""From a diary to a wide table, and Deaton's method on the Mexican cereals."""

from __future__ import annotations

import time

import numpy as np
import pandas as pd

import bayesdemand as bd
from benchmarks.measure import once, public_data, timed

LINES, HOUSEHOLDS, ITEMS, GOODS = 5_000_000, 100_000, 400, 20


@once
def purchases() -> dict[str, float]:
    """Simulated lines with text units, three levels of area and the quality adjustment. Memory includes the diary."""
    rng, ids = np.random.default_rng(1), np.arange(HOUSEHOLDS)
    roster = pd.DataFrame({"id": ids, "village": ids // 10, "district": ids // 500, "size": 1 + ids % 7})
    grams, kilos = rng.random(LINES) < 0.3, rng.lognormal(size=LINES)
    diary = pd.DataFrame(
        {
            "id": rng.integers(HOUSEHOLDS, size=LINES),
            "code": rng.integers(ITEMS, size=LINES),
            "paid": kilos * rng.lognormal(1, 0.3, LINES),
            "amount": np.where(grams, 1000, 1) * kilos,
            "unit": np.array(["kg", "g"], dtype=object)[grams.astype(int)],
        }
    )
    options = {
        "household": "id",
        "item": "code",
        "spending": "paid",
        "quantity": "amount",
        "unit": "unit",
        "unit_sizes": {"kg": 1, "g": 0.001},
        "goods": {f"good{k}": range(k, ITEMS, GOODS) for k in range(GOODS)},
        "market": ["village", "district"],
        "quality": "np.log(budget) + C(size)",
    }
    started = time.process_time()
    _, seconds = timed(lambda: bd.from_purchases(diary, households=roster, total="budget", **options))
    return {"seconds": seconds, "processor seconds": time.process_time() - started}


@once
def cereals() -> dict[str, float]:
    frame, goods, family = public_data("mexico_cereals.csv"), ["corn", "wheat", "rice", "other"], bd.DeatonDemand

    def work() -> pd.DataFrame:
        model = family(
            frame,
            shares=[f"w{good}" for good in goods],
            log_unit_values=[f"luv{good}" for good in goods],
            expenditure="hh_current_inc",
            market="psu",
            controls="np.log(hhsize) + age + C(sex) + C(educ)",
            market_controls="C(rururb)",
            weights="sweight",
        )
        return model.fit().estimate(model.price_elasticities())

    started = time.process_time()
    return {"seconds": timed(work)[1], "processor seconds": time.process_time() - started}


CASES = {
    "from_purchases, 5 million simulated lines": purchases,
    "Deaton's fit with errors, mexico_cereals.csv": cereals,
}
