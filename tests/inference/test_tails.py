"""The default sampler's far quantiles, against quadrature, on posteriors that are skewed, bounded or in two pieces."""

import numpy as np
import pandas as pd
import pytest
import scipy.special
import scipy.stats

import bayesdemand as bd
from bayesdemand.graph.priors import Density
from bayesdemand.inference.sampling.proposals import Proposal, acceptance_of

FORMULA = "quantity ~ price"
pytestmark = pytest.mark.ignoring("prior_conflict", "separation", "weak_instruments", "few_rows")


def households(rows, intercept=0.0, slope=-1.0, seed=1):
    rng = np.random.default_rng(seed)
    price = rng.uniform(1, 3, rows)
    buys = rng.random(rows) < scipy.special.expit(intercept + slope * (price - 2))
    amount = np.exp(1 - 0.5 * (price - 2) + 0.6 * rng.standard_normal(rows))
    return pd.DataFrame({"price": price, "quantity": buys * amount})


def default_prior(model, block, term):
    return scipy.stats.norm(*model.priors.loc[(block, term), ["mean", "sd"]])


def participation_slope(model):
    """A grid of the logit's slope, and the posterior mass at each point."""
    data, slopes, levels = model.data, np.linspace(-45, 15, 1500), np.linspace(-12, 12, 121)
    signs, x = np.where(data.quantity > 0, -1, 1), data.price.to_numpy() - data.price.mean()
    logs = np.array([-np.logaddexp(0, signs * (level + np.outer(slopes, x))).sum(axis=1) for level in levels])
    logs += default_prior(model, "participation", "Intercept at means").logpdf(levels)[:, None]
    logs += default_prior(model, "participation", "price").logpdf(slopes)
    return slopes, scipy.special.softmax(logs).sum(axis=0)


def amount_mass(model, slopes, log_prior):
    """A grid of log sigma, and the posterior mass at each (log sigma, slope). The intercept has a closed form."""
    data, log_sigmas = model.data, np.linspace(-3, 2.5, 551)
    buyers, level = data[data.quantity > 0], default_prior(model, "amount", "Intercept at means")
    left = np.log(buyers.quantity.to_numpy()) - np.outer(slopes, buyers.price - data.price.mean())
    count, variance = len(buyers), np.exp(2 * log_sigmas)[:, None]
    logs = -(count - 1) / 2 * np.log(variance) - count * left.var(axis=1) / (2 * variance)
    logs += scipy.stats.norm.logpdf(left.mean(axis=1), level.mean(), np.sqrt(level.var() + variance / count))
    logs += default_prior(model, "amount_dispersion", "log_sigma").logpdf(log_sigmas)[:, None] + log_prior(slopes)
    return log_sigmas, scipy.special.softmax(logs)


def assert_right_tails(draws, values, mass):
    """The exact mass beyond the draws' 0.5% and 99.5% quantiles. With 5,000 effective draws its s.d. is 0.001."""
    low, high = np.quantile(draws, [0.005, 0.995])
    np.testing.assert_allclose([mass[values < low].sum(), mass[values > high].sum()], 0.005, atol=0.003)


def sampled(model, **options):
    return model.sample(3000, seed=1, adjust=None, progress=False, **options)


@pytest.mark.parametrize(
    "data",
    [households(60, -2.0), households(100, slope=-10.0), households(60, slope=-1e6), households(250)],
    ids=["few buyers", "near separation", "separation", "mild skew"],
)
def test_a_skewed_logit(data):
    model = bd.TwoPart(FORMULA, data, price="price")
    draws = sampled(model).samples(model.coefficients()["participation", "price"])
    assert_right_tails(draws, *participation_slope(model))


