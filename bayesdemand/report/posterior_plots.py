"""What the priors did, and whether the chains agree."""

from __future__ import annotations

import numpy as np
import scipy.stats

from bayesdemand.errors import DataError
from bayesdemand.graph import Quantity
from bayesdemand.graph.compat import chain_statistics
from bayesdemand.inference.evidence.stated import row_names
from bayesdemand.inference.results.posterior import Posterior
from bayesdemand.report.plots import _COLOURS, MOST_PANELS, Figure, _legend, _panels, _plain_numbers, _text

_RANK_BINS, _SHOWN = 10, 3


def plot_priors(posterior: Posterior) -> Figure:
    """Prior, fit and posterior of each thing that you gave a prior; of many, the twelve that theirs narrowed most."""
    if not isinstance(posterior, Posterior) or not (stated := posterior._stated):
        raise DataError("plot_priors needs a posterior made with priors= or quantity_priors=.")
    if len(stated) > MOST_PANELS:
        stated = sorted(stated, key=lambda each: np.nan_to_num(each.draws.std() / each.std_error))[:MOST_PANELS]
    figure, panels = _panels(len(stated), height=2.8)
    for each, axes in zip(stated, panels, strict=True):
        span = tuple(np.quantile(each.draws, [0.001, 0.999]))
        axes.hist(each.draws, 40, range=span, density=True, color=_COLOURS[0], alpha=0.45, label="posterior")
        ends = [*span, each.estimate - 3 * each.std_error, each.estimate + 3 * each.std_error]
        width = np.nanmax(ends) - np.nanmin(ends)
        # A vague prior must not squeeze the rest into a line.
        ends += [*np.clip(each.density.quantiles([0.02, 0.98]), np.nanmin(ends) - width, np.nanmax(ends) + width)]
        edges = np.linspace(np.nanmin(ends) - 0.03 * width, np.nanmax(ends) + 0.03 * width, 600)
        grid = (edges[1:] + edges[:-1]) / 2
        axes.plot(grid, np.diff(each.density.below(edges)) / np.diff(edges), "--", color=_COLOURS[2], label="prior")
        axes.plot(grid, scipy.stats.norm.pdf(grid, each.estimate, each.std_error), color=_COLOURS[1], label="fit")
        axes.set(xlabel=_text(each.name), yticks=[])
        axes.spines["left"].set_visible(False)
        axes.locator_params(axis="x", nbins=7 if len(stated) == 1 else 3)
        _plain_numbers(axes.xaxis)
    _legend(figure, panels[0])
    return figure


def plot_chains(posterior: Posterior, quantity: Quantity | None = None) -> Figure:
    """Traces and ranks, by chain, of the three rows of a quantity that mixed worst; by default, of the coefficients.

    Chains that agree overlap on the left, and keep near the line on the right.
    """
    if not isinstance(posterior, Posterior):
        raise DataError("plot_chains needs a posterior, from model.sample().")
    quantity = posterior.model.coefficients() if quantity is None else quantity
    values, names = posterior.samples(quantity).to_numpy(), row_names(quantity)
    varying = np.flatnonzero(np.ptp(values, axis=0) > 1e-12 * np.abs(values).max(axis=0))
    if not len(varying):
        raise DataError(f"{quantity.name} is constant or undefined, so its chains show nothing.")
    values = values.reshape(*posterior.thetas.shape[:2], -1)
    worst = varying[np.argsort(chain_statistics(values[..., varying])[0])[:_SHOWN]]
    figure = Figure(figsize=(7.5, 0.6 + 1.5 * len(worst)), layout="constrained")
    panels = figure.subplots(len(worst), 2, squeeze=False, width_ratios=[2, 1], sharex="col")
    for row, (trace, ranks) in zip(worst, panels, strict=True):
        order = scipy.stats.rankdata(values[..., row]).reshape(values.shape[:2]) / values[..., row].size
        for chain, (draws, ranked) in enumerate(zip(values[..., row], order, strict=True)):
            colour = _COLOURS[chain % len(_COLOURS)]
            trace.plot(draws, color=colour, linewidth=0.4, alpha=0.7)
            ranks.stairs(*np.histogram(ranked, _RANK_BINS, (0, 1), density=True), baseline=None, color=colour)
        ranks.axhline(1, color="0.4", linewidth=0.8, linestyle=":")
        ranks.set(ylim=(0, max(2, ranks.get_ylim()[1])), yticks=[])
        trace.set_title(_text(names[row].removeprefix("coefficients ").strip("[]")), fontsize=9, loc="left")
        _plain_numbers(trace.yaxis)
        for axes in (trace, ranks):
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(labelsize=8)
    panels[-1, 0].set_xlabel("draw", fontsize=9)
    panels[-1, 1].set_xlabel("rank among all chains", fontsize=9)
    return figure
