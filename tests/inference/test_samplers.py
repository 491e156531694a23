"""The samplers for near-normal posteriors, against quadrature and NUTS, and the choice among them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.special
import xarray as xr

import bayesdemand as bd
from bayesdemand.inference.sampling import near_normal
from bayesdemand.inference.sampling.chains import Chains
from bayesdemand.inference.sampling.shortest_step import ShortestStep

FORMULA = "quantity ~ price + income"


def small_model(rows, **options):
    return bd.TwoPart(FORMULA, bd.TwoPart.simulate(rows, seed=2), price="price", **options)


def participation_by_quadrature(model):
    """The mean and s.d. of the logit's price coefficient, on a grid over its three raw parameters."""
    graph, theta = model.graph, model.fit().theta
    block, rows = graph.blocks[0], model.data
    x = np.column_stack([np.ones(len(rows)), rows[["price", "income"]]])
    raws = np.stack(np.meshgrid(*(each + np.linspace(-2.4, 2.4, 49) for each in theta[:3])), axis=-1).reshape(-1, 3)
    coefficients = graph.function([model.coefficients().expression])
    origin, *moved = (coefficients(np.append(raw, theta[3:]))[0][:3] for raw in np.eye(4, 3, -1))
    values = origin + raws @ (np.array(moved) - origin)
    logs = scipy.special.log_expit(values @ x.T * np.where(rows.quantity > 0, 1, -1)).sum(axis=1)
    mass = scipy.special.softmax(logs - 0.5 * np.sum(((raws - block.prior_mean) / block.prior_sd) ** 2, axis=1))
    return mass @ values[:, 1], np.cov(values[:, 1], aweights=mass, ddof=0) ** 0.5


@pytest.mark.parametrize("method", ["metropolis", "hmc", "nuts"])
def test_each_sampler_gives_the_skewed_posterior_of_quadrature(method, monkeypatch):
    model = small_model(120)
    if method == "hmc":
        monkeypatch.setattr(near_normal, "_LEAST_ACCEPTANCE", 2.0)
        model.sampler_defaults = replace(model.sampler_defaults, near_normal=True)
    post = model.sample(3000, seed=1, adjust=None, method="nuts" if method == "nuts" else "auto")
    found, (mean, sd) = post.coefficients().loc["participation", "price"], participation_by_quadrature(model)
    assert post.method == method
    assert found.estimate == pytest.approx(mean, abs=0.04 * sd) and found.std_error == pytest.approx(sd, rel=0.03)
    # The proposals' own centre is further off than that, so they were corrected.
    assert abs(model.fit().coefficients().estimate["participation", "price"] - mean) > 0.08 * sd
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
        residual = system @ scipy.optimize.nnls(system, target)[0] - target
        np.testing.assert_allclose(search.step, -residual[:-1] / residual[-1], atol=1e-7)
