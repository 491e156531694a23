"""The samplers for near-normal posteriors, against a closed form, and the choice among them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
import xarray as xr

import bayesdemand as bd
from bayesdemand.distributions.totals import logit_total
from bayesdemand.graph.batching import batched
from bayesdemand.graph.program import evaluator
from bayesdemand.graph.structure import lift
from bayesdemand.inference.sampling import near_normal
from bayesdemand.inference.sampling.chains import Chains
from bayesdemand.inference.sampling.plan import Plan
from bayesdemand.inference.sampling.shortest_step import ShortestStep
from bayesdemand.inference.sampling.whitened import Integrated, Whitened

FORMULA = "quantity ~ price + income"
BOUNDED = bd.Prior("Uniform", lower=-1, upper=-0.35)


def small_model(rows, **options):
    return bd.TwoPart(FORMULA, bd.TwoPart.simulate(rows, seed=2), price="price", **options)


@pytest.mark.parametrize("method", ["metropolis", "hmc", "nuts"])
def test_each_sampler_gives_the_skewed_posterior_of_a_scale(method, monkeypatch):
    model = small_model(120, priors=dict.fromkeys(["amount", "amount_dispersion"], bd.Normal(0, 1000)))
    if method == "hmc":
        monkeypatch.setattr(near_normal, "_LEAST_ACCEPTANCE", 2.0)
        model.sampler_defaults = replace(model.sampler_defaults, near_normal=True)
    post = model.sample(3000, seed=1, adjust=None, method="nuts" if method == "nuts" else "auto")
    buyers = model.data.query("quantity > 0")
    squares = np.linalg.lstsq(buyers[["price", "income"]].assign(constant=1), np.log(buyers.quantity))[1].item()
    # Under flat priors, squares / (2 sigma^2) is gamma. The normal proposals have no skew, and miss the mean.
    exact = scipy.stats.loggamma((len(buyers) - 3) / 2)
    found = np.log(squares / 2 / post.samples(model.auxiliary()).to_numpy().ravel() ** 2)
    assert post.method == method
    assert found.mean() == pytest.approx(exact.mean(), abs=0.05 * exact.std())
    assert found.std() == pytest.approx(exact.std(), rel=0.04)
    assert scipy.stats.skew(found) == pytest.approx(exact.stats("s"), abs=0.12)
    assert {"diverging", "energy", "lp", "n_steps", "step_size", "tree_depth"} <= set(post.draws["sample_stats"])


def test_the_summary_and_a_saved_result_say_which_sampler_ran(tmp_path):
    post = bd.load(small_model(1000).sample(seed=1).save(tmp_path / "post.nc"))
    assert post.method == "metropolis" and "Metropolis" in post.summary() and post.diagnostics.min_ess > 2000


@pytest.mark.filterwarnings("ignore::bayesdemand.BayesDemandWarning")
def test_a_posterior_far_from_normal_goes_to_nuts_and_so_does_a_target_accept():
    rows = bd.TwoPart.simulate(200, seed=2)
    few_buyers = pd.concat([rows[rows.quantity > 0].head(6), rows[rows.quantity == 0].head(30)])
    assert bd.TwoPart(FORMULA, few_buyers, price="price").sample(50, chains=1, seed=1).method == "nuts"
    assert small_model(1000).sample(50, chains=1, seed=1, target_accept=0.9).method == "nuts"


def test_metropolis_is_not_tried_on_a_long_tail_without_latents():
    first = "cigs ~ parity + white + male + fatheduc + motheduc + faminc + cigtax"
    skewed = bd.ResidualInclusion("bwghtlbs ~ cigs + parity + white + male", bd.example_data("birthweight"), first)
    for model, tried in ((skewed, False), (small_model(1000), True)):
        assert bool(near_normal.Metropolis.tried_on(model.graph, Plan(model).target, 1)) == tried


@pytest.mark.parametrize(("stay", "diverging", "well"), [(5, False, True), (40, False, False), (5, True, False)])
def test_a_chain_that_sticks_or_diverges_is_not_kept(stay, diverging, well):
    lp = np.arange(200.0).reshape(2, 100)
    lp[1, -stay:] = 0
    statistics = xr.Dataset({"lp": (("chain", "draw"), lp), "diverging": (("chain", "draw"), (lp == 3) & diverging)})
    assert near_normal.mixed_well(Chains(lp, lp, statistics, "hmc")) == well


@pytest.mark.parametrize("size", [3, 12])
def test_the_shortest_step_is_that_of_non_negative_least_squares(size):
    rng = np.random.default_rng(size)
    normals = rng.standard_normal((200, size)) + 2
    normals = np.vstack([normals, normals[:20]]) / 4
    bounds = normals @ np.ones(size) - rng.exponential(0.2, len(normals))
    search = ShortestStep(normals, bounds)
    for rows in (10, 60, len(normals)):
        search.meet(np.arange(rows))
        system, target = np.column_stack([normals, bounds])[:rows].T, np.eye(size + 1)[-1]
        # Not `nnls`, which in SciPy 1.15 stops short when columns repeat.
        residual = system @ scipy.optimize.lsq_linear(system, target, (0, np.inf), "bvls", tol=1e-14).x - target
        np.testing.assert_allclose(search.step, -residual[:-1] / residual[-1], atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [{}, {"weights": "w"}, {"priors": {"amount:price": BOUNDED}}],
    ids=["kernels", "weights", "a bound"],
)
def test_densities_evaluated_together_are_the_compiled_ones(options):
    frame = bd.TwoPart.simulate(700, seed=2).assign(w=lambda rows: 1.0 + rows.index % 3)
    model = bd.TwoPart(FORMULA, frame, price="price", **options)
    target, points = Plan(model).target, 3 * np.random.default_rng(0).standard_normal((40, model.graph.size))
    whitened = Whitened(model.graph, target)
    np.testing.assert_allclose(Integrated(model.graph, target)(points), [whitened(x)[0] for x in points], rtol=1e-11)


def test_the_logit_kernel_is_scipys_far_into_the_tails():
    rng = np.random.default_rng(0)
    x, y, weights = rng.standard_normal((1300, 3)), rng.random(1300) < 0.4, rng.uniform(1, 2, 1300)
    b, points = pt.dvector(), rng.standard_normal((5, 3)) * np.geomspace(0.01, 100, 5)[:, None]
    total = logit_total(b, 0.3, x, y, weights)
    exact = weights @ scipy.special.log_expit((2 * y - 1)[:, None] * (0.3 + x @ points.T))
    np.testing.assert_allclose(batched(*lift([b], [total]))(points), exact, rtol=1e-13)
    for point, wanted in zip(points, exact, strict=True):
        value, slope = evaluator([b], [total, pytensor.grad(total, b)])(point)
        assert value == pytest.approx(wanted, rel=1e-13)
        np.testing.assert_allclose(slope, weights * (y - scipy.special.expit(0.3 + x @ point)) @ x, rtol=1e-11)
