"""Plots of quantities and predictive checks. Each returns a matplotlib figure that displays in a notebook."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import matplotlib.figure
import numpy as np
import pandas as pd
import scipy.stats
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from bayesdemand.errors import DataError
from bayesdemand.graph import Quantity
from bayesdemand.inference.results.posterior import Posterior
from bayesdemand.inference.results.result import Result
from bayesdemand.report.extrapolated import shaded
from bayesdemand.report.fan import draw_fans, is_forecast
from bayesdemand.report.models import Entries, paired
from bayesdemand.report.shape import curve_level, group_levels, is_by_measure, shape_of
from bayesdemand.report.tables import format_label
from bayesdemand.report.units import Units, tick

Tables = Mapping[str, pd.DataFrame]
# Where the band of simulations covers more of a panel than this, so many of them are drawn singly.
_WIDEST_BAND, _CURVES = 0.6, 30
# How far simulations may stretch an axis past the data: a factor on a log scale, and the data's widths on a linear one.
_LOG_REACH, _LINEAR_REACH = 1e4, 20
# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#444444")
MOST_PANELS = 12


class Figure(matplotlib.figure.Figure):
    """A figure that needs no pyplot state to show itself."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110, metadata={"Software": None})
        return image.getvalue()


def _text(label: Any) -> str:
    # A pair of dollar signs would start mathematics, and a leading underscore hides a legend entry.
    text = format_label(label).replace("$", r"\$")
    text = text if len(text) <= 60 else text[:58].rstrip("\\") + "…"
    return f" {text}" if text.startswith("_") else text


def _wrapped(title: str, width: int) -> str:
    return "\n".join(map(_text, textwrap.wrap(title, min(width, 60))))


