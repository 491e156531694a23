"""EASI, with and without zeros, and instrumented prices. The uncensored errors are uniform and heteroskedastic."""

from __future__ import annotations

from functools import partial

import bayesdemand as bd
from bayesdemand.families.systems.easi.simulation import Truth
from validation.case import Case

COSTS = ["cost1", "cost2", "cost3"]
COLUMNS = {"shares": ["w1", "w2", "w3"], "prices": ["p1", "p2", "p3"], "expenditure": "expenditure"}
COLUMNS |= {"demographics": ["z1", "z2"], "interactions": ["zy", "py", "pz"], "centre": False}
SAMPLE = {"draws": 300, "chains": 1, "tune": 60}


def own_price_slope(seed: int, zeros: str | None = None, endogeneity: float = 0.0):
    frame = bd.EASI.simulate(1000, goods=3, zeros=zeros, price_endogeneity=endogeneity, seed=seed)
    model = bd.EASI(frame, **COLUMNS, zeros=zeros, price_instruments=COSTS if endogeneity else None)
    return model, model.coefficients()["A0", "w1:w1"], float(Truth.of(3).A[0, 0, 0])


CASES = [
    Case("EASI", "Own-price slope; degree 3 and all interactions", own_price_slope, sample=SAMPLE),
    Case("EASI, latent", "The same with zeros", partial(own_price_slope, zeros="latent"), sample=SAMPLE),
    Case(
        "EASI, instrumented",
        "The same with endogenous prices",
        partial(own_price_slope, endogeneity=0.5),
        sample=SAMPLE,
    ),
    Case(
        "EASI, latent, instrumented",
        "The same with zeros and endogenous prices",
        partial(own_price_slope, zeros="latent", endogeneity=1.5),
        100,
        sample=SAMPLE,
    ),
]
