"""Elasticities and revenue against Devaraj's closed forms and tables, brute force and the bootstrap."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from findings import finds
from scipy.special import expit

import bayesdemand as bd
from bayesdemand.data import complete_journey

LEVELS = "quantity ~ price + income"
LOGS = "quantity ~ np.log(price) + income"


@pytest.fixture(scope="module")
def frame():
    simulated = bd.TwoPart.simulate(1500, seed=1)
    rng = np.random.default_rng(1)
    return simulated.assign(
        log_price=np.log(simulated.price),
        region=rng.choice(["north", "south", "west"], 1500),
        market=rng.integers(0, 60, 1500),
        weight=rng.uniform(0.5, 2, 1500),
    )


def parts(fit, frame, price):
    b = fit.coefficients().estimate
    x = np.column_stack([np.ones(len(frame)), price, frame.income])
    return expit(x @ b["participation"]), np.exp(x @ b["amount"]), b["participation"].iloc[1], b["amount"].iloc[1]


@pytest.mark.parametrize("amount", ["lognormal", "exponential"], ids=["PO and MBM", "UPOL"])
@pytest.mark.parametrize("logged", [False, True])
def test_log_price_closed_forms(frame, amount, logged):
    if logged:
        model = bd.TwoPart("quantity ~ log_price + income", frame, log_price="log_price", amount=amount)
    else:
        model = bd.TwoPart(LOGS, frame, price="price", amount=amount)
    fit = model.fit()
    chance, mean, b1, b2 = parts(fit, frame, frame.log_price)
    extensive = np.mean(chance * (1 - chance) * mean) / np.mean(chance * mean) * b1
    expected = {
        ("proportional", "total"): extensive + b2,
        ("proportional", "extensive"): extensive,
        ("proportional", "intensive"): b2,
        ("manning", "total"): (1 - chance.mean()) * b1 + b2,
        ("absolute", "total"): np.mean(chance * mean * ((1 - chance) * b1 + b2) / frame.price)
        * frame.price.mean()
        / np.mean(chance * mean),
    }
    for arguments, value in expected.items():
        assert fit.value(model.elasticity(*arguments)).item() == pytest.approx(value, rel=1e-9)


def test_nominal_price_closed_form_by_group_with_weights(frame):
    model = bd.TwoPart(LEVELS, frame, price="price", amount="exponential", weights="weight")
    found = model.fit().value(model.elasticity(by="region"))
    for region, rows in frame.groupby("region"):
        chance, mean, b1, b2 = parts(model.fit(), rows, rows.price)
        slope = np.average((1 - chance) * b1 + b2, weights=rows.weight * chance * mean)
        assert found[region] == pytest.approx(slope * np.average(rows.price, weights=rows.weight), rel=1e-9)


@pytest.mark.parametrize("right", ["poly(price, 3) * income", "bs(price, df=5)", "np.sqrt(price):C(region) + income"])
def test_any_transform_of_price_differentiates_like_the_predictions(frame, right):
    model = bd.TwoPart(f"quantity ~ {right}", frame, price="price", participation="probit")
    fit = model.fit()
    step = 1e-7 * np.where(frame.price > 2, -1, 1)
    before, after = (fit.value(model.prediction(frame.assign(price=frame.price + s))) for s in (0, step))
    expected = np.mean((after - before) / step) * frame.price.mean() / before.mean()
    assert fit.value(model.elasticity()).item() == pytest.approx(expected, rel=1e-5)


def test_repeated_rows_are_evaluated_once_with_the_same_result(soda):
    model = bd.TwoPart("bottles ~ price + C(size)", soda, price="price")
    fit = model.fit()
    rows = pd.DataFrame({"age": soda.age, "m": fit.value(model.prediction(soda.assign(price=0.9)))})
    found = fit.value(model.demand([0.8, 0.9], by="age")).xs(0.9, level="price")
    np.testing.assert_allclose(found, rows.groupby("age").m.mean(), rtol=1e-10)


def population_value(price, kinds, h, intercept):
    """Our quantities at the paper's true parameters, over its population by Gauss-Legendre quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    u, x = (grid.ravel() for grid in np.meshgrid(*[0.5 + np.sqrt(1.5) * nodes] * 2))
    filler = np.random.default_rng(0).poisson(1, len(u))
    grid = pd.DataFrame({"y": filler, "p": np.exp(u) if price == "price" else u, "x": x})
    model = bd.TwoPart("y ~ p + x", grid.assign(w=np.outer(weights, weights).ravel()), weights="w", **{price: "p"})
    values = [intercept, -h, -1, 1, -1, -1]
    given = model.with_parameters(pd.Series(values, index=model.coefficients().index))
    buyers = np.average(scipy.special.expit(intercept - h * grid.p - grid.x), weights=model.table.weights)
    return [*(given.value(model.elasticity(kind)).iloc[0] for kind in kinds), buyers]


