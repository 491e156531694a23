"""Designs side by side, columns, totals, health and fairness, against closed forms and plain arithmetic."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest

import bayesdemand as bd

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemand.ExtrapolationWarning")
GOODS = {"shares": ["w1", "w2", "w3"], "prices": ["p1", "p2", "p3"], "expenditure": "expenditure"}
MIXED = bd.Tax(per_unit=0.3, rate=0.1, existing_per_unit=0.2, existing_rate=0.15, pass_through=0.6)


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"price": rng.uniform(1, 3, 500), "income": rng.lognormal(4, 0.5, 500)})
    frame = frame.assign(w=rng.uniform(50, 200, 500), urban=rng.integers(2, size=500), size=rng.integers(1, 6, 500))
    mean = 0.5 * frame.price**-0.7 * frame.income**0.6
    return frame.assign(quantity=(rng.random(500) < 0.7) * mean * rng.gamma(5, 0.2, 500), duty=0.1 + 0.3 * frame.urban)


def two_part(frame, formula="quantity ~ np.log(price) + np.log(income)", weights="w"):
    return bd.TwoPart(formula, frame, price="price", amount="gamma", participation_formula="urban", weights=weights)


@pytest.fixture(scope="module")
def model(frame):
    return two_part(frame)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit()


@pytest.fixture(scope="module")
def curve(frame, model, fit):
    """Each row's demand now, and the price elasticity."""
    return fit.value(model.prediction(frame)).to_numpy(), fit.value(model.coefficients())["amount", "np.log(price)"]


@pytest.fixture(scope="module")
def system():
    frame = bd.AIDS.simulate(300, goods=3, seed=1)
    return bd.AIDS(frame.assign(side=np.arange(300) % 2, duty=0.1, w=100.0), **GOODS, weights="w")


def test_the_accounts_add_up(model, fit):
    found = fit.value(model.tax_effects(MIXED, measures="all"))
    assert found["seller loss"] > 0
    lost = found["consumer loss"] + found["seller loss"] - found["revenue change"]
    assert lost == pytest.approx(found["deadweight loss"], rel=1e-9)


def test_a_column_of_taxes_totals_contents_harm_and_rebate(frame, model, fit, curve):
    (before, slope), w, p = curve, 12 * frame.w.to_numpy(), frame.price.to_numpy()
    new = p + frame.duty.to_numpy()
    after = before * (new / p) ** slope
    loss, revenue = (new * after - p * before) / (1 + slope), frame.duty.to_numpy() * after
    rebate, frame = frame["size"] * (w @ revenue) / (w @ frame["size"]), frame.assign(pay=frame.income)
    options = {"contents": {"kcal": 420}, "harm": "duty", "rebate": "size", "total": True, "periods": 12}
    other = two_part(frame)
    found = other.fit().value(
        other.tax_effects(bd.Tax(per_unit="duty"), by="urban", budget="pay", measures="all", **options)
    )
    for urban in (0, 1):
        own = w * (frame.urban == urban)
        avoided = own @ (frame.duty * (before - after))
        expected = {
            "spending change": own @ (new * after) / (own @ (p * before)) - 1,
            "revenue change": own @ revenue,
            "kcal change": 420 * own @ (after - before),
            "harm avoided": avoided,
            "net benefit": avoided - own @ (loss - revenue),
            "net burden": own @ (loss - rebate) / (own @ frame.pay),
        }
        np.testing.assert_allclose(found[urban][list(expected)], list(expected.values()), rtol=1e-5)


def test_where_is_the_same_as_that_group(model, fit, system):
    for each, tax, column in [(model, MIXED, "urban"), (system, {"w1": bd.Tax(per_unit="duty")}, "side")]:
        result = each.fit()
        chosen = result.estimate(each.tax_effects(tax, where=f"{column} == 1", total=True))
        np.testing.assert_allclose(
            chosen, result.estimate(each.tax_effects(tax, by=column, total=True)).loc[1], atol=1e-9
        )


