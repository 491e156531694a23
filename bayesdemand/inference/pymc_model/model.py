"""The `pymc.Model` that a user opens. Its density is the one that ``sample()`` draws from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.tensor import TensorVariable

from bayesdemand.errors import DataError, check_count, listing
from bayesdemand.graph import Block, Likelihood, Quantity
from bayesdemand.graph.compat import groups_of
from bayesdemand.graph.compat import pymc as pm
from bayesdemand.graph.contract import Estimable
from bayesdemand.graph.structure import substitute, variables_between
from bayesdemand.inference.parallel import resolve_seed
from bayesdemand.inference.pymc_model import variables
from bayesdemand.inference.results.posterior import Posterior
from bayesdemand.inference.sampling.chains import Chains
from bayesdemand.inference.sampling.plan import Plan, announced
from bayesdemand.inference.saving.storage import variable_name

_STATISTICS = ("diverging", "energy", "tree_depth", "n_steps", "step_size", "lp")
# With more blocks than this, arrows from each of them to each use make the model's picture a tangle.
_FEW_BLOCKS = 3
_CHECKED_DRAWS, _SAME_DENSITY = 6, 0.01


class PyMCModel:
    """Write a model's graph into `pymc`, and read draws from it back."""

    def __init__(self, model: Estimable) -> None:
        self._model, self._graph, self._plan = model, model.graph, Plan(model)
        self._taken: set[str] = {"row"}
        self._data: dict[TensorVariable, TensorVariable] = {}
        # Each free variable's name: its positions among the parameters, and whether they are its log.
        self._free: dict[str, tuple[np.ndarray, bool]] = {}
        outcomes = [self._name(outcome.name) for outcome in self._graph.outcomes]
        with pm.Model(model=None) as self.pymc:
            values = [self._add_block(block) for block in self._graph.blocks]
            self._raws = apart = self._as_raw(values)
            if len(values) > _FEW_BLOCKS:
                self._raws = self._as_raw(self._gathered(values))
            self._coefficients = self._add_quantity("coefficients", model.coefficients())
            # Several outcomes keep their own arrows, which show the equation that each block belongs to.
            self._add_remainder(self._add_outcomes(outcomes, apart if len(outcomes) > 1 else self._raws))
        self._own = set(self.pymc.named_vars)

    def _name(self, wanted: str) -> str:
        name = variable_name(wanted).replace(":", "_").strip("_") or "variable"
        while name in self._taken:
            name += "'"
        self._taken.add(name)
        return name

    def _dimension(self, wanted: str, labels: Sequence[Any]) -> str:
        self.pymc.add_coord(name := self._name(wanted), list(labels))
        return name

    def _written(self, outputs: Sequence[TensorVariable], raws: Any = None) -> list[TensorVariable]:
        """Expressions of the graph, in this model's variables. nutpie wants a name on each array of data."""
        for each in variables_between(list(self._raws), outputs):
            if isinstance(each, SharedVariable) and each not in self._data:
                self._data[each] = pytensor.shared(each.get_value(borrow=True), f"data_{len(self._data)}", borrow=True)
        return substitute(outputs, {**self._data, **(raws or self._raws)})

    def _add_block(self, block: Block) -> TensorVariable:
        """Add a block's variables, and return its parameters in the user's units."""
        target, name = self._plan.target, self._name(block.name)
        mean, root = block.loc + block.scale * target.mean[block.span], block.scale[:, None] * target.root[block.span]
        normal = np.array([k for k in range(block.size) if k not in block.densities], dtype=int)
        parts = []
        if len(normal):
            own = self._name(f"{name}_others") if block.densities else name
            near = variables.Scaled(mean[normal], np.linalg.qr(root[normal].T)[1].T)
            mu, sigma = block.loc + block.scale * block.prior_mean, np.abs(block.scale) * block.prior_sd
            dims = self._dimension(f"{own}_term", [block.labels[k] for k in normal])
            parts.append(variables.normals(own, mu[normal], sigma[normal], near, dims))
            self._free[own] = block.span.start + normal, False
        for k, density in block.densities.items():
            own = self._name(f"{name}_{block.labels[k][4 * density.logged :]}")
            variable = variables.stated(own, density, variables.Scaled(mean[k], np.asarray(np.linalg.norm(root[k]))))
            parts.append((pt.log(variable) if density.logged else variable)[None])
            self._free[own] = np.array([block.span.start + k]), density.logged
        value = parts[0]
        if block.densities:
            value = pt.concatenate(parts)[np.argsort([*normal, *block.densities])]
            value = pm.Deterministic(name, value, dims=self._dimension(f"{name}_term", block.labels))
        return value

    def _gathered(self, values: Sequence[TensorVariable]) -> list[TensorVariable]:
        """The blocks' values again, as parts of one named vector."""
        dims = self._dimension("parameter", self._graph.parameter_names())
        whole = pm.Deterministic(self._name("parameters"), pt.concatenate(values), dims=dims)
        return [whole[block.span] for block in self._graph.blocks]

    def _as_raw(self, values: Sequence[TensorVariable]) -> dict[TensorVariable, TensorVariable]:
        return {
            block.raw: pt.specify_shape((value - block.loc) / block.scale, block.size)
            for block, value in zip(self._graph.blocks, values, strict=True)
        }

    def _add_quantity(self, wanted: str, quantity: Quantity) -> str:
        labels = [":".join(map(str, each)) if isinstance(each, tuple) else str(each) for each in quantity.index]
        name, dims = self._name(wanted), self._dimension(wanted.removesuffix("s"), labels)
        pm.Deterministic(name, self._written([quantity.expression])[0], dims=dims)
        return name

    def _by_row(self, parts: Sequence[Likelihood], length: int) -> TensorVariable:
        rows = self._graph.rows
        terms = pt.zeros(rows.size)
        for part in parts:
            terms = terms + part.pointwise if part.subset is None else terms[part.subset].inc(part.pointwise)
        return terms if length == rows.size else pt.full((length,), terms.sum() / length)

    def _add_outcomes(self, names: Sequence[str], raws: dict[TensorVariable, TensorVariable]) -> list[Likelihood]:
        """Add the observed variables, and return the likelihoods that their densities add up to."""
        graph, explained = self._graph, list[Likelihood]()
        named = {name for outcome in graph.outcomes for name in outcome.explains}
        rest = [part for part in graph.likelihoods if part.reported and part.name not in named]
        if graph.outcomes:
            self.pymc.add_coord("row", range(len(graph.outcomes[0].observed)))
        for name, outcome in zip(names, graph.outcomes, strict=True):
            parts = [part for part in graph.likelihoods if part.name in outcome.explains]
            if not outcome.explains:
                parts, rest = rest, []
            explained += parts
            dims = ["row", *([self._dimension(f"{name}_column", outcome.columns)] if outcome.columns else [])]
            *parameters, terms = self._written([*outcome.parameters, self._by_row(parts, len(outcome.observed))], raws)
            variables.observed(name, outcome, parameters, terms, dims)
        return explained

    def _add_remainder(self, explained: Sequence[Likelihood]) -> None:
        """Add potentials for all that the observed variables leave out."""
        graph, adjustment, raws = self._graph, self._plan.target.adjustment, self._raws
        if adjustment is not None:
            theta = pt.concatenate(list(raws.values()))
            moved = adjustment.centre + pt.dot(adjustment.matrix, theta - adjustment.centre)
            raws = {block.raw: pt.specify_shape(moved[block.span], block.size) for block in graph.blocks}

        def integrated(terms: TensorVariable) -> bool:
            return not set(graph.latents) & set(variables_between([*self._raws, *graph.latents], [terms]))

        changed, potential = adjustment is not None or graph.rows.weighted, 0.0
        for part in graph.likelihoods:
            if changed or part.untempered is not None or part not in explained:
                quick = part.total is not None and integrated(part.total)
                potential += self._written([part.total.sum() if quick else graph.summed(part)], raws)[0]  # type: ignore[union-attr]
                if part in explained:
                    potential -= self._written([part.pointwise.sum()])[0]
        if isinstance(potential, TensorVariable):
            name = "sandwich_adjustment" if adjustment else "sampling_weights" if changed else "working_likelihood"
            # With no observed variable to adjust, the potential is the whole likelihood.
            pm.Potential(self._name(name if explained else "working_likelihood"), potential)
        for name, terms in graph.named_penalties.items():
            if integrated(terms):
                pm.Potential(self._name(name), self._written([terms.sum()], raws)[0])

    def additions(self) -> list[str]:
        """The names of what the user has added."""
        return [name for name in self.pymc.named_vars if name not in self._own]

    def refuse_additions(self, verb: str, remedy: str) -> None:
        if added := self.additions():
            raise DataError(f"{verb} would ignore {listing(added)}, which you added to model.pymc. Call {remedy}.")

    def _thetas(self, posterior: xr.Dataset) -> np.ndarray:
        graph = self._graph
        values = np.empty((posterior.sizes["chain"], posterior.sizes["draw"], graph.size))
        for name, (positions, logged) in self._free.items():
            if name not in posterior or posterior[name].size != values[..., positions].size:
                raise DataError(
                    f"The draws lack the variable {name!r}, or it has another size. Sample this model's model.pymc, "
                    "and keep all its free variables."
                )
            for dim in set(self.pymc.named_vars_to_dims.get(name, ())) & set(posterior.coords):
                if list(map(str, posterior[dim].to_numpy())) != (terms := list(map(str, self.pymc.coords[dim]))):
                    raise DataError(
                        f"The terms of {name!r} in these draws are not {listing(terms)}, in that order. Pass what "
                        "pm.sample(model=model.pymc) returned; a posterior's own .draws are in other units."
                    )
            found = posterior[name].transpose("chain", "draw", ...).to_numpy().reshape(*values.shape[:2], -1)
            values[..., positions] = np.log(found) if logged else found
        if not np.isfinite(values).all():
            raise DataError("Some draws are missing, as when a sampler is interrupted. Select the complete ones.")
        thetas = (values - graph.stacked("loc")) / graph.stacked("scale")
        if self._coefficients in posterior:
            theirs = posterior[self._coefficients].isel(chain=0, draw=0).to_numpy()
            ours = graph.function([self._model.coefficients().expression])(thetas[0, 0])[0]
            if theirs.shape != ours.shape or not np.allclose(theirs, ours, rtol=1e-5, atol=1e-7 * np.abs(ours).max()):
                raise DataError("These draws are from another model or other data. Sample this model's model.pymc.")
        return thetas

    def _check_density(self, posterior: xr.Dataset, statistics: xr.Dataset) -> None:
        """Where the sampler recorded its log density, that must vary from draw to draw as this model's does."""
        free = self.pymc.free_RVs
        recorded = next((statistics[name] for name in ("lp", "logp") if name in statistics), None)
        if recorded is None or self.pymc.discrete_value_vars or any(each.name not in posterior for each in free):
            return
        if dict(recorded.sizes) != {name: posterior.sizes[name] for name in ("chain", "draw")}:
            return
        chosen = {"chain": 0, "draw": np.linspace(0, posterior.sizes["draw"] - 1, _CHECKED_DRAWS).astype(int)}
        density = variables.log_density(self.pymc)
        arrays = [posterior[each.name].isel(chosen).transpose("draw", ...).to_numpy() for each in free]
        ours, theirs = np.array([density(*point) for point in zip(*arrays, strict=True)]), recorded.isel(chosen).values
        # Some samplers record its negative.
        if min(np.ptp(ours - theirs), np.ptp(ours + theirs)) > _SAME_DENSITY:
            raise DataError(
                "These draws are from another model: its clusters, weights, priors or additions differ from this "
                "one's. Sample this model's model.pymc, or first add to it all that the sampled one had. If several "
                "step methods shared the work, pass draws['posterior'] alone."
            )

    def posterior(self, draws: Any, seed: int | None, log_likelihood: bool) -> Posterior:
        """See `bayesdemand.families.base.Model.posterior`."""
        groups = groups_of(draws, self.pymc)
        if "posterior" not in groups or not {"chain", "draw"} <= set(groups["posterior"].dims):
            raise DataError(
                "posterior() takes draws from the posterior, by chain and draw, such as pm.sample(model=model.pymc). "
                "For an approximation from pm.fit, pass its .sample()."
            )
        posterior, added = groups["posterior"], self.additions()
        check_count("The number of draws in each chain", posterior.sizes["draw"], 8, 10**9)
        thetas, statistics = self._thetas(posterior), groups.get("sample_stats", xr.Dataset())
        self._check_density(posterior, statistics)
        names = [name for name in _STATISTICS if name in statistics and statistics[name].shape == thetas.shape[:2]]
        kept = xr.Dataset({name: (("chain", "draw"), statistics[name].to_numpy()) for name in names})
        extra = posterior[[name for name in added if name in posterior]].drop_vars(["chain", "draw"], errors="ignore")
        return announced(
            self._plan.posterior(
                Chains(thetas, np.empty(0), kept, "pymc"),
                resolve_seed(seed),
                latents=extra.drop_attrs(),
                log_likelihood=log_likelihood,
                additions=added,
                **({"feedback": ""} if added else {}),
            )
        )
