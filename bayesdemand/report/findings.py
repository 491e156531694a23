"""Estimates in plain words: the lines of a section, the table of main results and the chart of who pays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesdemand.report.shape import shape_of
from bayesdemand.report.tables import format_label
from bayesdemand.report.units import Units

_MOST_LISTED, _MOST_BARS = 9, 30


@dataclass(frozen=True)
class Finding:
    """One figure, in text. `interval` is empty for a figure that has no uncertainty."""

    label: str
    estimate: str
    interval: str
    unit: str

    def sentence(self, level: float) -> str:
        interval = f" ({100 * level:g}% interval {self.interval})" * bool(self.interval)
        return f"{self.label}: " * bool(self.label) + f"{self.estimate} {self.unit}".strip() + f"{interval}."


def _finding(label: str, row: pd.Series, kind: str, units: Units) -> Finding:
    if np.isnan(row["estimate"]):
        return Finding(label, "undefined", "", "(see the warnings)")
    estimate, low, high = (units.figure(each, kind) for each in row[["estimate", "conf_low", "conf_high"]])
    return Finding(label, estimate, f"{low} to {high}" * (low != high and low != ""), units.suffix(kind))


def _where(index: pd.Index, position: int, units: Units) -> str:
    words = []
    for name, label in zip(index.names, index[position] if index.nlevels > 1 else [index[position]], strict=True):
        if isinstance(label, str):
            words += [] if (name, label) == ("good", "all") else [label]
        else:
            words.append(f"{name or ''} {units.at(name, label) or format_label(label)}".strip())
    return ", ".join(words)


def main_findings(table: pd.DataFrame, kinds: Sequence[str], units: Units) -> list[Finding]:
    """The rows of `table`, from ``estimate``, that belong among the main results: none, if it is long or a curve."""
    index, shape = table.index, shape_of(table.index)
    if shape == "single":
        return [_finding("", table.iloc[0], kinds[0], units)]
    if shape == "matrix":
        own = np.flatnonzero(index.get_level_values(0) == index.get_level_values(1)).tolist()
        return [_finding(f"{index[k][0]}, own price", table.iloc[k], kinds[k], units) for k in own]
    rows = list(range(len(table)))
    if list(index.names) == ["good", "measure"]:
        # Of a good whose price does not move, only the change in quantity.
        untaxed = [good for (good, measure), x in table["estimate"].items() if measure == "price change" and x == 0]
        rows = [k for k, (good, measure) in enumerate(index) if good not in untaxed or measure == "quantity change"]
    elif shape == "curve" or len(rows) > _MOST_LISTED:
        return []
    return [_finding(_where(index, k, units), table.iloc[k], kinds[k], units) for k in rows]


def sentences(table: pd.DataFrame, kinds: Sequence[str], units: Units, level: float) -> list[str]:
    """What the main results leave unsaid: an unsettled sign, or the extremes of a long table."""
    if len(table) == 1:
        return ["The data do not settle its sign."] * bool(table["conf_low"].iloc[0] < 0 < table["conf_high"].iloc[0])
    if main_findings(table, kinds, units) or table["estimate"].isna().all() or len(set(kinds)) > 1:
        return []
    ends = {"Highest": int(table["estimate"].argmax()), "Lowest": int(table["estimate"].argmin())}
    return [
        _finding(f"{word}, at {_where(table.index, k, units)}", table.iloc[k], kinds[k], units).sentence(level)
        for word, k in ends.items()
    ]


@dataclass(frozen=True)
class Bar:
    """A finding, and where its zero, its estimate and its interval lie, in percent of the chart's width."""

    finding: Finding
    zero: float
    end: float
    low: float
    high: float


@dataclass(frozen=True)
class Incidence:
    """The chart of a tax's burden by group, or of the consumer's loss if there is no budget."""

    measure: str
    groups: str
    bars: list[Bar]


def incidence(table: pd.DataFrame, kinds: Sequence[str], units: Units) -> Incidence | None:
    """The chart for a table of tax effects by group; None for any other table."""
    index = table.index
    levels = [k for k, name in enumerate(index.names[:-1]) if name != "good"]
    measures = index.get_level_values(-1) if index.names[-1] == "measure" else pd.Index([])
    measure = next((name for name in ("burden", "consumer loss") if name in measures), None)
    rows = [k for k, name in enumerate(measures) if name == measure]
    if measure is None or not levels or not 1 < len(rows) <= _MOST_BARS:
        return None
    values = np.nan_to_num(table.iloc[rows][["estimate", "conf_low", "conf_high"]].to_numpy())
    least = min(values.min(), 0.0)
    scale = 100 / ((max(values.max(), 0.0) - least) or 1.0)
    labels = [", ".join(format_label(index[row][k]) for k in levels) for row in rows]
    if labels == [str(k + 1) for k in range(len(rows))] and " " in str(index.names[levels[0]]):
        labels[0], labels[-1] = "1 (lowest)", f"{labels[-1]} (highest)"
    bars = [
        Bar(_finding(label, table.iloc[row], kinds[row], units), abs(least) * scale, *((each - least) * scale))
        for label, row, each in zip(labels, rows, values, strict=True)
    ]
    return Incidence(measure, " and ".join(str(index.names[k]).replace("_", " ") for k in levels), bars)
