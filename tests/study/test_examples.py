"""The docstrings' examples, the reporting script and the stored notebooks."""

import doctest
import inspect
import json
import re
import runpy
import sys
from pathlib import Path

import pytest

import bayesdemand as bd
from bayesdemand.families import FAMILIES

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def documented():
    """Each public docstring that has an example, once."""
    found = {}
    for name in bd.__all__:
        thing = getattr(bd, name)
        methods = inspect.getmembers(thing, inspect.isfunction) if inspect.isclass(thing) else []
        for each in [thing, *(method for key, method in methods if not key.startswith("_"))]:
            if ">>>" in (each.__doc__ or ""):
                found[each.__qualname__] = each.__doc__
    return found


EXAMPLES = documented()


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.long
def test_a_docstrings_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(EXAMPLES[name], {"bd": bd}, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_every_family_has_an_example_and_references():
    assert [name for name in FAMILIES if "References" not in EXAMPLES.get(name, "")] == []


def test_the_reporting_script_writes_a_saved_posteriors_tables(tmp_path, monkeypatch):
    model = bd.TwoPart("quantity ~ price + income", bd.TwoPart.simulate(1000, seed=1), price="price")
    post = model.sample(seed=1, progress=False)
    post.save(tmp_path / "result.nc")
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "result.nc"), str(tmp_path / "paper")])
    runpy.run_path(str(ROOT / "models" / "paper_tables.py"))
    assert (
        f"{abs(post.estimate(model.elasticity()).estimate.item()):.3f}" in (tmp_path / "paper/table-1.tex").read_text()
    )
    assert "Posterior" in (tmp_path / "paper/coefficients.tex").read_text()
    assert (tmp_path / "paper/figure-1.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_stored_notebook_ran_whole_with_its_solutions(path):
    code = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    solutions = [cell for cell in code if "hide-cell" in cell["metadata"].get("tags", [])]
    assert len(solutions) >= 2 and all(cell["outputs"] for cell in solutions)
    outputs = [output for cell in code for output in cell["outputs"]]
    assert not any(output["output_type"] == "error" for output in outputs)
    # Warnings name the cell, not a file of the machine that ran it.
    assert not any(re.search(r"\.py:\d+", "".join(output.get("text", ""))) for output in outputs)


@pytest.mark.filterwarnings("ignore::bayesdemand.BayesDemandWarning")
def test_a_sampled_studys_forecast_has_its_chart(tmp_path):
    report = bd.run_study("cigarette-tax", tmp_path)
    assert report.posterior is not None and report.sections[-1].image
