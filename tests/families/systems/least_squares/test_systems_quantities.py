"""The systems' quantities against theory, finite differences and the simulators' truth."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import norm

import bayesdemand as bd
from bayesdemand.families.systems.least_squares.simulation import Truth
from bayesdemand.inference.calculus.derivatives import Derivatives

GOODS, PRICES = ["w1", "w2", "w3", "w4"], ["p1", "p2", "p3", "p4"]
COLUMNS = {"shares": GOODS, "prices": PRICES, "expenditure": "expenditure", "demographics": ["z1", "z2"]}
HOUSEHOLD = {"p1": 1.1, "p2": 0.9, "p3": 1.2, "p4": 1.0, "expenditure": 60.0, "z1": 0.3, "z2": 1.0}


@pytest.fixture(scope="module", params=["translate", "scale"])
def quaids(request):
    form = {"quadratic": True, "demographic_form": request.param}
    frame = bd.AIDS.simulate(3000, precision=400, seed=1, **form)
    return bd.AIDS(frame, **COLUMNS, **form, alpha0=3, search="none").fit()


@pytest.fixture(scope="module")
def two_step():
    return bd.TwoStepAIDS(bd.TwoStepAIDS.simulate(3000, seed=1), **COLUMNS).fit()


def estimated(fit) -> Truth:
    """The fit's coefficients in the simulator's own NumPy share function."""
    values = fit.value(fit.model.coefficients())
    gamma = np.zeros((4, 4))
    gamma[np.triu_indices(4)] = values["gamma"]
    rho = values["rho"].to_numpy() if "rho" in values else None
    bend = values["lambda"].to_numpy() if "lambda" in values else np.zeros(4)
    alpha, beta, eta = (values[name].to_numpy() for name in ("alpha", "beta", "eta"))
    return Truth(alpha, beta, gamma + np.triu(gamma, 1).T, bend, eta.reshape(2, 4), rho)


def shares_of(system, frame):
    logs = np.log(frame[PRICES].to_numpy())
    return system.shares(logs, np.log(frame.expenditure.to_numpy()), frame[["z1", "z2"]].to_numpy())


def predicted(fit, frame):
    # A step from the dearest row leaves the sample's range.
    return fit.value(replace(fit.model.prediction(frame), cautions=())).to_numpy().reshape(-1, 4)


def test_the_truth_is_recovered(quaids):
    truth, table = Truth.of(4, 2, True, quaids.model.specification["demographic_form"]), quaids.coefficients()
    rho = [] if truth.rho is None else truth.rho
    true = [*truth.alpha, *truth.beta, *truth.gamma[np.triu_indices(4)], *truth.lambda_, *truth.eta.ravel(), *rho]
    assert ((table.estimate - true) / table.std_error).abs().max() < 3.5
    assert table.loc["gamma"].std_error.max() < 0.003


def test_the_reported_coefficients_give_the_predictions(quaids):
    frame = quaids.model.data.head(50)
    np.testing.assert_allclose(predicted(quaids, frame), shares_of(estimated(quaids), frame), atol=1e-12)


@pytest.mark.parametrize("at", ["means", "average", pd.DataFrame([HOUSEHOLD])], ids=["means", "average", "given"])
def test_elasticities_obey_demand_theory(quaids, at):
    model = quaids.model
    w, e = (quaids.value(q).to_numpy() for q in (model.predicted_shares(at), model.expenditure_elasticities(at)))
    plain, hicks = (quaids.value(model.price_elasticities(c, at)).to_numpy().reshape(4, 4) for c in (False, True))
    np.testing.assert_allclose(plain.sum(axis=1), -e, atol=1e-10)
    assert w @ e == pytest.approx(1, abs=1e-10)
    np.testing.assert_allclose(w @ plain, -w, atol=1e-10)
    slutsky = w[:, None] * hicks
    np.testing.assert_allclose(slutsky, slutsky.T, atol=1e-10)
    assert quaids.value(model.slutsky_eigenvalue(at)).item() == pytest.approx(np.linalg.eigvalsh(slutsky)[-2])


def test_nothing_depends_on_the_order_of_goods_or_the_currency():
    frame = bd.AIDS.simulate(600, seed=2)
    cents = frame.assign(**{name: 100 * frame[name] for name in [*PRICES, "expenditure"]})
    shuffled = {**COLUMNS, "shares": ["w3", "w1", "w4", "w2"], "prices": ["p3", "p1", "p4", "p2"]}
    fits = [bd.AIDS(frame, **COLUMNS).fit(), bd.AIDS(cents, **shuffled).fit()]
    first, second = (fit.estimate(fit.model.price_elasticities()).sort_index() for fit in fits)
    pd.testing.assert_frame_equal(first, second, atol=1e-6)
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-6)


def test_two_step_expectation_is_shonkwiler_and_yens(two_step):
    frame, values = two_step.model.data.head(50), two_step.value(two_step.model.coefficients())
    design = np.column_stack([np.ones(50), np.log(frame[[*PRICES, "expenditure"]]), frame[["z1", "z2"]]])
    index = design @ values["probit"].to_numpy().reshape(3, -1).T
    shifted = frame.assign(expenditure=frame.expenditure * np.exp(3 - two_step.model.share_function.alpha0))
    shifted[PRICES] /= np.exp(np.log(two_step.model.data[PRICES]).mean())
    expected = shares_of(estimated(two_step), shifted)
    expected[:, 1:] = norm.cdf(index) * expected[:, 1:] + values["delta"].to_numpy() * norm.pdf(index)
    np.testing.assert_allclose(predicted(two_step, frame), expected, atol=1e-12)
    chance = two_step.value(two_step.model.purchase_probabilities())
    np.testing.assert_allclose(chance, (two_step.model.data[GOODS] > 0).mean(), atol=0.002)


def test_two_step_elasticities_differentiate_the_probits_too(two_step):
    model, frame = two_step.model, two_step.model.data

    def slope(column):
        up, down = (predicted(two_step, frame.assign(**{column: frame[column] * np.exp(h)})) for h in (1e-5, -1e-5))
        return np.log(up.mean(axis=0) / down.mean(axis=0)) / 2e-5

    expected = np.column_stack([slope(price) for price in PRICES]) - np.eye(4)
    np.testing.assert_allclose(two_step.value(model.price_elasticities(at="average")), expected.ravel(), atol=1e-7)
    np.testing.assert_allclose(two_step.value(model.expenditure_elasticities("average")), 1 + slope("expenditure"))


def test_groups_are_evaluated_at_their_own_means(two_step):
    model = two_step.model
    group = model.data[model.data.z2 == 1]
    means = {**np.exp(np.log(group[[*PRICES, "expenditure"]]).mean()), "z1": group.z1.mean(), "z2": 1.0}
    by_group = two_step.value(model.expenditure_elasticities(by="z2"))
    np.testing.assert_allclose(by_group.loc[1.0], two_step.value(model.expenditure_elasticities(means)))
    average = two_step.value(model.predicted_shares("average", by="z2"))
    np.testing.assert_allclose(average.loc[1.0], predicted(two_step, group).mean(axis=0))


def test_a_tax_moves_quantities_and_raises_revenue(two_step):
    model, frame, tax = two_step.model, two_step.model.data, {"w2": 0.2, "w3": 0.1}
    taxed = frame.assign(p2=frame.p2 * 1.1, p3=frame.p3 * 1.05)
    before, after = (frame.expenditure.to_numpy() @ predicted(two_step, each) / 3000 for each in (frame, taxed))
    after /= [1, 1.1, 1.05, 1]
    np.testing.assert_allclose(two_step.value(model.tax_quantity_change(tax, pass_through=0.5)), after / before - 1)
    # The tax falls on the producer's price, which drops when half of it is absorbed.
    rates = np.array([0, 0.2, 0.1, 0])
    assert two_step.value(model.tax_revenue(tax, pass_through=0.5)).item() == pytest.approx(
        after @ (rates * (1 + rates / 2) / (1 + rates))
    )


def test_compensating_variation_integrates_shephards_lemma(quaids):
    system, rise = estimated(quaids), np.log([1.3, 1, 1.1, 1])
    logs, z = np.log([[HOUSEHOLD[price] for price in PRICES]]), np.array([[0.3, 1.0]])
    path = solve_ivp(lambda t, x: system.shares(logs + t * rise, x, z) @ rise, (0, 1), [np.log(60)], rtol=1e-11)
    variation = quaids.model.compensating_variation({"w1": 0.3, "w3": 0.1}, HOUSEHOLD)
    assert quaids.value(variation).item() == pytest.approx(np.exp(path.y[0, -1]) - 60, rel=1e-6)


def test_relaxed_restrictions_are_tested():
    frame = bd.AIDS.simulate(1500, seed=4)
    tests = bd.AIDS(frame, **COLUMNS, homogeneity=False, symmetry=False).fit().tests()["Wald tests"]
    assert tests.df.to_dict() == {"homogeneity": 3, "symmetry and homogeneity": 6} and tests.p_value.min() > 0.01
    shift = 0.04 * np.log(frame.p3 / frame.p4)
    skewed = bd.AIDS(frame.assign(w1=frame.w1 + shift, w2=frame.w2 - shift), **COLUMNS, symmetry=False).fit()
    assert skewed.tests()["Wald tests"].p_value["symmetry"] < 1e-6


def test_weights_act_as_copies_and_clusters_undo_copies():
    frame = bd.TwoStepAIDS.simulate(900, seed=5).assign(count=np.tile([1, 2, 3], 300), home=range(900))
    copies = frame.loc[frame.index.repeat(frame["count"])]
    options = {**COLUMNS, "alpha0": 3}
    fits = [
        bd.TwoStepAIDS(frame, **options, weights="count").fit(),
        bd.TwoStepAIDS(copies, **options, cluster="home").fit(),
    ]
    weighted, clustered = (fit.estimate(fit.model.expenditure_elasticities()) for fit in fits)
    np.testing.assert_allclose(weighted.estimate, clustered.estimate, atol=1e-6)
    np.testing.assert_allclose(weighted.std_error * np.sqrt(900 / 899), clustered.std_error, rtol=1e-4)


@pytest.mark.long
def test_two_step_errors_match_the_bootstrap(two_step):
    model = two_step.model
    quantity = bd.Quantity.stack([model.expenditure_elasticities(), model.own_price_elasticities()], "elasticities")
    ratio = (
        two_step.estimate(quantity).std_error
        / two_step.bootstrap(300, seed=1, progress=False).estimate(quantity).std_error
    )
    assert ratio.between(0.85, 1.15).all()


def test_results_survive_saving_and_pickling(two_step, quaids, tmp_path):
    for number, fit in enumerate([two_step, quaids]):
        expected = fit.estimate(fit.model.expenditure_elasticities())
        loaded = bd.load(fit.save(tmp_path / f"{number}.nc"))
        pd.testing.assert_frame_equal(loaded.estimate(loaded.model.expenditure_elasticities()), expected)
        copy = pickle.loads(pickle.dumps(fit.model))
        pd.testing.assert_frame_equal(copy.fit().estimate(copy.expenditure_elasticities()), expected)
        assert "gamma" in str(loaded.summary())


def test_the_hessian_through_nonlinear_coefficients_is_exact():
    frame = bd.TwoStepAIDS.simulate(400, seed=6)
    options = {"quadratic": True, "demographic_form": "scale", "instruments": ["log_income"]}
    graph = bd.TwoStepAIDS(frame, **COLUMNS, **options).graph
    terms, everything = graph.stages[-1].objective, np.ones(graph.size, dtype=bool)
    derivatives, weights = Derivatives.of(graph, terms), graph.rows.weights
    theta, direction = 0.1 * np.random.default_rng(0).standard_normal((2, graph.size))
    steps = [theta + 1e-5 * direction, theta - 1e-5 * direction]
    up, down = (graph.function([terms])(step)[0] for step in steps)
    np.testing.assert_allclose(
        derivatives.scores(theta, weights, everything) @ direction, (up - down) / 2e-5, atol=1e-6
    )
    up, down = (derivatives.objective(theta, weights, everything)(step)[1] for step in steps)
    np.testing.assert_allclose(
        derivatives.hessian(theta, weights, everything) @ direction, (up - down) / 2e-5, atol=1e-4
    )


def test_the_posterior_agrees_with_the_fit():
    model = bd.AIDS(bd.AIDS.simulate(1000, seed=7), **COLUMNS)
    posterior, quantity = model.sample(1000, chains=2, seed=1, progress=False), model.own_price_elasticities()
    fit, drawn = model.fit().estimate(quantity), posterior.estimate(quantity)
    assert ((drawn.estimate - fit.estimate) / fit.std_error).abs().max() < 0.4
    np.testing.assert_allclose(drawn.std_error, fit.std_error, rtol=0.15)
    assert posterior.estimate(model.slutsky_negativity()).estimate.item() > 0.99


@pytest.mark.slow
def test_the_two_step_posterior_has_the_fits_width_where_delta_is_weakly_identified():
    model = bd.TwoStepAIDS(bd.TwoStepAIDS.simulate(1000, seed=7), **COLUMNS)
    fit, quantity = model.fit(), model.own_price_elasticities()
    fitted, drawn = fit.estimate(quantity), model.sample(seed=1, progress=False).estimate(quantity)
    np.testing.assert_allclose(drawn.std_error, fitted.std_error, rtol=0.15)
    # The estimator is skewed here, so a posterior mean is set beside the mean of its replicates.
    centre = fit.bootstrap(200, seed=1, progress=False).replicates(quantity).mean()
    assert ((drawn.estimate - centre) / fitted.std_error).abs().max() < 0.4
