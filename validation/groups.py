"""Group effects: the population's elasticity, and each segment's own against a separate fit of that segment."""

from __future__ import annotations

import warnings
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
import scipy.stats
from scipy.special import expit

import bayesdemand as bd
from bayesdemand.inference.parallel import run_tasks
from validation.case import Case
from validation.two_part import AMOUNT, FORMULA, PARTICIPATION


@cache
def true_elasticity(week_sd: tuple[float, float]) -> float:
    """By quasi-random simulation of the price, income and effects of `TwoPart.simulate_panel`."""
    uniform = scipy.stats.qmc.Sobol(6, seed=0).random(2**18).T
    income, a, b, c, d = scipy.stats.norm.ppf(uniform[1:])
    x = np.column_stack([np.ones(len(a)), 1 + 2 * uniform[0], income])
    chance = expit(x @ PARTICIPATION + a + week_sd[0] * c)
    amount = np.exp(x @ AMOUNT + 0.4 * (0.5 * a + np.sqrt(0.75) * b) + week_sd[1] * d)
    return 2 * np.average((1 - chance) * PARTICIPATION[1] + AMOUNT[1], weights=chance * amount)


def households(seed: int, family: str = "lognormal", week_sd: tuple[float, float] = (0.0, 0.0)):
    size = (60, 24) if any(week_sd) else (150, 6)
    frame = bd.TwoPart.simulate_panel(*size, family=family, week_sd=week_sd, seed=seed)
    formula = f"{FORMULA} + (1 | household)" + " + (1 | week)" * any(week_sd)
    model = bd.TwoPart(formula, frame, price="price", amount=family)
    return model, model.elasticity(), true_elasticity(week_sd)


CASES = [
    Case("groups-households", "TwoPart, 150 households with correlated effects", households),
    Case("groups-gamma", "TwoPart, the same with a gamma amount", partial(households, family="gamma")),
    Case("groups-crossed", "TwoPart, 60 households crossed with 24 weeks", partial(households, week_sd=(0.4, 0.2))),
]


@dataclass(frozen=True)
class Segments:
    """Segments of 100 rows, whose intercepts and slopes by price differ in both parts."""

    name: str
    segments: int
    datasets: int = 100


def one_data_set(case: Segments, seed: int) -> dict[str, float]:
    spread = {"household_sd": (0, 0), "segment_sd": (0.5, 0.3), "slope_sd": (0.3, 0.15)}
    frame = bd.TwoPart.simulate_panel(100 * case.segments, 1, segments=case.segments, seed=seed, **spread)
    chance = expit(frame.true_participation)
    level = chance * np.exp(frame.true_amount)
    slope = level * ((1 - chance) * frame.true_participation_slope + frame.true_amount_slope)
    means = frame.assign(level=level, slope=slope).groupby("segment").mean()
    truth = means.slope * means.price / means.level
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.BayesDemandWarning)
        model = bd.TwoPart(f"{FORMULA} + (1 + price | segment)", frame, price="price")
        post = model.sample(300, chains=1, tune=100, seed=seed, progress=False)
        pooled = post.estimate(model.elasticity(by="segment"))
        alone = [bd.TwoPart(FORMULA, rows, price="price") for _, rows in frame.groupby("segment")]
        separate = np.array([each.fit().value(each.elasticity()).item() for each in alone])
    return {
        "covered": truth.between(pooled.conf_low, pooled.conf_high).mean(),
        "pooled": np.mean((pooled.estimate - truth) ** 2),
        "separate": np.mean((separate - truth) ** 2),
        "divergences": post.diagnostics.divergences,
    }


def run(case: Segments, executor: Executor | None, datasets: int | None = None) -> pd.DataFrame:
    return pd.DataFrame(run_tasks(one_data_set, [(case, seed) for seed in range(datasets or case.datasets)], executor))


def summarise(case: Segments, outcomes: pd.DataFrame) -> dict[str, object]:
    return {
        "case": f"{case.segments} segments",
        "data sets": len(outcomes),
        "coverage": f"{100 * outcomes.covered.mean():.1f} ± {100 * outcomes.covered.sem():.1f}",
        "RMSE, posterior": f"{outcomes.pooled.mean() ** 0.5:.3f}",
        "RMSE, separate fits": f"{outcomes.separate.mean() ** 0.5:.3f}",
        "divergences": int(outcomes.divergences.sum()),
    }


SEGMENTS = [Segments("groups-segments", 6)]
