"""The log-log form against closed forms and statsmodels."""

import numpy as np
import pytest
import scipy.special
import statsmodels.formula.api as smf
from findings import finds

import bayesdemand as bd


@pytest.fixture(scope="module")
def steep():
    return bd.BerksonDemand.simulate(300, price_terms=(-2.0,), taste_sd=0.4, price_sd=0.2, error_sd=0.1, seed=3)


def test_the_slope_is_least_squares_and_the_variance_loses_the_errors_part(berkson, drivers):
    frame = drivers.assign(w=1.0 + drivers.index % 3, area=drivers["state_fips"] % 3)
    model = berkson(frame, form="loglog", error_sd=0.1, covariates="C(area)", weights="w", cluster="state_fips")
    peer = smf.wls("log_q ~ log_p + log_y + C(area)", frame, weights=frame["w"]).fit(
        cov_type="cluster", cov_kwds={"groups": frame["state_fips"], "use_correction": False}
    )
    fit = model.fit()
    ours = fit.coefficients().loc["demand"]
    np.testing.assert_allclose(ours["estimate"], peer.params[ours.index], rtol=1e-6)
    np.testing.assert_allclose(ours["std_error"], peer.bse[ours.index] * np.sqrt(34 / 33), rtol=1e-5)
    variance = np.average(peer.resid**2, weights=frame["w"]) - (0.1 * peer.params["log_p"]) ** 2
    assert fit.value(model.auxiliary()).item() == pytest.approx(np.sqrt(variance))
    np.testing.assert_allclose(fit.predict(frame.head(9))["estimate"], peer.fittedvalues[:9])
    centre = np.average(peer.predict(frame.assign(log_p=np.log(1.3), log_y=np.log(50_000))), weights=frame["w"])
    assert fit.value(model.demand(1.3, 50_000)).item() == pytest.approx(np.exp(centre))


@pytest.mark.filterwarnings("ignore::bayesdemand.ExtrapolationWarning")
@pytest.mark.parametrize(("start", "end", "income"), [(1.2, 1.45, 57_500), (1.5, 1.1, 30_000), (1.0, 3.0, 3_000)])
def test_the_loss_matches_hausmans_closed_form(berkson, drivers, start, end, income):
    model = berkson(drivers, form="loglog")
    fit = model.fit()
    a, b, c = fit.value(model.coefficients())
    scale = np.exp(a + fit.value(model.auxiliary()).item() * scipy.special.ndtri(0.75))
    spent = ((1 - c) * scale * (end ** (1 + b) - start ** (1 + b)) / (1 + b) + income ** (1 - c)) ** (1 / (1 - c))
    tax = (end - start) * scale * end**b * spent**c
    loss = spent - income - tax
    ours = fit.value(model.deadweight_loss(start, end, income, 0.75))
    assert list(ours.index) == ["level", "per_tax", "per_income"]
    np.testing.assert_allclose(ours, [loss, loss / tax, loss / income], rtol=1e-8)
    np.testing.assert_allclose(fit.estimate(model.price_elasticity(1.3)), fit.coefficients().iloc[[1]])


def test_latent_prices_are_the_normal_update(berkson, steep):
    model = berkson(steep, form="loglog", error_sd=0.1)
    fit = model.fit()
    slope, sigma = fit.value(model.coefficients()).iloc[1], fit.value(model.auxiliary()).item()
    variance = 1 / (1 / 0.1**2 + slope**2 / sigma**2)
    mean = steep["log_p"] + variance * slope * (steep["log_q"] - fit.predict(steep)["estimate"]) / sigma**2
    table = model.latent_prices(level=0.9)
    np.testing.assert_allclose(table["estimate"], mean, atol=1e-6)
    np.testing.assert_allclose(table["std_error"], np.sqrt(variance), rtol=1e-4)
    np.testing.assert_allclose(table["conf_high"], mean + 1.6449 * np.sqrt(variance), atol=3e-4)
    assert steep["log_p_paid"].between(table["conf_low"], table["conf_high"]).mean() == pytest.approx(0.9, abs=0.04)


@pytest.mark.long
def test_explicit_and_integrated_latent_prices_agree(berkson, steep):
    model = berkson(steep, form="loglog", error_sd=0.1)
    assert "price_error" in [each.name for each in model.graph.latents]
    posterior = model.sample(1000, chains=2, seed=1, latents=True, progress=False)
    parameters = bd.Quantity.stack([model.coefficients(), model.auxiliary()], "parameters")
    explicit, integrated = posterior.estimate(parameters), model.fit("classical").estimate(parameters)
    assert (np.abs(explicit["estimate"] - integrated["estimate"]) < 0.25 * integrated["std_error"]).all()
    np.testing.assert_allclose(explicit["std_error"], integrated["std_error"], rtol=0.12)
    drawn, mixed = posterior.draws["posterior"]["latent_log_price"], model.latent_prices(posterior)
    assert np.abs(drawn.mean(["chain", "draw"]) - mixed["estimate"]).mean() < 0.003
    assert float(drawn.std(["chain", "draw"]).mean()) == pytest.approx(mixed["std_error"].mean(), rel=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesdemand.SamplingWarning")
def test_the_data_correct_a_wrong_scale_when_the_error_differs_by_region(berkson):
    frame = bd.BerksonDemand.simulate(800, price_terms=(-2.0,), taste_sd=0.3, price_sd=0.2, error_sd=0.15, seed=4)
    exact = frame.index % 2 == 0
    frame = frame.assign(log_p=np.where(exact, frame["log_p_paid"], frame["log_p"]), sd=np.where(exact, 0, 0.1))
    model = berkson(frame, form="loglog", error_sd="sd", error_scale_sd=0.5)
    posterior = model.sample(400, chains=2, seed=1, progress=False)
    scale = posterior.estimate(model.auxiliary()).loc["error", "scale"]
    assert 1 < scale["conf_low"] < 1.5 < scale["conf_high"]
    table = model.latent_prices(posterior)[~exact]
    assert frame["log_p_paid"][~exact].between(table["conf_low"], table["conf_high"]).mean() == pytest.approx(
        0.95, abs=0.03
    )


def test_slutsky_binds_at_a_zero_compensated_elasticity(berkson):
    frame = bd.BerksonDemand.simulate(500, price_terms=(1.5,), price_sd=0.12, seed=2)
    model = berkson(frame, form="loglog", slutsky={"log_p": (0, 0.4), "log_y": (10, 11), "log_q": (6, 8)})
    with finds("binding_constraints"):
        _, b, c = model.fit().value(model.coefficients())
    assert b + np.exp(0.4 + 8 - 10) * c == pytest.approx(0, abs=1e-6)


def test_an_error_too_large_for_the_data_is_flagged(berkson):
    frame = bd.BerksonDemand.simulate(300, price_terms=(-2.0,), taste_sd=0.1, price_sd=0.2, error_sd=0, seed=1)
    with pytest.warns(bd.BayesDemandWarning) as caught:
        berkson(frame, form="loglog", error_sd=0.2).fit()
    assert any(each.message.code == "price_error_explains_all" for each in caught)


@pytest.mark.ignoring("shared_prices")
def test_gasoline_matches_the_papers_least_squares(berkson, public_data):
    ours = berkson(public_data("gasoline.csv"), form="loglog").fit().coefficients()["estimate"]
    np.testing.assert_allclose(ours, [3.62, -0.83, 0.34], atol=0.005)
