"""The steps around a posterior: draws from the prior, medians, predictive draws, and models that have no fit."""

import contextlib
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.special
import scipy.stats
import xarray as xr
from findings import finds

import bayesdemand as bd
from bayesdemand.graph.compat import pymc as pm
from bayesdemand.inference.results.centres import carried_by_few

FORMULA = "quantity ~ price + income"


@pytest.fixture(scope="module")
def frame():
    return bd.TwoPart.simulate(400, seed=1)


@pytest.fixture(scope="module")
def model(frame):
    return bd.TwoPart(FORMULA, frame, price="price")


@pytest.fixture(scope="module")
def post(model):
    return model.sample(seed=1, progress=False)


def test_the_prior_of_an_elasticity_is_that_of_the_coefficient_behind_it(frame, tmp_path):
    priors = {"amount:np.log(price)": bd.Normal(-0.7, 0.2), "amount_dispersion:sigma": bd.Prior("HalfNormal", sigma=1)}
    model = bd.TwoPart("quantity ~ np.log(price)", frame, price="price", priors=priors)
    prior, intensive = model.sample_prior(2000, seed=1), model.elasticity("proportional", margin="intensive")
    table = prior.estimate(intensive)
    np.testing.assert_allclose(table.iloc[0, :4], [-0.7, 0.2, -0.7 - 0.392, -0.7 + 0.392], atol=0.025)
    assert prior.probability(model.auxiliary() < 1) == pytest.approx(0.683, abs=0.025)
    for again in (bd.load(prior.save(tmp_path / "prior.nc")), pickle.loads(pickle.dumps(prior))):
        assert isinstance(again, bd.PriorSample) and "from the prior" in again.summary()
        pd.testing.assert_frame_equal(again.estimate(intensive), table)
    with pytest.raises(bd.DataError, match="from the prior"):
        prior.prior_sensitivity()


def test_the_prior_of_demand_does_not_use_the_outcomes(frame):
    priors = dict.fromkeys(["participation", "amount", "amount_dispersion"], bd.Normal(0, 0.3))
    models = [bd.TwoPart(FORMULA, frame * [k, 1, 1], price="price", priors=priors) for k in (1, 100)]
    priors = [each.sample_prior(300, seed=1) for each in models]
    np.testing.assert_allclose(*(each.samples(each.model.demand(2.0)) for each in priors))
    simulated = priors[0].predictive(300)["prior_predictive"]["quantity"].mean("row").to_numpy().ravel()
    expected = priors[0].samples(models[0].prediction(frame)).mean(axis=1)
    assert np.median(simulated / expected) == pytest.approx(1, abs=0.04)


def test_a_ratio_without_a_mean_is_reported_by_its_median(model, post):
    slope = model.coefficients()["amount", "price"]
    row = post.estimate(slope).iloc[0]
    ratio = 1 / (slope - row.estimate + row.std_error)
    with finds("heavy_tails"):
        found = post.estimate(ratio)
    draws = post.samples(ratio).to_numpy()
    assert found.estimate.item() == pytest.approx(np.median(draws))
    pd.testing.assert_frame_equal(post.estimate(ratio, centre="median"), found)
    assert post.estimate(ratio, centre="mean").estimate.item() == pytest.approx(draws.mean())
    assert row.estimate == pytest.approx(post.samples(slope).mean().item())
    assert post.estimate(slope, centre="median").std_error.item() == pytest.approx(row.std_error, rel=0.05)
    rare = slope > row.estimate + 3 * row.std_error
    assert post.estimate(rare).estimate.item() == pytest.approx(post.probability(rare))
    with pytest.raises(bd.DataError, match="median"):
        post.estimate(slope, centre="mode")


@pytest.mark.parametrize("draws", [100, 500, 4000])
def test_only_heavy_tails_are_carried_by_a_few_draws(draws):
    rng, size = np.random.default_rng(0), (draws, 200)
    for light in (rng.standard_normal(size), rng.exponential(size=size), rng.lognormal(0, 0.4, size)):
        assert not carried_by_few(light).any()
    assert carried_by_few(rng.standard_cauchy((4000, 200))).all()


def test_the_centre_that_sample_was_given_is_saved(model, tmp_path):
    post = bd.load(model.sample(500, seed=1, centre="median", progress=False).save(tmp_path / "post.nc"))
    np.testing.assert_allclose(post.coefficients().estimate, post.samples(model.coefficients()).median())


