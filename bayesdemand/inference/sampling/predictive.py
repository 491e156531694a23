"""Draws from the prior, and simulated outcomes for draws of the parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.sharedvalue import SharedVariable

from bayesdemand import limits
from bayesdemand.checks import finding
from bayesdemand.errors import DataError, check_count, warn
from bayesdemand.graph import Graph, Outcome, data
from bayesdemand.graph.compat import pymc as pm
from bayesdemand.graph.parameters import positions_of
from bayesdemand.graph.structure import estimation_value, substitute, variables_between
from bayesdemand.graph.variables import variable_name


def check_cells(draws: int, values: int, what: str) -> None:
    """Refuse at once an array that would not fit in memory."""
    if draws * values > limits.MAX_CELLS:
        raise DataError(
            f"{what} would hold {draws:,} draws of {values:,} values, past the limit of {limits.MAX_CELLS:,} "
            "numbers. Ask for fewer draws or fewer rows."
        )


def _labelled(outcome: Outcome, values: np.ndarray, leading: tuple[str, ...]) -> xr.DataArray:
    if outcome.columns is None:
        return xr.DataArray(values, dims=(*leading, "row"))
    column = f"{variable_name(outcome.name)}_column"
    return xr.DataArray(values, dims=(*leading, "row", column), coords={column: list(outcome.columns)})


def observed(graph: Graph) -> xr.Dataset:
    """The observed outcomes, by position in the estimation sample."""
    return xr.Dataset({variable_name(each.name): _labelled(each, each.observed, ()) for each in graph.outcomes})


def outcomes_at(graph: Graph, frame: pd.DataFrame) -> list[Outcome]:
    """The model's first outcome in the rows of `frame`. Any others, such as a price, are its regressors."""
    if not graph.outcomes:
        raise DataError("This model has no observed variable, so there is no outcome to simulate.")
    outcome, raws = graph.outcomes[0], [block.raw for block in graph.blocks]
    parts = list(outcome.parameters)
    # A variable that was read from a block has the parameters alone as its inputs, and its data inside.
    whole = outcome.distribution if outcome.label == "PyMC" else None
    used = variables_between(raws, [whole(*parts)] if whole else parts)
    arrays = [each for each in used if isinstance(each, SharedVariable) and hasattr(each, "ndim")]
    by_row = [each for each in arrays if graph.rows.size in estimation_value(each).shape]
    if graph.noise or not by_row or not all(hasattr(each.tag, "swappable") for each in by_row):
        raise DataError(
            "This model simulates only its own rows, because its distribution is built on them. Leave out data=, or "
            "use predict(data) for the expected outcomes of other rows."
        )
    swaps = {each: data(each.tag.swappable.of(frame)) for each in by_row}
    if whole is None:
        return [outcome.in_other_rows(len(frame), substitute(parts, swaps))]
    swaps[graph.pymc.dim_lengths["row"]] = pytensor.shared(np.int64(len(frame)))
    return [outcome.in_other_rows(len(frame), parts, lambda *values: substitute([whole(*values)], swaps)[0])]


def simulate(
    graph: Graph,
    outcomes: Sequence[Outcome],
    thetas: np.ndarray,
    rng: np.random.Generator,
    noise: Callable[[int], np.ndarray | None] = lambda draw: None,
) -> xr.Dataset:
    """One simulated data set per row of `thetas`, as a single chain. `noise` gives each one's group innovations."""
    simulated = {}
    for outcome in outcomes:
        check_cells(len(thetas), outcome.observed.size, "The predictive sample")
        evaluate, draw = graph.function(outcome.parameters), outcome.simulator(rng)
        with np.errstate(all="ignore"):
            values = np.stack([draw(*evaluate(theta, None, noise(k))) for k, theta in enumerate(thetas)])
        if share := np.isnan(values)[:, np.isfinite(outcome.observed)].mean():
            problem = (
                f"The model gives no value to {share:.1%} of the simulations of {outcome.name!r}, which are missing."
            )
            reason = "Their parameters lie where it is not defined. Narrower priors keep out of that region."
            warn(finding("undefined", outcome.name, problem=problem, reason=reason))
        simulated[variable_name(outcome.name)] = _labelled(outcome, values[None], ("chain", "draw"))
    return xr.Dataset(simulated, coords={"chain": [0], "draw": np.arange(len(thetas))})


def prior_draws(graph: Graph, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Raw parameters from the prior: (draws, parameters)."""
    check_count("draws", draws, 1, limits.MAX_DRAWS)
    if graph.penalties:
        raise DataError(
            "This model's prior is shaped by constraints, so it cannot be drawn from directly. "
            "Check the model with posterior.predictive() instead."
        )
    check_cells(draws, graph.size, "The prior sample")
    thetas = rng.normal(graph.stacked("prior_mean"), graph.stacked("prior_sd"), (draws, graph.size))
    for k, density in graph.densities().items():
        thetas[:, k] = (density.quantiles(rng.random(draws)) - graph.stacked("loc")[k]) / graph.stacked("scale")[k]
    if own := [block for block in graph.blocks if block.name in graph.own_variables]:
        with pytensor.config.change_flags(cxx=""):
            drawn = pm.draw(pt.concatenate([block.raw for block in own]), draws, random_seed=rng, mode="FAST_COMPILE")
        thetas[:, positions_of(own)] = drawn
    return thetas


def prior_predictive(graph: Graph, draws: int, seed: int) -> xr.DataTree:
    rng = np.random.default_rng(seed)
    simulated = simulate(graph, graph.outcomes, prior_draws(graph, draws, rng), rng)
    return xr.DataTree.from_dict({"prior_predictive": simulated, "observed_data": observed(graph)})
