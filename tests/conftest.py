import gc
import os

# Test workers already fill the cores. This must precede the import of NumPy.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# PyTensor would record where each variable was made.
os.environ["PYTENSOR_FLAGS"] = f"traceback__limit=0,{os.environ.get('PYTENSOR_FLAGS', '')}".rstrip(",")

from pathlib import Path  # noqa: E402

import pandas as pd  # noqa: E402
import pytest  # noqa: E402

import bayesdemand as bd  # noqa: E402

ROOT = Path(__file__).parent.parent


def pytest_collection_finish():
    # What has been imported lives to the end, so the garbage collector need not visit it again.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    with bd.ignoring(*(mark.args for mark in item.iter_markers("ignoring"))):
        return (yield)


@pytest.fixture(scope="session")
def public_data():
    """`public_data("enigh.csv")` reads a file that is not in the repository, or skips the test."""

    def read(name):
        path = Path(os.environ.get("BAYESDEMAND_TEST_DATA", ROOT.parent / "shared" / "data")) / name
        if not path.exists():
            pytest.skip(f"{name} is not distributed with the project; set BAYESDEMAND_TEST_DATA to its folder")
        return pd.read_stata(path) if path.suffix == ".dta" else pd.read_csv(path)

    return read


@pytest.fixture(scope="session")
def smoke():
    return bd.example_data("smoke")


@pytest.fixture(scope="session")
def soda():
    return bd.example_data("soda")
