"""Fixed random numbers that belong to a household, not to its place in the data."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bayesdemand.constants import copies, learned
from bayesdemand.families.systems.core.points import Points


def _mixed(keys: np.ndarray) -> np.ndarray:
    """SplitMix64 (Steele, Lea and Flood, 2014)."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return keys


def row_uniforms(households: Points, weights: np.ndarray, columns: int, seed: Sequence[int]) -> np.ndarray:
    """(rows, columns) uniforms that depend on neither the currency nor the order of rows or goods."""
    budgets = households.log_expenditure
    typical = learned("median log budget", lambda: np.median(np.repeat(budgets, copies(weights, len(weights)))))
    traits = np.column_stack([np.sort(households.shares, axis=1), budgets - typical])
    keys = np.zeros(len(traits), dtype=np.uint64)
    # An irrational unit, so that round figures do not sit on the edge between two keys.
    for part in (*map(np.uint64, seed), *np.rint(traits * np.pi * 1e5).astype(np.int64).view(np.uint64).T):
        keys = _mixed(keys ^ part)
    return (_mixed(keys[:, None] + np.arange(columns, dtype=np.uint64)) >> np.uint64(11)) / 2.0**53
