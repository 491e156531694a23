"""The sampler, its adjustment and its diagnostics, on the two-part family. All share one compiled graph."""

import warnings

import numpy as np
import pytensor.tensor as pt
import pytest
from findings import finds
from pytensor.tensor.extra_ops import broadcast_shape

import bayesdemand as bd
from bayesdemand.graph.compat import arviz, repeatable_compilation

FORMULA = "quantity ~ price + income"
SHORT = {"draws": 500, "chains": 2, "tune": 150}
pytestmark = pytest.mark.filterwarnings("ignore::bayesdemand.SamplingWarning")


@pytest.fixture(scope="module")
def frame():
    return bd.TwoPart.simulate(600, seed=1)


@pytest.fixture(scope="module")
def model(frame):
    return bd.TwoPart(FORMULA, frame, price="price")


@pytest.fixture(scope="module")
def post(model):
    return model.sample(seed=1, log_likelihood=True)


def assert_agrees_with_the_fit(model, post):
    for quantity in (model.elasticity(), model.coefficients()):
        fit, found = model.fit().estimate(quantity), post.estimate(quantity)
        assert (abs(found.estimate - fit.estimate) < 0.3 * fit.std_error).all()
        np.testing.assert_allclose(found.std_error, fit.std_error, rtol=0.2)
    assert post.diagnostics.divergences == 0 and post.diagnostics.max_rhat <= 1.01 and post.diagnostics.min_ess >= 400


def test_simulated_posterior_agrees_with_the_fit(model, post):
    assert_agrees_with_the_fit(model, post)
    assert post.adjust is None and not post.warnings


def test_smoke_posterior_agrees_with_the_fit(smoke):
    model = bd.TwoPart("cigs ~ np.log(cigpric) + lincome + educ + age + agesq + restaurn", smoke, price="cigpric")
    assert_agrees_with_the_fit(model, model.sample(seed=1))


@pytest.mark.slow
def test_soda_posterior_agrees_with_the_fit(soda):
    model = bd.TwoPart("bottles ~ price + C(size) + C(age)", soda, price="price", cluster="household")
    with finds("shared_prices"):
        assert_agrees_with_the_fit(model, model.sample(seed=1))


def test_a_seed_fixes_the_draws_and_units_change_no_elasticity(frame, model):
    cents = bd.TwoPart(FORMULA, frame * [16, 128, 1 / 1024], price="price")
    first, again, other = (model.sample(seed=seed, **SHORT) for seed in (3, 3, 4))
    np.testing.assert_array_equal(first.thetas, again.thetas)
    assert not np.array_equal(first.thetas, other.thetas)
    np.testing.assert_allclose(cents.graph.stacked("prior_sd"), model.graph.stacked("prior_sd"))
    found, expected = cents.sample(seed=3, **SHORT).estimate(cents.elasticity()), first.estimate(model.elasticity())
    assert found.estimate.item() == pytest.approx(expected.estimate.item(), abs=0.15 * expected.std_error.item())


def test_copied_rows_are_adjusted_back_to_the_spread_of_the_originals(frame, model, post):
    copies = bd.TwoPart(FORMULA, frame.loc[frame.index.repeat(4)].reset_index(), price="price", cluster="index")
    adjusted, raw = copies.sample(seed=1, **SHORT), copies.sample(seed=1, adjust=None, **SHORT)
    expected = model.fit().estimate(model.elasticity()).std_error.item()
    assert adjusted.estimate(copies.elasticity()).std_error.item() == pytest.approx(expected, rel=0.05)
    assert raw.estimate(copies.elasticity()).std_error.item() == pytest.approx(expected / 2, rel=0.15)
    assert "sandwich" in adjusted.summary() and "none, although" in raw.summary()
    flags = bd.compare(copies.elasticity(), adjusted=adjusted, raw=raw).xs("flag", axis=1, level=1).iloc[0]
    assert flags["adjusted"] == "" and "spread" in flags["raw"]


@pytest.mark.parametrize("adjust", [None, "sandwich"])
def test_an_informative_prior_gives_the_normal_update(frame, model, adjust):
    fit = model.fit("classical" if adjust is None else "robust").coefficients().loc["amount", "price"]
    prior = bd.Normal(fit.estimate + 4 * fit.std_error, fit.std_error)
    informed = bd.TwoPart(FORMULA, frame, price="price", priors={"amount:price": prior})
    assert informed.priors.loc["amount", "price"].tolist() == [
        pytest.approx(prior.mean),
        pytest.approx(prior.sd),
        "user",
    ]
    with finds("prior_conflict"):
        post = informed.sample(seed=1, adjust=adjust)
    found = post.coefficients().loc["amount", "price"]
    assert found.estimate == pytest.approx(fit.estimate + 2 * fit.std_error, abs=0.2 * fit.std_error)
    assert found.std_error == pytest.approx(fit.std_error / np.sqrt(2), rel=0.08)
    assert bd.compare(informed.coefficients(), posterior=post)["posterior", "flag"].eq("").all()


