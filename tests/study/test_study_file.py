"""The study parser: every mistake gets a message that helps, and nothing gets past it as a crash."""

import copy
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesdemand as bd
from bayesdemand.families import FAMILIES
from bayesdemand.study import locate
from bayesdemand.study.file import Study
from bayesdemand.study.starter import starter

BUNDLED = {name: locate.read_toml(path) for name, path in locate.bundled().items()}
MINIMAL = """
[data]
simulate = { n = 300 }
[model]
family = "TwoPart"
formula = "quantity ~ np.log(price) + `net income`"
price = "price"
"""
seeded = settings(derandomize=True, deadline=None, max_examples=300, database=None)
values = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
    max_leaves=5,
)


def places(document):
    """Every (table, key) of a study whose name the parser fixes."""
    tables = [document, *(document[k] for k in ("data", "model", "fit", "sample") if k in document)]
    tables += [*document.get("quantity", []), *document.get("table", [])]
    return [(table, key) for table in tables for key in table]


def test_the_columns_of_a_study_are_known_before_its_data():
    assert Study(tomllib.loads(MINIMAL + 'cluster = "state"')).columns == ["quantity", "price", "net income", "state"]


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ('clustr = "x"', "Unknown key 'clustr' in .model.. Did you mean 'cluster'"),
        ('amount = "gama"', "Did you mean 'gamma'"),
        ("participation_formula = \"price + open('x')\"", "do not allow"),
        ("[sampel]", "Did you mean 'sample'"),
        ('[sample]\ndraws = "500"', "without quotes"),
        ("[sample]\ndraws = true", "not valid"),
        ("[sample]\ndraws = 1_000_000_000", "from 8 to 1,000,000"),
        ("[fit]\nbootstrap = 1", "bootstrap must be"),
        ('[quantity]\nkind = "elasticity"', "double brackets"),
        ('[[quantity]]\nkind = "elasticty"', "Did you mean 'elasticity'"),
        ('[[quantity]]\nkind = "fit"', "is unknown"),
        ('[[quantity]]\nkind = "elasticity"\nmargin = "extensiv"', "Did you mean 'extensive'"),
        ('[[quantity]]\nkind = "tax_revenue"', "needs 'increase'"),
        ('[[quantity]]\nkind = "linear_tax_revenue"\nelasticity = "later"', "'later' .* is unknown"),
    ],
)
def test_mistakes(extra, message):
    with pytest.raises(bd.DataError, match=message):
        Study(tomllib.loads(MINIMAL + extra))


@seeded
@given(st.sampled_from(sorted(BUNDLED)), st.data())
def test_a_doubled_letter_in_any_key_is_refused_by_name(name, data):
    document = copy.deepcopy(BUNDLED[name])
    table, key = data.draw(st.sampled_from(places(document)))
    at = data.draw(st.integers(0, len(key) - 1))
    table[key[: at + 1] + key[at:]] = table.pop(key)
    with pytest.raises(bd.StudyError, match=f"Did you mean '{key}'"):
        Study(document)


@seeded
@given(st.sampled_from(sorted(BUNDLED)), st.data(), values)
def test_any_value_in_any_place_is_accepted_or_refused_cleanly(name, data, value):
    document = copy.deepcopy(BUNDLED[name])
    table, key = data.draw(st.sampled_from(places(document)))
    table[key] = value
    try:
        study = Study(document)
    except bd.DataError as error:
        assert len(str(error)) > 20
    else:
        assert study.model == {k: v for k, v in document["model"].items() if k != "family"}


@seeded
@given(
    st.lists(st.sampled_from([*"xy~+-*/:()[]{}`'\".,|^ 12", "np.log(", "C(", "I(", "eval(", "__class__"]), max_size=9)
)
def test_any_formula_text_is_read_or_refused_cleanly(pieces):
    document = tomllib.loads(MINIMAL)
    document["model"]["formula"] = "y ~ " + "".join(pieces)
    try:
        columns = Study(document).columns
    except bd.DataError as error:
        assert "formula" in str(error)
    else:
        assert "y" in columns


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_study_files_as_windows_editors_save_them(tmp_path, encoding):
    (tmp_path / "s.toml").write_text('title = "Café"' + MINIMAL, encoding=encoding, newline="\r\n")
    assert Study(locate.read_toml(tmp_path / "s.toml")).title == "Café"


@pytest.mark.parametrize("family", FAMILIES)
def test_every_starter_builds_its_model_and_headline_quantities(family):
    study = Study(tomllib.loads(starter(family)))
    model = study.family(data=study.family.simulate(**study.source["simulate"]), **study.model)
    assert type(model).__name__ == family and study.build_quantities(model)
