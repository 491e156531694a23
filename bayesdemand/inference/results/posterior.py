"""The posterior, and quantities evaluated on its draws."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemand.checks import finding
from bayesdemand.errors import (
    BayesDemandWarning,
    DataError,
    DeltaMethodWarning,
    check_count,
    listing,
    warn,
)
from bayesdemand.frames import as_frame
from bayesdemand.graph import Quantity
from bayesdemand.graph.compat import chain_statistics, for_arviz
from bayesdemand.graph.noise import SAMPLED
from bayesdemand.graph.pointwise import with_stand_ins
from bayesdemand.graph.variables import variable_name
from bayesdemand.inference.evidence import sensitivity
from bayesdemand.inference.evidence.stated import CONFLICT, Stated, conflicts, stated_priors, stated_table
from bayesdemand.inference.fitting.stages import FAR_BELOW
from bayesdemand.inference.parallel import resolve_seed
from bayesdemand.inference.results.centres import Centre, centred_table
from bayesdemand.inference.results.fit import Fit
from bayesdemand.inference.results.means import describe_means
from bayesdemand.inference.results.result import Result, warn_if_undefined, with_tests
from bayesdemand.inference.sampling import pointwise, predictive
from bayesdemand.inference.sampling.adjustment import adjustment_of
from bayesdemand.inference.sampling.diagnostics import Diagnostics
from bayesdemand.inference.sampling.draw_weights import DrawWeights
from bayesdemand.inference.sampling.on_draws import Draws
from bayesdemand.inference.saving import storage

_SAMPLERS = {
    "nuts": "NUTS",
    "metropolis": "Metropolis, with proposals from the normal approximation",
    "hmc": "Split Hamiltonian Monte Carlo",
    "laplace": "Laplace approximation",
    "pymc": "One of PyMC's",
}


class Posterior(Result):
    """Draws from the joint posterior of all stages.

    Attributes
    ----------
    fit
        The robust fit from which the sampler started.
    diagnostics
        `min_ess`, `max_rhat` and `divergences`.
    adjust
        ``"sandwich"`` if the likelihood was adjusted, else None.
    method, seed
        How the draws were made.
    thetas
        The raw draws: (chain, draw, parameter).
    """

    label = "posterior"
    _group = "posterior"
    fit: Fit
    diagnostics: Diagnostics
    adjust: str | None
    method: str
    seed: int
    thetas: np.ndarray
    _statistics: xr.Dataset
    _latents: xr.Dataset
    # Under priors on quantities or an event: the draws from which these were resampled, and which were kept.
    _pool: xr.Dataset | None
    _settings: dict[str, Any]
    _evaluated: weakref.WeakKeyDictionary[Quantity, np.ndarray]

    def __init__(
        self,
        fit: Fit,
        thetas: np.ndarray,
        *,
        diagnostics: Diagnostics,
        statistics: xr.Dataset,
        latents: xr.Dataset,
        pool: xr.Dataset | None = None,
        **settings: Any,
    ) -> None:
        thetas.setflags(write=False)
        # Binding constraints are a problem for the delta method alone.
        found = [each for each in (*fit.warnings, *fit.notes) if not isinstance(each, DeltaMethodWarning)]
        # The sampler weighs the likelihood's optima, or has its own finding.
        found = [each for each in found if each.code != "rival_optimum"]
        reasons = fit.model.graph.working_reasons()
        if reasons and settings["warn_unadjusted"] and settings["adjust"] is None:
            found.append(finding("unadjusted_posterior", reasons=" and ".join(reasons)))
        if any(gap < FAR_BELOW for gaps in fit._solution.disagreements.values() for gap in gaps):
            found.append(finding("several_modes"))
        found += [finding(**each) for each in settings.get("findings", [])]
        # Format 2 kept the text of one such finding.
        if settings.get("feedback"):
            found.append(finding("doubtful_likelihood", problem=settings["feedback"]))
        super().__init__(
            fit.model,
            [*found, *diagnostics.warnings()],
            fit=fit,
            thetas=thetas,
            diagnostics=diagnostics,
            adjust=settings["adjust"],
            method=settings["method"],
            seed=settings["seed"],
            _statistics=statistics,
            _latents=latents,
            _pool=pool,
            _settings=settings,
            _evaluated=weakref.WeakKeyDictionary(),
        )
        if settings.get("check_priors"):
            self._record(self._conflicts())

    def _conflicts(self) -> list[BayesDemandWarning]:
        found, given = conflicts(self._stated), self._settings.get("given")
        if given and given["probability"] < CONFLICT:
            found.append(finding("unlikely_restriction", given["name"], chance=self._event_chance()))
        return found

    def _event_chance(self) -> str:
        given = self._settings["given"]
        chance = f"{given['probability']:.3g}" if given["probability"] else f"below 1 in {given['draws']:,}"
        return f"its probability was {chance} before it was imposed"

    @property
    def given_probability(self) -> float | None:
        """How probable the event `given` was before it was imposed; None if there was none."""
        return self._settings.get("given", {}).get("probability")

    @cached_property
    def _stated(self) -> list[Stated]:
        records = self._settings.get("quantity_priors", [])
        values = self._pool["quantity"].to_numpy() if records and self._pool else np.empty((0, 0))
        return stated_priors(self.fit, self.thetas, records, values)

    def _informed(self) -> np.ndarray:
        """The combinations of the raw parameters that the user's priors and restriction bear on."""
        scale = self.model.graph.stacked("scale")
        restricted = [scale * row for row in self._settings.get("given", {}).get("slopes", [])]
        return np.reshape([each.slope for each in self._stated] + restricted, (-1, len(scale)))

    def stated_priors(self) -> pd.DataFrame:
        """Each prior that you gave, beside the fit and the posterior of the same thing.

        `conflict_p_value` is how often the prior expects an estimate as far out as the fit's.
        """
        return stated_table(self._stated)

    def prior_sensitivity(self, quantity: Quantity | None = None) -> pd.DataFrame:
        """How much a quantity, by default the coefficients, rests on the priors, by power scaling.

        The priors that you gave are raised to a power near one, or the default ones if you gave none; then the
        likelihood is. Nothing is sampled again. A power does not move a bound, so bounds and `given` do not show.

        Returns
        -------
        pandas.DataFrame
            `prior` and `likelihood` are distances per doubling of the power, and matter from 0.05. `mean_shift` is
            the change in the mean, in posterior standard deviations, per doubling of the priors' power.

        References
        ----------
        Kallioinen, Paananen, Bürkner and Vehtari (2024).
        """
        quantity = self.model.coefficients() if quantity is None else quantity
        if added := self._settings.get("additions"):
            warn(finding("priors_left_out", listing(added)))
        return sensitivity.power_scaling(self._evaluate(quantity), quantity.index, *self._log_densities)

    @cached_property
    def _log_densities(self) -> tuple[np.ndarray, np.ndarray]:
        graph = self.model.graph
        thetas, working = self.thetas.reshape(-1, graph.size), self._working
        likelihood = sensitivity.log_likelihood(graph, thetas if working is None else working)
        return sensitivity.log_prior(graph, thetas, self._stated), likelihood

    @cached_property
    def _working(self) -> np.ndarray | None:
        """Where the sampler evaluated an adjusted likelihood, for each draw; None if it was not adjusted."""
        self.model.graph.anchor(self.fit.theta)
        if not self.adjust or self._projected:
            return None
        return adjustment_of(self.fit)(self.thetas.reshape(-1, self.model.graph.size))

    def _pointwise(self, units: np.ndarray, step: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """`pointwise_log_likelihood` of every `step`-th draw."""
        graph, working = self.model.graph, None if self._working is None else self._working[::step]
        return pointwise.pointwise_log_likelihood(graph, self.thetas.reshape(-1, graph.size)[::step], units, working)

    @property
    def _projected(self) -> bool:
        return any(stage.constraints and stage.constraints.projected for stage in self.model.graph.stages)

    @cached_property
    def _proposals(self) -> tuple[np.ndarray, np.ndarray]:
        """The draws that row weights were made for, and where among them this posterior's draws are."""
        if self._pool is not None:
            return storage.parameters_from(self.model.graph, self._pool), self._pool["kept"].to_numpy()
        thetas = self.thetas.reshape(-1, self.model.graph.size)
        return thetas, np.arange(len(thetas))

    def __reduce__(self) -> tuple[Any, ...]:
        make = partial(type(self), diagnostics=self.diagnostics, statistics=self._statistics, latents=self._latents)
        return partial(make, pool=self._pool, **self._settings), (self.fit, self.thetas)

    @cached_property
    def _weights(self) -> DrawWeights:
        # Posteriors in format 2 have no such setting, and were coupled under clusters alone.
        in_units = self.model.graph.rows.clusters is not None or self._settings.get("coupled_replicates", False)
        coupled = self.adjust == "sandwich" and in_units
        return DrawWeights(self.fit, self._proposals[0], coupled)

    def _under_priors(self, quantity: Quantity) -> Quantity:
        """The quantity, with any parts exchanged that would cancel the priors."""
        stand_ins = quantity.graph.stand_ins.get(self._settings.get("stand_ins", ""))
        return replace(quantity, expression=with_stand_ins(quantity.expression, stand_ins)) if stand_ins else quantity

    @property
    def _sampled_noise(self) -> dict[int, np.ndarray]:
        """The innovations of group effects that the sampler drew, by their draw's number among `_proposals`."""
        if SAMPLED not in self._latents:
            return {}
        kept = self._proposals[1]
        return dict(zip(kept.tolist(), self._latents[SAMPLED].to_numpy().reshape(len(kept), -1), strict=True))

    def _evaluate_together(self, quantities: Sequence[Quantity]) -> None:
        """Evaluate quantities in one pass over the draws, in which they share the row weights and any common terms."""
        graph, (thetas, kept) = self.model.graph, self._proposals
        if not (new := [each for each in dict.fromkeys(quantities) if each not in self._evaluated]):
            return
        for quantity in new:
            predictive.check_cells(len(kept), len(quantity), quantity.name)
        draws = Draws(graph, thetas, kept, self.seed, lambda: self._weights, self._sampled_noise)
        for quantity, table in zip(new, draws.evaluate([self._under_priors(each) for each in new]), strict=True):
            table.setflags(write=False)
            self._evaluated[quantity] = table

    def _evaluate(self, quantity: Quantity) -> np.ndarray:
        """The quantity on every draw: (draws, entries). Averages use each draw's own Dirichlet weights."""
        self._accept(quantity)
        self._evaluate_together([quantity])
        warn_if_undefined(quantity, self._evaluated[quantity])
        return self._evaluated[quantity]

    def samples(self, quantity: Quantity) -> pd.DataFrame:
        """The quantity on every draw, indexed by chain and draw."""
        index = pd.MultiIndex.from_product(map(range, self.thetas.shape[:2]), names=["chain", "draw"])
        return pd.DataFrame(self._evaluate(quantity), index=index, columns=quantity.index, copy=True)

    def _table(self, quantity: Quantity, level: float, centre: Centre | None = None) -> pd.DataFrame:
        # Posteriors in format 2 have no such setting, and gave means.
        chosen = self._settings.get("centre", "mean") if centre is None else centre
        return centred_table(self._evaluate(quantity), quantity, level, chosen)

    def estimate(
        self, quantity: Quantity, level: float = 0.95, *, tests: bool = False, centre: Centre | None = None
    ) -> pd.DataFrame:
        """Summarise a quantity's posterior.

        Parameters
        ----------
        centre
            ``"mean"``, with the standard deviation; ``"median"``, with half the width of the central 68% of the draws;
            or ``"auto"``, which is the mean unless a few extreme draws would decide it, and then the median with a
            warning. The default is what `sample` was given.

        Returns
        -------
        pandas.DataFrame
            `estimate`, `std_error`, the equal-tailed interval `conf_low` to `conf_high`, the bulk `ess`, and `r_hat`.
            With `tests`, also the `statistic` (estimate over error) and as `p_value` twice the probability of the
            other sign.
        """
        table = self._table(quantity, level, centre)
        values = self._evaluated[quantity]
        filled = np.where(np.isfinite(values), values, table["estimate"].to_numpy())
        bulk, _, rhat = chain_statistics(filled.reshape(*self.thetas.shape[:2], -1))
        self.fit._check_intervals(quantity)
        self.fit._warn_of_small_groups(quantity)
        return self._with_labels((with_tests(table, np.nan, values) if tests else table).assign(ess=bulk, r_hat=rhat))

    def _predict(self, quantity: Quantity, level: float) -> pd.DataFrame:
        # Chain diagnostics for every household would take far longer than the predictions.
        return self._table(quantity, level)

    def probability(self, event: Quantity) -> Any:
        """The posterior probability of an event such as ``revenue > 0``.

        Returns
        -------
        float or pandas.Series
            A float for an event with one row. Draws in which it is undefined count as false, with a warning.
        """
        self._accept(event)
        self._evaluate_together([event])
        values = self._evaluated[event]
        if not np.isin(values[np.isfinite(values)], (0, 1)).all():
            raise DataError(f"{event.name} is not an event. Compare it with something: probability(q > 0).")
        shares, undefined = (values == 1).mean(axis=0), np.isnan(values).mean(axis=0)
        if undefined[worst := undefined.argmax()]:
            row = f" for {listing(event.index[[worst]])}" if len(event) > 1 else ""
            problem = (
                f"The event {event.name} is undefined{row} in {undefined[worst]:.1%} of draws, which count as false. "
                f"Its probability lies anywhere from the {shares[worst]:.3g} given to "
                f"{shares[worst] + undefined[worst]:.3g}."
            )
            warn(finding("undefined", event.name, problem=problem, reason=event.if_undefined))
        return float(shares[0]) if len(event) == 1 else pd.Series(shares, index=event.index, name="probability")

    def predictive(self, draws: int = 200, *, seed: int | None = None, data: pd.DataFrame | None = None) -> xr.DataTree:
        """Simulate the outcomes from `draws` evenly spaced draws of the parameters.

        Unlike `predict`, which is about a row's expected outcome, these vary as its own outcome does.

        Parameters
        ----------
        data
            Other rows to simulate than those used. They need the regressors, and not the outcome. As in `predict`,
            a group that has been seen keeps its own effects. The rows of a new group share new ones.

        Returns
        -------
        xarray.DataTree
            The group `posterior_predictive`; and for the rows used, `observed_data`.
        """
        graph = self.model.graph
        thetas = self.thetas.reshape(-1, graph.size)
        if isinstance(as_frame(draws), pd.DataFrame):
            raise DataError(
                "The first argument is the number of draws. Pass other rows by name: predictive(data=rows)."
            )
        check_count("draws", draws, 1, 10**9)
        places = np.linspace(0, len(thetas) - 1, draws).astype(int)
        rng = np.random.default_rng([self.seed if seed is None else resolve_seed(seed), 2])
        if data is None:
            groups = {f"{self._group}_predictive": predictive.simulate(graph, graph.outcomes, thetas[places], rng)}
            return xr.DataTree.from_dict({**groups, "observed_data": predictive.observed(graph)})
        if not isinstance(frame := as_frame(data), pd.DataFrame) or frame.empty:
            raise DataError("data= needs a pandas DataFrame with at least one row.")
        outcomes = self.model._outcomes_at(frame, own_effects=(updated := self._group == "posterior"))
        warn(*self.model._changed_residuals(frame))
        warn(*self.model._review_simulations(thetas.mean(axis=0)) if updated else ())
        numbers, sampled = self._proposals[1][places].tolist(), self._sampled_noise

        def noise(draw: int) -> np.ndarray | None:
            return graph.noise.draw(self.seed, numbers[draw], sampled.get(numbers[draw])) if graph.noise else None

        simulated = predictive.simulate(graph, outcomes, thetas[places], rng, noise)
        simulated = simulated.assign_coords(row=frame.index.to_flat_index())
        return xr.DataTree.from_dict({f"{self._group}_predictive": simulated})

    def _log_likelihood(self) -> xr.Dataset:
        graph = self.model.graph
        if self._settings.get("loo_by_unit"):
            values, unit = self._pointwise(pointwise.left_out(graph))[0], pointwise.unit_name(graph.rows.design)
        else:
            # In format 2 it had one term for each row or group, at the draws themselves.
            rows, thetas = np.arange(graph.rows.size), self.thetas.reshape(-1, graph.size)
            values, unit = pointwise.pointwise_log_likelihood(graph, thetas, rows)[0], "row"
            if graph.noise:
                values, unit = values[:, graph.likelihoods[0].subset], "group"
        values = values.reshape(*self.thetas.shape[:2], -1)
        values.setflags(write=False)
        name = variable_name(graph.outcomes[0].name if len(graph.outcomes) == 1 else "joint")
        return xr.Dataset({name: (("chain", "draw", unit), values)})

    @cached_property
    def _groups(self) -> dict[str, xr.Dataset]:
        shape, coefficients = self.thetas.shape[:2], self.model.coefficients()
        if (auxiliary := self.model.auxiliary()) is not None:
            coefficients = Quantity.stack([coefficients, auxiliary], "parameters")
        values, index = self._evaluate(coefficients).reshape(*shape, -1), coefficients.index
        named = {}
        for group in index.unique(level=0):
            chosen, name = index.get_level_values(0) == group, variable_name(group)
            labels = [str(label) for label in index.get_level_values(1)[chosen]]
            dims = ("chain", "draw", f"{name}_{index.names[1] or 'term'}")
            named[name] = xr.DataArray(values[..., chosen], dims=dims, coords={dims[2]: labels})
        groups = {self._group: xr.Dataset({**named, **self._latents.data_vars})}
        if self._statistics:
            groups["sample_stats"] = self._statistics
        if self._settings["log_likelihood"]:
            groups["log_likelihood"] = self._log_likelihood()
        coords = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
        groups = {name: group.assign_coords(coords) for name, group in groups.items()}
        return {**groups, "observed_data": predictive.observed(self.model.graph)}

    @property
    def draws(self) -> xr.DataTree:
        """The coefficients in the user's units, with the sampler's statistics, ready for ArviZ."""
        # The pointwise log-likelihood is too large to copy, and is read-only instead.
        groups = {name: group.copy(deep=name != "log_likelihood") for name, group in self._groups.items()}
        return xr.DataTree.from_dict(groups)

    def to_arviz(self, *, predictive: bool = False) -> Any:
        """`draws` as the installed ArviZ takes it: ArviZ 0.23 needs an `InferenceData`, not a tree.

        Parameters
        ----------
        predictive
            Add one simulated data set for each draw, which ArviZ's predictive plots need.
        """
        tree, (chains, draws) = self.draws, self.thetas.shape[:2]
        if predictive:
            name = f"{self._group}_predictive"
            flat = self.predictive(chains * draws)[name].to_dataset()
            arrays = {key: (x.dims, x.to_numpy().reshape(chains, draws, *x.shape[2:])) for key, x in flat.items()}
            tree[name] = xr.Dataset(arrays, {**flat.coords, "chain": np.arange(chains), "draw": np.arange(draws)})
        return for_arviz(tree)

    def facts(self) -> dict[str, str]:
        chains, draws = self.thetas.shape[:2]
        method = _SAMPLERS[self.method]
        reasons = ", ".join(self.model.graph.working_reasons())
        if self._settings.get("adjustment"):
            adjustment = self._settings["adjustment"]
        elif self.adjust:
            adjustment = "draws rescaled to the sandwich covariance" + (f" ({reasons})" if reasons else "")
        else:
            adjustment = f"none, although this is a working likelihood ({reasons})" if reasons else "none"
        if self._projected:
            projected = "draws centred on the constrained mode and projected onto the constraints"
            adjustment = f"{projected}; rescaling: {adjustment}" if reasons or self.adjust else projected
        count, given = len(self._settings.get("quantity_priors", [])), self._settings.get("given")
        stated = {
            "Priors on quantities": "; ".join(f"{each.name} ~ {each.density.prior}" for each in self._stated[:count]),
            "Given": f"{given['name']}; {self._event_chance()}" if given else "",
            "Added in PyMC": listing(self._settings.get("additions", [])),
        }
        return {
            "Sampler": f"{method}, {chains} chain{'s' if chains > 1 else ''} of {draws:,} draws, seed {self.seed}",
            "Diagnostics": str(self.diagnostics),
            "Adjustment": adjustment,
            **{name: text for name, text in stated.items() if text},
            **describe_means(self.fit._means),
        }

    def tests(self) -> dict[str, pd.DataFrame]:
        return {f"{title} (from the fit)": table for title, table in self.fit.tests().items()}

    def _stored(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        settings, groups = self.fit._stored()
        settings |= {
            "seed": self.seed,
            "posterior": self._settings,
            "diagnostics": asdict(self.diagnostics),
            "latents": list(self._latents.data_vars),
        }
        groups |= {} if self._pool is None else {"pool": self._pool}
        parameters = storage.parameters_dataset(self.model.graph, self.thetas, ("chain", "draw"))
        return settings, {**groups, **self._groups, "parameters": parameters}
