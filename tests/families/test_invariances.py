"""What must not change a result, in every family."""

import copy
import functools
import pickle
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import bayesdemand as bd
from bayesdemand.families import FAMILIES

pytestmark = [
    pytest.mark.filterwarnings("ignore::bayesdemand.DeltaMethodWarning"),
    pytest.mark.ignoring("ill_conditioned"),
]
SYSTEM = {
    "shares": ["w1", "w2", "w3", "w4"],
    "prices": ["p1", "p2", "p3", "p4"],
    "expenditure": "expenditure",
}
ONE_GOOD = {"formula": "quantity ~ price + income", "price": "price"}
BERKSON = {"log_quantity": "log_q", "log_price": "log_p", "log_income": "log_y", "error_sd": 0.033}
ROWS = 600


@dataclass(frozen=True, eq=False)
class Case:
    """`outlier` multiplies some columns of one row."""

    family: str
    options: dict
    outlier: dict
    simulate: dict | None = None

    @functools.cached_property
    def frame(self):
        frame = getattr(bd, self.family).simulate(**self.simulate or {"n": ROWS}, seed=3)
        rng = np.random.default_rng(0)
        return frame.assign(a=rng.integers(2, size=len(frame)), b=rng.integers(2, size=len(frame)))

    def model(self, frame, **changes):
        return getattr(bd, self.family)(data=frame, **{**self.options, **changes})

    def estimates(self, frame, **changes):
        model = self.model(frame, **changes)
        return model.fit().value(model.headline()[0])

    @functools.cached_property
    def plain(self):
        return self.estimates(self.frame)


CASES = {
    "two-part": Case(
        "TwoPart", {"formula": "quantity ~ bs(price, df=4) + price:center(income)", "price": "price"}, {"price": 1.3}
    ),
    "price error": Case(
        "TwoPart", {"formula": "quantity ~ poly(price, 2)", "price": "price", "price_error_sd": 0.1}, {"price": 2}
    ),
    "Tobit": Case("Tobit", ONE_GOOD, {"price": 2}),
    "double hurdle": Case("DoubleHurdle", {**ONE_GOOD, "participation_formula": "access"}, {"price": 2}),
    "Heckman": Case("Heckman", {**ONE_GOOD, "participation_formula": "price + access"}, {"price": 2}),
    "sales": Case(
        "Demand",
        {**ONE_GOOD, "formula": "sales ~ price + income", "absorb": "place"},
        {"price": 2},
        {"places": 30, "periods": 10},
    ),
    "aggregate": Case(
        "AggregateLogLog",
        {"formula": "quantity ~ price", "price": "price", "group": "market"},
        {"price": 9},
        {"groups": 25, "size": 24},
    ),
    "inclusion": Case(
        "ResidualInclusion",
        {"formula": "quantity ~ price + income", "first_stage": "price ~ income + cost", "price": "price"},
        {"price": 3},
    ),
    "QUAIDS": Case("AIDS", {**SYSTEM, "quadratic": True, "demographics": ["z1"]}, {"expenditure": 1e-3}),
    "EASI": Case("EASI", {**SYSTEM, "degree": 2}, {"expenditure": 0.1}),
    "two-step": Case("TwoStepAIDS", SYSTEM, {"expenditure": 1e-3}),
    "two-step GLS": Case("TwoStepAIDS", {**SYSTEM, "method": "fgnls"}, {"expenditure": 1e-3}),
    "latent": Case("CensoredAIDS", SYSTEM, {"expenditure": 1e-2}),
    "unit values": Case(
        "UnitValueAIDS",
        {"spending": ["good1", "good2", "good3"], "quantities": [f"good{k}_quantity" for k in "123"]},
        {"good1": 0.5},
        {"n": ROWS, "goods": 3},
    ),
    "Deaton": Case(
        "DeatonDemand",
        {
            "spending": ["good1", "good2"],
            "quantities": ["good1_quantity", "good2_quantity"],
            "expenditure": "budget",
            "market": "village",
            "controls": ["size"],
            "market_controls": ["region"],
        },
        {"good1": 0.5},
        {"n": 2000, "goods": 2},
    ),
    "sieve": Case(
        "BerksonDemand", {**BERKSON, "degrees": [2, 1, 4], "slutsky": True}, {"log_p": 2, "log_y": 1.1, "log_q": 1.3}
    ),
    "log-log": Case("BerksonDemand", {**BERKSON, "form": "loglog"}, {"log_p": 2}),
}
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_every_family_has_a_case():
    # AssumedDemand estimates nothing.
    assert {case.family for case in CASES.values()} == set(FAMILIES) - {"AssumedDemand"}


