"""Quantities on draws from a subsample, against the exact pass."""

import io
import time

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from rich.console import Console

import bayesdemand as bd
from bayesdemand.graph import Rows, data
from bayesdemand.graph.batching import batched
from bayesdemand.graph.program import evaluator
from bayesdemand.graph.structure import lift
from bayesdemand.inference import parallel
from bayesdemand.inference.sampling import subsample
from bayesdemand.migration import building, migrated

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemand.errors.BayesDemandWarning")


@pytest.fixture(scope="module")
def post():
    rows, rng = bd.TwoPart.simulate(3000, seed=1), np.random.default_rng(1)
    codes = {"town": rows.index % 100, "week": rng.integers(40, size=len(rows)), "w": rng.uniform(0.5, 2, len(rows))}
    rows = rows.assign(budget=200 * np.exp(rows.income / 2), **codes)
    model = bd.TwoPart("quantity ~ price + np.log(budget)", rows, price="price", weights="w", cluster=["town", "week"])
    return model.sample(300, chains=2, method="laplace", seed=1, progress=False)


@pytest.fixture(autouse=True)
def on_small_data(monkeypatch):
    monkeypatch.setattr(subsample, "_LEAST_WORK", 0)


def by_third(post):
    return post.model.tax_effects(bd.Tax(per_unit=0.1), by=bd.quantile_groups("budget", 3), budget="budget")


def exactly(post, quantity):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(post.model.graph.rows, "subsampled", False)
        return post.samples(quantity.rename(quantity.name)).to_numpy()


@pytest.fixture(scope="module")
def exact(post):
    return exactly(post, by_third(post))


def test_interval_ends_are_within_a_twentieth_of_a_standard_deviation(post, exact):
    found, ends = post.samples(by_third(post)).to_numpy(), [0.005, 0.025, 0.05, 0.5, 0.95, 0.975, 0.995]
    assert not np.allclose(found, exact, rtol=1e-11, atol=0), "the exact pass was taken"
    gaps = np.quantile(found, ends, axis=0) - np.quantile(exact, ends, axis=0)
    assert np.all(np.abs(gaps) < 0.05 * exact.std(axis=0))


def test_tail_probabilities_lie_between_the_exact_ones_a_twentieth_to_either_side(post, exact):
    cut, room = np.quantile(exact, 0.97, axis=0), 0.05 * exact.std(axis=0)
    found = post.probability(by_third(post) > cut).to_numpy()
    assert np.all((exact > cut + room).mean(axis=0) <= found) and np.all(found <= (exact > cut - room).mean(axis=0))


def test_with_too_many_points_to_keep_their_snapshots_only_their_means_are(monkeypatch):
    monkeypatch.setattr(subsample, "_MOST_KEPT", 50_000)
    model = bd.TwoPart("quantity ~ price + income", bd.TwoPart.simulate(20_000, seed=1), price="price")
    post, quantity = model.sample(150, chains=2, method="laplace", seed=1, progress=False), model.elasticity()
    found, wanted = post.samples(quantity).to_numpy(), exactly(post, quantity)
    assert 1e-9 < np.abs(found - wanted).max() / wanted.std() < 0.05


def test_a_quantity_is_the_same_alone_and_among_others(post):
    alone, together = post.samples(by_third(post)), by_third(post)
    post._evaluate_together([post.model.elasticity(), together, post.model.coefficients()])
    np.testing.assert_allclose(post.samples(together), alone, rtol=1e-9)


def test_an_uncertain_input_is_drawn_as_in_the_exact_pass(post):
    tax = bd.Tax(per_unit=0.1, pass_through=bd.Normal(0.9, 0.1))
    quantity = post.model.tax_effects(tax, where="week > 2", measures=["quantity change", "revenue change"])
    found, wanted = post.samples(quantity).to_numpy(), exactly(post, quantity)
    assert 1e-11 < (np.abs(found - wanted) / wanted.std(axis=0)).max() < 0.05


