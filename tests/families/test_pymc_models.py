"""PyMC's own tools on every family."""

import functools

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
import xarray as xr
from findings import finds

import bayesdemand as bd
from bayesdemand import graph
from bayesdemand.data.table import Table
from bayesdemand.families.base import Model
from bayesdemand.graph.compat import pymc as pm
from bayesdemand.inference.sampling.mode import JointPosterior
from bayesdemand.inference.sampling.plan import Plan

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemand.BayesDemandWarning", "ignore:The effect of Potentials")
QUICK = {"progressbar": False}
TWO_PART = {"formula": "quantity ~ price + income", "price": "price"}
SYSTEM = {"shares": ["w1", "w2", "w3"], "prices": ["p1", "p2", "p3"], "expenditure": "expenditure"}
BERKSON = {"log_quantity": "log_q", "log_price": "log_p", "log_income": "log_y", "error_sd": 0.03}
INCLUSION = {**TWO_PART, "first_stage": "price ~ income + cost"}
BOUNDED = {
    "amount:price": bd.Prior("StudentT", nu=4, mu=-0.5, sigma=0.2, upper=-0.38),
    "amount:income": bd.Prior("Laplace", mu=0, b=1),
    "amount_dispersion:sigma": bd.Prior("HalfNormal", sigma=1),
}
UNIT = {"spending": ["good1", "good2", "good3"], "quantities": [f"good{k}_quantity" for k in "123"]}
DEATON = {**UNIT, "expenditure": "budget", "market": "village", "weights": "weight"}
GOODS = {"goods": 3, "demographics": 0}
# The family, its arguments and those of its simulator.
CASES = {
    "two-part": ("TwoPart", TWO_PART, {}),
    "clusters and weights": ("TwoPart", {**TWO_PART, "cluster": "town", "weights": "weight"}, {}),
    "priors": ("TwoPart", {**TWO_PART, "priors": BOUNDED}, {}),
    "gamma": ("TwoPart", {**TWO_PART, "amount": "gamma", "participation": "probit"}, {"family": "gamma"}),
    "price error": ("TwoPart", {**TWO_PART, "price_error_sd": 0.1}, {}),
    "groups": ("TwoPart", {**TWO_PART, "formula": "quantity ~ price + income + (1 | town)"}, {}),
    "aggregate": ("AggregateLogLog", {"formula": "quantity ~ price", "price": "price", "group": "market"}, None),
    "inclusion": ("ResidualInclusion", INCLUSION, {}),
    "AIDS": ("AIDS", SYSTEM, GOODS),
    "two-step": ("TwoStepAIDS", SYSTEM, GOODS),
    "latent": ("CensoredAIDS", SYSTEM, {"goods": 3}),
    "unit values": ("UnitValueAIDS", UNIT, {"goods": 3}),
    "log-log": ("BerksonDemand", {**BERKSON, "form": "loglog", "slutsky": True}, {}),
    "sieve": ("BerksonDemand", {**BERKSON, "degrees": (1, 1, 4), "slutsky": True}, {}),
    "Deaton": ("DeatonDemand", DEATON, {"n": 4000}),
}
DEFAULT = ("two-part", "clusters and weights", "AIDS", "latent")
OBSERVED = [x if x in DEFAULT else pytest.param(x, marks=pytest.mark.slow) for x in CASES if x != "Deaton"]


@pytest.fixture(autouse=True)
def no_compiler():
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield


def build(name):
    family, options, simulate = CASES[name]
    frame = getattr(bd, family).simulate(**({} if simulate is None else {"n": 500, **simulate}), seed=1)
    rng = np.random.default_rng(0)
    frame = frame.assign(town=rng.integers(60, size=len(frame)), weight=rng.uniform(0.5, 1.5, len(frame)))
    if name == "groups":
        tastes = rng.normal(size=60)[frame.town]
        frame["quantity"] *= np.exp(0.4 * tastes) * (tastes + rng.normal(size=len(frame)) > -1)
    return getattr(bd, family)(data=frame, **options)


built = functools.cache(build)


def as_draws(model, thetas):
    """Raw parameters as the draws of PyMC's free variables."""
    values, named = model.graph.stacked("loc") + model.graph.stacked("scale") * thetas, {}
    for name, (positions, logged) in model._for_pymc().free.items():
        own, dims = values[None, :, positions], model.pymc.named_vars_to_dims.get(name, ())
        named[name] = (("chain", "draw", *dims), (np.exp(own) if logged else own)[..., slice(None) if dims else 0])
    labels = {name: list(each) for name, each in model.pymc.coords.items() if name.endswith("_term")}
    return xr.Dataset(named, coords={"chain": [0], "draw": range(len(thetas)), **labels})


