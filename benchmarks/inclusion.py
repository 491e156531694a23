"""Residual inclusion on Terza's birth-weight example, and on simulated data of growing size."""

from __future__ import annotations

from functools import partial

import numpy as np

import bayesdemand as bd
from benchmarks.measure import once, timed

OUTCOME = "bwghtlbs ~ cigs + parity + white + male"
FIRST = "cigs ~ parity + white + male + fatheduc + motheduc + faminc + cigtax"
ROWS = 6_160


def _birthweight(**options) -> bd.ResidualInclusion:
    return bd.ResidualInclusion(OUTCOME, bd.example_data("birthweight"), FIRST, **options)


@once
def bootstrap() -> dict[str, float]:
    """500 replicates of both stages. Terza reports 84 s in Stata, on his machine."""
    fit = _birthweight().fit("terza")
    replicates, seconds = timed(lambda: fit.bootstrap(500, seed=1, progress=False))
    ratio = (replicates.coefficients().std_error / fit.coefficients().std_error)["outcome"]
    return {"seconds": seconds, "largest gap to terza": float((ratio - 1).abs().max())}


@once
def statsmodels_bootstrap() -> dict[str, float]:
    """The same 500 replicates as two GLMs on ready-made arrays, started from the full sample's estimates."""
    import statsmodels.api as sm

    births, rng = bd.example_data("birthweight"), np.random.default_rng(1)
    (x, w), (y, cigs) = (
        [sm.add_constant(births[each.split(" ~ ")[1].split(" + ")].to_numpy(float)) for each in (OUTCOME, FIRST)],
        [births[name].to_numpy(float) for name in ("bwghtlbs", "cigs")],
    )
    family = sm.families.Gaussian(sm.families.links.Log())

    def both(rows: np.ndarray, starts: list[np.ndarray]) -> list[np.ndarray]:
        first = sm.GLM(cigs[rows], w[rows], family).fit(start_params=starts[0])
        second = sm.GLM(y[rows], np.column_stack([x[rows], first.resid_response]), family).fit(start_params=starts[1])
        return [first.params, second.params]

    starts = both(np.arange(len(y)), [np.eye(8)[0], 2 * np.eye(6)[0]])
    return {"seconds": timed(lambda: [both(rng.integers(len(y), size=len(y)), starts) for _ in range(500)])[1]}


def posterior(first_stage_family: str) -> dict[str, float]:
    model = _birthweight(first_stage_family=first_stage_family)
    draws, seconds = timed(lambda: model.sample(seed=1, progress=False))
    return {"seconds": seconds, "worst ESS": draws.diagnostics.min_ess}


def scale(rows: int) -> dict[str, float]:
    """A two-part demand with an endogenous price, fitted with its elasticity's error."""

    def work(frame) -> None:
        formulas = {"formula": "quantity ~ price + income", "first_stage": "price ~ income + cost"}
        model = bd.ResidualInclusion(data=frame, outcome_family="two_part", price="price", **formulas)
        model.fit().estimate(model.elasticity())

    small, large = (bd.ResidualInclusion.simulate(n, outcome_family="two_part", seed=1) for n in (1000, rows))
    work(small)
    return {"rows": rows, "seconds": timed(lambda: work(large))[1]}


CASES = {
    "inclusion-bootstrap": bootstrap,
    "inclusion-statsmodels-bootstrap": statsmodels_bootstrap,
    "inclusion-posterior": partial(posterior, "exponential"),
    "inclusion-posterior-two-part": partial(posterior, "two_part"),
    "inclusion-rows-1x": once(partial(scale, ROWS)),
    "inclusion-rows-10x": once(partial(scale, 10 * ROWS)),
}