@pytest.mark.parametrize("event", [False, True])
def test_a_quantity_too_rough_for_the_subsample_takes_the_exact_pass(post, event):
    people = post.model.demand_function.population()
    level = post.model.demand_function.level(people.points)
    rough = bd.Quantity.scalar(post.model.graph, people.mean(pt.sin(300 * level)), "rough")
    rough = rough > 0 if event else rough
    assert subsample.Approximation(post.model.graph, rough, post.fit.theta, 600).worthwhile
    np.testing.assert_array_equal(post.samples(rough), exactly(post, rough))


def test_draws_that_a_rare_category_throws_far_out_take_the_exact_pass():
    rng, rows = np.random.default_rng(26), bd.TwoPart.simulate(6000, seed=26)
    rows = rows.assign(w=rng.lognormal(0, 1, 6000), region=rng.integers(50, size=6000), kind="a")
    for kind, buyers in zip("bcd", (1, 2, 2), strict=True):
        common = rows[rows.kind == "a"]
        rows.loc[[*common.query("quantity > 0").index[:buyers], *common.query("quantity == 0").index[:5]], "kind"] = (
            kind
        )
    model = bd.TwoPart("quantity ~ price + income + kind", rows, price="price", weights="w")
    post = model.sample(300, chains=2, method="laplace", seed=1)
    quantity = model.tax_effects(bd.Tax(per_unit=0.1), by="region")
    found, wanted = post.samples(quantity).to_numpy(), exactly(post, quantity)
    assert (np.abs(found - wanted) / wanted.std(axis=0)).max() < 0.05


def test_a_stated_prior_does_not_turn_the_subsample_off():
    priors = {"amount:price": bd.Normal(-0.5, 0.2)}
    model = bd.TwoPart("quantity ~ price + income", bd.TwoPart.simulate(3000, seed=1), price="price", priors=priors)
    post, quantity = model.sample(300, chains=2, seed=1, progress=False), model.tax_revenue(0.1)
    found, wanted = post.samples(quantity).to_numpy(), exactly(post, quantity)
    assert 1e-11 < np.abs(found - wanted).max() / wanted.std() < 0.05


def test_a_result_saved_by_the_last_release_takes_the_exact_pass():
    with building(migrated({}, 2)):
        assert not Rows(pd.RangeIndex(3)).subsampled
    assert Rows(pd.RangeIndex(3)).subsampled


def test_a_batch_gives_what_each_of_its_values_gives():
    rng, vector, scalar = np.random.default_rng(0), pt.dvector(), pt.dscalar()
    index = pt.dot(data(rng.normal(size=(6, 2))), vector[data([2, 0])]) + scalar
    grid = pt.stack([index, pt.exp(index), data(np.arange(6.0))]).T.reshape((2, -1))
    output = pt.concatenate([grid.sum(axis=0), grid[1, ::2].cumsum(), pt.dot(grid, grid.T).max(axis=1), vector[1:]])
    values = rng.normal(size=(11, 3)), rng.normal(size=11)
    one_by_one = [evaluator([vector, scalar], [output])(*each)[0] for each in zip(*values, strict=True)]
    np.testing.assert_allclose(batched(*lift([vector, scalar], [output]))(*values), one_by_one, rtol=1e-12)


def test_a_bar_appears_for_long_work_alone_and_not_inside_another(monkeypatch):
    screen = io.StringIO()
    monkeypatch.setattr(parallel, "Console", lambda stderr: Console(file=screen, force_terminal=True))
    monkeypatch.setattr(parallel, "_PATIENCE", 3600)
    with parallel.progress_bar("Quick", 2) as advance:
        advance(2)
    assert not screen.getvalue()
    monkeypatch.setattr(parallel, "_PATIENCE", 0)
    with parallel.progress_bar("Long"), parallel.progress_bar("Inner", 2):
        while not screen.getvalue():
            time.sleep(0.01)
    assert "Long" in screen.getvalue() and "Inner" not in screen.getvalue()
