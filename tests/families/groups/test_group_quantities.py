"""Quantities with group effects, against simulation over the effects and against closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.special
import scipy.stats

import bayesdemand as bd

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemand.DeltaMethodWarning")
FRAME = bd.TwoPart.simulate_panel(60, 10, segments=10, segment_sd=(0.8, 0.4), slope_sd=(0.6, 0.3), seed=3)
SLOPES = "quantity ~ price + income + (1 + price | segment)"


def covariance_of(spread):
    sds = spread[[term.startswith("sd") for term in spread.index]].to_numpy()
    correlation = np.zeros((len(sds), len(sds)))
    correlation[np.tril_indices(len(sds), -1)] = spread.iloc[len(sds) :]
    return (correlation + correlation.T + np.eye(len(sds))) * np.outer(sds, sds)


def demand(fit, frame, effects, first=0.0, second=0.0):
    """Each row's demand at (..., rows, 4) `effects`, with the price raised by so much in each part."""
    b, chosen = fit.value(fit.model.coefficients()), fit.model.specification
    indices = [
        b[part, "Intercept"] + effects[..., k] + b[part, "income"] * frame.income.to_numpy()
        + (b[part, "price"] + effects[..., k + 1]) * (frame.price.to_numpy() + rise)
        for part, k, rise in (("participation", 0, first), ("amount", 2, second))
    ]  # fmt: skip
    link = scipy.special.expit if chosen["participation"] == "logit" else scipy.special.ndtr
    sigma = fit.value(fit.model.auxiliary()).iloc[0] * (chosen["amount"] == "lognormal")
    return link(indices[0]) * np.exp(indices[1] + sigma**2 / 2)


@pytest.fixture(scope="module", params=[("logit", "lognormal"), ("probit", "gamma")], ids="-".join)
def fit(request):
    return bd.TwoPart(SLOPES, FRAME, price="price", participation=request.param[0], amount=request.param[1]).fit()


def test_population_quantities_equal_a_simulation_over_the_effects(fit):
    model, price = fit.model, FRAME.price.mean()
    normals = scipy.stats.qmc.MultivariateNormalQMC(np.zeros(4), seed=0).random(2**13)
    values, vectors = np.linalg.eigh(covariance_of(fit.value(model.auxiliary())["segment"]))
    effects = (normals @ (vectors * np.sqrt(np.abs(values))).T)[:, None]
    now, who, how_much, taxed = (
        demand(fit, FRAME, effects, *rises).mean() for rises in ((0, 0), (1e-6, 0), (0, 1e-6), (0.3, 0.3))
    )
    margins = np.array([who / now - 1, how_much / now - 1]) * price / 1e-6
    found = [fit.value(model.elasticity(margin=each)).item() for each in ("extensive", "intensive", "total")]
    np.testing.assert_allclose(found, [*margins, margins.sum()], atol=2e-3)
    assert fit.value(model.tax_revenue(0.3)).item() == pytest.approx(0.3 * taxed, rel=2e-3)
    changes = fit.value(model.tax_effects(bd.Tax(per_unit=0.3)))
    assert changes["quantity change"] == pytest.approx(taxed / now - 1, abs=1e-3)
    assert fit.predict(FRAME.drop(columns="segment")).estimate.mean() == pytest.approx(now, rel=2e-3)


def test_known_groups_use_their_own_effects(fit):
    effects = fit.group_effects("segment").estimate.to_numpy().reshape(10, 4)[FRAME.segment]
    now, raised = (
        pd.Series(demand(fit, FRAME, effects, rise, rise)).groupby(FRAME.segment).mean() for rise in (0, 1e-7)
    )
    expected = (raised / now - 1) / 1e-7 * FRAME.price.groupby(FRAME.segment).mean()
    elasticity = fit.model.elasticity(by="segment")
    np.testing.assert_allclose(fit.value(elasticity), expected, atol=1e-4)
    assert "by construction" not in elasticity.meaning
    mixed = FRAME[:20].assign(segment=np.where(np.arange(20) % 2, FRAME.segment[:20], 99))
    predicted = fit.predict(mixed).estimate
    np.testing.assert_allclose(predicted[1::2], demand(fit, FRAME, effects)[1:20:2], rtol=1e-5)
    np.testing.assert_allclose(predicted[::2], fit.predict(mixed.drop(columns="segment")).estimate[::2])
    with pytest.raises(bd.DataError, match="would pass for a new group"):
        fit.predict(FRAME[:5].astype({"segment": str}))


