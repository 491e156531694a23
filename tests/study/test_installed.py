"""The wheel, away from the checkout."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from bayesdemand.study import locate

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Run the command line from the unpacked wheel, in an empty folder."""
    folder = tmp_path_factory.mktemp("installed")
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    zipfile.ZipFile(next(folder.glob("*.whl"))).extractall(folder / "site")

    def run(*words):
        options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(folder / "site")}, "text": True}
        done = subprocess.run([sys.executable, *words], capture_output=True, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert str(folder) in run("-c", "import bayesdemand; print(bayesdemand.__file__)")
    return run, folder


@pytest.mark.long
def test_the_wheel_holds_the_studies_and_runs_one(installed):
    run, folder = installed
    assert [line.split()[0] for line in run("-m", "bayesdemand", "list").splitlines()] == list(locate.bundled())
    assert "807 rows" in run("-m", "bayesdemand", "run", "cigarettes", "--no-sample")
    assert (folder / "site" / "bayesdemand" / "study" / "starters.toml").exists()


@pytest.mark.slow
@pytest.mark.parametrize("study", locate.bundled())
def test_every_study_samples_cleanly_and_its_saved_result_gives_the_same_report(installed, study):
    run, folder = installed
    assert " 0 divergences" in run("-m", "bayesdemand", "run", study, "--out", study)
    run("-m", "bayesdemand", "report", f"{study}/result.nc", "--out", f"{study}-again")
    assert (folder / study / "report.html").read_bytes() == (folder / f"{study}-again" / "report.html").read_bytes()
