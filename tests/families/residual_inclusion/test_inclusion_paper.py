"""Terza's birth-weight example, to the digits that he prints."""

import numpy as np
import pytest

import bayesdemand as bd
from bayesdemand.inference.fitting.optimise import maximise
from bayesdemand.inference.sampling.mode import JointPosterior

OUTCOME = "bwghtlbs ~ cigs + parity + white + male"
FIRST = "cigs ~ parity + white + male + fatheduc + motheduc + faminc + cigtax"
TERMS = ["cigs", "parity", "white", "male", "residual", "Intercept"]
NO_RESIDUAL = [term for term in TERMS if term != "residual"]


@pytest.fixture(scope="module")
def models():
    births = bd.example_data("birthweight")
    return {
        family: bd.ResidualInclusion(OUTCOME, births, first_stage=FIRST, first_stage_family=family)
        for family in ("exponential", "two_part")
    }


def assert_prints_as(values, printed):
    for value, text in zip(values, printed.split(), strict=True):
        assert f"{value:.{len(text.split('.')[1])}f}" == text


def t_statistics(table, terms=TERMS):
    return (table.estimate / table.std_error)["outcome"][terms]


@pytest.mark.parametrize(
    "family, printed",
    [
        ("exponential", "-0.0140086 0.0166603 0.0536269 0.0297938 0.0097786 1.948207"),
        ("two_part", "-0.0119672 0.0183912 0.0542038 0.0259255 0.0077064 1.942015"),
    ],
)
@pytest.mark.ignoring("shared_prices")
def test_coefficients(models, family, printed):
    assert_prints_as(models[family].fit().coefficients().estimate["outcome"][TERMS], printed)


@pytest.mark.parametrize(
    "family, covariance, printed",
    [
        ("exponential", "naive", "-4.076 3.410 4.545 3.355 2.831 123.74"),
        ("exponential", "terza", "-3.679 3.181 4.217 3.130 2.558 117.64"),
        ("two_part", "naive", "-4.41 3.66 4.61 2.90 2.89 129.70"),
        ("two_part", "terza", "-4.072 3.363 4.451 2.798 2.658 124.67"),
    ],
)
@pytest.mark.ignoring("shared_prices")
def test_t_statistics(models, family, covariance, printed):
    assert_prints_as(t_statistics(models[family].fit(covariance).coefficients()), printed)


def test_first_stage_and_its_wald_test(models):
    fit = models["exponential"].fit("terza")
    table = fit.coefficients().loc["first_stage"].loc[["fatheduc", "motheduc", "faminc", "cigtax"]]
    assert_prints_as(table.estimate, "-0.03411 -0.09918 -0.01837 0.01902")
    assert_prints_as(table.std_error, "0.01850 0.02966 0.00693 0.01322")
    strength = fit.tests()["Instrument strength"].loc["cigs", "joint"]
    assert_prints_as(strength[["statistic", "F"]], "49.33 12.33")
    assert strength.df == 4
    assert_prints_as([np.sqrt(fit.tests()["Exogeneity"].statistic["cigs"])], "2.558")
    assert "49.33" in str(models["exponential"].fit().summary())


def test_gmm_and_the_fit_that_ignores_endogeneity(models):
    model = models["exponential"]
    assert_prints_as([model.gmm().estimate["outcome", "cigs"]], "-0.0099")
    assert_prints_as(t_statistics(model.gmm(), NO_RESIDUAL), "-3.46 3.33 4.44 2.95 121.71")
    assert_prints_as(t_statistics(model.ignoring_endogeneity("naive"), NO_RESIDUAL), "-5.62 2.99 4.75 2.90 133.70")
    assert_prints_as(model.estimators().loc["outcome", "cigs"][["inclusion", "gmm"]], "-0.0140 -0.0099")


@pytest.mark.parametrize("family", ["exponential", pytest.param("two_part", marks=pytest.mark.slow)])
def test_bootstrap_is_within_a_tenth_of_terza(models, family):
    table = models[family].standard_errors(500, seed=1)
    assert list(table.columns) == ["estimate", "naive", "terza", "robust", "bootstrap"]
    np.testing.assert_allclose(table.bootstrap, table.terza, rtol=0.1)


def test_joint_gaussian_optimum(models):
    model = models["exponential"]
    found = maximise(*joint_likelihood(model), model.fit().theta, tolerance=1e-10)
    assert_prints_as(
        model.graph.function([model.coefficients()["outcome", "cigs"].expression])(found.point)[0], "-0.0145"
    )


def joint_likelihood(model):
    """The log posterior and its curvature under priors too wide to matter."""
    wide = {block.name: bd.Normal(0, 1e3) for block in model.graph.blocks}
    joint = JointPosterior(bd.ResidualInclusion(OUTCOME, model.data, first_stage=FIRST, priors=wide).graph)
    return joint, joint.information


@pytest.mark.parametrize("family", ["exponential", pytest.param("two_part", marks=pytest.mark.slow)])
@pytest.mark.long
def test_joint_posterior_stays_near_the_fit(models, family):
    model = models[family]
    cigs, posterior = model.coefficients()["outcome", "cigs"], model.sample(seed=1, progress=False)
    fitted, sampled = (result.estimate(cigs).iloc[0] for result in (model.fit(), posterior))
    assert abs(sampled.estimate - fitted.estimate) < 0.5 * fitted.std_error
    assert posterior.diagnostics.divergences == 0
    assert posterior.diagnostics.max_rhat < 1.01
    assert posterior.diagnostics.min_ess > 400
    assert "Exogeneity" in str(posterior.summary())
