"""A user's own PyMC model against the shipped family, SciPy and known parameters."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import scipy.optimize
import scipy.stats
from pytensor.ifelse import ifelse

import bayesdemand as bd

NAMES = {"price": "price", "demand": "demand", "buyers": "chance"}


@pytest.fixture(scope="module")
def data():
    rng, frame = np.random.default_rng(0), bd.TwoPart.simulate(1500, seed=3)
    return frame.assign(town=np.arange(1500) % 50, w=rng.uniform(0.5, 2, 1500), young=rng.random(1500) < 0.6)


def hurdle(frame, form="hurdle", price_of=lambda price: price):
    with pm.Model(coords={"term": ["Intercept", "price", "income"]}) as model:
        price, income = price_of(pm.Data("price", frame["price"])), pm.Data("income", frame["income"])
        a, b = pm.Normal("a", 0, 5, dims="term"), pm.Normal("b", 0, 5, dims="term")
        sigma, y = pm.HalfNormal("sigma", 2, initval=0.7), frame["quantity"].to_numpy()
        chance = pm.Deterministic("chance", pm.math.sigmoid(a[0] + a[1] * price + a[2] * income))
        index = b[0] + b[1] * price + b[2] * income
        pm.Deterministic("demand", chance * pm.math.exp(index + sigma**2 / 2))
        if form == "hurdle":
            pm.HurdleLogNormal("quantity", chance, index, sigma, observed=y)
        else:
            pm.Bernoulli("buys", chance, observed=y > 0)
            pm.Normal("log amount", index[y > 0], sigma, observed=np.log(y[y > 0]))
    return model


def shipped(frame, **design):
    return bd.TwoPart("quantity ~ price + income", frame, price="price", retransformation="normal", **design)


DESIGNS = {
    "plain": {},
    "weights and clusters": {"weights": "w", "cluster": "town"},
    "subpopulation": {"survey": bd.Survey(weights="w", psu="town", subpopulation="young")},
}


@pytest.mark.parametrize(
    ("form", "design"), [("hurdle", "plain"), ("hurdle", "subpopulation"), ("two parts", "weights and clusters")]
)
def test_a_hurdle_by_hand_equals_the_shipped_one(data, form, design, tmp_path):
    own, ours = bd.from_pymc(hurdle(data, form), data, **NAMES, **DESIGNS[design]), shipped(data, **DESIGNS[design])
    fit, expected = own.fit(), ours.fit()
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(fit.coefficients()[columns][:6], expected.coefficients()[columns][:6], rtol=1e-5)
    loaded = bd.load(fit.save(tmp_path / "own.nc", columns=["young"]), pymc=hurdle(data, form))
    for quantity in (
        lambda model: model.elasticity(margin="extensive"),
        lambda model: model.marginal_effects(),
        lambda model: model.tax_effects(bd.Tax(rate=0.05), by=None if design == "subpopulation" else "young"),
    ):
        for result in (fit, loaded):
            found = result.estimate(quantity(result.model))[columns]
            np.testing.assert_allclose(found, expected.estimate(quantity(ours))[columns], rtol=1e-5)
    new = data.head(3).assign(price=2.5)
    np.testing.assert_allclose(fit.predict(new)[columns], expected.predict(new)[columns], rtol=1e-5)


def test_its_posterior_agrees_with_the_fit_and_travels(data, tmp_path):
    mine = hurdle(data)
    before = set(mine.named_vars)
    model = bd.from_pymc(mine, data, **NAMES, cluster="town")
    posterior = model.sample(500, chains=2, seed=1, progress=False)
    drawn, fitted = (each.estimate(model.elasticity()).iloc[0] for each in (posterior, model.fit()))
    assert abs(drawn["estimate"] - fitted["estimate"]) < 0.3 * fitted["std_error"]
    assert drawn["std_error"] == pytest.approx(fitted["std_error"], rel=0.2)
    twin = pickle.loads(pickle.dumps(model))
    assert twin.fit().value(twin.elasticity()).iloc[0] == pytest.approx(fitted["estimate"])
    assert "elasticity" in bd.write_report(posterior, tmp_path / "report.html").read_text()
    assert "coefficients" in model.pymc.named_vars and set(mine.named_vars) == before


def test_loading_needs_the_same_model(data, tmp_path):
    path = bd.from_pymc(hurdle(data), data, **NAMES).fit().save(tmp_path / "own.nc")
    with pytest.raises(bd.StorageError, match="pymc=model"):
        bd.load(path)
    with pytest.raises(bd.StorageError, match="not the one that was saved"):
        bd.load(path, pymc=hurdle(data, price_of=pm.math.log))


@pytest.mark.long
def test_a_drifting_slope_is_recovered_and_has_no_fit():
    rng, periods, slopes = np.random.default_rng(1), np.arange(1200) % 8, np.linspace(-0.4, -1.4, 8)
    price = rng.lognormal(0, 0.4, 1200)
    frame = pd.DataFrame({"period": periods, "price": price, "units": rng.poisson(8 * price ** slopes[periods])})
    with pm.Model() as mine:
        period, price = pm.Data("period", frame["period"]), pm.Data("price", frame["price"])
        drift = pm.HalfNormal("drift", 0.3)
        slope = pm.GaussianRandomWalk("slope", sigma=drift, init_dist=pm.Normal.dist(-1, 1), shape=8)
        mean = pm.Deterministic("demand", pm.math.exp(pm.Normal("level", 0, 5) + slope[period] * pm.math.log(price)))
        pm.Poisson("units", mean, observed=frame["units"])
    model = bd.from_pymc(mine, frame, price="price", demand="demand")
    with pytest.raises(bd.DataError, match="sample"):
        model.fit()
    found = model.sample(chains=2, seed=1, progress=False).estimate(model.elasticity("proportional", by="period"))
    assert np.all(np.abs(found["estimate"] - slopes) < 3 * found["std_error"]) and found["std_error"].max() < 0.1


def _hurdle_gamma(y, mean, k):
    return np.where(y > 0, np.log(0.7) + scipy.stats.gamma.logpdf(y, k, scale=mean / k), np.log(0.3))


def _inflated_poisson(y, mean, k):
    return np.log(k / (1 + k) * scipy.stats.poisson.pmf(y, mean) + (y == 0) / (1 + k))


def _censored(y, mean, k):
    return np.where(y > 0, scipy.stats.norm.logpdf(y, mean, k), scipy.stats.norm.logcdf(0, mean, k))


def _mixture(y, mean, k):
    return np.log(0.6 * scipy.stats.norm.pdf(y, mean, k) + 0.4 * scipy.stats.norm.pdf(y, 4 * mean, k))


# Each of PyMC's distributions of (mean, k), with the same log density from SciPy.
DISTRIBUTIONS = {
    "Normal": (lambda m, k: {"mu": m, "sigma": k}, scipy.stats.norm.logpdf),
    "StudentT": (lambda m, k: {"nu": 5, "mu": m, "sigma": k}, lambda y, m, k: scipy.stats.t.logpdf(y, 5, m, k)),
    "Logistic": (lambda m, k: {"mu": m, "s": k}, scipy.stats.logistic.logpdf),
    "Gumbel": (lambda m, k: {"mu": m, "beta": k}, scipy.stats.gumbel_r.logpdf),
    "Gamma": (lambda m, k: {"alpha": k, "beta": k / m}, lambda y, m, k: scipy.stats.gamma.logpdf(y, k, scale=m / k)),
    "Weibull": (lambda m, k: {"alpha": k, "beta": m}, lambda y, m, k: scipy.stats.weibull_min.logpdf(y, k, scale=m)),
    "Wald": (lambda m, k: {"mu": m, "lam": k}, lambda y, m, k: scipy.stats.invgauss.logpdf(y, m / k, scale=k)),
    "Beta": (lambda m, k: {"alpha": m, "beta": k}, scipy.stats.beta.logpdf),
    "NegativeBinomial": (
        lambda m, k: {"mu": m, "alpha": k},
        lambda y, m, k: scipy.stats.nbinom.logpmf(y, k, k / (k + m)),
    ),
    "ZeroInflatedPoisson": (lambda m, k: {"psi": k / (1 + k), "mu": m}, _inflated_poisson),
    "HurdleGamma": (lambda m, k: {"psi": 0.7, "alpha": k, "beta": k / m}, _hurdle_gamma),
    "Censored": (lambda m, k: {"dist": pm.Normal.dist(m, k), "lower": 0, "upper": None}, _censored),
    "TruncatedNormal": (
        lambda m, k: {"mu": m, "sigma": k, "lower": 0},
        lambda y, m, k: scipy.stats.truncnorm.logpdf(y, -m / k, np.inf, m, k),
    ),
    "Mixture": (
        lambda m, k: {"w": [0.6, 0.4], "comp_dists": [pm.Normal.dist(m, k), pm.Normal.dist(4 * m, k)]},
        _mixture,
    ),
}


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_pymcs_distributions_are_fitted_as_scipy_fits_them(name):
    (arguments, density), family, truth = DISTRIBUTIONS[name], getattr(pm, name), np.array([1.0, -0.7, 1.5])
    price = np.random.default_rng(2).lognormal(0, 0.4, 1500)
    simulated = family.dist(**arguments(np.exp(truth[0]) * price ** truth[1], truth[2]))
    frame = pd.DataFrame({"price": price, "y": pm.draw(simulated, random_seed=2, mode="FAST_COMPILE")})
    with pm.Model() as mine:
        b, k = pm.Normal("b", 0, 5, shape=2), pm.HalfNormal("k", 3)
        mean = pm.math.exp(b[0] + b[1] * pm.math.log(pm.Data("price", price)))
        family("y", **arguments(mean, k), observed=frame["y"])
    found = bd.from_pymc(mine, frame).fit().coefficients()

    def loss(x):
        return -density(frame["y"].to_numpy(), np.exp(x[0]) * price ** x[1], x[2]).sum()

    best = scipy.optimize.minimize(loss, truth, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9})
    np.testing.assert_allclose(found["estimate"], best.x, atol=1e-4)
    assert np.all(np.abs(found["estimate"] - truth) < 3.5 * found["std_error"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: (hurdle(d), d, {"demand": "demnd"}), "Did you mean 'demand'"),
        (lambda d: (hurdle(d), d, {"price": "cost"}), "must name a pm.Data"),
        (lambda d: (hurdle(d), d, {"buyers": "demand"}), "between 0 and 1"),
        (lambda d: (hurdle(d), d.head(100), {}), "same rows"),
        (lambda d: (hurdle(d), d.sort_values("income"), {}), "another order"),
        (lambda d: (hurdle(d), d.assign(price=2 * d["price"]), {}), "differs from the column"),
        (lambda d: (hurdle(d, price_of=lambda _: d["price"].to_numpy()), d, {}), "does not depend on 'price'"),
        (lambda d: (hurdle(d, price_of=lambda price: price - price.mean()), d, {}), "in other rows"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(data, change, message):
    mine, frame, names = change(data.head(400))
    with pytest.raises(bd.DataError, match=message):
        bd.from_pymc(mine, frame, **NAMES | names)


def test_a_copy_of_the_price_that_would_stay_fixed_is_noticed(data):
    square = data["price"].to_numpy() ** 2
    with pytest.warns(bd.DataWarning):
        bd.from_pymc(hurdle(data, price_of=lambda price: price + 0.1 * square), data, **NAMES)
    bd.from_pymc(hurdle(data, price_of=lambda price: price + 0.1 * price**2), data, **NAMES)


def test_a_likelihood_that_is_already_summed_is_not_left_out_of_a_fit(data):
    with (mine := hurdle(data)):
        pm.Potential("more", pm.logp(pm.Normal.dist(mine["b"][0], 1), data["income"].to_numpy()).sum())
    with pytest.raises(bd.DataError, match="one term for each row"):
        bd.from_pymc(mine, data).fit()


def test_whole_numbers_can_be_moved(data):
    frame = data.head(400).assign(price=lambda d: (100 * d["price"]).round().astype(int), income=lambda d: d["town"])
    own, ours = bd.from_pymc(hurdle(frame, price_of=lambda cents: cents / 100), frame, **NAMES), shipped(frame)
    found, expected = (each.fit().value(each.tax_effects(bd.Tax(per_unit=0.5))) for each in (own, ours))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_an_interaction_with_a_column_that_the_model_lacks_is_noticed(data):
    product = (data["price"] * data["w"]).to_numpy()
    with pytest.warns(bd.DataWarning, match="pm.Data 'price'"):
        bd.from_pymc(hurdle(data, price_of=lambda price: price + 0.1 * product), data, **NAMES)


def counts(data, index):
    with pm.Model() as model:
        b = pm.Normal("b", 0, 3, shape=2)
        pm.Poisson("units", pm.math.exp(index(b, data["price"].to_numpy())), observed=data["quantity"].round())
    return bd.from_pymc(model, data)


@pytest.mark.filterwarnings("ignore::bayesdemand.BayesDemandWarning", "ignore::DeprecationWarning")
def test_a_branch_is_fitted_and_a_loop_over_the_parameters_is_refused(data):
    plain = counts(data, lambda b, price: b[0] + b[1] * price).fit().coefficients()
    branched = counts(data, lambda b, price: b[0] + ifelse(b[1] < 0, b[1] * price, 2 * b[1] * price))
    np.testing.assert_allclose(branched.fit().coefficients(), plain, rtol=1e-5)
    with pytest.raises(bd.DataError, match="scan.*cumsum"):
        counts(data, lambda b, price: pytensor.scan(lambda each: 2 * each, [b])[0].sum() + b[1] * price)
