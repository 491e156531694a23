"""Group effects together with stated priors, by= and predict."""

import warnings

import numpy as np
import pytest

import bayesdemand as bd
from bayesdemand.inference.evidence import conditioning
from bayesdemand.inference.sampling.plan import Plan

pytestmark = [
    pytest.mark.filterwarnings("ignore::bayesdemand.DeltaMethodWarning"),
    pytest.mark.filterwarnings("ignore::bayesdemand.SamplingWarning"),
]
PANEL = bd.TwoPart.simulate_panel(60, 6, seed=1)
FIXED = "quantity ~ price + income"


@pytest.fixture(scope="module")
def fit():
    return bd.TwoPart(FIXED + " + (1 | household)", PANEL, price="price").fit()


@pytest.mark.parametrize("terms", ["(1 | household) + (1 | week)", "(1 | week)"], ids=["crossed", "few"])
def test_a_stated_prior_is_set_beside_the_fits_own_errors(terms):
    frame = bd.TwoPart.simulate_panel(40, 8, week_sd=(0.5, 0.3), seed=1)
    model = bd.TwoPart(f"{FIXED} + {terms}", frame, price="price", priors={"amount:price": bd.Normal(-0.4, 1e-3)})
    post = model.sample(200, chains=2, method="laplace", seed=1)
    stated, fitted = post.stated_priors().iloc[0], post.fit.estimate(model.coefficients() + 0.4, tests=True)
    assert stated.fit_std_error == pytest.approx(fitted.std_error["amount", "price"])
    # A prior this tight is a null hypothesis, and eight weeks give its test 7 degrees of freedom.
    assert stated.conflict_p_value == pytest.approx(fitted.p_value["amount", "price"], abs=1e-3)
    assert bd.compare(model.coefficients(), post=post).loc[("amount", "price"), ("post", "flag")] == ""


def test_the_guide_for_a_groups_own_quantity_allows_for_its_effects(fit):
    own, plain = fit.model.group_effects()[[(0, "amount")]], Plan(fit.model).target
    mean, sd = fit.estimate(own).iloc[0, :2]
    guided = conditioning.guided(fit, plain, conditioning.beliefs_of(fit, [(own, bd.Normal(mean, 0.1 * sd))]))
    # One of 60 households says little about the parameters, however well its effect is known.
    assert np.linalg.det(guided.root) / np.linalg.det(plain.root) > 0.85


def test_numbered_groups_with_few_rows_are_not_taken_for_a_continuous_column(fit):
    by_hand = fit.predict(PANEL.assign(price=2.0)).estimate.groupby(PANEL.household).mean()
    np.testing.assert_allclose(fit.value(fit.model.demand(2.0, by="household")), by_hand)


def test_groups_in_the_index_do_not_pass_for_new_ones(fit):
    indexed = PANEL.head(3).set_index(["household", "week"])
    with pytest.raises(bd.DataError, match="reset_index"):
        fit.predict(indexed)
    np.testing.assert_allclose(fit.predict(indexed.reset_index()), fit.predict().head(3))


def test_an_error_that_is_mostly_a_groups_own_does_not_rest_on_few_clusters():
    frame = bd.TwoPart.simulate_panel(40, 8, week_sd=(0.5, 0.3), segment_sd=(0.5, 0.3), seed=1)
    model = bd.TwoPart(FIXED + " + (1 | household)", frame, price="price")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", "In effect")
        assert model.fit().estimate(model.demand(2.0, by="household")).std_error.gt(0).all()


def test_a_table_of_priors_is_refused_by_name(fit):
    with pytest.raises(bd.DataError, match="list of pairs"):
        fit.model.sample(quantity_priors=fit.coefficients())