def test_averages_over_rows_add_their_own_error(frame):
    # Income explains nearly everything here, so most of the error in mean demand is that of mean income.
    steep = bd.TwoPart.simulate(600, participation=(3, -0.2, 0), amount=(0, -0.4, 0.8), dispersion=0.05, seed=2)
    model = bd.TwoPart(FORMULA, steep, price="price")
    demand, fit = model.demand(2.0), model.fit()
    spread = model.sample(seed=1, **SHORT).estimate(demand).std_error.item()
    assert spread == pytest.approx(fit.estimate(demand).std_error.item(), rel=0.12)
    assert spread > fit.predict(steep.assign(price=2.0)).estimate.std() / np.sqrt(600) * 0.9


def test_quantities_share_their_draws_and_events_have_probabilities(model, post):
    total, extensive, intensive = (model.elasticity(margin=m) for m in ("total", "extensive", "intensive"))
    draws = post.samples(total).to_numpy()
    np.testing.assert_allclose(draws, post.samples(extensive).to_numpy() + post.samples(intensive).to_numpy())
    low, high = np.quantile(draws, [0.2, 0.7])
    assert post.probability((total > low) & ~(total >= high)) == pytest.approx(0.5, abs=1e-3)
    with pytest.raises(bd.DataError, match="not an event"):
        post.probability(total)
    with pytest.raises(bd.DataError, match="posterior.probability"):
        model.fit().estimate(total > 0)


def test_a_short_run_warns_and_the_summary_repeats_it(model):
    with finds("few_draws"):
        short = model.sample(draws=30, chains=2, tune=50, seed=1)
    assert "effective sample size" in short.summary()


def test_arviz_reads_the_draws_and_loo_counts_the_parameters(model, post):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        loo, table = arviz.loo(post.to_arviz()), arviz.summary(post.to_arviz(), round_to=6)
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert model.fit().loglik - elpd == pytest.approx(7, abs=1.5)
    assert table.loc["amount[price]", "mean"] == pytest.approx(
        post.coefficients().estimate["amount", "price"], abs=1e-5
    )


def test_predictive_draws(frame, model, post):
    simulated = post.predictive(300)["posterior_predictive"]["quantity"].to_numpy()
    assert (simulated == 0).mean() == pytest.approx((frame.quantity == 0).mean(), abs=0.01)
    assert simulated.mean() == pytest.approx(frame.quantity.mean(), rel=0.05)
    zeros = (model.prior_predictive(300, seed=1)["prior_predictive"]["quantity"] == 0).mean("row")
    assert zeros.min() < 0.1 and zeros.max() > 0.9


def test_laplace_approximates_nuts_and_warns_where_it_cannot(frame, model, post):
    quick = model.sample(method="laplace", seed=1)
    found, expected = quick.estimate(model.elasticity()).iloc[0], post.estimate(model.elasticity()).iloc[0]
    assert found.estimate == pytest.approx(expected.estimate, abs=0.15 * expected.std_error)
    assert found.std_error == pytest.approx(expected.std_error, rel=0.07)
    assert quick.diagnostics.pareto_k < 0.7 and "Laplace" in quick.summary()
    with finds("poor_approximation"):
        bd.TwoPart(FORMULA, frame.head(12), price="price").sample(method="laplace", seed=1)


@pytest.mark.parametrize(
    "options",
    [{"draws": 0}, {"chains": 1000}, {"seed": -1}, {"adjust": "sandwhich"}, {"draws": 10**6, "log_likelihood": True}],
)
def test_bad_settings_are_refused_at_once(model, options):
    with pytest.raises(bd.DataError):
        model.sample(**options)


def test_an_informative_prior_is_weighed_against_the_sandwich(frame, model):
    fit, copies = model.fit().coefficients().loc["amount", "price"], frame.loc[frame.index.repeat(9)].reset_index()
    priors = {"amount:price": bd.Normal(fit.estimate + 4 * fit.std_error, fit.std_error)}
    informed = bd.TwoPart(FORMULA, copies, price="price", cluster="index", priors=priors)
    with finds("prior_conflict"):
        post = informed.sample(seed=1, method="laplace")
    found = post.coefficients().loc["amount", "price"]
    assert found.estimate == pytest.approx(fit.estimate + 2 * fit.std_error, abs=0.1 * fit.std_error)
    assert found.std_error == pytest.approx(fit.std_error / np.sqrt(2), rel=0.02)


def test_rewrites_do_not_follow_memory_addresses():
    # Otherwise a graph's key on disk changes with the process, and the sampler compiles again each time.
    pairs = [(pt.lscalar(), pt.lscalar()) for _ in range(40)]
    with repeatable_compilation():
        lengths = [broadcast_shape((first,), (second,), arrays_are_shapes=True)[0] for first, second in pairs]
    assert [length.owner.inputs[0] for length in lengths] == [first for first, _ in pairs]