def test_the_scale_and_slope_of_eight_amounts():
    data = households(80)
    data = pd.concat([data[data.quantity > 0].head(8), data[data.quantity == 0].head(12)])
    model, slopes = bd.TwoPart(FORMULA, data, price="price"), np.linspace(-8, 8, 3001)
    post, (log_sigmas, mass) = (
        sampled(model),
        amount_mass(model, slopes, default_prior(model, "amount", "price").logpdf),
    )
    assert_right_tails(np.log(post.samples(model.auxiliary())), log_sigmas, mass.sum(axis=1))
    assert_right_tails(post.samples(model.coefficients()["amount", "price"]), slopes, mass.sum(axis=0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        (bd.Prior("TruncatedNormal", mu=-0.5, sigma=0.3, upper=-0.45), scipy.stats.truncnorm(-99, 1 / 6, -0.5, 0.3)),
        (bd.Prior("Uniform", lower=-0.3, upper=0.2), scipy.stats.uniform(-0.3, 0.5)),
        (bd.Prior("StudentT", nu=4, mu=0.025, sigma=0.0032), scipy.stats.t(4, 0.025, 0.0032)),
        (bd.Prior("StudentT", nu=4, mu=0.065, sigma=0.0008), scipy.stats.t(4, 0.065, 0.0008)),
        (bd.Prior("StudentT", nu=4, mu=0.02, sigma=0.003, upper=0.02), scipy.stats.t(4, 0.02, 0.003)),
    ],
    ids=["one bound", "two bounds", "two modes", "a spike", "two modes and a bound"],
)
def test_a_prior_that_shapes_the_posterior(prior, exact):
    model = bd.TwoPart(FORMULA, households(400), price="price", priors={"amount:price": prior})
    slopes = np.arange(-1, prior.get("upper", 0.3), 1e-4) + 5e-5
    draws = sampled(model).samples(model.coefficients()["amount", "price"]).to_numpy()
    mass = amount_mass(model, slopes, exact.logpdf)[1].sum(axis=0)
    assert_right_tails(draws, slopes, mass)
    assert np.mean(draws > -0.05) == pytest.approx(mass[slopes > -0.05].sum(), abs=0.02)


@pytest.mark.slow
def test_a_prior_on_a_quantity_has_its_second_mode_too():
    model, prior = bd.TwoPart(FORMULA, households(400), price="price"), bd.Prior("StudentT", nu=4, mu=0.02, sigma=0.005)
    slope, slopes = model.coefficients()["amount", "price"], np.arange(-1, 0.3, 2e-4)
    mass = amount_mass(model, slopes, scipy.stats.t(4, 0.02, 0.005).logpdf)[1].sum(axis=0)
    post = model.sample(seed=1, quantity_priors=[(slope, prior)], progress=False)
    assert 0.05 < mass[slopes > -0.05].sum() < 0.95
    assert post.probability(slope > -0.05) == pytest.approx(mass[slopes > -0.05].sum(), abs=0.05)


@pytest.mark.ignoring("chains_disagree", "few_draws", "divergences")
def test_the_default_sampler_crosses_between_modes_and_another_warns_until_the_prior_is_widened():
    def model(sigma):
        prior = bd.Prior("StudentT", nu=4, mu=0.025, sigma=sigma)
        return bd.TwoPart(FORMULA, households(400), price="price", priors={"amount:price": prior})

    # Quadrature gives the mode at the prior 24.9%.
    post = model(0.0032).sample(300, seed=1, progress=False)
    assert post.probability(post.model.coefficients()["amount", "price"] > -0.05) == pytest.approx(0.249, abs=0.04)
    with pytest.warns(bd.SamplingWarning, match=r"several modes, which hold about 7\d.\d% and 2\d.\d%"):
        model(0.0032).sample(100, seed=1, method="nuts", progress=False)
    assert "mode_missed" not in model(0.3).sample(100, seed=1, method="nuts", progress=False).checks().code.tolist()


@pytest.mark.slow
@pytest.mark.ignoring("few_draws", "chains_disagree", "heavy_tails", "weak_instrument_interval")
@pytest.mark.parametrize("strength", [0.45, 0.17, 0.135], ids=["F of 75", "F of 13", "F of 9"])
def test_the_long_tail_of_an_instrumented_effect(strength):
    rng, rows, size = np.random.default_rng(5), 300, 400_000
    z, u, e = rng.standard_normal((3, rows))
    x = strength * z + u
    data = pd.DataFrame({"z": z, "x": x, "y": -0.5 * x + 0.9 * u + 0.45 * e})
    model = bd.ResidualInclusion("y ~ x", data, "x ~ z", outcome_family="linear", first_stage_family="linear")

    def regression(outcome, *columns):
        design = np.column_stack([np.ones(rows), *columns])
        best, squares = np.linalg.lstsq(design, outcome)[:2]
        noise = rng.multivariate_normal(0 * best, np.linalg.inv(design.T @ design), size)
        return best + noise * np.sqrt(squares / rng.chisquare(rows - len(best), (size, 1)))

    # Exact draws of the reduced form, weighted by the model's priors and the Jacobian.
    first, second, sd = regression(x, z)[:, 1], regression(data.y, z, x), model.priors["sd"]["outcome"]
    effect = second[:, 2] - (control := -second[:, 1] / first)
    logs = scipy.stats.norm.logpdf([effect / sd["x"], control / sd["residual"]]).sum(axis=0) - np.log(np.abs(first))
    post = model.sample(4000, seed=1, adjust=None, progress=False)
    assert post.method == "nuts" and post.diagnostics.divergences == 0
    assert_right_tails(post.samples(model.coefficients()["outcome", "x"]), effect, scipy.special.softmax(logs))


