"""Every verb on every family, under each design and through a save and a load.

A cell works or is refused with a reason. The table in `docs/choosing.md` records which; running this file rewrites it.
"""

import functools
import inspect
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bayesdemand as bd
from bayesdemand.families import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemand.BayesDemandWarning")
PAGE = Path(__file__).parents[2] / "docs" / "choosing.md"
ONE_GOOD = {"formula": "quantity ~ price + income", "price": "price"}
SYSTEM = {"shares": ["w1", "w2", "w3"], "prices": ["p1", "p2", "p3"], "expenditure": "expenditure"}
SYSTEM |= {"demographics": ["z1"]}
DIARY = {"spending": ["good1", "good2", "good3"], "quantities": [f"good{k}_quantity" for k in "123"]}
PANEL = {"formula": "sales ~ np.log(price) + income", "price": "price", "panel": ["place", "period"], "absorb": "place"}
BERKSON = {"log_quantity": "log_q", "log_price": "log_p", "log_income": "log_y", "error_sd": 0.033}


def own_model(data):
    with pm.Model() as model:
        b, price = pm.Normal("b", 0, 5, shape=2), pm.Data("price", data["price"])
        mean = pm.Deterministic("demand", pm.math.exp(b[0] + b[1] * price))
        pm.Poisson("units", mean, observed=data["quantity"].round())
    return model


# Each family's arguments, and those of its `simulate`. A new family joins with one line.
CASES = {
    "TwoPart": (ONE_GOOD, {}),
    "AggregateLogLog": ({**ONE_GOOD, "formula": "quantity ~ price", "group": "market"}, {"groups": 40, "size": 15}),
    "Tobit": (ONE_GOOD, {}),
    "DoubleHurdle": ({**ONE_GOOD, "participation_formula": "access"}, {}),
    "Heckman": ({**ONE_GOOD, "participation_formula": "price + access"}, {}),
    "ResidualInclusion": ({**ONE_GOOD, "first_stage": "price ~ income + cost"}, {}),
    "Demand": (PANEL, {"places": 40, "periods": 8}),
    "AIDS": (SYSTEM, {"n": 400, "goods": 3}),
    "TwoStepAIDS": (SYSTEM, {"n": 400, "goods": 3}),
    "CensoredAIDS": (SYSTEM, {"n": 400, "goods": 3}),
    "EASI": ({**SYSTEM, "interactions": ["py", "pz"]}, {"n": 400, "goods": 3}),
    "UnitValueAIDS": ({**DIARY, "demographics": ["z1"]}, {"n": 400, "goods": 3}),
    "DeatonDemand": ({**DIARY, "expenditure": "budget", "market": "village"}, {"n": 1500, "goods": 3}),
    "AssumedDemand": ({"spending": "spending", "quantity": "quantity", "elasticity": bd.Normal(-0.8, 0.1)}, {}),
    "BerksonDemand": ({**BERKSON, "form": "loglog"}, {}),
    "from_pymc": ({"price": "price", "demand": "demand"}, {}),
}
MARKS = dict.fromkeys(["CensoredAIDS", "UnitValueAIDS", "DoubleHurdle"], pytest.mark.slow)
MARKS |= dict.fromkeys(["EASI", "TwoStepAIDS", "Tobit", "Heckman"], pytest.mark.long)
DESIGNS = {
    "Weights": {"weights": "weight"},
    "Clusters": {"cluster": "psu"},
    "Survey": {"survey": bd.Survey(weights="weight", psu="psu", strata="stratum")},
}
# The columns of the table, each with the verbs that can answer it.
COLUMNS = {
    "Elasticities": ["elasticity", "price_elasticities", "price_elasticity"],
    "Marginal effects": ["marginal_effects", "demographic_effects"],
    "Demand curve": ["demand"],
    "Tax effects": ["tax_effects"],
    "Tax needed": ["tax_needed"],
    "Predictions": ["prediction"],
    "Posterior": ["sample"],
}


@functools.cache
def simulated(name):
    family = bd.TwoPart if name == "from_pymc" else getattr(bd, name)
    frame = family.simulate(**CASES[name][1] or {"n": 500}, seed=3)
    place = next((frame[each] for each in ("village", "market") if each in frame), pd.Series(range(len(frame))))
    psu = pd.factorize(place)[0] % 40
    weight, size = np.random.default_rng(0).uniform([50, 0], [150, 1], (len(frame), 2)).T
    return frame.assign(psu=psu, stratum=psu % 4, weight=weight, z1=size)


