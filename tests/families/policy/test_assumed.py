"""`AssumedDemand` against the World Bank's formulas, quantile groups in formulas, and the sources of variance."""

import numpy as np
import pytest

import bayesdemand as bd

FIFTHS = bd.quantile_groups("income", 5)


@pytest.fixture(scope="module")
def frame():
    return bd.AssumedDemand.simulate(800, seed=1)


def assumed(frame, elasticity, **options):
    return bd.AssumedDemand(frame, spending="spending", elasticity=elasticity, weights="weight", **options)


@pytest.mark.parametrize("curve", ["constant", "linear"])
def test_spending_changes_as_in_the_formulas(frame, curve):
    given = {"north": -0.3, "south": bd.Normal(-0.7, 0.1), "west": -1.2}
    model = assumed(frame, given, elasticity_by="region", curve=curve)
    found = model.fit().estimate(model.tax_effects(bd.Tax(rate=0.25), by="region", total=True, measures="all"))
    e, spent = np.array([-0.3, -0.7, -1.2]), (frame.spending * frame.weight).groupby(frame.region).sum()
    kept, area = (1.25**e, (1.25 ** (1 + e) - 1) / (1 + e)) if curve == "constant" else (1 + 0.25 * e, 0.25 + e / 32)
    np.testing.assert_allclose(found.estimate[:, "spending change"], 1.25 * kept - 1)
    np.testing.assert_allclose(found.estimate[:, "revenue change"], 0.25 * kept * spent)
    np.testing.assert_allclose(found.estimate[:, "consumer loss"], area * spent, rtol=1e-7)
    slope = np.log(1.25) * kept[1] if curve == "constant" else 0.25
    np.testing.assert_allclose(found.std_error[:, "quantity change"], [0, 0.1 * slope, 0], atol=1e-9)


def test_quantities_allow_taxes_per_unit_and_the_best_tax(frame):
    model = assumed(frame, -0.8, quantity="quantity")
    fit, buyers = model.fit(), frame[frame.spending > 0]
    after = buyers.quantity * (1 + 0.2 * buyers.quantity / buyers.spending) ** -0.8
    revenue = fit.value(model.tax_effects(bd.Tax(per_unit=0.2), total=True))["revenue change"]
    assert revenue == pytest.approx(0.2 * after @ buyers.weight)
    assert fit.value(model.best_tax("net benefit", harm=0.4))["tax"] == pytest.approx(0.4, rel=1e-5)


def test_a_saved_posterior_keeps_its_draws_and_what_they_share(frame, tmp_path):
    shared = bd.Prior("Uniform", lower=-1, upper=-0.2)
    given = {1: shared, 2: shared, 3: bd.Normal(-0.5, 0.1), 4: bd.Normal(-0.5, 0.1), 5: -0.3}
    model = assumed(frame, given, elasticity_by=FIFTHS)
    post = model.sample(50, method="laplace", seed=1, progress=False)
    draws, loaded = post.samples(model.elasticity(by="region")), bd.load(post.save(tmp_path / "post.nc"))
    np.testing.assert_allclose(loaded.samples(loaded.model.elasticity(by="region")), draws)
    assert list(bd.variance_shares(loaded, loaded.model.elasticity()).columns) == [
        "data",
        *(f"elasticity in income quintile {k}" for k in (1, 3, 4)),
    ]


@pytest.mark.parametrize("kind", ["fit", "posterior", "bootstrap"])
def test_variance_shares_are_those_of_a_product(frame, kind):
    model = assumed(frame, bd.Normal(-0.5, 0.05), curve="linear", price=2.0)
    fit = model.fit()
    results = {
        "fit": lambda: fit,
        "posterior": lambda: model.sample(150, method="laplace", seed=1, progress=False),
        "bootstrap": lambda: fit.bootstrap(300, seed=1, progress=False),
    }
    sugar = model.tax_effects(bd.Tax(rate=0.1), contents={"sugar": bd.Normal(100, 5)}, measures="price change")
    mean, error = fit.estimate(model.spending()).iloc[0][["estimate", "std_error"]]
    parts = np.array([error / mean, 0.1, 0.05]) ** 2
    shares = bd.variance_shares(results[kind](), sugar)
    found = shares.loc["sugar change", ["data", "elasticity", "sugar"]]
    np.testing.assert_allclose(found, parts / parts.sum(), atol=1e-6 if kind == "fit" else 0.06)
    assert shares.loc["price change"].isna().all()


def test_bad_input_is_named(frame):
    for ask, message in [
        (lambda: assumed(frame, 0.5), "minus sign"),
        (lambda: assumed(frame, bd.Normal(0.5, 0.1)), "elasticity.*above 0"),
        (lambda: assumed(frame, {1: -0.5}), "elasticity_by="),
        (lambda: assumed(frame, {1: -0.5}, elasticity_by=FIFTHS), "no value for income quintile 2"),
        (lambda: assumed(frame.assign(quantity=0.0), -0.5, quantity="quantity"), "'quantity' is missing or not pos"),
        (lambda: assumed(frame, -0.5).tax_effects(bd.Tax(per_unit=0.1)), "price= or quantity="),
        (lambda: assumed(frame, -0.5).tax_effects(bd.Tax(rate=0.1), harm=1), "harm is an amount per unit"),
    ]:
        with pytest.raises(bd.DataError, match=message):
            ask()


@pytest.mark.parametrize("term", ["quantile_groups(income, 3)", "bd.quantile_groups('income', groups=3)"])
def test_quantile_groups_in_a_formula_are_those_of_by(term, tmp_path):
    frame = bd.TwoPart.simulate(600, seed=1).assign(w=np.random.default_rng(0).uniform(0.2, 3, 600))
    thirds = bd.quantile_groups("income", 3)
    frame["third"] = thirds.codes(frame.income.to_numpy(), frame.w.to_numpy())
    model, by_hand = (
        bd.TwoPart(f"quantity ~ price * {x}", frame, price="price", weights="w") for x in (term, "C(third)")
    )
    loaded = bd.load(model.fit().save(tmp_path / "fit.nc"))
    found = loaded.value(elasticities := loaded.model.elasticity(by=thirds))
    np.testing.assert_allclose(found, by_hand.fit().value(by_hand.elasticity(by="third")), rtol=1e-7)
    assert "construction" not in elasticities.meaning
    np.testing.assert_allclose(model.fit().predict(frame.head(2)), by_hand.fit().predict(frame.head(2)), rtol=1e-6)


def test_the_tax_needed_on_a_straight_demand_curve():
    data = bd.AssumedDemand.simulate(300, seed=1)
    model = bd.AssumedDemand(data, spending="spending", quantity="quantity", elasticity=-0.6, curve="linear")
    assert model.fit().value(model.tax_needed(0.3, "rate")).item() == pytest.approx(0.3 / 0.6)


@pytest.mark.parametrize("rate", [0.5, 0.6, 3.0])
def test_a_tax_that_ends_all_purchases_costs_the_whole_triangle(frame, rate):
    model, spent = assumed(frame, -2.0, curve="linear"), np.average(frame.spending, weights=frame.weight)
    found = model.fit().value(model.tax_effects(bd.Tax(rate=rate)))
    measures = ["quantity change", "revenue change", "consumer loss", "deadweight loss"]
    np.testing.assert_allclose(found[measures], [-1, 0, spent / 4, spent / 4], rtol=1e-7, atol=1e-9)
