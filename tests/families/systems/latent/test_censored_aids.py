"""CensoredAIDS against the truth, the uncensored system, the reference figures and its own invariances."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from findings import finds

import bayesdemand as bd
from bayesdemand.families.systems.latent.expectation import observed_shares
from bayesdemand.families.systems.latent.simulation import simple_truth
from bayesdemand.families.systems.least_squares import simulation as simulate

GOODS, PRICES, TRUTH = ["w1", "w2", "w3", "w4"], ["p1", "p2", "p3", "p4"], simple_truth()
COLUMNS = {"shares": GOODS, "prices": PRICES, "expenditure": "expenditure"}


def build(frame, **options):
    return bd.CensoredAIDS(frame, **{**COLUMNS, "demographics": ["size", "urban"], "index": "laspeyres", **options})


@pytest.fixture(scope="module")
def frame():
    return bd.CensoredAIDS.simulate(2500, seed=1)


@pytest.fixture(scope="module")
def fit(frame):
    return build(frame).fit()


def test_the_fit_recovers_the_truth(fit):
    found = pd.concat([fit.coefficients(), fit.estimate(fit.model.auxiliary())])
    truths = {
        "beta": TRUTH.beta,
        "gamma": TRUTH.gamma[np.triu_indices(4)],
        "eta": TRUTH.eta.ravel(),
        "sigma": TRUTH.covariance[np.tril_indices(4)],
    }
    z = np.concatenate([(found.loc[k].estimate - truth) / found.loc[k].std_error for k, truth in truths.items()])
    assert fit.converged and np.abs(z).max() < 3.3 and 0.6 < np.sqrt(np.mean(z**2)) < 1.4
    assert fit.tests()["Simulation error"]["largest_shift_in_se"].item() < 0.05
    rates = fit.tests()["Zero rates"]
    np.testing.assert_allclose(rates.predicted, rates.observed, atol=0.015)


@pytest.mark.parametrize(
    "options",
    [
        {"index": "tornqvist"},
        {"quadratic": True, "demographic_form": "scale", "alpha0": 3},
        {"instruments": ["log_income"], "homogeneity": False, "symmetry": False},
    ],
    ids=str,
)
def test_without_zeros_it_is_the_uncensored_system(options):
    frame = bd.AIDS.simulate(800, quadratic=True, demographic_form="scale", precision=200, seed=2)
    fits = [kind(frame, **COLUMNS, demographics=["z1", "z2"], **options).fit() for kind in (bd.AIDS, bd.CensoredAIDS)]
    plain, censored = (each.coefficients() for each in fits)
    assert fits[1].loglik == pytest.approx(fits[0].loglik, abs=1e-4)
    assert ((censored.estimate - plain.estimate) / plain.std_error).abs().max() < 0.01
    plain, censored = (each.value(each.model.price_elasticities()) for each in fits)
    np.testing.assert_allclose(censored, plain, atol=1e-3)


def test_a_quadratic_translog_system_is_recovered_through_the_zeros():
    frame, truth = bd.AIDS.simulate(3000, quadratic=True, seed=3), simulate.Truth.of(4, 2, quadratic=True)
    latent = truth.shares(np.log(frame[PRICES]).values, np.log(frame.expenditure).values, frame[["z1", "z2"]].values)
    errors = np.random.default_rng(3).normal(0, 0.3, latent.shape)
    frame[GOODS] = observed_shares(latent + errors - errors.mean(axis=1, keepdims=True))
    found = build(frame, demographics=["z1", "z2"], index="translog", quadratic=True, alpha0=3).fit().coefficients()
    for name, values in {"alpha": truth.alpha, "beta": truth.beta, "lambda": truth.lambda_}.items():
        assert ((found.loc[name].estimate - values) / found.loc[name].std_error).abs().max() < 3


def test_the_order_of_the_goods_and_the_start_do_not_matter(frame, fit):
    other = build(frame, shares=GOODS[::-1], prices=PRICES[::-1], start={"beta:w1": 0.2}).fit()
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-6)
    first, second = (each.estimate(each.model.price_elasticities()) for each in (fit, other))
    assert ((second.estimate - first.estimate) / first.std_error).abs().max() < 0.1
    np.testing.assert_allclose(second.std_error[first.index], first.std_error, rtol=0.01)


@pytest.mark.parametrize("at", ["means", "average", {"size": 4, "p1": 1.5}], ids=str)
@pytest.mark.parametrize("options", [{}, {"index": "translog", "quadratic": True}], ids=["linear", "quadratic"])
def test_elasticities_satisfy_homogeneity_engel_and_cournot(frame, at, options):
    model = build(frame[:600], **options)
    fit = model.fit()
    shares, budget = fit.value(model.predicted_shares(at)), fit.value(model.expenditure_elasticities(at))
    prices = fit.value(model.price_elasticities(at=at)).unstack()
    np.testing.assert_allclose(prices.sum(axis=1), -budget, atol=1e-10)
    assert shares @ budget == pytest.approx(1, abs=1e-10)
    np.testing.assert_allclose(shares @ prices, -shares, atol=1e-10)
    papers = fit.value(model.price_elasticities(at=at, hold="real_expenditure")).unstack()
    np.testing.assert_allclose(papers.sum(axis=1), -1, atol=1e-10)


def test_quantities_match_households_simulated_from_the_estimates(frame, fit):
    model, c = fit.model, fit.value(fit.model.coefficients())
    gamma, sigma = np.zeros((4, 4)), np.zeros((4, 4))
    gamma[np.triu_indices(4)], sigma[np.tril_indices(4)] = c["gamma"], fit.value(model.auxiliary())
    gamma, sigma = gamma + np.triu(gamma, 1).T, sigma + np.tril(sigma, -1).T
    errors = np.random.default_rng(0).multivariate_normal(np.zeros(4), sigma, (200, len(frame)))

    def shares(rows):
        prices = np.log(rows[PRICES]).values
        real = np.log(rows.expenditure).values - prices @ frame[GOODS].mean().values
        mean = c["alpha"].values + prices @ gamma + np.outer(real, c["beta"])
        return observed_shares(mean + rows[["size", "urban"]].values @ c["eta"].values.reshape(2, 4) + errors)

    def mean(**changes):
        return shares(frame.assign(**changes)).mean(axis=(0, 1))

    def close(quantity, expected, tolerance):
        np.testing.assert_allclose(fit.value(quantity), expected, atol=tolerance)

    base = mean()
    close(model.predicted_shares("average"), base, 1e-3)
    close(model.purchase_probabilities("average"), (shares(frame) > 0).mean(axis=(0, 1)), 2e-3)
    slope = (mean(p4=frame.p4 * 1.001) / base - 1) / np.log(1.001) - np.eye(4)[3]
    close(model.price_elasticities(at="average")[[(good, "w4") for good in GOODS]], slope, 5e-3)
    effects = np.concatenate([(mean(size=frame["size"] + 0.01) - base) / 0.01, mean(urban=1) - mean(urban=0)])
    close(model.demographic_effects(at="average"), effects, 2e-4)
    close(model.demographic_effects(at="average", measure="quantity")["urban"], mean(urban=1) / mean(urban=0) - 1, 2e-3)
    before, after = (frame.expenditure.values @ shares(frame.assign(p4=frame.p4 * k)).mean(axis=0) for k in (1, 1.25))
    close(model.tax_quantity_change({"w4": 0.25}), after / before / [1, 1, 1, 1.25] - 1, 2e-3)
    close(model.tax_revenue({"w4": 0.25}), 0.2 * after[3] / len(frame), 0.01)
    alone = shares(frame.iloc[[7] * len(frame)]).mean(axis=(0, 1))
    np.testing.assert_allclose(fit.predict(frame[:10].drop(columns=GOODS)).estimate[7], alone, atol=2e-3)


def test_delta_errors_of_elasticities_match_their_spread_over_parameter_draws(fit):
    model = fit.model
    quantity, covariance = model.expenditure_elasticities({"size": 2}), fit.equations.covariance()
    evaluate = model.graph.function([quantity.expression])
    steps = np.linalg.cholesky(covariance).T
    spread = np.linalg.norm([(evaluate(fit.theta + s)[0] - evaluate(fit.theta - s)[0]) / 2 for s in steps], axis=0)
    np.testing.assert_allclose(fit.estimate(quantity).std_error, spread, rtol=0.01)


def test_weights_act_as_repeated_rows_and_clusters_undo_the_repetition(frame):
    rows = frame[:500].assign(weight=np.tile([1, 2], 250), household=range(500))
    weighted = build(rows, weights="weight").fit().coefficients()
    repeated = build(rows.loc[rows.index.repeat(rows.weight)], cluster="household").fit().coefficients()
    assert ((weighted.estimate - repeated.estimate) / weighted.std_error).abs().max() < 0.03
    np.testing.assert_allclose(weighted.std_error, repeated.std_error, rtol=0.01)


def test_saving_and_pickling_keep_the_fit(fit, tmp_path):
    loaded = bd.load(fit.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.coefficients(), fit.coefficients())
    assert loaded.loglik == fit.loglik == pickle.loads(pickle.dumps(fit.model)).fit().loglik
    assert "Simulation error" in str(loaded.summary())


def test_too_few_points_are_reported():
    frame = bd.CensoredAIDS.simulate(4000, goods=6, noise=6, seed=4)
    columns = {"shares": [f"w{k}" for k in range(1, 7)], "prices": [f"p{k}" for k in range(1, 7)]}
    with finds("simulation_error", "Pass points=16"):
        build(frame, **columns, points=4).fit()


@pytest.mark.long
def test_the_posterior_agrees_with_the_fit_and_stores_latents_on_request(frame):
    model = build(frame[:400])
    post = model.sample(seed=1, latents=True, progress=False)
    drawn, fitted = post.coefficients(), post.fit.coefficients()
    assert ((drawn.estimate - fitted.estimate) / fitted.std_error).abs().max() < 0.3
    np.testing.assert_allclose(drawn.std_error, model.fit("classical").coefficients().std_error, rtol=0.15)
    latent = post.draws["posterior"]["latent_share"].to_numpy()
    np.testing.assert_allclose(observed_shares(latent[:, ::50]) - frame[GOODS][:400].values, 0, atol=1e-12)
    np.testing.assert_allclose(latent.sum(axis=-1), 1)

    check = model.zero_rate_check(post)
    assert (check.conf_low < check.observed).all() and (check.observed < check.conf_high).all()
    simulated = post.predictive(100)["posterior_predictive"]["shares"].to_numpy()
    np.testing.assert_allclose((simulated == 0).mean(axis=(0, 1, 2)), check.predicted, atol=0.01)
    with pytest.warns(bd.errors.SamplingWarning):
        assert "latent_share" not in model.sample(10, tune=10, chains=1, seed=1, progress=False).draws["posterior"]
    with pytest.raises(bd.DataError, match="this model's posterior"):
        build(frame[:300]).zero_rate_check(post)


def keep_buyers(frame, rows):
    changed = frame.assign(w4=frame.w4.where(rows, 0), w1=frame.w1 + frame.w4.where(~rows, 0))
    return changed[changed[GOODS].sum(axis=1) > 0]


def test_bad_input_gets_a_clear_message(frame):
    rank = (frame.w4 > 0).cumsum()
    with pytest.raises(bd.DataError, match="Too few households buy 'w4': 5"):
        build(keep_buyers(frame, rank <= 5))
    with finds("few_buyers", r"'w4' \(20\)"):
        build(keep_buyers(frame, rank <= 20))
    with pytest.raises(bd.DataError, match="'urban' is constant among buyers of 'w4'"):
        build(keep_buyers(frame, frame.urban == 1))
    with pytest.raises(bd.DataError, match="one good only"):
        build(frame.assign(**{good: 1.0 * (frame[GOODS].idxmax(axis=1) == good) for good in GOODS}))
    with pytest.raises(bd.DataError, match="points must be"):
        build(frame, points=0)
    with pytest.raises(bd.DataError, match="UnitValueAIDS"):
        build(frame).demographic_effects("quality")


def check_enigh(result):
    """The figures come from an independent computation, by GHK, brute force and direct sampling."""
    beta, errors = [-0.0734, -0.0494, 0.0128, -0.0197, -0.0226], [0.0064, 0.0054, 0.0083, 0.0051, 0.0054]
    # The reference takes households as independent, though those of an area share their prices and their shocks.
    with finds("shared_prices"):
        found, own = result.coefficients(), [f"s{k}:s{k}" for k in range(1, 6)]
        sd = np.sqrt(result.estimate(result.model.auxiliary()).loc["sigma"].estimate[own])
    assert np.abs((found.loc["beta"].estimate[:5] - beta) / errors).max() < 0.2
    np.testing.assert_allclose(found.loc["gamma"].estimate[own], [0.0954, 0.0418, 0.0787, 0.0015, 0.0222], atol=3e-3)
    np.testing.assert_allclose(sd, [0.1552, 0.1317, 0.2024, 0.1243, 0.1316], atol=5e-4)
    np.testing.assert_allclose(found.loc["beta"].std_error[:5], errors, rtol=0.02 if result.label == "fit" else 0.12)


@pytest.fixture(scope="module")
def enigh(public_data):
    columns = {"shares": [f"s{k}" for k in range(1, 7)], "log_prices": [f"lnp{k}" for k in range(1, 7)]}
    people = ["age", "size", "sex", "educ"]
    return bd.CensoredAIDS(
        public_data("enigh.csv"), **columns, log_expenditure="lnw", demographics=people, index="laspeyres"
    )


def test_the_enigh_fit_matches_the_reference(enigh):
    fit = enigh.fit("classical")
    assert fit.loglik == pytest.approx(10111, abs=6)
    check_enigh(fit)


@pytest.mark.slow
def test_the_enigh_posterior_matches_the_reference(enigh):
    # The reference's errors are classical. By default these data would get the sandwich's.
    post = enigh.sample(seed=1, adjust=None, progress=False)
    assert post.diagnostics.min_ess >= 400 and post.diagnostics.divergences == 0
    check_enigh(post)


def test_default_priors_are_normal_in_proportion_to_the_errors():
    columns = {"shares": ["w1", "w2", "w3"], "prices": ["p1", "p2", "p3"], "expenditure": "expenditure"}
    model = bd.CensoredAIDS(bd.CensoredAIDS.simulate(200, goods=3, seed=1), **columns, priors={"beta": (0, 0.1)})
    graph, names = model.graph, model.graph.parameter_names()
    theta = np.random.default_rng(0).normal(0, 0.5, graph.size)
    covariance = graph.function([model._latent_covariance[:2, :2]])
    size = (np.linalg.det(covariance(theta)[0]) / np.linalg.det(covariance(0 * theta)[0])) ** 0.25
    power = [-1 if name == "sigma_factor:w2:w1" else not name.startswith(("beta", "sigma")) for name in names]
    mean, sd = graph.stacked("prior_mean"), graph.stacked("prior_sd")
    scaled, plain = (scipy.stats.norm.logpdf(theta, mean, each).sum() for each in (sd * size ** np.array(power), sd))
    assert graph.function([graph.named_penalties["priors_in_scale"].sum()])(theta)[0] == pytest.approx(scaled - plain)