@pytest.mark.ignoring("prior_conflict")
@pytest.mark.parametrize("name", ["amount:Intercept at means", "amount_dispersion:sigma"])
def test_priors_on_the_level_move_demand_as_they_move_the_simulations(frame, name):
    plain = bd.TwoPart(FORMULA, frame, price="price")
    at_means = plain.fit().value(plain.coefficients())["amount"] @ [1, frame.price.mean(), frame.income.mean()]
    prior = bd.Normal(0.9 if "sigma" in name else at_means + 0.2, 0.01)
    model = bd.TwoPart(FORMULA, frame, price="price", priors={name: prior})
    post = model.sample(500, seed=1, adjust=None, progress=False)
    predicted, fitted = (each.predict().estimate.mean() for each in (post, model.fit()))
    assert predicted > 1.12 * fitted
    simulated = post.predictive(1000)["posterior_predictive"]["quantity"]
    assert predicted == pytest.approx(simulated.mean().item(), rel=0.05)


def test_a_prior_that_says_nothing_leaves_demand_as_uncertain_as_it_was_under_skewed_errors():
    rng = np.random.default_rng(0)
    price = rng.uniform(1, 3, 1500)
    amount = np.exp(1 - 0.5 * price + rng.beta(1, 4, 1500) * 4)
    frame = pd.DataFrame({"price": price, "quantity": amount * (rng.random(1500) < 0.97)})
    model = bd.TwoPart("quantity ~ price", frame, price="price", priors={"amount:price": bd.Normal(0, 100)})
    fit, post = (each.estimate(model.demand(2.0)).iloc[0] for each in (model.fit(), model.sample(seed=1, adjust=None)))
    assert post.estimate == pytest.approx(fit.estimate, abs=0.15 * fit.std_error)
    assert post.std_error == pytest.approx(fit.std_error, rel=0.05)


def test_new_rows_are_simulated_about_their_predictions(frame, model, post):
    rows = pd.DataFrame({"price": [1.2, 2.8], "income": [1.0, -1.0]}, index=["cheap", "dear"])
    simulated = post.predictive(4000, data=rows)["posterior_predictive"]["quantity"]
    assert simulated.shape == (1, 4000, 2) and simulated.row.to_numpy().tolist() == ["cheap", "dear"]
    np.testing.assert_allclose(simulated.mean(["chain", "draw"]), post.predict(rows).estimate, rtol=0.08)
    same = (post.predictive(5, data=each)["posterior_predictive"]["quantity"] for each in (None, frame))
    np.testing.assert_allclose(*same)
    with pytest.raises(bd.DataError, match="income"):
        post.predictive(data=rows[["price"]])


@pytest.mark.filterwarnings("ignore::bayesdemand.InferenceWarning")
def test_new_rows_are_simulated_for_a_model_that_was_read_from_its_block(frame):
    post = bd.Tobit(FORMULA, frame).sample(500, seed=1, method="laplace", adjust=None)
    rows = pd.DataFrame({"price": [1.2, 2.0], "income": [1.0, 0.0]})
    simulated = post.predictive(1000, data=rows)["posterior_predictive"]["quantity"]
    np.testing.assert_allclose(simulated.mean(["chain", "draw"]), post.predict(rows).estimate, rtol=0.12)


def simulations(post, rows, draws=1500):
    return next(iter(post.predictive(draws, data=rows).children.values()))["quantity"].to_numpy()[0]


@pytest.mark.ignoring("few_draws", "chains_disagree")
def test_a_group_that_was_seen_keeps_its_effects_and_the_rows_of_a_new_one_share_theirs():
    panel = bd.TwoPart.simulate_panel(100, 8, household_sd=(1.0, 0.8), seed=1)
    model = bd.TwoPart("quantity ~ price + income + (1 | household)", panel)
    post, means = model.sample(250, seed=1, progress=False), panel.groupby("household").quantity.mean()
    rows = pd.DataFrame(
        {"household": [means.idxmax(), means.idxmin(), -1, -1, -2, "", ""], "price": 1.5, "income": 0.0}
    )
    simulated, predicted = simulations(post, rows), post.predict(rows).estimate.to_numpy()
    assert predicted[0] > 2 * predicted[2] > 4 * predicted[1]
    assert np.all(np.abs(simulated.mean(axis=0) - predicted) < 4 * scipy.stats.sem(simulated))
    correlations = scipy.stats.spearmanr(simulated).statistic
    assert correlations[2, 3] > 0.2 and abs(correlations[2, 4]) < 0.1 and abs(correlations[5, 6]) < 0.1
    # The prior has seen no group, so the keenest buyer and the least keen are alike in it.
    before = simulations(model.sample_prior(1500, seed=1), rows)
    assert scipy.stats.wilcoxon(before[:, 0], before[:, 1]).pvalue > 0.01


