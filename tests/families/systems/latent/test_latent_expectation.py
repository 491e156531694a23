"""Expected observed shares and their derivatives, against a closed form and plain simulation."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from bayesdemand.families.systems.latent.expectation import POINTS_IN_AVERAGES, expected_shares, points_for_slopes
from bayesdemand.graph import ndtr, normal_pdf
from bayesdemand.graph.program import evaluator


@pytest.mark.parametrize("centre", [0.05, 0.4, 0.9])
def test_two_goods_match_the_doubly_censored_normal_to_second_order(centre):
    mean, sd = pt.dscalar(), pt.dscalar()

    def positive_part(m):
        return m * ndtr(m / sd) + sd * normal_pdf(m / sd)

    simulated = expected_shares(pt.stack([mean, 1 - mean])[None], sd**2 * np.array([[1, -1], [-1, 1.0]]), 32)[0, 0]
    found = []
    for share in (simulated, positive_part(mean) - positive_part(mean - 1)):
        slopes = pytensor.grad(share, [mean, sd])
        found.append(evaluator([mean, sd], [share, *slopes, *pytensor.grad(slopes[0], [mean, sd])])(centre, 0.3))
    np.testing.assert_allclose(found[0][:3], found[1][:3], atol=5e-4)
    np.testing.assert_allclose(found[0][3:], found[1][3:], atol=0.02)


@pytest.mark.parametrize("rows", [1, 20_000], ids=["one row", "an average"])
def test_four_goods_match_plain_simulation(rows):
    rng = np.random.default_rng(0)
    root = rng.normal(0, 0.2, (4, 6))
    root -= root.mean(axis=0)
    centre, direction = np.array([0.5, 0.4, 0.2, -0.1]), np.array([1.0, -2, 0.5, 0.5])
    errors = rng.normal(size=(1_000_000, 6)) @ root.T

    def plain(step=0.0, stretch=0.0):
        positive = np.maximum(centre + step * direction + (1 + stretch) * errors, 0)
        return (positive / positive.sum(axis=1, keepdims=True)).mean(axis=0)

    step, stretch = pt.dscalar(), pt.dscalar()
    mean = pt.tile(centre + step * direction, (rows, 1))
    shares = expected_shares(mean, (1 + stretch) ** 2 * (root @ root.T), POINTS_IN_AVERAGES).mean(axis=0)
    slope = pytensor.grad(shares[3], step)
    outputs = [shares, slope, *pytensor.grad(slope, [step, stretch])]
    values, slope, bend, cross = evaluator([step, stretch], outputs)(0.0, 0.0)
    np.testing.assert_allclose(values, plain(), atol=1e-3)
    assert values.sum() == pytest.approx(1, abs=1e-12)
    assert slope == pytest.approx((plain(0.01) - plain(-0.01))[3] / 0.02, abs=2e-3)
    assert bend == pytest.approx((plain(0.02) - 2 * plain() + plain(-0.02))[3] / 0.02**2, abs=0.03)
    corners = plain(0.02, 0.05) - plain(-0.02, 0.05) - plain(0.02, -0.05) + plain(-0.02, -0.05)
    assert cross == pytest.approx(corners[3] / (0.04 * 0.1), abs=0.01)


def test_small_groups_and_many_goods_get_more_points():
    assert points_for_slopes(9, 6017) == points_for_slopes(4, 100) == POINTS_IN_AVERAGES
    assert 100 * points_for_slopes(9, 100) >= 2**15 and points_for_slopes(9, 1) > points_for_slopes(4, 1)