def test_quantile_groups_are_formed_within_the_chosen_rows(frame, model, fit):
    halves = model.tax_effects(MIXED, where="income > 60", by=bd.quantile_groups("income", 2), total=True)
    each = model.tax_effects(MIXED, where="income > 60", by=bd.quantile_groups("income", 2))
    sizes = fit.value(halves.xs("revenue change") / each.xs("revenue change"))
    np.testing.assert_allclose(sizes, frame.w[frame.income > 60].sum() / 2, rtol=0.02)


@pytest.mark.parametrize("family", ["one good", "system"])
def test_an_uncertain_pass_through_adds_the_variance_of_its_slope(model, system, family):
    def effects(through):
        tax = bd.Tax(per_unit=0.2, rate=0.1, pass_through=through)
        return model.tax_effects(tax, budget="income") if family == "one good" else system.tax_effects({"w1": tax})

    fit = (model if family == "one good" else system).fit()
    known, uncertain = fit.estimate(effects(0.8)), fit.estimate(effects(bd.Normal(0.8, 0.1)))
    slope = (fit.value(effects(0.81)) - fit.value(effects(0.79))) / 0.02
    np.testing.assert_allclose(uncertain.estimate, known.estimate, rtol=1e-5, atol=1e-12)
    np.testing.assert_allclose(uncertain.std_error, np.hypot(known.std_error, 0.1 * slope), rtol=1e-3, atol=1e-10)


def test_designs_have_paired_errors(model, fit):
    shared = bd.Normal(0.9, 0.1)
    taxes = {"a": bd.Tax(rate=0.2, pass_through=shared), "b": bd.Tax(rate=0.21, pass_through=shared)}
    designs = model.compare_taxes(taxes, measures=["revenue change", "consumer loss"])
    both, gap = fit.estimate(designs), fit.estimate(designs["b"] - designs["a"])
    assert both.index.names == ["design", "measure"]
    np.testing.assert_allclose(both.loc["b"], fit.estimate(model.tax_effects(taxes["b"])).loc[gap.index], rtol=1e-6)
    assert (gap.std_error < both.loc["a"].std_error / 10).all()
    np.testing.assert_allclose(fit.estimate(model.compare_taxes(taxes, versus="a", measures=list(gap.index))), gap)


def test_contents_in_a_system_are_net_of_substitution(system):
    fit, frame = system.fit(), system.data

    def units(rows):
        shares = fit.value(system.prediction(rows)).to_numpy().reshape(-1, 3)
        return (shares * rows[["expenditure"]].to_numpy() / rows[GOODS["prices"]].to_numpy()).mean(axis=0)

    found = fit.value(system.tax_effects({"w1": 0.2}, contents={"kcal": {"w1": 400, "w2": 300}}))
    expected = (units(frame.assign(p1=1.2 * frame.p1)) - units(frame)) @ [400, 300, 0]
    assert found["all", "kcal change"] == pytest.approx(expected)


def test_progressivity_is_that_of_all_pairs(frame, curve):
    (before, slope), model = curve, two_part(frame.assign(pay=frame.income.round(-1) + 10))
    loss = frame.price * before * (1.2 ** (1 + slope) - 1) / (1 + slope)
    persons, pay = (frame.w * frame["size"]).to_numpy(), model.data.pay

    def index(amounts, ranks):
        amounts, ranks = (np.asarray(each / frame["size"]) for each in (amounts, ranks))
        pairs = np.subtract.outer(amounts, amounts) * np.sign(np.subtract.outer(ranks, ranks))
        return persons @ pairs @ persons / (2 * persons.sum() * (persons @ amounts))

    gini, concentration = index(pay, pay), index(loss, pay)
    found = model.fit().value(model.tax_progressivity(bd.Tax(rate=0.2), income="pay", size="size"))
    expected = [gini, concentration, concentration - gini, gini - index(pay - loss, pay - loss)]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("existing", [0.0, 0.5])