def test_new_rows_pay_their_own_latent_prices():
    frame = bd.TwoPart.simulate(1500, amount=(2.0, -0.7, 0.3), price_error_sd=0.25, seed=1)
    model = bd.TwoPart(FORMULA, frame, price="price", price_error_sd=0.25)
    post = model.sample(100, method="laplace", seed=1)
    same = post.predictive(5)["posterior_predictive"]["quantity"][0]
    np.testing.assert_allclose(simulations(post, frame, 5), same)
    assert simulations(post, frame[["price", "income"]].head(1), 5).shape == (5, 1)


@pytest.mark.filterwarnings("ignore::bayesdemand.BayesDemandWarning")
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("AIDS", {}),
        ("TwoStepAIDS", {}),
        ("CensoredAIDS", {}),
        ("EASI", {"utility": "approximate", "degree": 2}),
        pytest.param("EASI", {"zeros": "two_step", "degree": 2}, marks=pytest.mark.slow),
        pytest.param("EASI", {"zeros": "latent", "degree": 2}, marks=pytest.mark.slow),
    ],
)
def test_new_households_shares_are_simulated_about_their_predictions(family, options):
    zeros = {"zeros": "latent"} if "zeros" in options else {}
    frame, prices = getattr(bd, family).simulate(600, goods=3, seed=1, **zeros), ["p1", "p2", "p3"]
    model = getattr(bd, family)(frame, shares=["w1", "w2", "w3"], prices=prices, expenditure="expenditure", **options)
    post, rows = model.sample(100, method="laplace", seed=1), frame[[*prices, "expenditure"]].head(3)
    simulated = post.predictive(1000, data=rows)["posterior_predictive"]["shares"].to_numpy()[0].reshape(1000, -1)
    assert np.all(np.abs(simulated.mean(axis=0) - post.predict(rows).estimate) < 4 * scipy.stats.sem(simulated))


@pytest.mark.parametrize(
    ("truth", "amount", "warned"),
    [("gamma", "lognormal", True), ("lognormal", "lognormal", False), ("gamma", "gamma", False)],
    ids=["fires", "good data", "remedy"],
)
def test_simulations_say_when_they_miss_the_predicted_mean(truth, amount, warned):
    frame = bd.TwoPart.simulate(1500, family=truth, dispersion=1.0, seed=2)
    post = bd.TwoPart(FORMULA, frame, amount=amount).sample(100, method="laplace", seed=1)
    with finds("simulations_miss_the_mean", "above") if warned else contextlib.nullcontext():
        gap = simulations(post, frame, 400).mean() / post.predict().estimate.mean() - 1
    assert gap > 0.15 if warned else abs(gap) < 0.05


@pytest.mark.filterwarnings("ignore::bayesdemand.InferenceWarning")
def test_rows_without_their_instruments_are_not_simulated():
    frame, prices = bd.AIDS.simulate(300, goods=3, endogeneity=0.5, seed=1), ["p1", "p2", "p3"]
    system = bd.AIDS(
        frame, shares=["w1", "w2", "w3"], prices=prices, expenditure="expenditure", instruments="log_income"
    )
    single = bd.ResidualInclusion(FORMULA, bd.ResidualInclusion.simulate(300, seed=1), "price ~ income + cost")
    for model, instrument in [(system, "log_income"), (single, "cost")]:
        with pytest.raises(bd.DataError, match=f"vary too little.*{instrument}"):
            model.sample_prior(400, seed=1).predictive(data=model.data.drop(columns=instrument))


def test_simulations_that_a_prior_leaves_undefined_are_announced_until_it_is_narrowed():
    frame, prices = bd.AIDS.simulate(300, goods=3, seed=1), ["p1", "p2", "p3"]
    columns = {"shares": ["w1", "w2", "w3"], "prices": prices, "expenditure": "expenditure", "demographics": ["z1"]}
    with finds("undefined", "simulations of 'shares'"):
        bd.AIDS(frame, **columns, demographic_form="scale").prior_predictive(50, seed=1)
    narrow = bd.AIDS(frame, **columns, demographic_form="scale", priors={"rho": bd.Normal(0, 0.05)})
    assert narrow.prior_predictive(50, seed=1)["prior_predictive"]["shares"].notnull().all()


