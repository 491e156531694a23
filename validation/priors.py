"""Calibration under priors that are not normal."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.stats
from scipy.special import expit

import bayesdemand as bd
from validation.case import Case
from validation.ranks import RankCase

FORMULA = "quantity ~ price + income"


def from_shaped_priors(seed: int):
    """Heavy tails, a bound that the posterior often touches, and a prior on the scale itself. SciPy draws the truth."""
    rng = np.random.default_rng(seed)
    truth = np.array([*rng.laplace(0, 0.3, 3), *rng.normal(0, 0.5, 3), rng.gamma(4, 1 / 5)])
    truth[4] = scipy.stats.t.ppf(rng.uniform(0, scipy.stats.t.cdf(0, 4, -0.05, 0.2)), 4, -0.05, 0.2)
    frame = pd.DataFrame(rng.standard_normal((60, 2)), columns=["price", "income"])
    frame -= frame.mean()
    x = np.column_stack([np.ones(60), frame])
    frame["quantity"] = (rng.random(60) < expit(x @ truth[:3])) * rng.lognormal(x @ truth[3:6], truth[6])
    priors = {
        "participation": bd.Prior("Laplace", mu=0, b=0.3),
        "amount": bd.Normal(0, 0.5),
        "amount:price": bd.Prior("StudentT", nu=4, mu=-0.05, sigma=0.2, upper=0),
        "amount_dispersion:sigma": bd.Prior("Gamma", alpha=4, beta=5),
    }
    model = bd.TwoPart(FORMULA, frame, log_price="price", priors=priors)
    return model, bd.Quantity.stack([model.coefficients(), model.auxiliary()], "parameters"), truth


CASES: list[Case] = []
RANK_CASES = [
    RankCase("shaped-prior-ranks", "TwoPart, 60 rows; Laplace, bounded t and gamma priors", from_shaped_priors)
]
