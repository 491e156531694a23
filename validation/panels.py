"""Sales by place and period: weak instruments, serial correlation, the long run, and absorbed effects."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.signal

import bayesdemand as bd
from validation.designs import SHORT, Design

FORMULA, DYNAMIC = "sales ~ np.log(price)", "sales ~ lag(np.log(sales)) + np.log(price) + np.log(income)"


def _covers(result: Any, quantity: bd.Quantity, truth: float) -> float:
    row = result.estimate(quantity).iloc[0]
    return float(row.conf_low <= truth <= row.conf_high)


def _default(model: Any, quantity: bd.Quantity, truth: float) -> dict[str, float]:
    """`silent` is whether the interval covers, in the data sets that give no warning."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        covered = _covers(model.fit(), quantity, truth)
    warned = any(issubclass(each.category, bd.InferenceWarning) for each in seen)
    return {"default": covered, "warned": float(warned), "silent": np.nan if warned else covered}


def _slope(model: Any) -> tuple[Any, bd.Quantity, float]:
    return model, model.coefficients()["outcome", "np.log(price)"], -0.5


def instruments(seed: int, strength: float, cluster: str | None = None) -> dict[str, float]:
    """The first stage's F is about `strength` plus one, and the shocks to price and sales have a correlation of 0.9."""
    frame = bd.Demand.simulate(50, 10, endogeneity=0.9, strength=0.1 * np.sqrt(strength / 441), seed=seed)
    model = bd.Demand(FORMULA, frame, price="price", absorb=["place", "period"], instruments="cost", cluster=cluster)
    return _default(*_slope(model)) | {"remedy": float(len(model.anderson_rubin().query("low < -0.5 < high")))}


def _persistent(rng: np.random.Generator, autocorrelation: float, *shape: int) -> np.ndarray:
    shocks = rng.standard_normal((shape[0] + 50, *shape[1:])) * np.sqrt(1 - autocorrelation**2)
    return scipy.signal.lfilter([1], [1, -autocorrelation], shocks, axis=0)[50:]


def serial(seed: int, places: int, lags: int | None, rho: float = 0.5, posterior: bool = False) -> dict[str, float]:
    """Thirty periods. Log price and the error are autoregressive, and each has a part that all places share."""
    rng, frame = np.random.default_rng(seed), bd.Demand.simulate(places, 30, seed=seed)
    price, error = 0.1 * (_persistent(rng, rho, 30, 2, places) + _persistent(rng, rho, 30, 2, 1)).transpose(1, 2, 0)
    frame = frame.assign(price=np.exp(price.ravel()), sales=np.exp(error - 0.5 * price).ravel())
    absorb = "place" if places > 1 else None
    case = _slope(bd.Demand(FORMULA, frame, price="price", absorb=absorb, cluster=bd.Serial("period", lags)))
    drawn = {"posterior": _covers(case[0].sample(**SHORT, seed=seed), *case[1:])} if posterior else {}
    return _default(*case) | drawn


def serial_system(seed: int) -> dict[str, float]:
    """Three goods in 30 periods, whose log prices, log expenditure and errors all have an autocorrelation of 0.5."""
    series = _persistent(np.random.default_rng(seed), 0.5, 30, 7)
    logs, budget, errors = 0.2 * series[:, :3], 0.2 * series[:, 3], 0.01 * series[:, 4:]
    gamma = 0.09 * (np.eye(3) - 1 / 3)
    real = budget - logs.sum(axis=1) / 3 - np.sum(logs @ gamma * logs, axis=1) / 2
    shares = 1 / 3 + logs @ gamma + np.outer(real, [0.05, -0.02, -0.03]) + errors - errors.mean(axis=1, keepdims=True)
    names = {"shares": ["w1", "w2", "w3"], "prices": ["p1", "p2", "p3"]}
    frame = pd.DataFrame(
        np.c_[shares, np.exp(logs), np.exp(budget), range(30)], columns=[*sum(names.values(), []), "x", "t"]
    )
    model = bd.AIDS(frame, **names, expenditure="x", alpha0=0.0, cluster=bd.Serial("t", 2))
    return _default(model, (gammas := model.coefficients()["gamma"])[gammas.index[0]], gamma[0, 0])


def long_run(seed: int, places: int, periods: int) -> dict[str, float]:
    """The lag's coefficient is 0.6, so the long-run elasticity is -1.25. The remedy is the half-panel jackknife."""
    frame = bd.Demand.simulate(places, periods + 1, persistence=0.6, seed=seed)
    options = {"price": "price", "absorb": ["place", "period"], "panel": ("place", "period"), "cluster": "place"}
    plain, corrected = (bd.Demand(DYNAMIC, frame, **options, bias_correction=each) for each in (None, "jackknife"))

    def ratio(model: Any) -> bd.Quantity:
        slopes = model.coefficients()
        return slopes["outcome", "np.log(price)"] / (1 - slopes["outcome", "lag(np.log(sales))"])

    return _default(plain, ratio(plain), -1.25) | {"remedy": _covers(corrected.fit(), ratio(corrected), -1.25)}


def short_groups(seed: int) -> dict[str, float]:
    """Poisson counts of 300 households in 3 periods, with no clusters: the effects take a third of the residuals."""
    frame, rng = bd.Demand.simulate(300, 3, seed=seed), np.random.default_rng([seed, 1])
    frame["sales"] = rng.poisson(3 * rng.lognormal(0, 0.5, 300)[frame.place - 1] * frame.price**-0.5)
    case = _slope(bd.Demand(FORMULA, frame, price="price", family="poisson", absorb="place"))
    return _default(*case) | {"posterior": _covers(case[0].sample(**SHORT, seed=seed), *case[1:])}


DESIGNS = [
    Design("instrument-2", "An instrument with F near 3", partial(instruments, strength=2), 400),
    Design("instrument-10", "An instrument with F near 10", partial(instruments, strength=9), 400),
    Design("instrument-clusters", "The same in 50 clusters", partial(instruments, strength=9, cluster="place"), 400),
    Design("instrument-200", "An instrument with F near 200", partial(instruments, strength=200), 400),
    Design("serial-two", "One series of 30, 2 lags", partial(serial, places=1, lags=2, posterior=True), 400),
    Design("serial-default", "One series of 30, default lags", partial(serial, places=1, lags=None), 400),
    Design("serial-panel", "20 places with common shocks, 2 lags", partial(serial, places=20, lags=2), 400),
    Design("serial-persistent", "One series, autocorrelation 0.9", partial(serial, places=1, lags=2, rho=0.9), 400),
    Design("serial-aids", "AIDS on 30 periods, 2 lags: gamma", serial_system, 200),
    Design("long-run-30", "The long run: 46 places, 30 periods", partial(long_run, places=46, periods=30), 200),
    Design("long-run-10", "The long run: 100 places, 10 periods", partial(long_run, places=100, periods=10), 200),
    Design("short-groups", "Poisson with effects of 300 households, 3 periods", short_groups, 200),
]
