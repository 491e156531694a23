"""From a model to its posterior: adjust, whiten, draw and diagnose."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayesdemand import limits
from bayesdemand.checks import finding, limit
from bayesdemand.errors import DataError, check_count, check_number, check_option, warn
from bayesdemand.graph import Graph
from bayesdemand.graph.compat import smooth_importance_weights
from bayesdemand.graph.contract import Estimable, SamplerDefaults
from bayesdemand.graph.program import evaluator
from bayesdemand.graph.structure import substitute
from bayesdemand.inference.evidence.resampling import conditioned
from bayesdemand.inference.parallel import resolve_seed
from bayesdemand.inference.results.centres import check_centre
from bayesdemand.inference.results.no_fit import no_fit_error
from bayesdemand.inference.results.posterior import Posterior
from bayesdemand.inference.sampling.chains import Chains, Job, run_chains
from bayesdemand.inference.sampling.density import compiled_density, split_latents
from bayesdemand.inference.sampling.diagnostics import Diagnostics
from bayesdemand.inference.sampling.mode import joint_constraints
from bayesdemand.inference.sampling.near_normal import (
    RATIOS,
    Metropolis,
    covered_tails,
    missed,
    mixed_well,
    several_modes,
    split_hmc,
)
from bayesdemand.inference.sampling.nuts import nuts
from bayesdemand.inference.sampling.plan import Plan, announced
from bayesdemand.inference.sampling.pointwise import left_out
from bayesdemand.inference.sampling.predictive import check_cells
from bayesdemand.inference.sampling.target import Target
from bayesdemand.inference.sampling.whitened import Integrated

_IMPORTANCE_DRAWS = 1000
# Draws that a chain of independent proposals discards. Each forgets the start with the chance of acceptance.
_BURN_IN = 10
_MORE_REPEATS = 3
# After divergences NUTS runs again with these values of `target_accept`.
_CAREFUL = (0.95, 0.99)


def _laplace(graph: Graph, target: Target, settings: SamplerDefaults, seed: int) -> tuple[Chains, Diagnostics]:
    normals = np.random.default_rng(seed).standard_normal((settings.chains * settings.draws, graph.size))
    thetas = target.mean + normals @ target.root.T
    ratios = Integrated(graph, target).log_ratios(normals[:_IMPORTANCE_DRAWS])
    weights, shape = smooth_importance_weights(np.where(np.isfinite(ratios), ratios, np.nanmax(ratios) - 700))
    efficiency = 1 / np.sum(weights**2) / len(ratios)
    chains = Chains(thetas.reshape(settings.chains, settings.draws, -1), np.empty(0), xr.Dataset(), "laplace")
    return chains, Diagnostics(float(efficiency * len(thetas)), float("nan"), 0, pareto_k=shape)


def _chains(job: Job, ways: list[str], seed: int, executor: Executor | None, progress: bool) -> Chains:
    """Try Metropolis, then split HMC, if they are among `ways`. NUTS runs if neither proves fit."""
    graph, modes = job.model.graph, several_modes(job.model.graph, job.target, seed)

    def run(method: str, sampler: Any, job: Job, **settings: Any) -> Chains:
        return run_chains(
            method, sampler, replace(job, settings=replace(job.settings, **settings)), seed, executor, progress
        )

    if modes and len(modes.shares) > 1 and "metropolis" in ways:
        chains = run("metropolis", Metropolis.between(modes), job, tune=_BURN_IN)
        if mixed_well(chains):
            return replace(chains, statistics=chains.statistics.drop_vars(RATIOS))
    job, findings = replace(job, target=modes.target) if modes else job, missed(modes)
    if "metropolis" in ways and not findings and (metropolis := Metropolis.tried_on(graph, job.target, seed)):
        chains = run("metropolis", metropolis, job, tune=_BURN_IN)
        repeats = metropolis.repeats
        # With latents NUTS is so much dearer that more proposals come first, if these ratios show that they would do.
        if graph.latents and not covered_tails(chains, repeats) and covered_tails(chains, _MORE_REPEATS * repeats):
            repeats *= _MORE_REPEATS
            chains = run("metropolis", replace(metropolis, repeats=repeats), job, tune=_BURN_IN)
        if mixed_well(chains) and covered_tails(chains, repeats):
            return replace(chains, statistics=chains.statistics.drop_vars(RATIOS))
    if executor is None:
        compiled_density(graph)
    if "hmc" in ways and mixed_well(chains := run("hmc", split_hmc, job)):
        return replace(chains, findings=findings)
    chains = run("nuts", nuts, job)
    for careful in _CAREFUL if "shorter steps" in ways else ():
        if careful > job.settings.target_accept and chains.statistics["diverging"].any():
            chains = run("nuts", nuts, job, target_accept=careful)
    return replace(chains, findings=findings)


def _recorded(graph: Graph, chains: Chains) -> xr.Dataset:
    flat, raws = pt.dvector(), [block.raw for block in graph.blocks]
    outputs = substitute([expression for expression, _ in graph.recorded.values()], split_latents(graph, flat))
    program = evaluator([graph.rows.weight, flat, *raws], outputs).bind(graph.rows.weights)
    shape = chains.thetas.shape[:2]
    arrays = [np.empty((*shape, *map(len, labels.values()))) for _, labels in graph.recorded.values()]
    for draw in np.ndindex(shape):
        values = program(chains.latents[draw], *(chains.thetas[draw][block.span] for block in graph.blocks))
        for array, value in zip(arrays, values, strict=True):
            array[draw] = value
    return xr.Dataset(
        {
            name: xr.DataArray(array, dims=("chain", "draw", *labels), coords={k: list(v) for k, v in labels.items()})
            for (name, (_, labels)), array in zip(graph.recorded.items(), arrays, strict=True)
        }
    )


def sampler_settings(model: Estimable, **chosen: Any) -> SamplerDefaults:
    """The model's defaults with the user's choices, checked."""
    settings = replace(model.sampler_defaults, **{name: value for name, value in chosen.items() if value is not None})
    check_count("draws", settings.draws, 8, limits.MAX_DRAWS)
    check_count("tune", settings.tune, 10, limits.MAX_DRAWS)
    check_count("chains", settings.chains, 1, limits.MAX_CHAINS)
    if check_number("target_accept", settings.target_accept, above=0) >= 1:
        raise DataError(f"target_accept must lie between 0 and 1, not {settings.target_accept}.")
    return settings


def sample(
    model: Estimable,
    settings: SamplerDefaults,
    seed: int | None,
    adjust: str | None,
    method: str,
    log_likelihood: bool,
    latents: bool,
    executor: Executor | None,
    progress: bool,
    quantity_priors: Any = None,
    given: Any = None,
    covariance: str = "robust",
    centre: str = "auto",
) -> Posterior:
    """See `bayesdemand.families.base.Model.sample`."""
    graph, seed = model.graph, resolve_seed(seed)
    check_option("adjust", adjust, ["auto", "sandwich", None])
    check_option("covariance", covariance, ["robust", "jackknife"])
    check_option("method", method, ["auto", "nuts", "laplace"])
    check_centre(centre)
    stated = bool(quantity_priors) if isinstance(quantity_priors, list | tuple) else quantity_priors is not None
    informed = stated or given is not None
    if method == "laplace" and (informed or graph.densities()):
        raise DataError(
            "method='laplace' is a normal approximation, which cannot honour bd.Prior, quantity_priors= or given=. "
            "Use the default sampler."
        )
    hard, soft = (joint_constraints(graph, projected) for projected in (False, True))
    if (hard or soft) and method == "laplace" or hard and adjust == "sandwich":
        chosen_way = "method='laplace'" if method == "laplace" else "adjust='sandwich'"
        raise DataError(
            f"{chosen_way} would break this model's inequality constraints. "
            "Use the default sampler, or fit().bootstrap() for robust intervals."
        )
    if latents and (method == "laplace" or not graph.recorded):
        raise DataError("latents=True needs a model with latent variables, and cannot go with method='laplace'.")
    # Quantities that use some groups' own effects need those that the sampler draws.
    latents = latents or method != "laplace" and bool(graph.noise and graph.noise.sampled)
    total = settings.chains * settings.draws
    check_cells(total, graph.size + latents * sum(graph.latents.values()), "The posterior")
    if log_likelihood:
        check_cells(total, points := left_out(graph).max() + 1, "The pointwise log-likelihood")
        if (gigabytes := 8e-9 * total * points) > limit("large_result"):
            warn(finding("large_result", gigabytes=gigabytes))

    plan = Plan(model, adjust, covariance=covariance if adjust and not (hard or soft) else "robust", informed=informed)
    kept: dict[str, Any] = {}
    ways = ["shorter steps", *["hmc"] * settings.near_normal] if method == "auto" else []
    if method == "laplace" and graph.no_fit:
        raise no_fit_error(graph, "method='laplace' needs a mode. ")
    irregular = latents or hard or soft or graph.no_fit or plan.basins.several
    if method == "auto" and not irregular and model._integrates_closely(plan.fit):
        ways.append("metropolis")

    def run(target: Target, draws: int) -> Chains:
        check_cells(settings.chains * draws, graph.size + latents * sum(graph.latents.values()), "The posterior")
        job = Job(model, target, replace(settings, draws=draws), latents)
        return plan.basins.chains(job, lambda part, seed: _chains(part, ways, seed, executor, progress), seed)

    def record(chains: Chains) -> xr.Dataset:
        return _recorded(graph, replace(chains, thetas=plan.target.working(chains.thetas))) if latents else xr.Dataset()

    if method == "laplace":
        chains, kept["diagnostics"] = _laplace(graph, plan.target, settings, seed)
    elif informed:
        chains, kept = conditioned(plan, run, record, settings.draws, seed, quantity_priors, given)
    else:
        chains = run(plan.target, settings.draws)
    kept["latents"] = record(chains)
    return announced(plan.posterior(chains, seed, log_likelihood=log_likelihood, centre=centre, **kept))