def test_the_best_tax_equals_the_harm(model, fit, existing):
    found = fit.estimate(model.best_tax("net benefit", harm=bd.Normal(0.3, 0.05), existing_per_unit=existing)["tax"])
    np.testing.assert_allclose(found[["estimate", "std_error"]], [[0.3 - existing, 0.05]], rtol=1e-4)


def test_revenue_peaks_only_where_demand_is_elastic(frame, model):
    with pytest.raises(bd.DataError, match="no peak.*inelastic"):
        model.best_tax("revenue", kind="rate")
    elastic = two_part(frame.assign(quantity=frame.quantity / frame.price**1.5))
    fit, slope = elastic.fit(), elastic.coefficients()["amount", "np.log(price)"]
    found = fit.estimate(elastic.best_tax("revenue", kind="rate")["tax"])
    np.testing.assert_allclose(found, fit.estimate(-1 / (1 + slope)), rtol=1e-3)


@pytest.mark.long
def test_the_best_tax_in_a_system_beats_its_neighbours(system):
    fit = system.fit()
    size, top = fit.value(system.best_tax("net benefit", "w1", "per_unit", harm=0.2))
    taxes = {str(k): {"w1": bd.Tax(per_unit=k * size)} for k in (0.98, 1, 1.02)}
    below, at, above = fit.value(system.compare_taxes(taxes, harm={"w1": 0.2}).xs("net benefit"))
    assert at == pytest.approx(top, rel=1e-3) and at > max(below, above)


def test_each_family_shows_its_own_options(model, system):
    assert "at" in inspect.signature(system.compare_taxes).parameters
    assert "good" not in inspect.signature(model.best_tax).parameters
    with pytest.raises(TypeError, match="TwoPart|OneGood"):
        model.tax_effects(MIXED, at="means")


def test_totals_warn_of_dropped_rows_until_the_weights_are_mended(frame):
    gappy = frame.assign(income=frame.income.mask(frame.index < 50))
    with pytest.warns(bd.DroppedRowsWarning):
        model = two_part(gappy)
    assert [each.code for each in model.tax_effects(MIXED, total=True).cautions][-1] == "incomplete_total"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        mended = two_part(gappy.dropna().assign(w=lambda rows: rows.w * frame.w.sum() / rows.w.sum()))
    assert "incomplete_total" not in [each.code for each in mended.tax_effects(MIXED, total=True).cautions]


def test_bad_requests_are_named(frame, model, system):
    gaps = two_part(frame.assign(duty=frame.duty.mask(frame.urban == 0), one=frame.w / frame.w.mean()), weights="one")
    gaps.tax_effects(bd.Tax(per_unit="duty"), where="urban == 1")
    for ask, message in [
        (lambda: bd.Tax(pass_through=bd.Normal(-0.2, 0.3)), "pass_through.*below 0"),
        (lambda: gaps.tax_effects(bd.Tax(per_unit="duty")), "'duty' is missing"),
        (lambda: gaps.tax_effects(MIXED, total=True), "normalised"),
        (lambda: two_part(frame, weights=None).tax_effects(MIXED, total=True), "has none"),
        (lambda: model.tax_effects(bd.Tax(rate="income")), "column 'income'.*fractions"),
        (lambda: model.tax_effects(MIXED, where="urban == 7"), "No row"),
        (lambda: model.tax_effects(MIXED, where="income"), "not true or false"),
        (lambda: model.tax_effects(MIXED, rebate=True), "budget="),
        (lambda: model.tax_effects(MIXED, measures=["revenu change"]), "revenue change"),
        (lambda: model.tax_effects(MIXED, contents={"price": 1}), "second row"),
        (lambda: model.best_tax("net benefit"), "needs harm="),
        (lambda: system.tax_effects({"w1": 0.1}, contents={"kcal": {"w9": 1}}), "w9"),
        (lambda: system.tax_effects({"w1": 0.1}, harm=0.3), "maps goods"),
        (lambda: system.tax_effects({"w1": 0.1}, "means", total=True), "at='average'"),
    ]:
        with pytest.raises(bd.DataError, match=message):
            ask()
