"""Deaton's method, on surveys with quality choice and noisy unit values.

``python -m validation.deaton`` prints its bias beside that of taking unit values as prices.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

import bayesdemand as bd
from bayesdemand.families.deaton.simulation import Truth
from validation.case import Case

SAMPLE = {"draws": 400, "chains": 1, "tune": 60}


def _model(seed: int, goods: int) -> bd.DeatonDemand:
    names = [f"good{k + 1}" for k in range(goods)]
    return bd.DeatonDemand(
        bd.DeatonDemand.simulate(4000, goods=goods, seed=seed),
        spending=names,
        quantities=[f"{name}_quantity" for name in names],
        expenditure="budget",
        market="village",
        controls="np.log(size)",
        market_controls="region",
    )


def own_price(seed: int, goods: int):
    model = _model(seed, goods)
    return model, model.own_price_elasticities()["good1"], Truth.of(goods).price[0, 0]


def as_prices(frame: pd.DataFrame) -> float:
    """The first good's elasticity from a regression of buyers' log quantities on their log unit values."""
    rows = frame[frame["good1"] > 0]
    logs = np.log([rows["good1"] / rows["good1_quantity"], rows["budget"], rows["size"]])
    design = np.column_stack([*logs, rows["region"] == "south", np.ones(len(rows))])
    return np.linalg.lstsq(design, np.log(rows["good1_quantity"]))[0][0]


CASES = [
    Case("Deaton", "Own-price elasticity; three goods, 500 markets of 8", partial(own_price, goods=3), sample=SAMPLE),
    Case(
        "Deaton, one good",
        "Own-price elasticity; one good, 500 markets of 8",
        partial(own_price, goods=1),
        sample=SAMPLE,
    ),
]

if __name__ == "__main__":
    built = (own_price(seed, 3) for seed in range(50))
    errors = [(model.fit().value(own).item() - true, as_prices(model.data) - true) for model, own, true in built]
    print(pd.DataFrame(errors, columns=["Deaton", "unit values as prices"]).agg(["mean", "std"]).round(3))
