"""The barrier method against other solvers, and the sampler's whitening under constraints."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import scipy.optimize
import scipy.stats

from bayesdemand.graph import Constraints, Graph, Likelihood, Rows, Stage, data
from bayesdemand.inference.fitting.constrained import maximise_within
from bayesdemand.inference.sampling.mode import JointPosterior


def least_squares(design, y):
    def objective(x):
        residual = y - design @ x
        return -0.5 * residual @ residual, residual @ design

    return objective, lambda x: design.T @ design


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("copies", [1, 50])
def test_it_matches_non_negative_least_squares_however_constraints_are_scaled_or_repeated(seed, copies):
    rng = np.random.default_rng(seed)
    design, y = rng.standard_normal((60, 20)) * 10 ** rng.uniform(-1, 1, 20), rng.standard_normal(60)
    matrix = np.tile(np.eye(20), (copies, 1)) * 10 ** rng.uniform(-3, 3, (20 * copies, 1))
    found = maximise_within(*least_squares(design, y), np.ones(20), Constraints(matrix, np.zeros(len(matrix))))
    exact, norm = scipy.optimize.nnls(design, y)
    assert not found.problem and found.point.min() > 0
    assert found.value == pytest.approx(-0.5 * norm**2, abs=2e-6)
    assert found.active == copies * np.sum(exact == 0)


def test_slack_constraints_change_nothing():
    rng = np.random.default_rng(0)
    design, y = rng.standard_normal((50, 4)), rng.standard_normal(50)
    found = maximise_within(*least_squares(design, y), np.zeros(4), Constraints(np.eye(4), np.full(4, -5.0)))
    np.testing.assert_allclose(found.point, np.linalg.lstsq(design, y)[0], atol=1e-5)
    assert found.active == 0


def test_it_solves_a_linear_programme_which_has_no_curvature():
    rng = np.random.default_rng(1)
    matrix, gain = rng.standard_normal((200, 6)), rng.standard_normal(6)
    found = maximise_within(
        lambda x: (gain @ x, gain), lambda x: np.zeros((6, 6)), np.zeros(6), Constraints(matrix, -np.ones(200))
    )
    assert not found.problem
    assert found.value == pytest.approx(
        -scipy.optimize.linprog(-gain, -matrix, np.ones(200), bounds=(None, None)).fun, abs=2e-6
    )


def test_an_unbounded_problem_and_an_infeasible_start_are_reported():
    constraints, rising = (
        Constraints(np.eye(1), np.zeros(1)),
        (lambda x: (x[0], np.ones(1)), lambda x: np.zeros((1, 1))),
    )
    assert maximise_within(*rising, np.ones(1), constraints).problem
    with pytest.raises(ValueError, match="strictly inside"):
        maximise_within(*rising, np.zeros(1), constraints)


def test_the_centre_of_a_truncated_normal_posterior_has_its_moments():
    means, graph = np.array([-2.0, 0.0, 4.0]), Graph(Rows(pd.RangeIndex(3)))
    block = graph.parameters("x", ["a", "b", "c"], prior_sd=1e3, start=1.0)
    terms = -0.5 * pt.sqr(block.raw - data(means))
    graph.add_stage(Stage("x", [block], terms, constraints=Constraints(np.eye(3), np.zeros(3))))
    graph.add_likelihood(Likelihood("x", terms))
    centre, root = JointPosterior(graph).approximate(np.maximum(means, 1e-9))
    exact = scipy.stats.truncnorm(-means, np.inf, loc=means)
    np.testing.assert_allclose(centre, exact.mean(), rtol=0.02)
    np.testing.assert_allclose(np.diag(root), exact.std(), rtol=0.02)
