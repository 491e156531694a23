"""Formulas for demographics, against ready-made columns and against differences of predictions."""

import functools

import numpy as np
import pandas as pd
import pytest

import bayesdemand as bd

SYSTEM = {"shares": ["w1", "w2", "w3"], "prices": ["p1", "p2", "p3"], "expenditure": "expenditure"}
OPTIONS = {
    "AIDS": SYSTEM,
    "TwoStepAIDS": SYSTEM,
    "CensoredAIDS": {**SYSTEM, "index": "laspeyres"},
    "UnitValueAIDS": {"spending": ["good1", "good2", "good3"], "quantities": [f"good{k}_quantity" for k in "123"]},
}
FORMULA = "C(region) + np.log(age) + owner:np.log(age)"
READY = ["south", "west", "log_age", "owner_log_age"]


def with_traits(frame):
    rng, n = np.random.default_rng(1), len(frame)
    region, age, owner = rng.choice(["north", "south", "west"], n), rng.uniform(20, 80, n), rng.integers(2, size=n)
    dummies = {name: (region == name).astype(int) for name in ("south", "west")}
    logs = {"log_age": np.log(age), "owner_log_age": owner * np.log(age)}
    return frame.assign(region=region, age=age, owner=owner, **dummies, **logs)


@functools.cache
def frame_of(family):
    return with_traits(getattr(bd, family).simulate(500, goods=3, seed=2))


def model_of(family, **options):
    return getattr(bd, family)(frame_of(family), **OPTIONS[family], **options)


@functools.cache
def fit_of(family):
    return model_of(family, demographics=FORMULA).fit()


def assert_same(fit, other):
    np.testing.assert_allclose(fit.coefficients().iloc[:, :2], other.coefficients().iloc[:, :2], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("family", OPTIONS)
def test_a_formula_is_its_ready_made_columns(family):
    assert_same(fit_of(family), model_of(family, demographics=READY).fit())


def test_text_in_a_list_under_rays_scaling():
    options = {"demographic_form": "scale", "search": "none"}
    assert_same(*(model_of("AIDS", demographics=each, **options).fit() for each in (["region"], READY[:2])))


def test_a_formula_for_selection():
    given = ("p1 + expenditure + region + np.log(age)", ["p1", "expenditure", *READY[:3]])
    assert_same(*(model_of("TwoStepAIDS", demographics=["owner"], selection=each).fit() for each in given))


def test_a_formula_for_quality():
    given = ("region + np.log(age)", READY[:2])
    assert_same(*(model_of("UnitValueAIDS", demographics="np.log(age)", quality=each).fit() for each in given))


def test_berksons_covariates():
    frame = with_traits(bd.BerksonDemand.simulate(300, seed=1))
    options = {"log_quantity": "log_q", "log_price": "log_p", "log_income": "log_y", "error_sd": 0.03, "form": "loglog"}
    fits = [
        bd.BerksonDemand(frame, **options, covariates=each).fit() for each in (FORMULA, ["region", *READY[2:]], READY)
    ]
    assert_same(fits[0], fits[2])
    assert_same(fits[1], fits[2])


@pytest.mark.filterwarnings("ignore::bayesdemand.ExtrapolationWarning")
@pytest.mark.parametrize("family", ["AIDS", "TwoStepAIDS"])
def test_effects_are_differences_of_predictions(family):
    fit, frame = fit_of(family), frame_of(family)

    def mean(**changes):
        return fit.value(fit.model.prediction(frame.assign(**changes))).groupby("good").mean()

    expected = {
        "region: south vs north": mean(region="south") - mean(region="north"),
        "region: west vs north": mean(region="west") - mean(region="north"),
        "age": (mean(age=frame.age + 1e-4) - mean(age=frame.age - 1e-4)) / 2e-4,
        "owner": mean(owner=1) - mean(owner=0),
    }
    found = fit.value(fit.model.demographic_effects(at="average"))
    pd.testing.assert_series_equal(found, pd.concat(expected), check_names=False, rtol=1e-5, atol=1e-10)


def test_effects_on_unit_values_at_given_values():
    fit = fit_of("UnitValueAIDS")
    delta = fit.coefficients()["estimate"]["delta"]
    found = fit.value(fit.model.demographic_effects("quality", {"age": 40, "owner": 1})).xs("good1", level="good")
    own, cross = delta["np.log(age):good1"], delta["owner:np.log(age):good1"]
    expected = [np.expm1(delta["C(region)[T.west]:good1"]), (own + cross) / 40, 40**cross - 1]
    np.testing.assert_allclose(found[["region: west vs north", "age", "owner"]], expected)


def test_variables_that_are_not_given_stay_at_their_means():
    fit, ready = fit_of("AIDS"), model_of("AIDS", demographics=READY).fit()
    at = {"south": 1, "west": 0, "owner_log_age": frame_of("AIDS").log_age.mean()}
    np.testing.assert_allclose(
        fit.value(fit.model.predicted_shares({"region": "south", "owner": 1})),
        ready.value(ready.model.predicted_shares(at)),
        rtol=1e-6,
    )
    with pytest.raises(bd.DataError, match="'region' is missing or has an unknown category"):
        fit.model.predicted_shares({"region": "east"})


def test_a_chosen_base_and_a_threshold():
    model = model_of("AIDS", demographics="C(region, contr.treatment(base='west')) + I(age > 60)")
    labels = model.demographic_effects().index.unique("variable")
    assert list(labels) == ["region: north vs west", "region: south vs west", "age: one more"]


def test_a_formula_is_saved(tmp_path):
    fit = fit_of("AIDS")
    loaded = bd.load(fit.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(*(each.estimate(each.model.demographic_effects()) for each in (fit, loaded)))


def test_a_column_whose_name_looks_like_a_formula():
    frame = frame_of("AIDS").rename(columns={"age": "age - years"})
    assert bd.AIDS(frame, **SYSTEM, demographics="age - years").share_function.demographics == ["age - years"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"demographics": "np.log(expenditure)"}, "'expenditure' is given two roles"),
        ({"demographics": "0 + region"}, "cannot remove the intercept"),
        ({"demographics": "w1 ~ age"}, "right-hand side"),
        ({"demographics": "regoin + age"}, "Did you mean 'region'"),
        ({"demographics": "region + south"}, "collinear"),
        ({"demographics": "I(open('data.csv'))"}, "open"),
        ({"selection": "p1:owner"}, "Name 'p1' by itself"),
        ({"selection": "age + I(w1 > 0)"}, "names the outcome 'w1'"),
    ],
)
def test_bad_formulas(options, message):
    with pytest.raises(bd.DataError, match=message):
        model_of("TwoStepAIDS", **options)
