"""From a model to its posterior: whiten, draw, diagnose and adjust."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayesdemand import limits
from bayesdemand.errors import DataError, DataWarning, check_count, check_number, check_option, warn
from bayesdemand.graph import Graph
from bayesdemand.graph.compat import chain_statistics, smooth_importance_weights
from bayesdemand.graph.contract import Estimable, SamplerDefaults
from bayesdemand.graph.program import evaluator
from bayesdemand.graph.structure import substitute
from bayesdemand.inference.parallel import one_blas_thread, resolve_seed
from bayesdemand.inference.results.fit import Fit
from bayesdemand.inference.results.posterior import Posterior
from bayesdemand.inference.sampling.adjustment import rescaled
from bayesdemand.inference.sampling.diagnostics import Diagnostics
from bayesdemand.inference.sampling.mode import JointPosterior, approximation, joint_constraints
from bayesdemand.inference.sampling.nuts import Chains, run_chains, split_latents
from bayesdemand.inference.sampling.predictive import check_cells
from bayesdemand.inference.sampling.projection import within_constraints

_IMPORTANCE_DRAWS = 1000
_FAR_FROM_THE_FIT = 2.0


def _feedback(fit: Fit, thetas: np.ndarray) -> str:
    """A warning's text if the joint model has pulled the posterior far from a fit made in steps."""
    graph, equations = fit.model.graph, fit.equations
    searched = [stage for stage in equations.stages if stage.solution is None]
    in_steps = any(other in searched for stage in searched for other in equations.earlier(stage))
    if not in_steps or graph.penalties or graph.stacked("overridden").any():
        return ""
    errors = np.sqrt(np.diag(equations.covariance(searched)))
    gaps = np.abs(thetas.mean(axis=(0, 1)) - fit.theta) / np.where(errors > 0, errors, np.inf)
    if gaps.max() <= _FAR_FROM_THE_FIT:
        return ""
    return (
        f"The posterior mean of {graph.parameter_names()[gaps.argmax()]!r} is {gaps.max():.1f} standard errors from "
        "the fit. In the joint model later stages pull on earlier ones, which suggests a wrong likelihood or "
        "invalid instruments. Check your quantities with bd.compare; where they differ, report the fit."
    )


def _laplace(
    joint: JointPosterior, mode: np.ndarray, root: np.ndarray, settings: SamplerDefaults, seed: int
) -> tuple[Chains, Diagnostics]:
    graph = joint.graph
    normals = np.random.default_rng(seed).standard_normal((settings.chains * settings.draws, len(mode)))
    thetas = mode + normals @ root.T
    totals = [graph.summed(part) for part in graph.likelihoods]
    density = graph.function([*totals, *(terms.sum() for terms in graph.penalties)])
    checked = thetas[:_IMPORTANCE_DRAWS]
    prior = -0.5 * np.sum(((checked - graph.stacked("prior_mean")) / graph.stacked("prior_sd")) ** 2, axis=1)
    ratios = prior + [sum(density(theta)) for theta in checked] + 0.5 * np.sum(normals[: len(checked)] ** 2, axis=1)
    weights, shape = smooth_importance_weights(np.where(np.isfinite(ratios), ratios, np.nanmax(ratios) - 700))
    efficiency = 1 / np.sum(weights**2) / len(checked)
    chains = Chains(thetas.reshape(settings.chains, settings.draws, -1), np.empty(0), xr.Dataset())
    return chains, Diagnostics(float(efficiency * len(thetas)), float("nan"), 0, pareto_k=shape)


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
) -> Posterior:
    """See `bayesdemand.families.base.Model.sample`."""
    graph, seed = model.graph, resolve_seed(seed)
    check_option("adjust", adjust, ["auto", "sandwich", None])
    check_option("method", method, ["nuts", "laplace"])
    hard, soft = (joint_constraints(graph, projected) for projected in (False, True))
    if (hard or soft) and method == "laplace" or hard and adjust == "sandwich":
        chosen_way = "method='laplace'" if method == "laplace" else "adjust='sandwich'"
        raise DataError(
            f"{chosen_way} would break this model's inequality constraints. "
            "Use the default sampler, or fit().bootstrap() for robust intervals."
        )
    if latents and (method == "laplace" or not graph.recorded):
        raise DataError("latents=True needs method='nuts' and a model with latent variables.")
    total = settings.chains * settings.draws
    check_cells(total, graph.size + latents * sum(graph.latents.values()), "The posterior")
    if log_likelihood:
        check_cells(total, graph.rows.size, "The pointwise log-likelihood")
        if (gigabytes := 8e-9 * total * graph.rows.size) > 1:
            size = f"The pointwise log-likelihood will take {gigabytes:.1f} GB, in memory and in a saved result."
            warn(DataWarning(f"{size} Fewer draws make it smaller."))

    fit = Fit(model)
    joint, mode, root = approximation(graph, start=fit.theta)
    if method == "laplace":
        chains, diagnostics = _laplace(joint, mode, root, settings, seed)
    else:
        chains = run_chains(model, mode, root, settings, seed, latents, executor, progress)
        bulk, tail, rhat = chain_statistics(chains.thetas)
        diverging = int(chains.statistics["diverging"].sum())
        diagnostics = Diagnostics(float(np.minimum(bulk, tail).min()), float(rhat.max()), diverging)

    adjusted = adjust == "sandwich" or adjust == "auto" and bool(graph.working_reasons()) and not hard
    if soft:
        with one_blas_thread():
            thetas = within_constraints(fit, chains.thetas, soft, adjusted)
    else:
        thetas = rescaled(fit, chains.thetas) if adjusted else chains.thetas
    posterior = Posterior(
        fit,
        thetas,
        seed=seed,
        method=method,
        adjust="sandwich" if adjusted else None,
        diagnostics=diagnostics,
        statistics=chains.statistics,
        latents=_recorded(graph, chains) if latents else xr.Dataset(),
        log_likelihood=log_likelihood,
        feedback=_feedback(fit, chains.thetas),
        warn_unadjusted=adjust == "auto",
    )
    for warning in posterior.warnings[len(model.cautions) :]:
        warn(warning)
    return posterior