def with_posterior(draws):
    return bd.graph.compat.for_arviz(xr.DataTree.from_dict({"posterior": draws}))


@pytest.mark.parametrize("name", OBSERVED)
def test_predictive_draws_and_the_log_likelihood(name):
    model = built(name)
    fit, pymc = model.fit(), model.pymc
    trace = with_posterior(as_draws(model, np.tile(fit.theta, (40, 1))))
    simulated = pm.sample_posterior_predictive(trace, model=pymc, random_seed=1, **QUICK)
    assert pymc.observed_RVs
    for variable in pymc.observed_RVs:
        ours = model.graph.observed[variable.name].observed
        theirs = simulated["posterior_predictive"][variable.name].to_numpy()[0]
        assert (abs(theirs.mean(axis=(0, 1)) - ours.mean(axis=0)) < 0.1 * ours.std(axis=0)).all()
        np.testing.assert_allclose((theirs == 0).mean(axis=(0, 1)), (ours == 0).mean(axis=0), atol=0.03)
    trace = with_posterior(as_draws(model, fit.theta[None]))
    terms = pm.compute_log_likelihood(trace, model=pymc, extend_inferencedata=False, **QUICK)
    if not model.graph.rows.weighted:
        assert sum(float(each.sum()) for each in terms.data_vars.values()) == pytest.approx(fit.loglik)
    prior = pm.sample_prior_predictive(3, model=pymc, random_seed=1)
    assert set(prior["prior_predictive"].data_vars) == {each.name for each in pymc.observed_RVs}


@pytest.mark.parametrize("name", ["two-part", "clusters and weights", "AIDS", "inclusion", "Deaton"])
def test_the_density_is_the_one_that_is_sampled(name):
    model = built(name)
    target, joint = Plan(model).target, JointPosterior(model.graph)
    logp, point, gaps = model.pymc.compile_logp(mode="FAST_COMPILE"), {}, []
    mean, sd = model.graph.stacked("prior_mean"), model.graph.stacked("prior_sd")
    for theta in target.mean + np.random.default_rng(0).standard_normal((3, len(mean))) @ target.root.T:
        for variable, value in as_draws(model, theta[None]).items():
            transform = model.pymc.rvs_to_transforms[model.pymc[variable]]
            point[f"{variable}_scaled__"] = np.linalg.solve(transform.root, value.to_numpy()[0, 0] - transform.mean)
        there = target.working(theta)
        gaps.append(logp(point) - joint(there)[0] - np.sum(((there - mean) ** 2 - (theta - mean) ** 2) / sd**2) / 2)
    assert np.ptp(gaps) < 1e-6


def assert_agree(model, found, expected):
    quantity = bd.Quantity.stack([model.coefficients()], "all") if model.graph.size < 12 else model.headline()[0]
    ours, theirs = expected.estimate(quantity), found.estimate(quantity)
    noise = np.sqrt(1 / ours.ess + 1 / theirs.ess)
    assert (abs(theirs.estimate - ours.estimate) < 4 * noise * ours.std_error).all()
    assert (abs(np.log(theirs.std_error / ours.std_error)) < 4 * noise).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_draws_from_pymc_agree_with_sample(name):
    model = built(name)
    trace = pm.sample(
        600, tune=300, chains=1, model=model.pymc, nuts_sampler="nutpie", random_seed=1, progressbar=False
    )
    assert_agree(model, model.posterior(trace, seed=1), model.sample(600, chains=1, seed=1, progress=False))


@pytest.mark.slow
def test_deatons_moments_are_sampled_without_an_observed_variable(tmp_path):
    model = built("Deaton")
    assert not model.pymc.observed_RVs and [each.name for each in model.pymc.potentials] == ["working_likelihood"]
    with model.pymc:
        trace = pm.sample(
            20, tune=20, chains=1, step=pm.NUTS(max_treedepth=3, early_max_treedepth=3), random_seed=1, **QUICK
        )
    found = bd.load(model.posterior(trace, seed=1).save(tmp_path / "post.nc")).coefficients()
    assert (found.std_error > 0).all()
    np.testing.assert_allclose(found.estimate, trace["posterior"]["coefficients"].mean(["chain", "draw"]))


