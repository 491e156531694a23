"""The fan chart of a forecast."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

_UNITS = ((1e9, ", billions"), (1e6, ", millions"))


def is_forecast(index: pd.Index) -> bool:
    return list(index.names) == ["period", "scenario", "measure"]


def draw_fans(panels: Sequence[Axes], table: pd.DataFrame, colours: Sequence[str], titles: Mapping[str, str]) -> None:
    """Each measure's two paths in the first row of `panels`, and their difference below.

    The dark band is one standard error on each side, and the light one is the interval.
    """
    measures, scenarios = table.index.unique("measure"), table.index.unique("scenario")
    for column, measure in enumerate(measures):
        paths, change = panels[column], panels[len(measures) + column]
        rows = table.xs(measure, level="measure")[["estimate", "std_error", "conf_low", "conf_high"]]
        unit, words = next((each for each in _UNITS if rows["estimate"].abs().max() >= each[0]), (1.0, ""))
        for scenario, colour in zip(scenarios, colours, strict=False):
            part = rows.xs(scenario, level="scenario") / unit
            axes, estimate = change if scenario == "change" else paths, part["estimate"]
            axes.fill_between(part.index, part["conf_low"], part["conf_high"], color=colour, alpha=0.16, linewidth=0)
            inner = estimate - part["std_error"], estimate + part["std_error"]
            axes.fill_between(part.index, *inner, color=colour, alpha=0.24, linewidth=0)
            axes.plot(part.index, estimate, color=colour, marker="o", markersize=2.5, label=scenario)
        paths.set_title(titles[measure] + words, fontsize=9)
        change.set_title(f"change in {measure}{words}", fontsize=9)
        change.axhline(0, color="0.6", linewidth=0.8, zorder=0)
        for axes in (paths, change):
            axes.xaxis.set_major_locator(MaxNLocator(3, integer=table.index.levels[0].dtype.kind == "i"))
            axes.ticklabel_format(style="plain", useOffset=False)
            axes.grid(alpha=0.25)