def test_weights_that_barely_differ_barely_move_a_posterior_near_separation():
    data = households(100, slope=-10.0).assign(w=1 + 1e-5 * np.arange(100))
    models = [bd.TwoPart(FORMULA, data, price="price", weights=weights) for weights in (None, "w")]
    plain, weighted = (each.sample(seed=1, progress=False).coefficients() for each in models)
    assert ((weighted.estimate - plain.estimate).abs() < 0.2 * plain.std_error).all()
    gaps = (weighted - plain).loc["participation", "price"] / plain.std_error["participation", "price"]
    assert gaps[["conf_low", "conf_high"]].abs().max() < 0.35


def test_proposals_follow_their_density():
    proposal = Proposal(
        np.array([[0.0, 0.0], [5.0, 1.0]]), np.array([np.eye(2), [[0.1, 0], [1, 2]]]), np.array([0.7, 0.3])
    )
    points = proposal.draw(np.random.default_rng(0), 100_000)
    for mean, sd in [([0, 0], 2.0), ([5, 1], 0.1)]:
        # Any density that the proposals cover has an importance ratio that averages the constant left out.
        ratios = np.exp(scipy.stats.norm.logpdf(points, mean, sd).sum(axis=1) - proposal.log_density(points))
        assert 2 * np.pi * ratios.mean() == pytest.approx(1, abs=0.05)
    weights = np.random.default_rng(0).lognormal(size=50)
    assert acceptance_of(weights) == pytest.approx(np.minimum.outer(weights, weights).mean() / weights.mean())


@pytest.mark.parametrize("shape", [0.001, 0.01, 0.5, 3.0])
def test_a_vague_gamma_prior_keeps_its_mass_near_zero(shape):
    prior, exact = bd.Prior("Gamma", alpha=shape, beta=shape), scipy.stats.gamma(shape, scale=1 / shape)
    np.testing.assert_allclose(Density(prior).moments(), [1, exact.std()], rtol=0.01)
    np.testing.assert_allclose(Density(prior).below(x := np.array([1e-50, 1e-3, 1])), exact.cdf(x), atol=0.002)
    in_logs = scipy.special.digamma(shape) - np.log(shape), np.sqrt(scipy.special.polygamma(1, shape))
    np.testing.assert_allclose(Density(prior, logged=True).moments(), in_logs, rtol=0.01)


def test_a_vague_gamma_prior_on_the_scale_leaves_it_to_the_data():
    priors = {"amount_dispersion:sigma": bd.Prior("Gamma", alpha=0.001, beta=0.001)}
    model = bd.TwoPart(FORMULA, households(400), price="price", priors=priors)
    fit, post = (each.estimate(model.auxiliary()).iloc[0] for each in (model.fit(), model.sample(seed=1)))
    assert post.estimate == pytest.approx(fit.estimate, abs=0.3 * fit.std_error)


@pytest.mark.parametrize(
    "prior",
    [
        bd.Prior("StudentT", nu=4, mu=0, sigma=1, upper=0),
        bd.Prior("Cauchy", alpha=0, beta=1, lower=0),
        bd.Prior("Laplace", mu=0, b=1, upper=0),
        bd.Prior("SkewNormal", mu=0, sigma=1, alpha=2, upper=0),
        bd.Prior("TruncatedNormal", mu=-0.5, sigma=0.2, upper=0),
    ],
    ids=str,
)
def test_a_prior_cut_at_its_centre_starts_inside(prior):
    start = bd.TwoPart(FORMULA, households(100), priors={"amount:price": prior}).pymc.initial_point()
    assert all(np.isfinite(value).all() for value in start.values())
