"""Corner solutions and counts: the absolute elasticity and the parameters, each model on data from itself."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import special, stats

import bayesdemand as bd
from validation.case import Case

FORMULA = "quantity ~ price + income"
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(80)


@dataclass(frozen=True)
class Design:
    """`parameters` are in the order of the coefficients and the auxiliary ones. `demand` is of price and income."""

    simulate: Callable[..., pd.DataFrame]
    model: Callable[[pd.DataFrame], object]
    parameters: list[float]
    demand: Callable[[np.ndarray, np.ndarray], np.ndarray]


def _selected(amount: Callable, mean: np.ndarray, sigma: float, index, loading: float, rho: float, least=-9.0):
    """Expected demand by quadrature over the amount's error, above `least`. `loading` is that of access."""
    low = np.clip(least + 0 * mean, -9, 9)[..., None]
    error, weights = low + (9 - low) * (_NODES + 1) / 2, (9 - low) * _WEIGHTS / 2
    chance = special.ndtr((np.expand_dims(index, -1) + rho * error) / np.sqrt(1 - rho**2 + loading**2))
    return np.sum(weights * stats.norm.pdf(error) * chance * amount(mean[..., None] + sigma * error), axis=-1)


def _corner(mean: np.ndarray, sigma: float, index: float, rho: float) -> np.ndarray:
    return _selected(lambda wanted: wanted, mean, sigma, index, 1.0, rho, -mean / sigma)


def _heckman(amount: str, method: str) -> Design:
    intercept, form = (1.5, np.exp) if amount == "lognormal" else (6.0, lambda wanted: wanted)

    def simulate(n: int, seed: int) -> pd.DataFrame:
        frame = bd.Heckman.simulate(n, amount=(intercept, -0.4, 0.3), seed=seed)
        return frame.assign(quantity=form(np.log(frame.quantity[frame.quantity > 0]))).fillna(0.0)

    return Design(
        simulate,
        partial(
            bd.Heckman, FORMULA, participation_formula="price + access", price="price", amount=amount, method=method
        ),
        [1.0, -0.5, 0.8, intercept, -0.4, 0.3, *[0.3] * (method == "two_step"), 0.6, 0.5],
        lambda p, y: _selected(form, intercept - 0.4 * p + 0.3 * y, 0.6, 1 - 0.5 * p, 0.8, 0.5),
    )


def _two_part(amount: str, dispersion: list[float], mean: Callable[[np.ndarray], np.ndarray]) -> Design:
    return Design(
        partial(bd.TwoPart.simulate, family=amount),
        partial(bd.TwoPart, FORMULA, price="price", amount=amount),
        [1.5, -0.8, 0.5, 1.5, -0.4, 0.3, *dispersion],
        lambda p, y: special.expit(1.5 - 0.8 * p + 0.5 * y) * mean(1.5 - 0.4 * p + 0.3 * y),
    )


MODELS = {
    "tobit": Design(
        bd.Tobit.simulate,
        partial(bd.Tobit, FORMULA, price="price"),
        [5.0, -2.0, 1.0, 3.0],
        lambda p, y: _corner(5 - 2 * p + y, 3.0, np.inf, 0.0),
    ),
    "double-hurdle": Design(
        bd.DoubleHurdle.simulate,
        partial(bd.DoubleHurdle, FORMULA, participation_formula="access", price="price"),
        [0.7, 1.0, 6.0, -2.0, 1.5, 2.5, 0.4],
        lambda p, y: _corner(6 - 2 * p + 1.5 * y, 2.5, 0.7, 0.4),
    ),
    "heckman": _heckman("lognormal", "ml"),
    "heckman-levels": _heckman("normal", "ml"),
    "heckman-two-step": _heckman("lognormal", "two_step"),
    "heckman-two-step-levels": _heckman("normal", "two_step"),
    "truncated-normal": _two_part(
        "truncated_normal", [0.6], lambda m: m + 0.6 * stats.norm.pdf(m / 0.6) / stats.norm.cdf(m / 0.6)
    ),
    "poisson": _two_part("poisson", [], lambda m: np.exp(m) / stats.poisson.sf(0, np.exp(m))),
    "negative-binomial": _two_part(
        "negative_binomial", [0.6**-2], lambda m: np.exp(m) / stats.nbinom.sf(0, 0.6**-2, 1 / (1 + 0.36 * np.exp(m)))
    ),
}


@cache
def true_elasticity(name: str) -> float:
    """By quadrature over the simulators' uniform price and normal income."""
    (price, a), (income, b) = np.polynomial.legendre.leggauss(20), np.polynomial.hermite_e.hermegauss(20)
    low, high = (a @ MODELS[name].demand(2 + step + price[:, None], income) @ b for step in (-1e-4, 1e-4))
    return 2 * np.log(high / low) / 2e-4


def elasticity(seed: int, name: str):
    model = MODELS[name].model(MODELS[name].simulate(1500, seed=seed))
    return model, model.elasticity(), true_elasticity(name)


def last_parameter(seed: int, name: str):
    """The correlation or the dispersion, which is the least normal."""
    model = MODELS[name].model(MODELS[name].simulate(1500, seed=seed))
    auxiliary = model.auxiliary()
    return model, auxiliary[[auxiliary.index[-1]]], MODELS[name].parameters[-1]


CASES = [Case(name, f"{name}, elasticity", partial(elasticity, name=name), 100) for name in MODELS]
CASES += [
    Case(f"{name}-{last}", f"{name}, {last}", partial(last_parameter, name=name), 100)
    for name, last in [("double-hurdle", "rho"), ("heckman", "rho"), ("negative-binomial", "shape")]
]