@pytest.mark.slow
def test_every_price_quantity_has_an_error():
    model = bd.TwoPart("quantity ~ np.log(price) + income + (np.log(price) || segment)", FRAME, price="price")
    fit, tax = model.fit(), bd.Tax(per_unit=0.1)
    quantities = [model.elasticity("manning", by="segment"), model.arc_elasticity(percent=5), model.demand([1.5, 2])]
    quantities += [
        model.tax_effects(tax, by="segment"),
        model.tax_needed(0.05),
        model.revenue_curve(0.1, points=3)[0.1],
    ]
    for quantity in quantities:
        table = fit.estimate(quantity)
        assert np.isfinite(table.to_numpy()).all() and table.std_error.max() > 0, quantity.name


@pytest.mark.parametrize("terms", ["(1 | household)", "(1 | household) + (1 | week)"])
def test_effects_on_a_lognormal_amount_solve_hendersons_equations(terms):
    frame = bd.TwoPart.simulate_panel(30, 8, participation=(2, 0, 0), week_sd=(0, 0.4), seed=2)
    model = bd.TwoPart(f"quantity ~ price + {terms}", frame, participation_formula="1")
    fit, buyers = model.fit("classical"), frame[frame.quantity > 0]
    names, spread = list(model.auxiliary().index.unique(0)[1:]), fit.value(model.auxiliary())
    z = pd.get_dummies(buyers[names].astype("category")).to_numpy(dtype=float)
    x, sigma = np.column_stack([np.ones(len(buyers)), buyers.price]), spread.iloc[0]
    prior = np.concatenate([[spread[name].item() ** -2] * frame[name].nunique() for name in names])
    within = np.linalg.inv(z.T @ z / sigma**2 + np.diag(prior))
    modes = within @ z.T @ (np.log(buyers.quantity) - x @ fit.value(model.coefficients())["amount"]) / sigma**2
    tables = pd.concat([fit.group_effects(name) for name in names])
    np.testing.assert_allclose(tables.estimate, modes, atol=1e-6)
    # Henderson's errors take the variances as known, so ours are a little larger.
    both = np.hstack([x, z])
    known = np.sqrt(np.diag(np.linalg.inv(both.T @ both / sigma**2 + np.diag([0, 0, *prior]))))[2:]
    assert (tables.std_error.to_numpy() / known).min() > 0.995 and np.median(tables.std_error / known) < 1.03
    effects = model.group_effects("household")
    gap, joint = fit.estimate(effects[0] - effects[1]), fit.vcov(effects[[0, 1]]).to_numpy()
    assert gap.std_error.item() ** 2 == pytest.approx([1, -1] @ joint @ [1, -1])
    assert gap.std_error.item() ** 2 == pytest.approx([1, -1] @ within[:2, :2] @ [1, -1], rel=0.1)


def test_intraclass_correlations_are_in_the_summary():
    model = bd.TwoPart("quantity ~ price + (1 | household)", FRAME, amount="gamma")
    table, shape = (
        model.fit().summary().tables["Group effects"].estimate["household"],
        model.fit().value(model.auxiliary()).iloc[0],
    )
    for part, own in (("participation", np.pi**2 / 3), ("amount", scipy.special.polygamma(1, shape))):
        assert table[f"icc {part}"] == pytest.approx(1 / (1 + own / table[f"sd {part}"] ** 2))


@pytest.mark.parametrize(
    "terms",
    ["(1 | household) + group_mean(price, household)", pytest.param("(1 | segment/household)", marks=pytest.mark.slow)],
)
def test_results_are_saved_and_travel(terms, tmp_path):
    fit = bd.TwoPart(f"quantity ~ price + {terms}", FRAME, price="price").fit()
    for other in (bd.load(fit.save(tmp_path / "fit.nc")), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(other.group_effects("household"), fit.group_effects("household"))
        quantity = fit.model.elasticity(by="household")[[0, 1]]
        pd.testing.assert_frame_equal(other.estimate(quantity), fit.estimate(quantity))
