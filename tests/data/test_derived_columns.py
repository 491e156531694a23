"""Columns computed from the price are found, and columns that only resemble them are not."""

import numpy as np
import pandas as pd
import pytest

from bayesdemand.data.derived import derived_columns

RNG, N = np.random.default_rng(1), 2000
FRAME = pd.DataFrame({"p": RNG.lognormal(1, 0.25, N), "inc": RNG.lognormal(3, 0.5, N), "z": RNG.normal(size=N)})
FRAME["female"] = RNG.integers(0, 2, N)


@pytest.mark.parametrize(
    "made", ["p ** 2 * female", "log(p) ** 2 * z", "p * inc ** 2", "sqrt(p * inc)", "abs(p - 2.8)", "p * z"]
)
def test_powers_kinks_and_centred_partners(made):
    assert derived_columns(FRAME.assign(made=FRAME.eval(made)), "p", ["inc", "z", "female", "made"]) == ["made"]


def test_a_square_of_the_price_before_it_was_rounded():
    assert derived_columns(FRAME.assign(made=FRAME.p**2, p=FRAME.p.round(2)), "p", ["made"]) == ["made"]


def test_the_partner_may_be_far_down_a_wide_file():
    noise = pd.DataFrame(np.random.default_rng(2).normal(size=(N, 100))).add_prefix("v")
    wide = noise.join(FRAME).assign(made=FRAME.p / FRAME.inc)
    assert derived_columns(wide, "p", ["made"], partners=list(wide)) == ["made"]


@pytest.mark.parametrize("seed", range(5))
def test_series_that_trend_together(seed):
    walks = np.random.default_rng(seed).normal(0, 0.001, (2, 300)).cumsum(axis=1)
    price, wage = np.exp(0.003 * np.arange(300) + walks + np.random.default_rng(9).normal(0, 0.002, 300))
    assert not derived_columns(pd.DataFrame({"p": price, "wage": wage}), "p", ["wage"])


@pytest.mark.parametrize("seed", range(5))
def test_traits_of_states_that_between_them_name_the_state(seed):
    rng = np.random.default_rng(seed)
    states = pd.DataFrame({"p": rng.integers(10, 30, 48), "tax": rng.integers(1, 50, 48), "wage": rng.normal(size=48)})
    assert not derived_columns(states.iloc[rng.integers(48, size=N)], "p", ["tax", "wage"])
