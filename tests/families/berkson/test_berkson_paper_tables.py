"""The paper's Tables 2 and 4, its figure of four curves, and tax effects."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import bayesdemand as bd

COLUMNS = {"log_quantity": "log_q", "log_price": "log_p", "log_income": "log_y"}
BANDS = [35_000, 50_000, 65_000, 80_000]


@pytest.fixture(scope="module")
def loglog():
    return bd.BerksonDemand(bd.BerksonDemand.simulate(1200, seed=1), **COLUMNS, error_sd=0.033, form="loglog")


def test_table_2(public_data):
    table = bd.BerksonDemand(public_data("gasoline.csv"), **COLUMNS, error_sd=0, form="loglog").quantile_regressions()
    price, income = (table.xs(term, level="term") for term in ("log_p", "log_y"))
    np.testing.assert_allclose(price.estimate, [-1.002, -0.722, -0.603, -0.834], atol=6e-4)
    np.testing.assert_allclose(income.estimate, [0.41, 0.33, 0.23, 0.34], atol=6e-3)
    # The paper does not say how it found its errors.
    np.testing.assert_allclose(price.std_error, [0.22, 0.19, 0.22, 0.18], rtol=0.2)


def test_weighted_quantile_regressions_match_statsmodels_on_copies(loglog):
    frame = loglog.data.assign(w=1 + np.arange(1200) % 3)
    found = bd.BerksonDemand(frame, **COLUMNS, error_sd=0, form="loglog", weights="w").quantile_regressions(0.3)
    peer = smf.quantreg("log_q ~ log_p + log_y", frame.loc[frame.index.repeat(frame.w)]).fit(
        0.3, p_tol=1e-10, max_iter=9999
    )
    np.testing.assert_allclose(found.estimate["quantile 0.3"][peer.params.index], peer.params, rtol=1e-3)
    plain = smf.quantreg("log_q ~ log_p + log_y", frame).fit(0.3, kernel="gau")
    np.testing.assert_allclose(
        loglog.quantile_regressions(0.3).std_error["quantile 0.3"][plain.bse.index], plain.bse, rtol=0.1
    )


def test_table_4_has_the_papers_critical_values_and_verdicts(public_data):
    model = bd.BerksonDemand(public_data("gasoline.csv"), **COLUMNS, error_sd=0.033, tails="truncate")
    table = model.exogeneity_sensitivity("distance_oil1000", income_bands=BANDS, statistic="paper")
    # The paper's bands hold 2% to 4% fewer households, by a rule that it does not give.
    np.testing.assert_allclose(table.critical_value, np.repeat([0.4042, 0.4033, 0.4000], 3), rtol=0.04)
    assert not table.reject.any()


def test_each_multiple_is_the_test_of_a_model_with_that_error(loglog):
    table = loglog.exogeneity_sensitivity("distance_oil1000", income_bands=BANDS[1:], multiples=[1, 3])
    wider = bd.BerksonDemand(loglog.data, **COLUMNS, error_sd=0.099, form="loglog")
    alone = wider.exogeneity_test("distance_oil1000", income_bands=BANDS[2:]).iloc[0]
    columns = ["rows", "statistic", "critical_value", "p_value"]
    assert table.iloc[3][columns].tolist() == pytest.approx(alone[columns].tolist())


def test_four_variants_share_a_figure(loglog):
    fits = {name: model.fit() for name, model in loglog.variants().items()}
    assert [(fit.model.specification["error_sd"], fit.model.specification["slutsky"]) for fit in fits.values()] == [
        (0, False),
        (0.033, False),
        (0, True),
        (0.033, True),
    ]
    figure = bd.plot(lambda model: model.demand(), **fits)
    for line, (name, fit) in zip(figure.axes[0].lines, fits.items(), strict=True):
        assert line.get_label() == name
        np.testing.assert_allclose(line.get_ydata(), fit.value(fit.model.demand()))


def test_tax_effects_match_hausmans_closed_form_and_deadweight_loss(loglog):
    fit, incomes = loglog.fit(), np.array([40_000.0, 70_000.0])
    a, b, c = fit.value(loglog.coefficients())
    e = (incomes ** (1 - c) + (1 - c) * np.exp(a) * (1.4 ** (1 + b) - 1.25 ** (1 + b)) / (1 + b)) ** (1 / (1 - c))
    found = fit.estimate(loglog.tax_effects(bd.Tax(per_unit=0.15), price=1.25, income=incomes))
    loss = found.xs("deadweight loss", level="measure")
    np.testing.assert_allclose(loss.estimate, e - incomes - 0.15 * np.exp(a) * 1.4**b * e**c, rtol=1e-6)
    np.testing.assert_allclose(found.estimate.xs("burden", level="measure"), e / incomes - 1, rtol=1e-7)
    np.testing.assert_allclose(
        loss, fit.estimate(loglog.deadweight_loss(1.25, 1.4, incomes)).xs("level", level="measure")
    )
    assert fit.value(loglog.tax_needed(0.03, "rate")).iloc[0] == pytest.approx(0.97 ** (1 / b) - 1)
    burdens = fit.value(loglog.tax_effects(bd.Tax(rate=0.02), by=bd.quantile_groups("log_y", 3))).xs("burden", level=1)
    assert burdens.is_monotonic_decreasing and len(burdens) == 3