def verbs(model):
    """The public methods that give a quantity, each as a function of a model."""
    good = getattr(model, "goods", [None])[0]

    def tax(rate):
        return bd.Tax(rate=rate) if good is None else {good: bd.Tax(rate=rate)}

    known = {
        "tax": tax(0.05),
        "taxes": {"low": tax(0.02), "high": tax(0.05)},
        "cut": 0.02,
        "increase": 0.1,
        "good": good,
        "data": model.data.head(5),
        "price_from": 1.0,
        "price_to": 1.05,
        "income": "weight",
        "periods": 2,
    }
    # What these need is optional in their signatures.
    more = {
        **dict.fromkeys(["arc_elasticity", "incremental_elasticity"], {"percent": 5}),
        "incremental_effect": {"increase": 0.1},
        **dict.fromkeys(["tax_revenue", "compensating_variation", "tax_quantity_change"], {"tax": {good: 0.05}}),
    }
    for name, method in inspect.getmembers(type(model), inspect.isfunction):
        signature = inspect.signature(method)
        if not name.startswith("_") and signature.return_annotation == "Quantity":
            needed = [key for key, each in signature.parameters.items() if each.default is each.empty][1:]
            variadic = [key for key, each in signature.parameters.items() if each.kind == each.VAR_KEYWORD]
            arguments = {key: known[key] for key in needed if key not in variadic}
            arguments |= {key: value for key, value in more.get(name, {}).items() if key in signature.parameters}
            yield name, lambda model, name=name, arguments=arguments: getattr(model, name)(**arguments)


def attempt(action):
    """What an action gives, or None if it is refused in a whole sentence. Any other exception is a fault."""
    try:
        return action()
    except bd.DataError as refusal:
        assert re.fullmatch(r"(?s)\S+( \S+){5,}[.?]", str(refusal)), refusal
        return None


def working_verbs(name, design, folder):
    """The verbs that work on a family under a design; None if it refuses the design."""
    frame, arguments = simulated(name), CASES[name][0] | DESIGNS[design]
    own = {"pymc": own_model(frame)} if name == "from_pymc" else {}
    make = functools.partial(bd.from_pymc, own["pymc"]) if own else getattr(bd, name)
    if (model := attempt(lambda: make(data=frame, **arguments))) is None:
        return None
    fit = model.fit()
    loaded = bd.load(fit.save(folder / "fit.nc", columns=["weight"]), **own)
    posterior = attempt(lambda: model.sample(30, chains=2, method="laplace", seed=1, progress=False))
    assert str(loaded.summary()).splitlines()[0] == str(fit.summary()).splitlines()[0]
    working = {"sample"} if posterior else set()
    for verb, quantity in verbs(model):
        if (found := attempt(lambda quantity=quantity: fit.estimate(quantity(model)))) is None:
            continue
        defined = found["estimate"].notna()
        assert np.isfinite(found.loc[defined, "std_error"]).all(), verb
        np.testing.assert_allclose(loaded.value(quantity(loaded.model)), found["estimate"], rtol=1e-7, atol=1e-12)
        if posterior and (drawn := attempt(lambda quantity=quantity: posterior.estimate(quantity(model)))) is not None:
            assert drawn.index.equals(found.index), verb
        working |= {verb} if defined.any() else set()
    return working


def cells(working):
    return ["yes" if working.intersection(names) else "no" for names in COLUMNS.values()]


def documented(name):
    line = next(line for line in PAGE.read_text("utf-8").splitlines() if re.match(rf"\| `{name}` \| (yes|no) \|", line))
    return dict(zip([*COLUMNS, *DESIGNS], line.strip("| ").split(" | ")[1:], strict=True))


def test_every_family_has_a_case():
    assert set(CASES) == {*FAMILIES, "from_pymc"}


# A survey has weights and clusters too, so the other designs, and the dearest families, are left to `make validate`.
@pytest.mark.parametrize("design", [x if x == "Survey" else pytest.param(x, marks=pytest.mark.slow) for x in DESIGNS])
@pytest.mark.parametrize("name", [pytest.param(x, marks=MARKS.get(x, ())) for x in CASES])
def test_each_verb_works_or_is_refused_as_the_manual_says(name, design, tmp_path):
    working, row = working_verbs(name, design, tmp_path), documented(name)
    assert row[design] == ("no" if working is None else "yes")
    assert working is None or cells(working) == [row[column] for column in COLUMNS]


def write_table(names):
    """Put the rows of the families `names` into the manual's table."""
    header = ["| " + " | ".join(["Model", *COLUMNS, *DESIGNS]) + " |", "|---" * (1 + len(COLUMNS) + len(DESIGNS)) + "|"]
    rows = []
    for name in CASES:
        if name in names:
            found = [working_verbs(name, design, Path(tempfile.mkdtemp())) for design in DESIGNS]
            row = [*cells(next(filter(None, found))), *("no" if each is None else "yes" for each in found)]
        else:
            row = list(documented(name).values())
        rows.append("| " + " | ".join([f"`{name}`", *row]) + " |")
    table = "\n".join([*header, *rows]) + "\n"
    PAGE.write_text(re.sub(r"\| Model \| Elasticities .*\n(\|.*\n)*", table, PAGE.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    import sys

    warnings.simplefilter("ignore")
    write_table(sys.argv[1:] or CASES)
