"""Designs that would give errors of zero, or of the wrong size, without a word."""

import numpy as np
import pytest
import scipy.linalg

import bayesdemand as bd

ROWS = bd.TwoPart.simulate(960, seed=1).assign(psu=np.arange(960) % 32, all=1)
NAMES = [f"r{k}" for k in range(32)]
JACKKNIFE = (ROWS.psu.to_numpy() != np.arange(32)[:, None]) * 32 / 31
HALVES = scipy.linalg.hadamard(32)[:, 1 + ROWS.psu // 2] * np.where(ROWS.psu % 2, 1, -1)


def fit(frame=ROWS, **survey):
    return bd.TwoPart("quantity ~ price + income", frame, price="price", survey=bd.Survey(**survey)).fit()


def replicated(factors):
    return ROWS.assign(**dict(zip(NAMES, factors, strict=True)))


@pytest.mark.parametrize(
    ("survey", "text"),
    [
        ({"subpopulation": "psu == 3"}, "in one PSU"),
        ({"fpc": "all"}, "every error would be zero"),
        ({"strata": "psu", "single_psu": "certainty"}, "every error would be zero"),
        ({"subpopulation": ["all"]}, "subpopulation= is text"),
    ],
)
def test_a_design_with_no_variance_is_refused(survey, text):
    with pytest.raises(bd.DataError, match=text):
        fit(psu="psu", **survey)


@pytest.mark.parametrize(
    ("factors", "wrong", "right", "size"),
    [
        (JACKKNIFE, {"replicate_method": "brr"}, {"replicate_method": "jk1"}, 0.18),
        (1 + 0.5 * HALVES, {"replicate_method": "brr"}, {"replicate_method": "fay", "fay": 0.5}, 0.50),
        (1 + 0.5 * HALVES, {"replicate_method": "jk1"}, {"replicate_method": "jk1", "scale": 1 / 8}, 2.78),
    ],
)
def test_a_misnamed_method_is_noticed(factors, wrong, right, size):
    with pytest.warns(bd.DataWarning, match=f"about {size:.2f} times their proper size"):
        mistaken = fit(replicated(factors), replicate_weights=NAMES, **wrong)
    proper = fit(replicated(factors), replicate_weights=NAMES, **right)
    np.testing.assert_allclose(np.sqrt(np.diag(mistaken.vcov()) / np.diag(proper.vcov())), size, atol=0.005)


def test_replicates_that_are_left_out_are_noticed():
    with pytest.warns(bd.DataWarning, match="every replicate is listed"):
        fit(replicated(JACKKNIFE), replicate_weights=NAMES[:10], replicate_method="jk1")


def test_replicates_may_be_named_by_a_frames_columns(tmp_path):
    frame = replicated(JACKKNIFE)
    found = fit(frame, replicate_weights=frame.filter(regex=r"^r\d").columns, replicate_method="jk1")
    expected = fit(frame, replicate_weights=NAMES, replicate_method="jk1").vcov()
    np.testing.assert_allclose(bd.load(found.save(tmp_path / "fit.nc")).vcov(), expected)


def test_deaton_refuses_a_second_kind_of_cluster_that_cuts_through_markets():
    frame = bd.DeatonDemand.simulate(1000, goods=2, seed=1).assign(month=np.arange(1000) % 97)
    columns = {"spending": "good1", "quantities": "good1_quantity", "expenditure": "budget", "market": "village"}
    with pytest.raises(bd.DataError, match="cut through the markets"):
        bd.DeatonDemand(frame, **columns, cluster=["village", "month"])


@pytest.mark.parametrize("dtype", [bool, int])
def test_a_negated_column_is_refused_with_what_to_write(dtype):
    frame = ROWS.assign(flag=(ROWS.income > 0).astype(dtype), note="not known")
    for text in ("~flag", "!flag", "not flag", "(price > 1) & ~flag"):
        with pytest.raises(bd.DataError, match="subpopulation=.* negates a column.*write 'flag == 0'"):
            fit(frame, subpopulation=text)
    for text in ("flag == 0", "~(income > 0)", "(flag != 1) & (note == 'not known')"):
        assert fit(frame, subpopulation=text).nobs == (ROWS.income <= 0).sum()