@pytest.mark.parametrize(
    ("h", "intercept", "bias", "digits", "buyers"),
    [(0.5, 0, -0.098, 3, 0.341), (1, 1, -0.234, 3, 0.500), (3, 3, -0.856, 3, 0.626), (10, 0, -6.27, 2, 0.275)],
)
def test_table_2_1(h, intercept, bias, digits, buyers):
    manning, causal, share = population_value("log_price", ["manning", "proportional"], h, intercept)
    # The published figures come from two million random draws, so their last digit is uncertain.
    assert manning - causal == pytest.approx(bias, abs=10.0**-digits)
    assert share == pytest.approx(buyers, abs=1e-3)


@pytest.mark.parametrize(
    ("h", "expected"), [(0.5, -2.190), (1, -2.383), (2, -3.084), (3, -4.184), (5, -7.587), (10, -20.91)]
)
def test_tables_3_2_and_4_1(h, expected):
    assert population_value("price", ["absolute"], h, 3)[0] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("eta", "expected"),
    [(-0.4902, 5.1286), (-0.8966, 4.9215), (-0.5057, 5.1207), (-0.983, 4.8775), (-1.073, 4.8316)],
)
def test_revenue_formula_2_10(frame, eta, expected):
    model = bd.TwoPart(LEVELS, frame, price="price")
    revenue = bd.tax_revenue(0 * model.elasticity() + eta, tax=0.5867, increase=0.8533, price=15.20, consumption=6.303)
    assert model.fit().value(revenue).item() == pytest.approx(expected, abs=5e-5)


def test_soda_sample(soda):
    assert len(soda) == 32_704 and (soda.bottles > 0).mean() == pytest.approx(0.154, abs=5e-4)
    model = bd.TwoPart("bottles ~ price + C(size) + C(age)", soda, price="price")
    assert model.fit().value(model.elasticity()).item() == pytest.approx(-2.35, abs=0.02)


def test_scatter_of_soda_prices_about_the_weekly_index():
    paid = complete_journey.soda_purchases()
    scatter = paid.log_price_net - paid.groupby("week").log_price_net.transform("mean")
    assert scatter.std() == pytest.approx(0.131, abs=5e-4)


def test_finite_changes_and_revenue_follow_the_predictions(frame):
    model = bd.TwoPart(LOGS, frame, price="price")
    fit, p = model.fit(), frame.price.mean()

    def demand(prices):
        return fit.value(model.prediction(frame.assign(price=prices))).mean()

    before, after, scaled = demand(frame.price), demand(frame.price + 0.3), demand(frame.price * 1.1)
    expected = {
        model.arc_elasticity(0.3): (after - before) / ((after + before) / 2) / (0.3 / (p + 0.15)),
        model.incremental_elasticity(0.3): (after / before - 1) / (0.3 / p),
        model.incremental_elasticity(percent=10): (scaled / before - 1) / 0.1,
        model.tax_revenue(0.4, tax=0.2, pass_through=0.75): 0.6 * after - 0.2 * before,
        model.tax_revenue(0.3, tax=0.2, consumption=1e6): 1e6 * (0.5 * after / before - 0.2),
        model.arc_elasticity(1e-6): fit.value(model.elasticity()).item(),
    }
    for quantity, value in expected.items():
        assert fit.value(quantity).item() == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize("retransformation", ["smearing", "normal"])
