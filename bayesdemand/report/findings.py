"""A quantity's estimates in plain words."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayesdemand.report.shape import shape_of
from bayesdemand.report.tables import format_cell, format_label

_MOST_LISTED = 9


def _number(value: float) -> str:
    if abs(value) >= 1000:
        value = float(f"{value:.3g}")
    return format_cell(value, 3).replace("-", "\u2212")


def _with_interval(row: pd.Series, level: float) -> str:
    if np.isnan(row["estimate"]):
        return "undefined (see the warnings)"
    if not row["conf_high"] > row["conf_low"]:
        return _number(row["estimate"])
    estimate, low, high = map(_number, row[["estimate", "conf_low", "conf_high"]])
    return f"{estimate} ({100 * level:g}% interval {low} to {high})"


def _where(table: pd.DataFrame, position: int) -> str:
    key = table.index[position]
    parts = zip(table.index.names, key if table.index.nlevels > 1 else (key,), strict=True)
    return ", ".join(
        format_label(label) if isinstance(label, str) or name is None else f"{name} {format_label(label)}"
        for name, label in parts
    )


def sentences(table: pd.DataFrame, level: float) -> list[str]:
    """A few lines that state what `table`, from ``estimate``, shows."""
    shape = shape_of(table.index)
    if shape == "single":
        row = table.iloc[0]
        unsure = " The data do not settle its sign." if row["conf_low"] < 0 < row["conf_high"] else ""
        return [f"{_with_interval(row, level)}.{unsure}"]
    prefix = ""
    if shape == "matrix":
        own = table.index.get_level_values(0) == table.index.get_level_values(1)
        table, prefix = table[own].droplevel(1), "Own price, "
    if len(table) <= _MOST_LISTED and shape != "curve" or table["estimate"].isna().all():
        rows = range(min(len(table), _MOST_LISTED))
        return [f"{prefix}{_where(table, k)}: {_with_interval(table.iloc[k], level)}." for k in rows]
    ends = {"Highest": int(table["estimate"].argmax()), "Lowest": int(table["estimate"].argmin())}
    return [
        f"{word} value, at {prefix.lower()}{_where(table, k)}: {_with_interval(table.iloc[k], level)}."
        for word, k in ends.items()
    ]
