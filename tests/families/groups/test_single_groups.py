"""Results for single groups, and errors near a variance of zero. Data are simulated."""

import warnings

import numpy as np
import pandas as pd
import pytest
from findings import finds

import bayesdemand as bd


def segments(term="(1 + price | segment)", count=24, rows=60, slope_sd=0.3, seed=1):
    frame = bd.TwoPart.simulate_panel(
        count, rows, segments=count, household_sd=(0, 0), segment_sd=(0.8, 0.4), slope_sd=(0, slope_sd), seed=seed
    )
    frame["name"] = frame.segment.map("segment {:03}".format)
    first = "price + (1 | segment)"
    return bd.TwoPart(f"quantity ~ price + {term}", frame, price="price", participation_formula=first, correlated=False)


def test_a_name_for_each_group_gives_the_same_as_its_code():
    model = segments()
    by_code, by_name = (model.elasticity(by=column) for column in ("segment", "name"))
    np.testing.assert_allclose(model.fit().estimate(by_name), model.fit().estimate(by_code))
    assert "by construction" not in by_name.meaning


@pytest.mark.long
def test_a_fit_says_when_it_knows_too_little_of_the_spread():
    def warns(rows, seed):
        model = segments(count=40, rows=rows, seed=seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model.fit().estimate(model.elasticity(by="segment"))
        return any(each.message.code == "few_groups" for each in caught)

    assert sum(warns(8, seed) for seed in range(10)) >= 3
    assert not any(warns(80, seed) for seed in range(10))


def test_an_independent_slope_far_from_zero_is_noticed():
    with finds("uncentred_slope", r"Write center\(price\)"):
        at_zero = segments("(1 + price || segment)").fit()
    centred, free = segments("(1 + center(price) || segment)").fit(), segments().fit()
    # The simulated slopes turn about the mean price.
    assert free.loglik - centred.loglik < 2 < centred.loglik - at_zero.loglik


def test_a_bootstrap_says_why_single_groups_have_no_interval():
    model = segments()
    with finds("unsuitable_bootstrap"):
        table = model.fit().bootstrap(5, seed=1, progress=False).estimate(model.elasticity(by="segment"))
    assert table.estimate.notna().all()


@pytest.mark.filterwarnings("ignore::bayesdemand.DeltaMethodWarning")
@pytest.mark.parametrize("seed", range(4))
def test_slopes_that_do_not_vary_leave_the_jackknife_near_that_of_a_model_without_them(seed):
    frame, errors = bd.TwoPart.simulate_panel(150, 5, seed=seed), []
    for term in ("1", "1 + price"):
        model = bd.TwoPart(f"quantity ~ price + ({term} | household)", frame, price="price")
        errors.append(model.fit("jackknife").estimate(model.elasticity()).std_error.item())
    assert errors[1] == pytest.approx(errors[0], rel=0.2)


@pytest.mark.filterwarnings("ignore::bayesdemand.DeltaMethodWarning")
def test_a_known_household_without_its_region_is_not_taken_for_new():
    frame = bd.TwoPart.simulate_panel(60, 6, segments=6, segment_sd=(0.8, 0.4), seed=1)
    fit = bd.TwoPart("quantity ~ price + (1 | segment/household)", frame, price="price").fit()
    with pytest.raises(bd.DataError, match="Without the column 'segment', every 'household'"):
        fit.predict(frame[["price", "household"]][:3])
    assert len(fit.predict(frame[["price", "segment"]][:3])) == 3


def test_a_group_mean_that_is_given_is_used():
    label, frame = "group_mean(price, household)", bd.TwoPart.simulate_panel(60, 6, seed=1)
    fit = bd.TwoPart(f"quantity ~ price + {label}", frame, price="price").fit()
    known, new = (pd.DataFrame({"price": 2.0, "household": each, label: [1.2, 2.9]}) for each in (0, 999))
    np.testing.assert_allclose(fit.predict(known), fit.predict(new))
    with pytest.raises(bd.DataError, match="holds text, 'high'"):
        fit.predict(new.assign(**{label: "high"}))


@pytest.mark.filterwarnings("ignore::bayesdemand.DeltaMethodWarning")
def test_few_groups_are_not_called_binding_constraints(tmp_path):
    fit = segments("(1 | segment)", count=10, slope_sd=0).fit()
    assert any(isinstance(each, bd.DeltaMethodWarning) for each in fit.warnings)
    assert fit.bootstrap(5, seed=1, progress=False).warnings == fit.warnings
    bd.write_report(fit, tmp_path / "page.html", [fit.model.elasticity()])
    assert "binding constraints" not in (tmp_path / "page.html").read_text()
