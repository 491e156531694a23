"""Agreement with Stata, pyquaidsce, linearmodels and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from findings import finds
from linearmodels.system import SUR

import bayesdemand as bd

GOODS, PRICES = ["w1", "w2", "w3", "w4"], ["p1", "p2", "p3", "p4"]
SYSTEM = {"shares": GOODS, "prices": PRICES}
STATA = {"quadratic": True, "demographic_form": "scale", "alpha0": 10}
POI = {**SYSTEM, **STATA, "expenditure": "expfd", "demographics": ["nkids", "rural"]}
BENCHMARK = {**SYSTEM, **STATA, "expenditure": "total", "demographics": ["z1", "z2", "z3"]}
ENIGH = {
    "shares": [f"s{k}" for k in range(1, 7)],
    "log_prices": [f"lnp{k}" for k in range(1, 7)],
    "log_expenditure": "lnw",
    "demographics": ["age", "size", "sex", "educ"],
}


@pytest.fixture
def reference(public_data):
    return lambda name: public_data(f"../reference/{name}").set_index(["parameter", "label"])


def start_at(stata):
    return {":".join(row): round(value, 5) for row, value in stata.estimate.items()}


def test_poi_matches_stata_from_its_coefficients_and_says_that_a_higher_optimum_exists(public_data, reference):
    stata = reference("poi_quaids.csv")
    model = bd.AIDS(public_data("poi_food.dta"), **POI, start=start_at(stata))
    with finds("several_optima", "3.5.*search='best'"):
        fit = model.fit(covariance="classical")
    ours = fit.coefficients().loc[stata.index]
    assert fit.loglik == pytest.approx(13098.966, abs=0.01)
    assert ((ours.estimate - stata.estimate) / stata.std_error).abs().max() < 0.05
    np.testing.assert_allclose(ours.std_error, stata.std_error, rtol=0.01)
    # pyquaidsce divides by the mean observed share, and we by the predicted one.
    np.testing.assert_allclose(fit.value(model.own_price_elasticities()), [-0.700, -0.702, -0.584, -0.806], atol=0.01)


@pytest.mark.parametrize("step", [1, -1])
def test_poi_is_at_its_best_by_default_in_any_order(public_data, step):
    model = bd.AIDS(public_data("poi_food.dta"), **{**POI, "shares": GOODS[::step], "prices": PRICES[::step]})
    with finds("several_optima"):
        assert model.fit().loglik == pytest.approx(13102.55, abs=0.01)


@pytest.mark.filterwarnings("ignore::bayesdemand.ConvergenceWarning")
def test_a_posterior_says_that_it_has_several_modes(public_data):
    with pytest.warns(bd.SamplingWarning) as caught:
        bd.AIDS(public_data("poi_food.dta"), **POI).sample(10, chains=1, seed=1, method="laplace")
    assert any(each.message.code == "several_modes" for each in caught)


@pytest.mark.ignoring("ill_conditioned")
@pytest.mark.long
def test_the_benchmark_is_at_its_best_by_default(public_data):
    model = bd.TwoStepAIDS(public_data("quaidsce_20k.dta"), **BENCHMARK, method="ifgnls", stata_compatible=True)
    assert model.fit().loglik == pytest.approx(218675.18, abs=0.01)


def test_quaidsce_matches_stata_from_its_coefficients(public_data, reference):
    stata = reference("quaidsce_20k_ifgnls.csv")
    start = start_at(stata)
    model = bd.TwoStepAIDS(
        public_data("quaidsce_20k.dta"), **BENCHMARK, method="ifgnls", stata_compatible=True, search="none", start=start
    )
    with pytest.warns(bd.InferenceWarning) as caught:
        fit = model.fit()
    assert sorted(each.message.code for each in caught) == ["ill_conditioned", "vanishing_scale"]
    assert fit.loglik == pytest.approx(217406.98, abs=0.5)
    assert ((fit.value(model.coefficients()).loc[stata.index] - stata.estimate) / stata.std_error).abs().max() < 0.05


def test_two_step_matches_pyquaidsce(public_data):
    pyquaidsce, frame = pytest.importorskip("pyquaidsce"), public_data("quaidsce_20k.dta")
    theirs = pyquaidsce.quaidsce(
        frame, GOODS, prices=PRICES, expenditure="total", demographics=["z1", "z2", "z3"], anot=10, verbose=False
    )
    with finds("ill_conditioned"):
        fit = bd.TwoStepAIDS(frame, **BENCHMARK, method="ifgnls", search="none").fit()
    assert fit.loglik == pytest.approx(theirs.llf, abs=0.01)
    ours, coefs = fit.coefficients(), theirs.coefs
    expected = {name: getattr(coefs, name).ravel() for name in ("alpha", "beta", "delta", "eta", "rho")}
    for name, values in {**expected, "lambda": coefs.lam, "gamma": coefs.gamma[np.triu_indices(4)]}.items():
        assert ((ours.loc[name].estimate - values) / ours.loc[name].std_error).abs().max() < 0.05


@pytest.mark.parametrize("index", ["stone", "laspeyres", "tornqvist"])
def test_linear_approximation_matches_constrained_sur(index):
    frame = bd.AIDS.simulate(800, seed=1)
    fit = bd.AIDS(frame, **SYSTEM, expenditure="expenditure", demographics=["z1"], index=index).fit("classical")
    logs, shares = np.log(frame[PRICES].to_numpy()), frame[GOODS].to_numpy()
    mean, base = shares.mean(axis=0), logs.mean(axis=0)
    deflator = {
        "stone": (logs * shares).sum(axis=1),
        "laspeyres": logs @ mean,
        "tornqvist": ((logs - base) * (shares + mean) / 2).sum(axis=1) + mean @ base,
    }[index]
    design = pd.DataFrame(logs[:, :3] - logs[:, 3:], columns=GOODS[:3])
    design = design.assign(alpha=1.0, beta=np.log(frame.expenditure) - deflator, z1=frame.z1)
    system = SUR({good: (frame[good], design) for good in GOODS[:3]})
    symmetry = pd.DataFrame(0.0, index=range(3), columns=system.param_names)
    for row, (i, j) in enumerate([("w1", "w2"), ("w1", "w3"), ("w2", "w3")]):
        symmetry.loc[row, [f"{i}_{j}", f"{j}_{i}"]] = 1, -1
    system.add_constraints(symmetry)
    theirs, ours = system.fit(iterate=True, tol=1e-10, cov_type="unadjusted"), fit.coefficients()
    pairs = {"w1_alpha": ("alpha", "w1"), "w2_beta": ("beta", "w2"), "w3_z1": ("eta", "z1:w3")}
    for name, row in {**pairs, "w1_w1": ("gamma", "w1:w1"), "w2_w3": ("gamma", "w3:w2")}.items():
        assert ours.estimate[row] == pytest.approx(theirs.params[name], abs=1e-7)
        assert ours.std_error[row] == pytest.approx(theirs.std_errors[name], rel=1e-3)


def test_the_control_function_is_two_stage_least_squares():
    frame = bd.AIDS.simulate(800, endogeneity=0.2, seed=2)
    free = {"index": "laspeyres", "homogeneity": False, "symmetry": False}
    fit = bd.AIDS(frame, **SYSTEM, expenditure="expenditure", instruments=["log_income"], **free).fit()
    logs = np.log(frame[PRICES].to_numpy())
    design = np.column_stack([np.log(frame.expenditure) - logs @ frame[GOODS].mean(), np.ones(800), logs])
    instruments = np.column_stack([frame.log_income, np.ones(800), logs])
    bread = np.linalg.solve(instruments.T @ design, instruments.T)
    estimate = bread @ frame.w1
    ours = fit.coefficients().loc["beta", "w1"]
    assert ours.estimate == pytest.approx(estimate[0], abs=1e-7)
    assert ours.std_error == pytest.approx(np.linalg.norm(bread[0] * (frame.w1 - design @ estimate)), rel=1e-4)
    tests = fit.tests()["Wald tests"]
    assert tests.p_value["exogenous expenditure"] < 1e-4 and tests.df["irrelevant instruments"] == 1


def test_probits_match_statsmodels_and_skip_a_good_that_everyone_buys():
    frame = bd.TwoStepAIDS.simulate(1500, seed=3)
    model = bd.TwoStepAIDS(frame, **SYSTEM, expenditure="expenditure", selection=["p2", "expenditure", "log_income"])
    ours = model.fit().coefficients()
    design = np.column_stack([np.ones(1500), np.log(frame[["p2", "expenditure"]]), frame.log_income])
    theirs = sm.Probit(frame.w3 > 0, design).fit(disp=0, cov_type="HC0")
    rows = [f"{term}:w3" for term in ("Intercept", "p2", "expenditure", "log_income")]
    np.testing.assert_allclose(ours.loc["probit"].estimate[rows], theirs.params, atol=1e-6)
    np.testing.assert_allclose(ours.loc["probit"].std_error[rows], theirs.bse, rtol=1e-5)
    assert list(ours.loc["delta"].index) == GOODS[1:] and "Intercept:w1" not in ours.loc["probit"].index


def test_enigh_is_stable_by_default_and_gls_warns(public_data):
    model = bd.TwoStepAIDS(public_data("enigh.csv"), **ENIGH)
    assert model.fit().value(model.expenditure_elasticities()).between(0.3, 1.7).all()
    with finds("ill_conditioned"):
        bd.TwoStepAIDS(public_data("enigh.csv"), **ENIGH, method="fgnls").fit()


def test_chile_converges_and_names_its_other_optima(public_data):
    columns = {"shares": ["sw1", "sw2", "sw4", "sw9"], "prices": ["p1", "p2", "p4", "p9"], "expenditure": "total"}
    frame = public_data("chile_small.dta")
    assert bd.TwoStepAIDS(frame, **columns, demographics=["x1", "x2"]).fit().converged
    with (
        finds("ill_conditioned"),
        finds("several_optima"),
    ):
        bd.TwoStepAIDS(frame, **columns, demographics=["x1", "x2"], **STATA, method="ifgnls").fit()


@pytest.mark.slow
@pytest.mark.ignoring("shared_prices")
def test_posteriors_on_real_data_are_clean_and_near_the_fit(public_data):
    poi = bd.AIDS(public_data("poi_food.dta"), **SYSTEM, expenditure="expfd", demographics=["nkids", "rural"])
    for model in (poi, bd.TwoStepAIDS(public_data("enigh.csv"), **ENIGH)):
        posterior, quantity = model.sample(seed=1, progress=False), model.expenditure_elasticities()
        assert posterior.diagnostics.divergences == 0 and posterior.diagnostics.max_rhat < 1.01
        fit, drawn = model.fit().estimate(quantity), posterior.estimate(quantity)
        assert ((drawn.estimate - fit.estimate) / fit.std_error).abs().max() < 0.5
        np.testing.assert_allclose(drawn.std_error, fit.std_error, rtol=0.2)


@pytest.mark.filterwarnings("ignore::bayesdemand.BayesDemandWarning")
@pytest.mark.parametrize("method", ["fgnls", "ifgnls"])
@pytest.mark.long
def test_an_ill_conditioned_optimum_does_not_depend_on_the_order_of_the_goods(public_data, method):
    frame, options = public_data("chile_small.dta"), {"expenditure": "total", "demographics": ["x1", "x2"], **STATA}
    logliks = [
        bd.TwoStepAIDS(
            frame, shares=[f"sw{k}" for k in order], prices=[f"p{k}" for k in order], method=method, **options
        )
        .fit()
        .loglik
        for order in ("1249", "2914")
    ]
    assert logliks[0] == pytest.approx(logliks[1], abs=0.01)
