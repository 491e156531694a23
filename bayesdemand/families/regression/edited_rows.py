"""Notice rows of the sample that come back for a prediction with an endogenous column changed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesdemand.checks import finding
from bayesdemand.data.columns import holds_numbers
from bayesdemand.errors import BayesDemandWarning, DataError, listing


def _same(left: pd.Series, right: pd.Series) -> bool:
    if holds_numbers(left) and holds_numbers(right):
        return np.allclose(
            left.to_numpy(float, na_value=np.nan), right.to_numpy(float, na_value=np.nan), rtol=1e-6, atol=0
        )
    return left.tolist() == right.tolist()


def require_instruments(data: pd.DataFrame, instruments: Sequence[str]) -> None:
    """Refuse to simulate rows whose first-stage residuals are unknown."""
    if absent := [name for name in instruments if name not in data]:
        raise DataError(
            f"A row's first-stage residual is part of its outcome, and simulations without it would vary too little. "
            f"Give the data {listing(absent)} too."
        )


def changed_residuals(
    sample: pd.DataFrame, data: pd.DataFrame, instruments: Sequence[str], explained: Sequence[str]
) -> list[BayesDemandWarning]:
    """A warning if rows keep their `instruments` and not their other columns of the first stage, the `explained`."""
    if not instruments or not set(instruments) <= set(data.columns) or not data.columns.is_unique:
        return []
    # The rows are known by their labels, or else by their order.
    pairs = [(sample, data)] if len(sample) == len(data) else []
    if sample.index.is_unique and (known := data.index.isin(sample.index)).any():
        pairs.append((sample.loc[data.index[known]], data[known]))
    # Rows that were numbered again are known by their instruments, if those tell rows apart.
    keys = [pd.MultiIndex.from_frame(each[list(instruments)]) for each in (sample, data)]
    if keys[0].is_unique and (positions := keys[0].get_indexer(keys[1])).min() >= 0:
        pairs.append((sample.iloc[positions], data))
    for before, after in pairs:
        changed = [
            name for name in explained if name in after and name in before and not _same(before[name], after[name])
        ]
        if changed and all(_same(before[name], after[name]) for name in instruments):
            return [finding("changed_residuals", listing(changed))]
    return []