@every_case
@pytest.mark.long
def test_a_row_of_negligible_weight(case):
    last = case.frame.iloc[[case.frame[next(iter(case.outlier))].argmax()]]
    extra = last.assign(**{name: last[name] * factor for name, factor in case.outlier.items()}, w=1e-9)
    assert_same(
        case.estimates(pd.concat([case.frame.assign(w=1.0), extra], ignore_index=True), weights="w"), case.plain
    )


@every_case
def test_whole_weights_are_repeated_rows(case):
    if case.family == "DeatonDemand":
        pytest.skip("a repeated household would count as a second measurement of its market's price")
    column = case.frame[next(iter(case.outlier))]
    frame = case.frame.assign(w=np.where(column < column.quantile(0.3), 3, 1))
    assert_same(case.estimates(frame, weights="w"), case.estimates(frame.loc[frame.index.repeat(frame.w)]))


@every_case
def test_the_order_of_rows(case):
    assert_same(case.estimates(case.frame.sample(frac=1, random_state=1)), case.plain)


@every_case
def test_the_names_of_columns(case):
    names = {name: f"{chr(ord('z') - k)} é" for k, name in enumerate(case.frame)}

    def renamed(key, value):
        if isinstance(value, list):
            return [names.get(each, each) for each in value]
        if key in ("formula", "first_stage", "participation_formula"):
            return re.sub(r"\w+", lambda word: f"`{names[word[0]]}`" if word[0] in names else word[0], value)
        return names.get(value, value)

    options = {key: renamed(key, value) for key, value in case.options.items()}
    assert_same(case.estimates(case.frame.rename(columns=names), **options), case.plain)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if {"shares", "spending"} & set(case.options)])
def test_the_order_of_goods(name):
    case = CASES[name]
    lists = {
        key: case.options[key][::-1] for key in ("shares", "prices", "spending", "quantities") if key in case.options
    }
    assert_same(case.estimates(case.frame, **lists)[case.plain.index], case.plain)


@pytest.mark.parametrize(
    "name", [name for name, case in CASES.items() if case.family not in ("AggregateLogLog", "BerksonDemand")]
)
def test_the_order_of_by_columns(name):
    model = CASES[name].model(CASES[name].frame)
    quantity = model.elasticity if hasattr(model, "elasticity") else model.expenditure_elasticities
    assert model.fit().value(quantity(by=["a", "b"]) - quantity(by=["b", "a"])).abs().max() < 1e-3


@every_case
@pytest.mark.long
def test_copies_and_the_summary_of_means(case):
    fit = case.model(case.frame).fit()
    for twin in (pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
        assert_same(twin.value(twin.model.headline()[0]), case.plain)
        pd.testing.assert_frame_equal(twin.model.data, case.frame)
    if not fit.model.graph.outcomes:
        return
    fitted, observed = re.search(
        r" (\S+) \((\S+?)\)", fit.facts()["Fitted (observed) mean"].replace("log mean ", "")
    ).groups()
    assert float(fitted) == pytest.approx(float(observed), rel=0.05)


def test_one_outlier_does_not_move_the_price_index():
    case = CASES["two-step"]
    frame = pd.concat([case.frame, case.frame.head(1).assign(expenditure=0.01)], ignore_index=True)
    before, after = (case.model(each).share_function.alpha0 for each in (case.frame, frame))
    assert after == pytest.approx(before, abs=0.01)