@pytest.mark.long
def test_what_a_user_adds_is_honoured_or_refused(tmp_path):
    model = build("two-part")
    fit = model.fit("classical").coefficients().loc["amount", "price"]
    with model.pymc:
        slope = pm.Deterministic("slope", model.pymc["amount"][1])
        pm.Normal("study", slope, fit.std_error, observed=fit.estimate + 2 * fit.std_error)
        found = pm.find_MAP(progressbar=False)
        trace = pm.sample(150, tune=100, chains=1, nuts_sampler="pymc", random_seed=1, **QUICK)
    assert found["slope"] == pytest.approx(fit.estimate + fit.std_error, abs=0.1 * fit.std_error)
    with pytest.raises(bd.DataError, match=r"ignore 'slope', 'study'.*model.posterior"):
        model.sample()
    post = bd.load(model.posterior(trace, seed=1).save(tmp_path / "post.nc"))
    assert post.coefficients().estimate["amount", "price"] == pytest.approx(found["slope"], abs=0.3 * fit.std_error)
    assert "'study'" in post.summary() and "slope" in post.draws["posterior"]
    other = bd.TwoPart(data=bd.TwoPart.simulate(300, seed=2), **TWO_PART)
    for draws, message in [(trace, "another model"), (found, "by chain and draw")]:
        with pytest.raises(bd.DataError, match=message):
            other.posterior(draws)
    with finds("priors_left_out", "leaves out 'slope', 'study'"):
        post.prior_sensitivity()
    plain = built("two-part")
    with pytest.raises(bd.DataError, match="priors or additions differ"):
        plain.posterior(trace)
    with pytest.raises(bd.DataError, match="own .draws are in other units"):
        plain.posterior(post.draws)
    np.testing.assert_array_equal(model.posterior(trace["posterior"]).thetas, post.thetas)


class Counts(Model):
    """A Poisson regression, written either way."""

    def __init__(self, data, *, in_numpy=False):
        super().__init__(Table(data, ["y", "x"]), None)
        y, block = self.table.numbers("y"), self.graph.parameters("count", ["level", "x"], prior_sd=2.5)
        mean = pt.exp(block.value[0] + block.value[1] * graph.data(self.table.numbers("x")))
        if not in_numpy:
            self.graph.observe("y", pm.Poisson, y, mu=mean)
            return
        terms = graph.data(y) * pt.log(mean) - mean - pt.gammaln(graph.data(y) + 1)
        self.graph.add_stage(graph.Stage("count", [block], terms))
        self.graph.add_likelihood(graph.Likelihood("count", terms))
        self.graph.outcomes.append(graph.Outcome("y", y, [mean], lambda rng, mean: rng.poisson(mean) * 1.0))


@pytest.mark.parametrize("in_numpy", [False, True])
def test_a_family_of_ones_own(in_numpy):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": rng.normal(size=300)}).assign(y=lambda each: rng.poisson(np.exp(1 - 0.5 * each.x)))
    model, peer = Counts(frame, in_numpy=in_numpy), sm.Poisson(frame.y, sm.add_constant(frame.x))
    fit, peer = model.fit(), peer.fit(cov_type="HC0", disp=0)
    np.testing.assert_allclose(fit.coefficients()[["estimate", "std_error"]].T, [peer.params, peer.bse], rtol=1e-5)
    trace = with_posterior(as_draws(model, np.tile(fit.theta, (30, 1))))
    terms = pm.compute_log_likelihood(trace, model=model.pymc, extend_inferencedata=False, **QUICK)
    assert float(terms["y"][0, 0].sum()) == pytest.approx(peer.llf)
    theirs = pm.sample_posterior_predictive(trace, model=model.pymc, random_seed=1, **QUICK)
    for simulated in (theirs, model.sample(200, method="laplace", seed=1).predictive(30)):
        assert float(simulated["posterior_predictive"]["y"].mean()) == pytest.approx(frame.y.mean(), rel=0.04)


def test_the_picture_shows_each_variable_and_no_raw_one():
    pytest.importorskip("graphviz")
    source = pm.model_to_graphviz(built("two-part").pymc).source
    assert "amount -> quantity" in source and "HurdleLognormal" in source and "raw" not in source


def test_the_picture_gathers_many_blocks():
    pytest.importorskip("graphviz")
    pymc = built("AIDS").pymc
    source = pm.model_to_graphviz(pymc).source
    assert "parameters -> shares" in source and source.count("->") == len(pymc.named_vars) - 1
    assert list(pymc.coords["parameter"]) == built("AIDS").graph.parameter_names()
    source = pm.model_to_graphviz(built("inclusion").pymc).source
    assert "first_stage -> price" in source and "outcome -> price" not in source
