"""NUTS through nutpie, on parameters whitened by the posterior's curvature."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray as xr

from bayesdemand.errors import EstimationError
from bayesdemand.graph import Graph, data
from bayesdemand.graph.compat import nutpie_group, repeatable_rewrites
from bayesdemand.graph.contract import Estimable, SamplerDefaults
from bayesdemand.graph.graph import per_graph
from bayesdemand.graph.structure import lift, substitute
from bayesdemand.inference.interrupt import check_interrupt
from bayesdemand.inference.parallel import cores, progress_bar, run_tasks
from bayesdemand.inference.sampling.target import LogDensity, Target, Whitened

_STATISTICS = ("diverging", "energy", "depth", "maxdepth_reached", "n_steps", "step_size", "logp")


@dataclass(frozen=True)
class Chains:
    """Raw parameters and latents as (chain, draw, value), and the sampler's statistics."""

    thetas: np.ndarray
    latents: np.ndarray
    statistics: xr.Dataset


def split_latents(graph: Graph, flat: Any) -> dict[Any, Any]:
    """Each latent variable's part of a symbolic vector, with bounds that are data."""
    parts, start = {}, 0
    for variable, size in graph.latents.items():
        parts[variable] = flat[data(start) : data(start + size)]
        start += size
    return parts


@per_graph
def _log_density(graph: Graph) -> LogDensity:
    """The PyMC model's log density and its gradients by the parameters and the latents, compiled."""
    model, theta, latents = graph.pymc, pt.dvector("theta"), pt.dvector("latents")
    parts = {block.raw: theta[block.span] for block in graph.blocks} | split_latents(graph, latents)
    values = {
        model.rvs_to_values[variable]: pt.specify_shape(part, variable.type.shape) for variable, part in parts.items()
    }
    template, arrays = lift([theta, latents], substitute([model.logp()], values))

    def build() -> Any:
        density = template.outputs[0]
        gradients = pytensor.grad(density, template.inputs, disconnected_inputs="ignore")
        with pytensor.config.change_flags(cxx=""), repeatable_rewrites():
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


def _wait_for(sampler: Any) -> Any:
    """The trace. An exception inside nutpie's callbacks is a Rust panic, so an interrupt is watched for out here."""
    try:
        while True:
            with suppress(TimeoutError):
                return sampler.wait(timeout=0.1)
            check_interrupt()
    except (KeyboardInterrupt, EstimationError):
        sampler.cancel()
        raise


def _chain(
    model: Estimable,
    target: Target,
    settings: SamplerDefaults,
    seed: np.ndarray,
    keep_latents: bool,
    each_draw: Callable[[], None] | None,
) -> tuple[np.ndarray, xr.Dataset]:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    graph, size = model.graph, model.graph.size
    graph.anchor(target.estimates)
    whitened, length = Whitened(graph, target, _log_density(graph)), size + sum(graph.latents.values())
    kept = length if keep_latents else size

    def expand(point: np.ndarray) -> dict[str, np.ndarray]:
        if each_draw is not None:
            each_draw()
        return {"point": np.concatenate([whitened.theta(point), point[size:kept]])}

    def start(attempt: int) -> np.ndarray:
        # Apart, so that R-hat means something, but not behind a wall or outside the support.
        offset, floor = np.random.default_rng(attempt).standard_normal(length), whitened(np.zeros(length))[0]
        for _ in range(20):
            if whitened(offset)[0] > floor - 2.0 * length - 20:
                break
            offset /= 2
        return offset

    compiled = from_pyfunc(
        length,
        lambda: whitened,
        lambda *seeds: expand,
        [np.dtype("float64")],
        [(kept,)],
        ["point"],
        make_initial_point_fn=start,
    )
    try:
        sampler = nutpie.sample(
            compiled,
            draws=settings.draws,
            tune=settings.tune,
            chains=1,
            cores=1,
            seed=int(seed),
            target_accept=settings.target_accept,
            maxdepth=settings.max_depth,
            save_warmup=False,
            progress_bar=False,
            blocking=False,
        )
        trace = _wait_for(sampler)
    except RuntimeError as error:
        reason = str(error).strip().splitlines()[0]
        raise EstimationError(f"The sampler failed ({reason}). Check that the fit converges.") from error
    statistics = nutpie_group(trace, "sample_stats")
    statistics = statistics[[name for name in _STATISTICS if name in statistics]].drop_attrs()
    return nutpie_group(trace, "posterior")["point"].to_numpy()[0], statistics


def run_chains(
    model: Estimable,
    target: Target,
    settings: SamplerDefaults,
    seed: int,
    keep_latents: bool,
    executor: Executor | None,
    progress: bool,
) -> Chains:
    """Run each chain as its own task, so that the draws do not depend on where it runs."""
    seeds = np.random.default_rng(seed).integers(2**62, size=settings.chains)
    steps = settings.draws + settings.tune
    with progress_bar("Sampling", settings.chains * steps, progress) as advance:
        if executor is not None:
            tasks: list[Any] = [(model._for_workers(), target, settings, each, keep_latents, None) for each in seeds]
            results = run_tasks(_chain, tasks, executor, lambda task: advance(steps))
        else:
            _log_density(model.graph)
            tasks = [(model, target, settings, each, keep_latents, lambda: advance(1)) for each in seeds]
            with ThreadPoolExecutor(min(cores(), settings.chains)) as threads:
                results = run_tasks(_chain, tasks, threads)
    points = np.stack([points for points, _ in results])
    statistics = xr.concat([each for _, each in results], "chain").assign_coords(chain=range(settings.chains))
    statistics = statistics.rename({"depth": "tree_depth", "logp": "lp"})
    return Chains(points[..., : model.graph.size], points[..., model.graph.size :], statistics)