def _panels(count: int = 1, height: float = 3.2) -> tuple[Figure, list[Axes]]:
    columns = min(count, 2 if count == 4 else 3)
    rows = -(-count // columns)
    figure = Figure(figsize=(7.5, height if rows == 1 else 2.3 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
    return figure, panels


def _plain_numbers(axis: Any, kind: str = "") -> None:
    axis.set_major_formatter(FuncFormatter(lambda value, _: tick(value, kind)))


@dataclass(frozen=True)
class Scales:
    """The user's names for units, and a quantity's `unit`."""

    units: Units = field(default_factory=Units)
    kinds: str | Mapping[str, str] = ""

    def kind(self, rows: Any) -> str:
        """The kind of unit that some rows' labels share, or none."""
        if isinstance(self.kinds, str):
            return self.kinds
        found = {self.kinds.get(row[-1] if isinstance(row, tuple) else row, "") for row in rows}
        return found.pop() if len(found) == 1 else ""

    def apply(self, axis: Any, name: str, rows: Any) -> str:
        """Write the ticks of the axis on which `rows` are measured in their unit, and return its title."""
        _plain_numbers(axis, kind := self.kind(rows))
        return self.units.titled(name, kind)


_BARE = Scales()


def _legend(figure: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(
        handles,
        labels,
        loc="outside upper center",
        ncols=min(len(labels), 4 if sum(map(len, labels)) < 75 else 2),
        frameon=False,
        fontsize=9,
    )


def _estimates(quantity: Quantity, level: float, results: Mapping[str, Result]) -> Tables:
    if not results or not all(isinstance(result, Result) for result in results.values()):
        raise DataError("Name the results to plot, as in plot(q, fit=fit, posterior=post).")
    return {name: result.estimate(quantity, level) for name, result in results.items()}


def _styled(tables: Tables) -> list[tuple[str, pd.DataFrame, str, bool]]:
    """Name, table, colour and whether it leads: the posterior if there is one, else the first."""
    order = sorted(tables, key=lambda name: "ess" not in tables[name])
    return [(name, tables[name], _COLOURS[k % len(_COLOURS)], k == 0) for k, name in enumerate(order)]


def density_figure(name: str, tables: Tables, draws: Mapping[str, pd.DataFrame], scales: Scales = _BARE) -> Figure:
    index = next(iter(tables.values())).index
    if len(index) > MOST_PANELS:
        raise DataError(f"{name} has {len(index)} rows. Select up to {MOST_PANELS} with quantity[label].")
    figure, panels = _panels(len(index), height=2.8)
    for row, axes in enumerate(panels):
        for label, table, colour, _ in _styled(tables):
            # The last digits differ between runs, and would decide ties in how a symmetric curve is drawn.
            centre, spread = (float(f"{table[column].iloc[row]:.8g}") for column in ("estimate", "std_error"))
            if not spread > 1e-12 * abs(centre):
                continue
            grid = np.linspace(centre - 4 * spread, centre + 4 * spread, 200)
            if label in draws:
                values = draws[label].iloc[:, row].dropna()
                span = (values.quantile(0.001), values.quantile(0.999))
                axes.hist(values, 45, range=span, density=True, color=colour, alpha=0.45, label=_text(label))
            else:
                density = scipy.stats.norm.pdf(grid, centre, spread)
                axes.plot(grid, density, color=colour, label=f"{_text(label)} (normal)")
        title = scales.apply(axes.xaxis, format_label(index[row]) if len(index) > 1 else name, [index[row]])
        axes.set(xlabel=_wrapped(title, 90 // min(len(index), 3)), yticks=[])
        axes.spines["left"].set_visible(False)
        axes.locator_params(axis="x", nbins=7 if len(index) == 1 else 3)
    _legend(figure, panels[0])
    return figure


def _intervals(axes: Axes, tables: Tables) -> None:
    index = next(iter(tables.values())).index
    for k, (label, table, colour, _) in enumerate(_styled(tables)):
        height = np.arange(len(index)) + min(0.25, 0.7 / len(tables)) * (k - (len(tables) - 1) / 2)
        axes.hlines(height, table["conf_low"], table["conf_high"], color=colour, linewidth=1.6)
        axes.plot(table["estimate"], height, "osD^v"[k % 5], color=colour, markersize=4.5, label=_text(label))
    low, high = axes.get_xlim()
    if low < 0 < high:
        axes.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    axes.set_yticks(range(len(index)), [_text(label) for label in index])
    axes.set_ylim(len(index) - 0.5, -0.5)


def forest_figure(name: str, tables: Tables, scales: Scales = _BARE) -> Figure:
    rows = len(next(iter(tables.values())))
    figure, (axes,) = _panels(height=min(1.2 + 0.17 * rows * max(len(tables), 1.5), 60))
    _intervals(axes, tables)
    index = next(iter(tables.values())).index
    axes.set(xlabel=_wrapped(scales.apply(axes.xaxis, name, index), 60), ylabel=_text(", ".join(group_levels(index))))
    _legend(figure, axes)
    return figure


def heatmap_figure(name: str, tables: Tables) -> Figure:
    label, table, _, _ = _styled(tables)[0]
    index = table.index
    if index.nlevels != 2:
        raise DataError(
            f"A heat map needs a quantity with two levels of labels, such as price elasticities; not {name}."
        )
    rows, columns = index.unique(level=0), index.unique(level=1)
    full = table.reindex(pd.MultiIndex.from_product([rows, columns]))
    values = full["estimate"].to_numpy().reshape(len(rows), -1)
    clear = ((full["conf_low"] > 0) | (full["conf_high"] < 0)).to_numpy().reshape(values.shape)
    figure, (axes,) = _panels(height=min(2.0 + 0.42 * len(rows), 7.5))
    reach = np.nanmax(np.abs(values))
    image = axes.imshow(values, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
    for (row, column), value in np.ndenumerate(values if len(columns) <= 20 else np.empty((0, 0))):
        style: dict[str, Any] = {
            "weight": "bold" if clear[row, column] else "normal",
            "size": min(10, 100 / len(columns)),
        }
        colour = "white" if abs(value) > 0.6 * reach else "black"
        axes.text(column, row, f"{value:.2f}".replace("-", "\u2212"), ha="center", va="center", color=colour, **style)
    axes.set_xticks(range(len(columns)), list(map(_text, columns)), rotation=35, ha="right")
    axes.set_yticks(range(len(rows)), list(map(_text, rows)))
    axes.set(xlabel=_text(index.names[1] or ""), ylabel=_text(index.names[0] or ""))
    axes.set_title(f"{_text(name)}, {_text(label)} (bold: the interval excludes zero)", fontsize=10)
    figure.colorbar(image, ax=axes)
    return figure


def curve_figure(name: str, tables: Tables, scales: Scales = _BARE, rivals: bool = False) -> Figure:
    index = next(iter(tables.values())).index
    along = curve_level(index)
    along = index.nlevels - 1 if along is None else along
    if index.get_level_values(along).dtype.kind not in "fiu":
        raise DataError(f"A curve needs a quantity over numbers, such as prices or tax rates; not {name}.")
    others = [k for k in range(index.nlevels) if k != along and index.get_level_values(k).nunique() > 1]
    keys = [", ".join(f"{index.names[k]} {format_label(key[k])}" for k in others) for key in index]
    codes, titles = pd.factorize(np.array(keys, dtype=object))
    if len(titles) > MOST_PANELS:
        raise DataError(f"{name} has {len(titles)} curves. Select up to {MOST_PANELS} with quantity[label].")
    figure, panels = _panels(len(titles))
    for code, axes in enumerate(panels):
        for k, (label, table, colour, leads) in enumerate(_styled(tables)):
            part = table[codes == code].sort_index(level=along) if index.nlevels > 1 else table.sort_index()
            part = part.dropna(subset="estimate") if rivals else part
            x, dashes = part.index.get_level_values(along), ("-", "--", "-.", ":")[k % 4] if rivals or leads else "--"
            axes.plot(x, part["estimate"], color=colour, linestyle=dashes, label=_text(label))
            if leads or rivals:
                shade = 0.3 / len(tables) if rivals else 0.2
                axes.fill_between(x, part["conf_low"], part["conf_high"], color=colour, alpha=shade, linewidth=0)
            else:
                axes.plot(x, part[["conf_low", "conf_high"]], color=colour, linestyle=":", linewidth=1)
        axes.set_title(_text(titles[code]), fontsize=9)
        axes.grid(alpha=0.25)
        title = scales.apply(axes.yaxis, name.removesuffix(" curve").replace(" curve (", " ("), index)
    figure.supxlabel(_text(scales.units.axis(index.names[along] or "")), fontsize=10)
    figure.supylabel(_wrapped(title, 36), fontsize=10, multialignment="center")
    _legend(figure, panels[0])
    return figure


def measures_figure(tables: Tables, scales: Scales = _BARE) -> Figure:
    """A panel for each measure, and each good that it varies for, with the groups down its side."""
    index = next(iter(tables.values())).index
    if index.names[0] == "design" and group_levels(index):
        # The designs take the place of the results, of which only the leading one is shown.
        lead, index = _styled(tables)[0][1], index.droplevel(0).unique()
        tables = {name: lead.loc[name].reindex(index) for name in lead.index.unique(level=0)}
    inner = [k for k, name in enumerate(index.names) if name == "measure" or name == "good" and index.nlevels > 2]
    outer = [k for k in range(index.nlevels) if k not in inner]
    codes, keys = pd.factorize(pd.Index([tuple(row[k] for k in inner) for row in index], tupleize_cols=False))
    sizes = np.bincount(codes, next(iter(tables.values()))["estimate"].abs().fillna(0))
    shown = [code for code in range(len(keys)) if sizes[code] > 0 and np.sum(codes == code) > 1]
    if len(shown) > MOST_PANELS:
        shown = [code for code in shown if keys[code][-1] not in ("price change", "buyers change")]
    if not 0 < len(shown) <= MOST_PANELS or np.bincount(codes).max() > 20:
        raise DataError("These effects do not fit on a figure. Plot one measure: quantity.xs('burden').")
    figure, panels = _panels(len(shown))
    for code, axes in zip(shown, panels, strict=True):
        _intervals(axes, {name: table[codes == code].droplevel(inner) for name, table in tables.items()})
        *good, measure = keys[code]
        title = ", ".join([*(name for name in good if name != "all"), measure])
        axes.set_title(_wrapped(scales.apply(axes.xaxis, title, [measure]), 26), fontsize=9)
        axes.tick_params(labelleft=(place := axes.get_subplotspec()) is None or place.is_first_col())
        axes.locator_params(axis="x", nbins=3)
    figure.supylabel(_text(", ".join(str(index.names[k]) for k in outer)), fontsize=10)
    _legend(figure, panels[0])
    return figure


def fan_figure(tables: Tables, scales: Scales = _BARE) -> Figure:
    name, table, _, _ = _styled(tables)[0]
    measures = table.index.unique("measure")
    figure, panels = _panels(2 * len(measures))
    titles = {each: _wrapped(scales.units.titled(each, scales.kind([each])), 40) for each in measures}
    draw_fans(panels, table, _COLOURS, titles)
    figure.supxlabel(f"period ({_text(name)}; the bands are one standard error, and the interval)", fontsize=9)
    _legend(figure, panels[0])
    return figure


def figure_for(name: str, tables: Tables, draws: Mapping[str, pd.DataFrame], scales: Scales = _BARE) -> Figure:
    """The plot that suits the labels of a quantity that is already estimated."""
    index = next(iter(tables.values())).index
    if (shape := shape_of(index)) == "single":
        return density_figure(name, tables, draws, scales)
    if is_forecast(index):
        return fan_figure(tables, scales)
    if is_by_measure(index):
        return measures_figure(tables, scales)
    if shape == "curve":
        return curve_figure(name, tables, scales)
    return heatmap_figure(name, tables) if shape == "matrix" else forest_figure(name, tables, scales)


def draws_of(quantity: Quantity, results: Mapping[str, Result]) -> dict[str, pd.DataFrame]:
    return {name: result.samples(quantity) for name, result in results.items() if isinstance(result, Posterior)}


def _overlay(results: Entries, ask: Callable[[Any], Quantity] | None, level: float, units: Units) -> Figure:
    """Several models' quantities on common axes, with rows matched by label."""
    pairs = paired(results, ask)
    if any(len(listed) > 1 for _, listed in pairs.values()):
        raise DataError("Give one quantity for each model. Quantity.stack joins several.")
    tables = {name: result.estimate(listed[0], level) for name, (result, listed) in pairs.items()}
    quantity = next(iter(pairs.values()))[1][0]
    title, first, scales = quantity.name, quantity.index, Scales(units, quantity.unit)
    if all(len(table) == 1 for table in tables.values()):
        return forest_figure(
            title, {name: table.set_axis([""]) for name, table in tables.items()}, Scales(units, scales.kind(first))
        )
    if any(table.index.nlevels != first.nlevels or not table.index.is_unique for table in tables.values()) or (
        shape_of(first) != "curve" and len({tuple(group_levels(table.index)) for table in tables.values()}) > 1
    ):
        raise DataError("The models' quantities have different kinds of rows. Ask each for the same quantity.")
    index = first.append([table.index for table in tables.values()]).unique().set_names(first.names)
    tables = {name: table.reindex(index) for name, table in tables.items()}
    if is_by_measure(index):
        return measures_figure(tables, scales)
    if shape_of(first) == "curve":
        return curve_figure(title, tables, scales, rivals=True)
    return forest_figure(title, tables, scales)


def plot(
    quantity: Quantity | Entries | Callable[[Any], Quantity],
    *,
    level: float = 0.95,
    currency: str = "",
    unit: str = "",
    per: str = "",
    **results: Result,
) -> Figure:
    """Plot a quantity in the way that suits it: ``bd.plot(q, fit=fit, posterior=post)``.

    To overlay several models, give a function, ``bd.plot(lambda model: model.demand(), a=fit_a, b=fit_b)``, or
    pairs by name, ``bd.plot({"a": (fit_a, q_a), "b": (fit_b, q_b)})``. The axes are labelled with `currency`, `unit`
    and `per`, as in `write_report`.
    """
    # These three were free to name results before they named units.
    named = {"currency": currency, "unit": unit, "per": per}
    results |= {name: each for name, each in named.items() if isinstance(each, Result)}
    units = Units(*(each if isinstance(each, str) else "" for each in named.values()))
    if isinstance(quantity, Mapping):
        return _overlay({**quantity, **results}, None, level, units)
    if not isinstance(quantity, Quantity):
        return _overlay(results, quantity, level, units)
    tables, scales = _estimates(quantity, level, results), Scales(units, quantity.unit)
    return shaded(figure_for(quantity.name, tables, draws_of(quantity, results), scales), quantity)


def plot_posterior(quantity: Quantity, **results: Result) -> Figure:
    """A posterior's draws under a fit's delta-method normal, one panel per row of the quantity."""
    return density_figure(
        quantity.name, _estimates(quantity, 0.95, results), draws_of(quantity, results), Scales(kinds=quantity.unit)
    )


def plot_forest(quantity: Quantity, *, level: float = 0.95, **results: Result) -> Figure:
    """Each row's estimate and interval under each result."""
    return forest_figure(quantity.name, _estimates(quantity, level, results), Scales(kinds=quantity.unit))


def plot_heatmap(quantity: Quantity, *, level: float = 0.95, **results: Result) -> Figure:
    """A matrix of elasticities under one result: the posterior, if one is given."""
    return heatmap_figure(quantity.name, _estimates(quantity, level, results))


def plot_curve(quantity: Quantity, *, level: float = 0.95, **results: Result) -> Figure:
    """A demand curve or a revenue curve, with pointwise bands."""
    return shaded(
        curve_figure(quantity.name, _estimates(quantity, level, results), Scales(kinds=quantity.unit)), quantity
    )


def _zero_rates(axes: Axes, observed: xr.DataArray, simulated: np.ndarray) -> None:
    names = [observed.name] if observed.ndim == 1 else list(observed[observed.dims[1]].to_numpy())
    rates = 100 * (simulated == 0).mean(axis=1).reshape(len(simulated), -1)
    low, high = np.quantile(rates, [0.025, 0.975], axis=0)
    axes.hlines(range(len(names)), low, high, color=_COLOURS[0], alpha=0.4, linewidth=7, label="simulated (95%)")
    axes.plot(np.median(rates, axis=0), range(len(names)), "|", color=_COLOURS[0], markersize=8)
    seen = 100 * np.atleast_1d((observed.to_numpy() == 0).mean(axis=0))
    axes.plot(seen, range(len(names)), "o", color="black", markersize=4, label="observed")
    axes.set_yticks(range(len(names)), list(map(_text, names)))
    axes.set(xlabel="zeros, % of rows", ylim=(len(names) - 0.5, -0.5))


def _distribution(axes: Axes, name: Any, observed: np.ndarray, simulated: np.ndarray, zeros: bool, prior: bool) -> None:
    seen = np.isfinite(observed) & ((observed != 0) | (not zeros))
    grid = np.linspace(observed[seen].min(), np.quantile(observed[seen], 0.99), 150)

    def cumulative(values: np.ndarray) -> np.ndarray:
        kept = np.sort(values[np.isfinite(values) & ((values != 0) | (not zeros))])
        return kept.searchsorted(grid, side="right") / max(len(kept), 1)

    low, high = np.quantile([cumulative(values) for values in simulated], [0.025, 0.975], axis=0)
    if not prior and np.mean(high - low) < _WIDEST_BAND:
        axes.fill_between(grid, low, high, color=_COLOURS[0], alpha=0.4, label="simulated (95%)")
    else:
        # A weak prior's band would fill the panel, so single data sets are drawn, over the range that they reach.
        shown = simulated[np.isfinite(simulated).any(axis=1)][:_CURVES]
        low, high = np.quantile(shown[np.isfinite(shown) & ((shown != 0) | (not zeros))], [0.05, 0.95])
        if logged := low > 0 and grid[0] > 0:
            floor, ceiling = grid[0] / _LOG_REACH, grid[-1] * _LOG_REACH
        else:
            floor, ceiling = grid[0] - _LINEAR_REACH * np.ptp(grid), grid[-1] + _LINEAR_REACH * np.ptp(grid)
        ends = np.clip(low, floor, grid[0]), np.clip(high, grid[-1], ceiling)
        grid = (np.geomspace if logged else np.linspace)(*ends, 300)
        axes.set_xscale("log" if logged else "linear")
        for values in shown:
            axes.plot(grid, cumulative(values), color=_COLOURS[0], alpha=0.4, linewidth=0.8)
        axes.set_title(f"{len(shown)} simulated data sets", fontsize=9)
    axes.plot(grid, cumulative(observed), color="black", linewidth=1.2, label="observed")
    axes.set_xlabel(_text(name) + (", if not zero" if zeros else ""), fontsize=9)
    axes.set_ylabel("share at or below", fontsize=9)


def plot_predictive(source: Posterior | xr.DataTree, *, draws: int = 100) -> Figure:
    """The observed outcome against simulations: its rate of zeros and its distribution.

    Parameters
    ----------
    source
        A posterior or ``model.sample_prior()``, or the tree from its `predictive` or ``model.prior_predictive()``.
    """
    tree = source.predictive(draws) if isinstance(source, Posterior) else source
    if "observed_data" not in tree.children:
        raise DataError("These simulations are for other rows, so they have no outcome to be checked against.")
    prior = "posterior_predictive" not in tree.children
    group = tree["prior_predictive" if prior else "posterior_predictive"]
    jobs: list[tuple[Any, ...]] = []
    for name, observed in tree["observed_data"].data_vars.items():
        values, simulated = observed.to_numpy(), group[str(name)].to_numpy()[0]
        zeros = bool((values == 0).mean() > 0.005 and np.nanmin(values) >= 0)
        jobs += [(_zero_rates, observed, simulated)] * zeros
        if observed.ndim > 1:
            labels = observed[observed.dims[1]].to_numpy()
            jobs += [
                (_distribution, label, values[:, k], simulated[..., k], zeros, prior) for k, label in enumerate(labels)
            ]
        elif len(np.unique(values)) > 2:
            jobs.append((_distribution, name, values, simulated, zeros, prior))
    if not jobs:
        raise DataError("This model declares no outcome to simulate.")
    figure, panels = _panels(min(len(jobs), MOST_PANELS), height=2.8)
    for axes, (draw, *arguments) in zip(panels, jobs, strict=False):
        draw(axes, *arguments)
    _legend(figure, panels[0])
    return figure
