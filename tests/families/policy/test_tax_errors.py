"""The errors of tax effects against the bootstrap's, and tax effects under the other options of a model."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import bayesdemand as bd

GOODS = {"shares": ["w1", "w2", "w3"], "prices": ["p1", "p2", "p3"], "expenditure": "expenditure"}


def two_part():
    frame = bd.TwoPart.simulate(1500, seed=0)
    model = bd.TwoPart("quantity ~ price + np.log(y)", frame.assign(y=100 * 1.5**frame.income), price="price")
    return model, model.tax_effects(bd.Tax(per_unit=0.2), by=bd.quantile_groups("y", 3), budget="y")


def system():
    model = bd.AIDS(bd.AIDS.simulate(600, goods=3, seed=0), **GOODS)
    return model, model.tax_effects({"w1": bd.Tax(per_unit=0.05)}, by=bd.quantile_groups("expenditure", 3))


@pytest.mark.slow
@pytest.mark.parametrize("build", [two_part, system])
def test_errors_are_within_15_percent_of_the_bootstraps(build):
    model, effects = build()
    with ThreadPoolExecutor(1) as here:
        boot = model.fit().bootstrap(400, seed=0, executor=here, progress=False).estimate(effects).std_error
    delta = model.fit().estimate(effects).std_error
    np.testing.assert_allclose(delta, boot, rtol=0.15, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "options"), [("", {"price_error_sd": 0.1}), (" + (1 | shop)", {})], ids=["price error", "group effects"]
)
def test_a_small_tax_follows_the_models_own_elasticity_and_mean(terms, options):
    frame = bd.TwoPart.simulate(600, seed=0).assign(shop=np.arange(600) % 30)
    frame["quantity"] *= np.random.default_rng(0).lognormal(0, 0.4, 30)[frame.shop] * (
        frame.index % 30 <= frame.index % 50 + 8
    )
    model = bd.TwoPart(f"quantity ~ price + income{terms}", frame, price="price", **options)
    fit, by = model.fit(), bd.quantile_groups("income", 2)
    found = fit.value(model.tax_effects(bd.Tax(per_unit=1e-5), by=by)).unstack()
    np.testing.assert_allclose(
        found["quantity change"] / found["price change"], fit.value(model.elasticity(by=by)), rtol=1e-4
    )
    np.testing.assert_allclose(found["consumer loss"], found["revenue change"], rtol=1e-4)
    if not terms:
        assert found["revenue change"].mean() == pytest.approx(1e-5 * fit.predict().estimate.mean(), rel=1e-4)


@pytest.mark.slow
def test_an_offset_with_group_effects_is_a_division_of_the_amount():
    rng = np.random.default_rng(0)
    frame = bd.TwoPart.simulate(600, seed=0).assign(shop=np.arange(600) % 30, days=rng.integers(1, 30, 600))
    frame["quantity"] *= rng.lognormal(0, 0.4, 30)[frame.shop] * (frame.index % 30 <= frame.index % 50 + 8)
    rate = bd.TwoPart("quantity ~ price + (1 | shop)", frame, price="price").fit()
    frame["total"] = frame.quantity * frame.days
    total = bd.TwoPart("total ~ price + offset(np.log(days)) + (1 | shop)", frame, price="price")
    np.testing.assert_allclose(total.fit().coefficients().estimate, rate.coefficients().estimate, rtol=1e-4)
