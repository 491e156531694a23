"""What benchmark cases share.

Each family's module in this folder has ``CASES = {name: function}``. A function takes no argument and returns
its figures by name. It runs in a fresh process, first with an empty compilation cache and then with a full one.
Decorate a peer's case, or any that compiles nothing, with `once`. Peak memory is added for every case.
"""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

T = TypeVar("T")


class Unavailable(Exception):
    """The case needs a file that is not here, or more time than it is given."""


def public_data(name: str) -> pd.DataFrame:
    folder = os.environ.get("BAYESDEMAND_TEST_DATA", Path(__file__).parents[2] / "shared" / "data")
    path = Path(folder) / name
    if not path.exists():
        raise Unavailable(f"{name} is not distributed with the project; set BAYESDEMAND_TEST_DATA to its folder")
    return pd.read_stata(path) if path.suffix == ".dta" else pd.read_csv(path)


def standardised(regressors: pd.DataFrame) -> np.ndarray:
    """A design for a peer: a constant, then each column centred and scaled."""
    values = regressors.to_numpy(float)
    return np.column_stack([np.ones(len(values)), (values - values.mean(axis=0)) / values.std(axis=0)])


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """The result of `work`, and its wall-clock seconds."""
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def once(case: T) -> T:
    """Mark a case that needs no separate run from a cold cache."""
    case.once = True  # type: ignore[attr-defined]
    return case
