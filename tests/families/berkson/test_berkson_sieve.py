"""The sieve against NumPy's Chebyshev series, SciPy's solvers, simulated truth and the paper."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.integrate
import scipy.optimize
import scipy.special
from numpy.polynomial import chebyshev

import bayesdemand as bd
from bayesdemand.distributions import sieve_kernels as kernels

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemand.DeltaMethodWarning")
PAPER_REGION = {"log_p": (0.20, 0.36), "log_y": np.log([20_000, 90_000])}
CURVED = {"price_terms": (-0.8, -2.5), "price_sd": 0.12, "error_sd": 0.15}


class Series:
    """F rebuilt from the reported coefficients."""

    def __init__(self, model, values=None):
        values = model.fit().value(model.coefficients()) if values is None else values
        self.coefficients = np.reshape(values, np.add(model.specification["degrees"], 1))
        self.bounds = np.quantile(model.data["log_q"], [0.01, 0.99])
        self.box = [model._form.limits["price"], model._form.limits["income"], self.bounds]

    def __call__(self, *point, by=None):
        series = self.coefficients
        if by is not None:
            series = chebyshev.chebder(series, scl=2 / np.ptp(self.box[by]), axis=by)
        units = [2 * (x - low) / (high - low) - 1 for x, (low, high) in zip(point, self.box, strict=True)]
        return chebyshev.chebval3d(*np.broadcast_arrays(*units), series)

    def demand(self, price, income, quantile):
        root = scipy.optimize.brentq(
            lambda q: self(np.log(price), np.log(income), q) - quantile, *self.bounds, xtol=1e-14
        )
        return np.exp(root)


@pytest.fixture(scope="module")
def model(berkson, drivers):
    frame = drivers.assign(sd=np.where(drivers["state_fips"] > 17, 0.12, 0.05))
    return berkson(frame, error_sd="sd", degrees=(2, 1, 5), slutsky=True)


def test_the_likelihood_is_the_mean_over_the_error_with_censored_tails(model):
    series, frame = Series(model), model.data
    (low, high), q, y = series.bounds, frame["log_q"].to_numpy(), frame["log_y"].to_numpy()

    def integrand(z):
        p = (frame["log_p"] + frame["sd"] * z).to_numpy()
        each = np.select([q < low, q > high], [series(p, y, low), 1 - series(p, y, high)], series(p, y, q, by=2))
        return np.stack([each, z * each]) * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

    likelihood, moment = scipy.integrate.quad_vec(integrand, -9, 9)[0]
    assert model.fit().loglik == pytest.approx(np.log(likelihood).sum(), abs=1e-6)
    paid = frame["log_p"] + frame["sd"] * moment / likelihood
    assert np.median(np.abs(model.latent_prices()["estimate"] - paid)) < 1e-4


def test_the_fit_is_the_maximum_that_a_general_solver_finds(berkson, drivers):
    small = berkson(drivers, degrees=(1, 1, 3), tails="truncate", slutsky=True)
    limits, loglik = small._form.constraints, small.graph.function([small.graph.likelihoods[0].pointwise.mean()])
    best = scipy.optimize.minimize(
        lambda theta: -loglik(theta)[0],
        small.graph.stacked("start"),
        method="SLSQP",
        constraints=scipy.optimize.LinearConstraint(limits.matrix, limits.lower),
        options={"ftol": 1e-12},
    )
    assert small.fit().nobs == 784 and "16 rows dropped" in small.describe()["Tails"]
    assert small.fit().loglik == pytest.approx(-best.fun * 784, abs=1e-4)


def test_demand_and_elasticities_invert_the_series(model):
    series, fit = Series(model), model.fit()
    points = ([1.2, 1.45], [40_000, 70_000], [0.25, 0.9])
    demand = fit.value(model.demand(*points))
    assert demand.index.names == ["income", "quantile", "price"]
    np.testing.assert_allclose(demand, [series.demand(p, y, u) for y, u, p in demand.index], rtol=1e-10)
    at = [np.log(demand.index.get_level_values(name).to_numpy()) for name in ("price", "income")] + [np.log(demand)]
    for by, elasticity in enumerate([model.price_elasticity, model.income_elasticity]):
        np.testing.assert_allclose(fit.value(elasticity(*points)), -series(*at, by=by) / series(*at, by=2), rtol=1e-7)


def test_the_loss_solves_the_differential_equation(model):
    series, fit = Series(model), model.fit()
    path = scipy.integrate.solve_ivp(lambda p, e: [series.demand(p, e[0], 0.75)], (1.1, 1.6), [25_000], rtol=1e-12)
    tax = 0.5 * series.demand(1.6, path.y[0, -1], 0.75)
    loss = path.y[0, -1] - 25_000 - tax
    table = fit.value(model.deadweight_loss(1.1, 1.6, [25_000, 50_000], [0.5, 0.75]))
    np.testing.assert_allclose(table.loc[25_000, 0.75], [loss, loss / tax, loss / 25_000], rtol=1e-6)
    assert fit.value(model.tax_revenue(1.1, 1.6, 25_000, 0.75, compensated=True)).item() == pytest.approx(tax)
    assert fit.value(model.tax_revenue(1.1, 1.6, 25_000, 0.75)).item() == pytest.approx(
        0.5 * series.demand(1.6, 25_000, 0.75)
    )


def test_the_delta_method_differentiates_through_the_root_and_the_path(model):
    fit = model.fit()
    quantity = bd.Quantity.stack([model.price_elasticity(1.3).sum(), model.deadweight_loss(1.2, 1.4).sum()], "both")
    evaluate = model.graph.function([quantity.expression])
    steps = 1e-6 * np.eye(len(fit.theta))
    jacobian = np.array([evaluate(fit.theta + h)[0] - evaluate(fit.theta - h)[0] for h in steps]).T / 2e-6
    expected = np.sqrt(np.diag(jacobian @ fit.equations.covariance() @ jacobian.T))
    np.testing.assert_allclose(fit.estimate(quantity)["std_error"], expected, rtol=1e-4)


def test_quantiles_never_cross_and_the_prediction_is_their_mean(berkson, drivers):
    model = berkson(drivers, error_sd=0, tails="truncate", degrees=(2, 2, 6))
    fit, corners = model.fit(), np.exp(model._form.households.frame[["log_p", "log_y"]].agg(["min", "max"]))
    quantiles = (np.arange(400) + 0.5) / 400
    curves = fit.value(model.demand(corners["log_p"], corners["log_y"], quantiles)).unstack("quantile")
    assert (np.diff(curves, axis=1) >= 0).all()
    household = drivers.iloc[[3]]
    own = fit.value(model.demand(np.exp(household["log_p"]), np.exp(household["log_y"]), quantiles))
    assert fit.predict(household)["estimate"].item() == pytest.approx(np.log(own).mean(), abs=1e-3)


def test_slutsky_removes_an_upward_slope(berkson):
    frame = bd.BerksonDemand.simulate(800, price_terms=(1.5,), price_sd=0.12, seed=2)
    worst, points = {}, ([1.15, 1.3, 1.5], [30_000, 80_000], [0.3, 0.7])
    for slutsky in (False, True):
        model = berkson(frame, degrees=(2, 1, 5), slutsky=slutsky)
        fit = model.fit()
        demand = fit.value(model.demand(*points))
        share = demand * demand.index.get_level_values("price") / demand.index.get_level_values("income")
        compensated = fit.value(model.price_elasticity(*points)) + share * fit.value(model.income_elasticity(*points))
        worst[slutsky] = compensated.max()
    assert worst[False] > 1 and abs(worst[True]) < 0.005


def curve_error(model, estimate):
    x, quartiles = np.linspace(-0.2, 0.2, 5), np.array([0.25, 0.5, 0.75])
    truth = 7.1 - 0.8 * x - 2.5 * x**2 + 0.6 * scipy.special.ndtri(quartiles)[:, None]
    curve = estimate(model.demand(np.exp(0.28 + x), np.exp(11), quartiles))
    return np.sqrt(np.mean((np.log(curve) - truth.ravel()) ** 2))


def test_the_fit_recovers_a_curve_that_ignoring_the_error_misses(berkson):
    frame = bd.BerksonDemand.simulate(15_000, **CURVED, seed=1)
    naive, corrected = (berkson(frame, error_sd=sd, degrees=(3, 1, 7)) for sd in (0, 0.15))
    assert curve_error(naive, naive.fit().value) > 0.05
    assert curve_error(corrected, corrected.fit().value) < 0.03


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesdemand.SamplingWarning")
def test_the_posterior_recovers_it_too(berkson):
    model = berkson(bd.BerksonDemand.simulate(15_000, **CURVED, seed=1), error_sd=0.15, degrees=(3, 1, 7))
    posterior = model.sample(150, chains=1, tune=100, seed=1, progress=False)
    assert curve_error(model, lambda quantity: posterior.estimate(quantity)["estimate"]) < 0.03


@pytest.mark.filterwarnings("ignore::bayesdemand.SamplingWarning")
@pytest.mark.long
def test_every_draw_obeys_constraints_that_the_data_press_against(berkson):
    frame = bd.BerksonDemand.simulate(600, price_terms=(1.0,), price_sd=0.12, seed=2)
    model = berkson(frame, degrees=(2, 1, 6), slutsky=True)
    posterior = model.sample(200, chains=1, tune=150, seed=1, progress=False)
    limits = model._form.constraints
    assert posterior.diagnostics.divergences == 0
    assert (posterior.thetas[0] @ limits.matrix.T > limits.lower).all()
    assert posterior.probability(model.deadweight_loss(1.2, 1.45)["level"] > 0) == 1
    replicated = posterior.predictive(40)["posterior_predictive"]["log_q"]
    assert float(replicated.mean()) == pytest.approx(frame["log_q"].mean(), abs=0.05)
    assert float(replicated.std()) == pytest.approx(frame["log_q"].std(), rel=0.1)


@pytest.mark.filterwarnings("ignore::bayesdemand.SamplingWarning")
def test_the_posterior_stays_with_the_fit_and_allows_for_copied_rows(berkson, drivers):
    options, found = {"degrees": (2, 1, 6), "slutsky": True, "error_sd": 0.1}, []
    copies = drivers.loc[drivers.index.repeat(4)].rename_axis("driver").reset_index()
    for model in (berkson(drivers, **options), berkson(copies, **options, cluster="driver")):
        slope = model.price_elasticity(1.32, 50_000)
        found.append(model.sample(250, chains=1, tune=100, seed=1, progress=False).estimate(slope).iloc[0])
        assert found[-1].estimate == pytest.approx(model.fit().value(slope).item(), abs=0.4 * found[0].std_error)
    # Unadjusted, four copies would halve the spread.
    assert found[1].std_error == pytest.approx(found[0].std_error, rel=0.25)


def test_the_samplers_kernels_equal_the_plain_graph(berkson, drivers):
    model = berkson(
        drivers.assign(w=1 + drivers.index % 3), degrees=(2, 1, 4), slutsky=True, weights="w", error_scale_sd=0.3
    )
    graph, limits, rng = model.graph, model._form.constraints, np.random.default_rng(0)
    raws, part = [block.raw for block in graph.blocks], graph.likelihoods[0]
    theta = graph.stacked("start") + 0.1 * rng.standard_normal(graph.size)
    quick, plain = (
        graph.function([x, *pytensor.grad(x, raws)])(theta) for x in (part.total.sum(), part.terms @ graph.rows.weight)
    )
    np.testing.assert_allclose(np.hstack(quick), np.hstack(plain), rtol=1e-9)

    left, right, steepness = raws[1].reshape((6, 5)), rng.standard_normal((5, 9)), rng.uniform(1, 3, (6, 9))
    for offset in (0.0, 1.5):
        slack = (pt.dot(left, right) + offset) * steepness
        smooth = -0.5 * pt.sqr(pt.maximum(kernels.MARGIN - slack, 0)).sum()
        both = (
            kernels.wall(left, right, np.full(9, offset), steepness).sum(),
            smooth + kernels.OUTSIDE * (slack < 0).any().astype("float64"),
        )
        quick, plain = (graph.function([x, pytensor.grad(x, raws[1])])(theta) for x in both)
        np.testing.assert_allclose(np.hstack(quick), np.hstack(plain), rtol=1e-9)

    # The model's soft walls begin exactly at the fit's constraints.
    direction, start = rng.standard_normal(30), graph.blocks[1].start
    edge = 1 / np.max(-(limits.matrix @ direction) / (limits.matrix @ start - limits.lower))
    inside, outside = (
        graph.function(graph.penalties)(np.append(0, start + k * edge * direction))[0].sum()
        for k in (1 - 1e-9, 1 + 1e-9)
    )
    assert outside < inside == 0


def test_a_scale_on_the_error_equals_a_larger_error(berkson, drivers):
    scaled = berkson(drivers, degrees=(4, 1, 3), error_sd=0.1, error_scale_sd=0.2)
    theta = np.append(np.log(1.5) / 0.2, scaled.fit().theta[1:])
    coefficients, mean = scaled.graph.function([scaled.coefficients().expression, scaled._form.rank()])(theta)
    series, (nodes, weights) = Series(scaled, coefficients), np.polynomial.hermite_e.hermegauss(5)
    p, y, q = drivers[["log_p", "log_y", "log_q"]].to_numpy().T
    ranks = series(p + 0.15 * nodes[:, None], y, np.clip(q, *series.bounds))
    np.testing.assert_allclose(mean, np.average(ranks, axis=0, weights=weights), atol=1e-10)


def test_the_sensitivity_table_holds_the_refits(model, berkson):
    table = model.sensitivity(1.2, 1.4, 50_000, multiples=[0, 1.2])
    other = berkson(model.data.assign(sd=1.2 * model.data["sd"]), error_sd="sd", degrees=(2, 1, 5))
    assert table["converged"].all() and len(table) == 4
    assert table.loc[(False, 1.2), "loglik"] == pytest.approx(other.fit().loglik)
    assert table.loc[(False, 1.2), "level"] == pytest.approx(
        other.fit().value(other.deadweight_loss(1.2, 1.4, 50_000))["level"]
    )
    cost = table.loc[False, "loglik"] - table.loc[True, "loglik"]
    assert cost.min() > -1e-6 and cost.max() > 0.01


@pytest.mark.parametrize(("slutsky", "fall", "per_tax"), [(False, 0.164, 0.056), (PAPER_REGION, 0.158, 0.084)])
def test_gasoline_without_error_matches_an_independent_implementation(berkson, public_data, slutsky, fall, per_tax):
    frame = public_data("gasoline.csv")
    model = berkson(frame, error_sd=0, slutsky=slutsky, tails="truncate")
    fit, prices = model.fit(), np.exp(frame["log_p"].quantile([0.05, 0.95]))
    before, after = np.log(fit.value(model.demand(np.exp([0.20, 0.36]), 57_500)))
    assert fit.converged and before - after == pytest.approx(fall, abs=0.015)
    assert fit.value(model.deadweight_loss(*prices, 57_500))["per_tax"] == pytest.approx(per_tax, abs=0.01)


# Blundell, Horowitz and Parey's Table A.1 at the median: loss per tax and per 10,000 of income, low income first.
@pytest.mark.parametrize(
    ("error_sd", "low", "high"),
    [
        (0, [-0.015, -0.52, 0.010, 0.56, -0.001, 0.18], [0.132, 7.20, 0.121, 5.46, 0.114, 4.44]),
        (0.033, [-0.005, 0.40, 0.045, 2.22, 0.046, 1.99], [0.177, 9.00, 0.187, 7.81, 0.224, 7.93]),
    ],
)
def test_gasoline_losses_lie_in_the_papers_intervals(berkson, public_data, error_sd, low, high):
    frame = public_data("gasoline.csv")
    model = berkson(frame, error_sd=error_sd, tails="truncate")
    loss = model.deadweight_loss(*np.exp(frame["log_p"].quantile([0.05, 0.95])), [42_500, 57_500, 72_500])
    ours = (model.fit().value(loss).to_numpy().reshape(3, 3)[:, 1:] * [1, 1e4]).ravel()
    assert (ours > low).all() and (ours < high).all()


def test_a_larger_scale_cannot_slip_past_the_walls(berkson, drivers):
    model = berkson(drivers, degrees=(4, 1, 3), error_sd=0.1, error_scale_sd=0.2)
    graph, theta = model.graph, np.random.default_rng(0).normal(0, 0.3, model.graph.size)
    theta[0] = 3.0
    twin = np.append(0.0, graph.function([model._form._at_unit_scale()])(theta)[0])
    density = graph.function([graph.likelihoods[0].terms.sum(), graph.penalties[0].sum()])
    assert density(theta)[1] < 0 and not np.allclose(twin[1:], theta[1:])
    np.testing.assert_allclose(density(theta), density(twin), rtol=1e-9)
