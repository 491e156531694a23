"""The graph's log density in the two forms that samplers use: compiled with its gradient, and plain without."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdemand.graph import Graph, data
from bayesdemand.graph.batching import batched
from bayesdemand.graph.compat import repeatable_compilation
from bayesdemand.graph.graph import per_graph
from bayesdemand.graph.structure import lift, substitute
from bayesdemand.inference.calculus.derivatives import Derivatives

# From the parameters and the latents, to the log density and its gradients by each.
LogDensity = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray, np.ndarray]]
# Points are evaluated together while their rows' values stay within this many numbers, and so in the cache.
_CACHED_CELLS, _LARGEST_BATCH = 40_000, 32


def split_latents(graph: Graph, flat: Any) -> dict[Any, Any]:
    """Each latent variable's part of a symbolic vector, with bounds that are data."""
    parts, start = {}, 0
    for variable, size in graph.latents.items():
        parts[variable] = flat[data(start) : data(start + size)]
        start += size
    return parts


@per_graph
def compiled_density(graph: Graph) -> LogDensity:
    """The log density, up to a constant, and its gradients by the parameters and the latents, compiled."""
    theta, latents = pt.dvector("theta"), pt.dvector("latents")
    parts = {block.raw: theta[block.span] for block in graph.blocks} | split_latents(graph, latents)
    values = {variable: pt.specify_shape(part, variable.type.shape) for variable, part in parts.items()}
    standard = (theta - data(graph.stacked("prior_mean"))) / data(graph.stacked("prior_sd"))
    total = -0.5 * pt.sqr(standard).sum() - (0.5 * pt.sqr(latents).sum() if graph.latents else 0.0)
    total += sum(map(graph.sampled, graph.likelihoods))
    total += sum(each.sum() for each in (*graph.named_penalties.values(), *graph.own_priors))
    template, arrays = lift([theta, latents], substitute([total], values))

    def build() -> Any:
        density = template.outputs[0]
        gradients = pytensor.grad(density, template.inputs, disconnected_inputs="ignore")
        with repeatable_compilation():
            function = pytensor.function(
                [*template.inputs, *template.data], [density, *gradients], mode="NUMBA", on_unused_input="ignore"
            )
            # nutpie's own wrapper is compiled afresh in every process. This one is cached on disk, and
            # without the interpreter lock it lets chains share the cores.
            compiled = function.vm.jit_fn
            compiled.targetoptions["nogil"] = True
            compiled(graph.stacked("start"), np.zeros(sum(graph.latents.values())), *arrays)
        return compiled

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*(Cannot cache|faster on contiguous|Loop fusion failed).*")
        compiled = template.once("compiled", build)
    return lambda theta, latents: compiled(theta, latents, *arrays)


def _at_points(graph: Graph, total: TensorVariable) -> Callable[[np.ndarray], np.ndarray]:
    """A scalar at each of some (points, parameters); minus infinity where it cannot be computed."""
    evaluate = graph.function([total])

    def at(theta: np.ndarray) -> float:
        try:
            return float(evaluate(theta)[0])
        except (ZeroDivisionError, np.linalg.LinAlgError):
            return -np.inf

    by_row = any(part.total is None for part in graph.likelihoods)
    cells = max([graph.rows.size, *(outcome.observed.size for outcome in graph.outcomes)]) if by_row else 1
    size = min(_CACHED_CELLS // cells, _LARGEST_BATCH)
    if size < 2 or graph.latents or graph.noise:
        return lambda thetas: np.array([at(theta) for theta in thetas])
    together = batched(*lift([block.raw for block in graph.blocks], [total]), size)

    def at_all(thetas: np.ndarray) -> np.ndarray:
        try:
            return together(*(thetas[:, block.span] for block in graph.blocks))
        except (ZeroDivisionError, ValueError):
            # One point that fails takes its batch with it.
            return np.array([at(theta) for theta in thetas])

    return at_all


@per_graph
def integrated_density(graph: Graph, rough: bool, *, estimates: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The log density of each of some (points, parameters), with any latents integrated out. It compiles no graph.

    With `rough`, a likelihood's rough terms stand in for it.
    """
    totals = [*graph.named_penalties.values(), *graph.own_priors]
    tilt, every = np.zeros(graph.size), np.ones(graph.size, dtype=bool)
    for part in graph.likelihoods:
        if part.approximate_terms is None or not rough:
            totals.append(graph.summed(part) if part.total is None or graph.latents else part.total)
            continue
        totals.append(graph.summed(replace(part, terms=part.approximate_terms)))
        for sign, terms in ((1, part.terms), (-1, part.approximate_terms)):
            objective = Derivatives.of(graph, terms, part.subset).objective(estimates, graph.rows.weights, every)
            tilt += sign * objective(estimates)[1]
    evaluate = _at_points(graph, pt.as_tensor(sum(each.sum() for each in totals)))
    mean, sd = graph.stacked("prior_mean"), graph.stacked("prior_sd")
    return lambda thetas: evaluate(thetas) + (thetas - estimates) @ tilt - 0.5 * np.sum(((thetas - mean) / sd) ** 2, 1)