def test_lognormal_levels_are_retransformed(frame, retransformation):
    model = bd.TwoPart(LEVELS, frame, price="price", retransformation=retransformation)
    chance, median, _, _ = parts(model.fit(), frame, frame.price)
    residuals = np.log((frame.quantity / median)[frame.quantity > 0])
    factor = np.exp(residuals).mean() if retransformation == "smearing" else np.exp(np.mean(residuals**2) / 2)
    np.testing.assert_allclose(model.fit().predict(frame).estimate, chance * median * factor, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::bayesdemand.ExtrapolationWarning")
def test_revenue_peak_is_the_top_of_the_curve(frame):
    model = bd.TwoPart(LEVELS, frame, price="price")
    fit, options = model.fit(), {"tax": 0.2, "pass_through": 0.9}
    search = scipy.optimize.minimize_scalar(
        lambda rate: -fit.value(model.tax_revenue(rate, **options)).item(), bounds=(0, 3), options={"xatol": 1e-7}
    )
    peak = fit.estimate(model.revenue_peak(3, **options))
    np.testing.assert_allclose(peak.estimate, [search.x, -search.fun], rtol=1e-6)
    # By the envelope theorem, the peak's revenue has the error of the revenue at that fixed rate.
    assert peak.std_error.iloc[1] == pytest.approx(
        fit.estimate(model.tax_revenue(search.x, **options)).std_error.item()
    )
    resampled = fit.bootstrap(300, seed=1).estimate(model.revenue_peak(3, **options))
    np.testing.assert_allclose(peak.std_error, resampled.std_error, rtol=0.15)
    with finds("undefined"):
        assert fit.estimate(model.revenue_peak(0.2)).isna().all(axis=None)


def test_linear_revenue_peak(frame):
    model = bd.TwoPart(LEVELS, frame, price="price")
    fit, options = model.fit(), {"tax": 0.1, "price": 2.0, "consumption": 50, "pass_through": 0.8}
    curve = fit.value(bd.tax_revenue(model.elasticity(), increase=np.linspace(0, 2, 2001), **options))
    peak = fit.value(bd.revenue_peak(model.elasticity(), **options))
    np.testing.assert_allclose(peak, [curve.idxmax(), curve.max()], atol=1e-3)


def test_prices_outside_the_data_warn(frame):
    model = bd.TwoPart(LEVELS, frame, price="price")
    with finds("extrapolation", "'price'"):
        model.fit().estimate(model.demand(5.0))


@pytest.mark.parametrize(
    ("formula", "amount", "kinds", "options"),
    [
        (LOGS, "lognormal", ["manning", "proportional"], {}),
        (LEVELS, "exponential", ["absolute"], {"weights": "weight"}),
        (LOGS, "exponential", ["proportional"], {"cluster": "market"}),
    ],
    ids=["MBM and PO", "UPO", "UPOL"],
)
@pytest.mark.long
def test_errors_match_a_bootstrap(frame, formula, amount, kinds, options):
    model = bd.TwoPart(formula, frame, price="price", amount=amount, **options)
    found = [model.elasticity(kind) for kind in kinds]
    found += [found[0] - found[-1]] * (len(kinds) > 1) + [model.tax_revenue(0.2), model.demand(2.0)]
    fit = model.fit()
    resampled = fit.bootstrap(1000, seed=1)
    for quantity in found:
        assert fit.estimate(quantity).std_error.item() == pytest.approx(
            resampled.estimate(quantity).std_error.item(), rel=0.1
        )


def test_difference_between_models_matches_paired_bootstraps(frame):
    nominal, logged = (bd.TwoPart(f, frame, price="price", amount="exponential") for f in (LEVELS, LOGS))
    a, b = nominal.elasticity(), logged.elasticity("proportional")
    found = bd.difference((nominal.fit(), a), (logged.fit(), b))
    paired = bd.difference((nominal.fit().bootstrap(1000, seed=2), a), (logged.fit().bootstrap(1000, seed=2), b))
    assert found.estimate.item() == pytest.approx(paired.estimate.item())
    assert found.std_error.item() == pytest.approx(paired.std_error.item(), rel=0.1)
    assert found.std_error.item() < 0.5 * nominal.fit().estimate(a).std_error.item()


def test_difference_from_the_aggregate_model_matches_a_bootstrap_of_groups():
    frame = bd.AggregateLogLog.simulate(150, 15, seed=3)
    households = bd.TwoPart("quantity ~ price", frame, price="price", amount="exponential", cluster="market")
    groups = bd.AggregateLogLog("quantity ~ price", frame, price="price", group="market")
    pairs = [(model.fit(), model.elasticity()) for model in (households, groups)]
    paired = [(fit.bootstrap(1000, seed=4), quantity) for fit, quantity in pairs]
    assert bd.difference(*pairs).std_error.item() == pytest.approx(bd.difference(*paired).std_error.item(), rel=0.1)
    assert groups.fit().estimate(pairs[1][1]).std_error.item() == pytest.approx(
        paired[1][0].estimate(pairs[1][1]).std_error.item(), rel=0.1
    )


@pytest.mark.parametrize("amount", ["lognormal", "exponential", "gamma"])
@pytest.mark.parametrize("column", ["quantity", "price", "income", "weight"])
def test_rescaling_a_column_changes_no_elasticity(frame, amount, column):
    def elasticities(rows):
        model = bd.TwoPart("quantity ~ price * income", rows, price="price", amount=amount, weights="weight")
        return model.fit().estimate(bd.Quantity.stack([model.elasticity(), model.elasticity("proportional")], "e"))

    for factor in (1e-6, 1e7):
        rescaled = frame.assign(**{column: frame[column] * factor})
        np.testing.assert_allclose(elasticities(rescaled), elasticities(frame), rtol=1e-7)


@pytest.mark.parametrize(("link", "family"), [("logit", "lognormal"), ("probit", "gamma")])
def test_known_parameters_are_recovered(link, family):
    p_values, dispersions = [], []
    for seed in range(30):
        frame = bd.TwoPart.simulate(3000, link=link, family=family, seed=seed)
        model = bd.TwoPart(LEVELS, frame, price="price", participation=link, amount=family)
        p_values.append(model.fit().wald(model.coefficients(), [1.5, -0.8, 0.5, 1.5, -0.4, 0.3]).p_value)
        dispersions.append(model.fit().value(model.auxiliary()).item())
    assert scipy.stats.kstest(p_values, "uniform").pvalue > 0.01
    assert np.mean(dispersions) == pytest.approx(0.6 if link == "logit" else 0.6**-2, rel=0.02)


def test_a_true_false_column_acts_as_its_zeros_and_ones(frame):
    flagged, formula = frame.assign(urban=frame.market < 25), "quantity ~ urban + price:C(urban)"
    models = [bd.TwoPart(formula, each, price="price") for each in (flagged, flagged.astype({"urban": int}))]
    found, expected = (model.fit().estimate(model.elasticity()) for model in models)
    assert expected.estimate.item() < -1
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("knot", [1.5, 2.5])
def test_the_elasticity_at_a_kink_is_that_of_a_rise(frame, knot):
    tiers = frame.assign(price=(2 * frame.price).round() / 2)
    model = bd.TwoPart(f"quantity ~ price + np.maximum(price - {knot}, 0)", tiers, price="price")
    found, rise = (model.fit().value(q).item() for q in (model.elasticity(), model.incremental_elasticity(1e-6)))
    assert found == pytest.approx(rise, rel=1e-4)


def test_ready_made_terms_of_the_price_get_a_warning(frame):
    tiers = frame.assign(price=(2 * frame.price).round() / 2)
    for made in (tiers.price**2, np.log(tiers.price) * tiers.income):
        with finds("derived_column", "'made'"):
            bd.TwoPart("quantity ~ price + income + made", tiers.assign(made=made), price="price")


@pytest.mark.filterwarnings("ignore::bayesdemand.ExtrapolationWarning")
def test_the_peak_does_not_depend_on_the_range_searched():
    rng = np.random.default_rng(1)
    price = rng.lognormal(0, 1, 2000)
    bought = (rng.random(2000) < expit(-1 - 0.8 * np.log(price))) * rng.lognormal(-0.9 * np.log(price), 0.5)
    model = bd.TwoPart("bought ~ np.log(price)", pd.DataFrame({"bought": bought, "price": price}), price="price")
    fit = model.fit()
    best = scipy.optimize.minimize_scalar(lambda x: -fit.value(model.tax_revenue(x)).item(), bounds=(0, 5))
    for up_to in (2, 20, 500):
        np.testing.assert_allclose(fit.value(model.revenue_peak(up_to)), [best.x, -best.fun], rtol=1e-3)


def test_an_identity_is_not_tested_on_its_rounding_error(frame):
    model = bd.TwoPart(LEVELS, frame, price="price")
    total, extensive, intensive = (model.elasticity("proportional", m) for m in ("total", "extensive", "intensive"))
    identity = total - extensive - intensive
    with pytest.raises(bd.DataError, match="no sampling variance"):
        model.fit().wald(identity)
    assert model.fit().wald(bd.Quantity.stack([identity, total], "both")).df == 1


def test_a_clustered_posterior_knows_that_keen_buyers_raise_both_parts():
    rng, household = np.random.default_rng(3), np.repeat(np.arange(150), 20)
    taste, price = rng.standard_normal(150)[household], rng.uniform(1, 3, 3000)
    buys = rng.random(3000) < expit(0.5 - 0.6 * price + 1.2 * taste)
    panel = {"bought": buys * rng.lognormal(1 - 0.3 * price + 0.5 * taste, 0.4), "price": price, "household": household}
    model = bd.TwoPart("bought ~ price", pd.DataFrame(panel), price="price", cluster="household")
    posterior, level = model.sample(1000, chains=2, method="laplace", seed=1), model.demand(2.0)
    # With weights independent of the parameters the ratio is 0.81.
    assert posterior.estimate(level).std_error.item() == pytest.approx(
        model.fit().estimate(level).std_error.item(), rel=0.07
    )
