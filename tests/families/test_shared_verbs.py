"""Marginal effects, other elasticities, offsets, descriptions and given parameters, across families."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import bayesdemand as bd

GAMMA = sm.families.Gamma(sm.families.links.Log())


@pytest.fixture(scope="module")
def people():
    rng, n = np.random.default_rng(0), 1500
    frame = pd.DataFrame({"age": rng.uniform(18, 80, n), "female": rng.integers(0, 2, n), "z": rng.normal(size=n)})
    frame = frame.assign(region=rng.choice(["n", "s", "w"], n), days=rng.integers(30, 365, n), w=1 + frame.index % 3)
    amount = rng.gamma(2, frame.days * np.exp(0.03 * frame.age + 0.2 * frame.female))
    return frame.assign(y=(rng.normal(size=n) < 0.02 * frame.age + 0.5 * frame.female - 0.3) * amount)


def test_effects_and_elasticities_without_a_price_match_statsmodels_with_an_offset(people):
    formula = "y ~ age + female + region + offset(np.log(days))"
    model = bd.TwoPart(formula, people, participation="probit", amount="gamma")
    fit, buyers = model.fit(), people[people.y > 0]
    first = sm.Probit.from_formula("I(1 * (y > 0)) ~ age + female + region", people).fit(disp=0)
    second = sm.GLM.from_formula("y ~ age + female + region", buyers, family=GAMMA, offset=np.log(buyers.days))
    second = second.fit(tol=1e-13, cov_type="HC0")

    def mean(**changes):
        rows = people.assign(**changes)
        return (first.predict(rows) * second.predict(rows, offset=np.log(rows.days))).mean()

    amount = fit.coefficients().loc["amount"].loc[second.params.index]
    np.testing.assert_allclose(amount.estimate, second.params, rtol=1e-5)
    np.testing.assert_allclose(amount.std_error, second.bse, rtol=1e-2)
    expected = {
        "age": (mean(age=people.age + 1e-3) - mean(age=people.age - 1e-3)) / 2e-3,
        "female": mean(female=1) - mean(female=0),
        "region: s vs n": mean(region="s") - mean(region="n"),
        "region: w vs n": mean(region="w") - mean(region="n"),
        "days": mean(days=people.days + 1) - mean(),
    }
    assert fit.value(model.marginal_effects()).to_dict() == pytest.approx(expected, rel=1e-4)
    by_age = np.log(mean(age=people.age * 1.0001) / mean(age=people.age / 1.0001)) / (2 * np.log(1.0001))
    assert fit.value(model.elasticity(variable="age"))["elasticity to age"] == pytest.approx(by_age, rel=1e-5)
    assert fit.value(model.elasticity(variable="days")).iloc[0] == pytest.approx(1)
    assert fit.value(model.incremental_effect("days", 10)).iloc[0] == pytest.approx(10 * expected["days"], rel=1e-4)
    assert fit.predict(people.head(300).assign(days=2 * people.days)).estimate.sum() == pytest.approx(
        2 * fit.predict(people.head(300)).estimate.sum()
    )
    assert model.headline()[0].name == "marginal effects"


def test_an_offset_in_residual_inclusion_is_a_division_of_a_gamma_outcome(people):
    frame = people.assign(x=people.z + people.age / 20).query("y > 0").assign(rate=lambda d: d.y / d.days)
    options = {"outcome_family": "gamma", "first_stage_family": "linear"}
    offset = bd.ResidualInclusion("y ~ x + offset(np.log(days))", frame, "x ~ z", **options)
    rate = bd.ResidualInclusion("rate ~ x", frame, "x ~ z", **options)
    np.testing.assert_allclose(offset.fit().coefficients(), rate.fit().coefficients(), rtol=1e-5)
    np.testing.assert_allclose(offset.gmm(), rate.gmm(), rtol=1e-5)
    with pytest.raises(bd.DataError, match="takes its stages in turn|least squares"):
        _ = rate.fit().aic


def test_what_cannot_take_an_offset_or_an_elasticity_says_so(people):
    model = bd.TwoPart("y ~ z + female + region", people)
    for ask, message in [
        (lambda: bd.TwoPart("y ~ age:offset(z)", people), "a term by itself"),
        (lambda: bd.TwoPart("y ~ age + offset(region)", people), "holds text"),
        (lambda: bd.TwoPart("y ~ age + offset(z)", people, price="age", price_error_sd=0.1), "does not combine"),
        (lambda: bd.ResidualInclusion("y ~ age", people, "age ~ z + offset(days)"), "cannot have an offset"),
        (lambda: model.elasticity(variable="z"), "log_variable="),
        (lambda: model.elasticity(variable="female"), "marginal_effects"),
        (lambda: model.elasticity(variable="region"), "is a category"),
        (lambda: model.elasticity(), "price="),
    ]:
        with pytest.raises(bd.DataError, match=message):
            ask()


def test_describe_is_the_facts_and_a_weighted_table(people):
    found = bd.TwoPart("y ~ age + region", people, weights="w").describe()
    copies = people.loc[people.index.repeat(people.w)]
    assert found["Weights"] == "w" and "region: s" in repr(found) and "<table" in found._repr_html_()
    assert found.statistics.loc["y", ["mean", "zeros"]].tolist() == pytest.approx(
        [copies.y.mean(), copies.y.eq(0).mean()]
    )
    assert found.statistics.loc["region: s", "mean"] == pytest.approx(copies.region.eq("s").mean())