def test_a_distribution_that_is_built_on_its_rows_refuses_others():
    model = bd.BerksonDemand(
        bd.BerksonDemand.simulate(300, seed=1), log_quantity="log_q", log_price="log_p", log_income="log_y",
        error_sd=0.03, form="loglog",
    )  # fmt: skip
    with pytest.raises(bd.DataError, match="only its own rows"):
        model.sample_prior(400, seed=1).predictive(data=model.data.head(2))


def test_a_wild_prior_does_not_squeeze_the_data_out_of_its_plot():
    model = bd.ResidualInclusion(FORMULA, bd.ResidualInclusion.simulate(300, seed=1), "price ~ income + cost")
    for axes in bd.plot_predictive(model.sample_prior(400, seed=1)).axes:
        low, high = axes.get_xlim()
        assert axes.get_xscale() == "linear" and high - low < 1000 or 1e-7 < low < high < 1e7


def test_arviz_gets_a_simulation_for_each_draw(frame, model):
    tree = model.sample(300, seed=1, progress=False).to_arviz(predictive=True)
    simulated = tree["posterior_predictive"]["quantity"]
    assert simulated.shape == (4, 300, 400)
    slopes = tree["posterior"]["participation"].sel(participation_term="income").to_numpy()
    assert np.corrcoef(slopes.ravel(), ((simulated > 0).to_numpy() @ frame.income.to_numpy()).ravel())[0, 1] > 0.5


@pytest.mark.parametrize("jointly", [False, True])
def test_perfect_separation_has_a_posterior_and_no_fit(jointly, tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"price": rng.uniform(1, 3, 60), "income": rng.standard_normal(60)})
    buys = frame.price - jointly * frame.income / 2 < 2
    frame["quantity"] = buys * rng.lognormal(size=60)
    priors = {"participation": bd.Normal(0, 3), "participation:price": bd.Normal(-2, 3)}
    model = bd.TwoPart(FORMULA, frame, price="price", priors=priors)
    with pytest.raises(bd.DataError, match="separation.*sample()"):
        model.fit()
    with finds("separation"):
        post = model.sample(600, tune=300, seed=1, progress=False)

    # Importance sampling from the prior, whose intercept applies at the regressors' means.
    draws = rng.normal([0, -2, 0], 3, (200_000, 3))
    x = np.c_[np.ones(60), frame[["price", "income"]] - frame[["price", "income"]].mean()]
    weights = scipy.special.softmax(-np.logaddexp(0, (1 - 2 * buys.to_numpy()) * (draws @ x.T)).sum(axis=1))
    again = bd.load(post.save(tmp_path / "post.nc"))
    found = again.coefficients().loc["participation", "price"]
    assert found.estimate == pytest.approx(weights @ draws[:, 1], abs=0.12 * found.std_error)
    assert "separation" in again.summary() and again.stated_priors()["fit"].isna().all()
    assert again.estimate(model.elasticity(margin="extensive")).conf_high.item() < 0


def test_variables_added_in_pymc_are_diagnosed(frame):
    model = bd.TwoPart(FORMULA, frame, price="price")
    with model.pymc:
        pm.Normal("loading")
        pm.Deterministic("constant", pm.math.ones(2))
    rng, fit = np.random.default_rng(0), model.fit()
    values = model.graph.stacked("loc") + model.graph.stacked("scale") * rng.normal(fit.theta, 0.01, (4, 500, 7))
    draws = xr.Dataset({x.name: (("chain", "draw", f"{x.name}_term"), values[..., x.span]) for x in model.graph.blocks})
    draws["loading"] = ("chain", "draw"), rng.standard_normal((4, 500))
    draws["constant"] = ("chain", "draw", "entry"), np.ones((4, 500, 2))
    assert model.posterior(draws, seed=1).diagnostics.max_rhat < 1.01
    with pytest.warns(bd.SamplingWarning) as caught:
        model.posterior(draws.assign(loading=draws.loading + 6 * (draws.chain % 2)), seed=1)
    assert "chains_disagree" in [each.message.code for each in caught]


def test_the_default_priors_give_a_finite_revenue_and_a_plot_with_curves(model):
    prior = model.sample_prior(400, seed=1)
    assert np.isfinite(prior.samples(model.tax_revenue(0.1))).all(axis=None)
    amounts = bd.plot_predictive(prior).axes[1]
    assert amounts.get_xscale() == "log" and len(amounts.lines) > 10
