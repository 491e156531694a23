"""How a quantity is best shown, judged from its labels alone."""

from __future__ import annotations

from typing import Literal

import pandas as pd

Shape = Literal["single", "curve", "matrix", "list"]


def curve_level(index: pd.Index) -> int | None:
    """The level that runs along a curve: the numeric one with the most values, if that is five or more."""
    sizes = {
        level: index.get_level_values(level).nunique()
        for level in range(index.nlevels)
        if index.get_level_values(level).dtype.kind == "f"
    }
    longest = max(sizes, key=sizes.__getitem__, default=None)
    return longest if longest is not None and sizes[longest] >= 5 else None


def shape_of(index: pd.Index) -> Shape:
    if len(index) == 1:
        return "single"
    if curve_level(index) is not None and index.names[-1] != "measure":
        return "curve"
    if index.nlevels == 2 and index.names[1] == "price":
        rows, columns = index.unique(level=0), index.unique(level=1)
        if len(rows) == len(columns) > 1 and len(index) == len(rows) ** 2 and set(rows) == set(columns):
            return "matrix"
    return "list"
