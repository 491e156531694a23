"""Every code block of the README and the manual runs and prints what is shown, and every link leads somewhere."""

import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayesdemand as bd
from bayesdemand.cli import app
from bayesdemand.study.file import Study

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
DECIMAL = re.compile(r"-?\d+\.(\d+)")


def blocks(page):
    found = re.findall(r"^```(\S*)\n(.*?)^```", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)
    return [(language, code) for language, code in found if language != "{eval-rst}"]


def printed_words(text):
    return [float(word) if DECIMAL.fullmatch(word) else word for word in text.split()]


def within_rounding(word):
    """A number shown in the manual may be rounded the other way on another machine."""
    found = DECIMAL.fullmatch(word)
    return pytest.approx(float(word), abs=1.01 * 10.0 ** -max(len(found[1]), 2)) if found else word


def run_shell_line(line):
    program, *words = shlex.split(line, comments=True)
    if program == "make":
        # These are the checks themselves, which cannot run inside one.
        assert re.search(rf"^{words[0]}:", (ROOT / "Makefile").read_text(), flags=re.MULTILINE)
    elif program == "pip":
        extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
        assert words[0] == "install" and set(re.findall(r"\[(\w+)\]", words[1])) <= set(extras)
    else:
        assert program == "bayesdemand", f"no check runs {line!r}"
        done = CliRunner().invoke(app, words + ["--no-sample"] * (words[0] == "run"))
        assert done.exit_code == 0, done.output


@pytest.mark.filterwarnings("ignore::bayesdemand.BayesDemandWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
@pytest.mark.long
def test_code_blocks_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace, printed = {"__name__": "manual"}, ""
    for language, code in blocks(page):
        assert language in ("python", "output", "toml", "sh", "text"), f"no check runs a {language!r} block"
        if language == "python":
            capsys.readouterr()
            exec(compile(code, page.name, "exec"), namespace)
            printed = capsys.readouterr().out
        elif language == "output":
            assert printed_words(printed) == [within_rounding(word) for word in code.split()], printed
        elif language == "toml":
            Study(tomllib.loads(code))
            Path("block.toml").write_text(code, "utf-8")
            bd.run_study("block.toml", "out", sample=False)
        elif language == "sh":
            for line in filter(None, code.splitlines()):
                run_shell_line(line)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:|#)([\w./-]+\.\w+)(?:#[\w-]*)?\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.filterwarnings("ignore::bayesdemand.BayesDemandWarning")
@pytest.mark.long
def test_the_lines_beside_statas_commands_run():
    rng = np.random.default_rng(1)
    df = pd.MultiIndex.from_product([range(20), range(25)], names=["state", "year"]).to_frame(index=False)
    x, cost, markup, taste, habit, noise = rng.normal(size=(6, len(df)))
    p = np.exp(0.2 * cost + 0.2 * markup)
    q = np.exp(2 + 0.2 * x + 0.5 * taste) / p
    df = df.assign(x=x, p=p, q=q, y=np.ceil(q) * (habit + noise > 0))
    # On the page, z moves the decision to buy where there are zeros, and the price elsewhere.
    frames = {"y": df.assign(z=habit), "q": df.assign(z=cost)}
    page = (ROOT / "docs" / "stata.md").read_text("utf-8")
    lines = re.findall(r'\| `(bd\.\w+\("([yq]) ~ [^`]*)`', page)
    fits = [eval(line, {"bd": bd, "df": frames[outcome]}).fit() for line, outcome in lines]
    assert len(fits) >= 15
    assert all(fit.value(fit.model.elasticity()).item() < 0 for fit in fits)
    margins = re.findall(r"^\| `margins.*? \| `(model\.[^`]*)`", page, flags=re.MULTILINE)
    assert len(margins) >= 5
    assert all(fits[0].estimate(eval(line, {"model": fits[0].model})).std_error.gt(0).all() for line in margins)


def test_the_api_reference_lists_every_public_name():
    assert set(re.findall(r"~bayesdemand\.(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8"))) == set(bd.__all__)


def test_every_work_cited_is_in_the_bibliography():
    entries = (ROOT / "docs" / "references.md").read_text("utf-8").splitlines()
    paths = [*PAGES, *(ROOT / "notebooks").glob("*.ipynb"), *(ROOT / "bayesdemand").rglob("*.py")]
    citation = r"([A-Z][A-Za-z]+)(?:'s| et al\.)?(?: \(|, )((?:19|20)\d\d)[),;]"
    cited = {each for path in paths for each in re.findall(citation, path.read_text("utf-8"))}
    assert len(cited) > 20
    assert [each for each in cited if not any(each[0] in entry and each[1] in entry for entry in entries)] == []
