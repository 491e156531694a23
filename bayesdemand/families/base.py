"""What every family shares."""

from __future__ import annotations

import copy
import functools
import inspect
import json
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Literal, TypeVar, cast

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from bayesdemand.data.table import Table, private_copy
from bayesdemand.errors import BayesDemandWarning, DataError, StorageError, warn
from bayesdemand.families.description import with_statistics
from bayesdemand.families.recording import DEFINED, family_named, rebuild, recorded
from bayesdemand.frames import as_frame
from bayesdemand.graph import Graph, Normal, Outcome, Quantity, Rows
from bayesdemand.graph.compat import pymc as pm
from bayesdemand.graph.contract import Recipe, SamplerDefaults
from bayesdemand.graph.parameters import as_prior
from bayesdemand.graph.reading import Reader
from bayesdemand.inference.fitting.equations import Equations
from bayesdemand.inference.fitting.scaling import scale_blocks
from bayesdemand.inference.parallel import resolve_seed
from bayesdemand.inference.pymc_model.draws import posterior_of
from bayesdemand.inference.pymc_model.model import PyMCModel
from bayesdemand.inference.results.fit import Fit
from bayesdemand.inference.results.given import GivenParameters
from bayesdemand.inference.results.posterior import Posterior
from bayesdemand.inference.results.prior import PriorSample
from bayesdemand.inference.sampling import predictive, sampler
from bayesdemand.migration import rebuilding

# A `Prior` is a mapping.
AnyPrior = Normal | tuple[float, float] | Mapping[str, float | str]
Priors = Mapping[str, AnyPrior]
M = TypeVar("M", bound="Model")


def _built_once(build: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A second call of a family's `build` would add its parameters to the graph again."""
    return functools.wraps(build)(lambda model: model.pymc if model._read else build(model))


class Model:
    """The base of every family.

    A family's constructor calls this one, prepares its data, and ends with `read_block`, which reads the PyMC model
    that its `build` returns. Its public methods that return a `Quantity` or a data frame are available to study files.

    Attributes
    ----------
    graph
        The PyMC model with its stages.
    table
        The estimation sample.
    specification
        The constructor's arguments, except the data.
    cautions
        Warnings about the data, which every result repeats.
    rows_given
        The number of rows before any were dropped.
    """

    sampler_defaults = SamplerDefaults()
    specification: dict[str, Any]
    cautions: list[BayesDemandWarning]
    _arguments: dict[str, Any]
    _constants: dict[str, Any]
    _opened: PyMCModel | None = None
    _read = False
    _coefficient_levels = ("equation", "term")

    def __init_subclass__(cls) -> None:
        if not cls.__module__.startswith("bayesdemand."):
            DEFINED[cls.__name__] = cls
        if "__init__" in vars(cls):
            cls.__init__ = recorded(cls.__init__)  # type: ignore[method-assign]
        if "build" in vars(cls):
            cls.build = _built_once(cls.build)  # type: ignore[method-assign,assignment]
        cls.describe = with_statistics(inspect.unwrap(cls.describe))  # type: ignore[method-assign,assignment]

    def __init__(self, table: Table, priors: Priors | None, rows: Rows | None = None) -> None:
        if not isinstance(priors, Mapping | None):
            raise DataError("priors= maps names from model.priors to priors: {'amount:price': bd.Normal(-1, 0.5)}.")
        self.table, self.rows_given = table, table.rows_given
        self._caution(*table.cautions)
        rows = rows or Rows(table.frame.index, table.weights, design=table.design)
        if rows.design.is_plain and not table.design.is_plain:
            raise DataError("This model has units of its own, and takes no survey=, bd.Serial or second cluster.")
        overrides = {key: as_prior(key, prior) for key, prior in (priors or {}).items()}
        described = json.dumps([type(self).__name__, {**self.specification, "priors": None}], sort_keys=True)
        self.graph = Graph(rows, overrides, source=lambda: (described, table.digest))

    @property
    def coords(self) -> dict[str, Any]:
        """The dimensions that every block has."""
        return {"row": range(self.graph.rows.size)}

    def build(self) -> Any:
        """The whole model, as one ``with pm.Model(coords=self.coords)`` block. Once it is read, this returns `pymc`."""
        return self.pymc

    def stages(self) -> None:
        """Add the fit's stages to `graph`, if it is not one maximum likelihood over all that the block leaves open."""

    def read_block(
        self, size: int | None = None, kept: np.ndarray | None = None, subsets: Mapping[str, np.ndarray] | None = None
    ) -> Reader:
        """Call `build`, and derive the terms, the scaling and the fit from its model. The arguments are `Reader`'s."""
        graph, outer = self.graph, pm.Model.get_context(error_if_none=False)
        graph.in_block = True
        # Inside a user's own block, ours would become a part of it.
        with pm.Model(model=None) if outer else nullcontext() as apart:
            block = self.build()
        graph.pymc, graph.in_block = apart if block.parent else block, False
        reader = Reader(graph, size or graph.rows.size, kept, subsets or {})
        if not graph.likelihoods:
            raise DataError(
                f"The PyMC model has no observed variable with the {size or graph.rows.size:,} rows of the data. "
                "Pass the frame that it was built on, with the same rows in the same order."
            )
        if reader.blocks:
            scale_blocks(graph, reader.blocks, reader.terms if reader.terms is not None else graph.likelihoods[0].terms)
        if graph.no_fit:
            self.sampler_defaults = replace(self.sampler_defaults, tune=1000, target_accept=0.95)
        self.stages()
        if reader.terms is not None:
            graph.maximise("likelihood", reader.terms)
        self._read = True
        return reader

    def _finish(self) -> None:
        """Called once the outermost constructor has written the whole graph."""
        self.graph.check_priors()
        self._caution(*self.graph.cautions)

    def _recipe(self, columns: Sequence[str] = ()) -> Recipe:
        """What rebuilds this model and its quantities, with the data's other `columns` too."""
        data = self.table.stored(columns)
        return Recipe(type(self), self._arguments, data, self.cautions, self.rows_given, self._constants)

    def _rebuilt(self, data: pd.DataFrame) -> Model:
        """The model that loading would make from `data`."""
        if family_named(type(self).__name__).__module__ != type(self).__module__:
            raise StorageError(f"Another family is called {type(self).__name__}, and would be loaded. Rename yours.")
        return rebuild(replace(self._recipe(), data=data))

    def _variant(self, family: type[M], changes: Mapping[str, Any], **recipe: Any) -> M:
        """A model of `family`, this one's class or a parent, with some arguments changed."""
        arguments = {k: v for k, v in self.specification.items() if k in inspect.signature(family).parameters}
        return rebuild(replace(self._recipe(), family=family, arguments={**arguments, **changes}, **recipe))

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuild, (replace(self._recipe(), data=self.table.frame),), self.table.grouped_by

    def __setstate__(self, grouped_by: list[str]) -> None:
        self.table.grouped_by += grouped_by

    def _for_workers(self) -> Model:
        """This model, less the columns that a worker does not need to be sent."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), table=copy.copy(self.table))
        twin.table.frame = self.table.stored()
        return twin

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: " + "; ".join(f"{k}: {v}" for k, v in self.describe().items()) + ">"

    def _caution(self, *warnings: BayesDemandWarning) -> None:
        """Warn now, and in every summary and report."""
        self.cautions += warnings
        for warning in () if rebuilding() else warnings:
            warn(warning)

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the rows used."""
        return private_copy(self.table.frame)

    def _for_pymc(self) -> PyMCModel:
        self._opened = self._opened or PyMCModel(self)
        return self._opened

    @property
    def pymc(self) -> Any:
        """The `pymc.Model`, in the user's units and with its observed variables, for PyMC's own tools.

        It is the block that `build` wrote. Under weights, clusters or least squares, opening it fits the model and adds
        the adjustment that `sample` makes. Pass its draws to `posterior`.
        """
        return self._for_pymc().pymc

    def pymc_data(self, data: pd.DataFrame) -> dict[str, np.ndarray]:
        """What ``pm.set_data`` needs to put other rows into `pymc`. The model's own methods keep their rows."""
        return self._for_pymc().data_for(as_frame(data))

    def posterior(self, draws: Any, *, seed: int | None = None, log_likelihood: bool = False) -> Posterior:
        """Make a posterior of the draws that any of PyMC's samplers took from `pymc`.

        Parameters
        ----------
        draws
            Such as ``pm.sample(model=model.pymc)``. Variables that you added to the model are kept.
        seed
            For the row weights with which each draw takes averages.
        log_likelihood
            As in `sample`.
        """
        return posterior_of(self._for_pymc(), draws, seed, log_likelihood)

    @property
    def priors(self) -> pd.DataFrame:
        """The mean and s.d. of each parameter's prior. ``priors={"block:term": ...}`` overrides one."""
        return self.graph.priors()

    def fit(self, covariance: str = "robust", *, executor: Executor | None = None) -> Fit:
        """Estimate stage by stage, by maximum likelihood or least squares, without the priors.

        Parameters
        ----------
        covariance
            ``"robust"``: the sandwich of all stages together, clustered if the model has clusters. With
            few or crossed group effects it gives way to ``"classical"``.
            ``"jackknife"``: from leaving out each cluster, or row, in turn; safer when they are few or uneven.
            ``"classical"``: the inverse information. Some families offer more.
        executor
            Where the refits on a survey's replicate weights run, as in `sample`.

        References
        ----------
        MacKinnon, Nielsen and Webb (2023), for the jackknife.

        Examples
        --------
        >>> data = bd.TwoPart.simulate(1000, seed=1)
        >>> model = bd.TwoPart("quantity ~ price + income", data, price="price")
        >>> model.fit().converged
        True
        """
        fit = Fit(self, covariance, executor)
        fit._warn_beyond(self.cautions)
        return fit

    def sample(
        self,
        draws: int | None = None,
        *,
        chains: int | None = None,
        tune: int | None = None,
        seed: int | None = None,
        adjust: Literal["auto", "sandwich"] | None = "auto",
        method: Literal["auto", "nuts", "laplace"] = "auto",
        target_accept: float | None = None,
        log_likelihood: bool = False,
        latents: bool = False,
        executor: Executor | None = None,
        progress: bool = True,
        quantity_priors: Sequence[tuple[Quantity, AnyPrior]] | None = None,
        given: Quantity | Sequence[Quantity] | None = None,
        covariance: Literal["robust", "jackknife"] = "robust",
        centre: Literal["auto", "mean", "median"] = "auto",
    ) -> Posterior:
        """Draw from the joint posterior of all stages.

        Parameters
        ----------
        draws, chains, tune, target_accept
            `draws` and `tune` are per chain. The defaults are in `sampler_defaults`. `target_accept` asks for NUTS.
        seed
            The same seed gives the same draws for any executor.
        adjust
            ``"sandwich"`` adjusts the likelihood to the robust covariance; None does not. ``"auto"`` adjusts under
            least squares, weights or clusters, and when the sandwich and the curvature disagree beyond noise.
        covariance
            ``"jackknife"`` adjusts to the jackknife's covariance in place of the sandwich, as few or uneven clusters
            need. It has no effect with ``adjust=None``, or under inequality constraints.
        method
            ``"auto"`` corrects proposals from the normal approximation at the mode by Metropolis's rule, where a
            pilot run shows that this works, and otherwise runs split Hamiltonian Monte Carlo or ``"nuts"``. The
            summary says which ran. ``"laplace"`` leaves the proposals uncorrected, for very large data.
        log_likelihood
            Keep each row's log-likelihood in ``posterior.draws``, for ArviZ's LOO.
        latents
            Keep each household's latent variables, if the model has any.
        executor
            Any `concurrent.futures.Executor` or Dask client. By default chains share the local cores.
        quantity_priors
            Outside evidence, as ``[(model.elasticity(), bd.Normal(-0.8, 0.2))]``. The posterior is multiplied by
            the prior's density at each row of the quantity.
        given
            An event, or several, that every draw must obey in all rows. The summary says how probable it was.
        centre
            The posterior's estimate in every table, unless `Posterior.estimate` is given another. ``"auto"`` is the
            mean, or with a warning the median where a few extreme draws would decide the mean.

        References
        ----------
        Chandler and Bate (2007), for the adjustment.

        Examples
        --------
        >>> data = bd.TwoPart.simulate(1000, seed=1)
        >>> model = bd.TwoPart("quantity ~ price + income", data, price="price")
        >>> model.sample(seed=1, progress=False).probability(model.elasticity() < 0)
        1.0
        """
        if self._opened:
            self._opened.refuse_additions("sample()", "model.posterior(pm.sample(model=model.pymc))")
        settings = sampler.sampler_settings(self, draws=draws, chains=chains, tune=tune, target_accept=target_accept)
        method = "nuts" if method == "auto" and target_accept is not None else method
        options = adjust, method, log_likelihood, latents, executor, progress
        return sampler.sample(self, settings, seed, *options, quantity_priors, given, covariance, centre)

    def sample_prior(self, draws: int = 1000, *, seed: int | None = None) -> PriorSample:
        """Draw from the priors alone, to see what they say about any quantity before the outcomes are used.

        The result has a posterior's methods, such as `estimate`, `probability`, `samples` and `predictive`.

        Examples
        --------
        >>> data = bd.TwoPart.simulate(1000, seed=1)
        >>> model = bd.TwoPart("quantity ~ price + income", data, price="price")
        >>> round(model.sample_prior(seed=1).probability(model.elasticity() < 0), 1)
        0.5
        """
        if self._opened:
            self._opened.refuse_additions("sample_prior()", "pm.sample_prior_predictive(model=model.pymc)")
        return PriorSample.of(self, draws, resolve_seed(seed))

    def with_parameters(self, values: Mapping[str, float]) -> GivenParameters:
        """The model at given coefficients: ``model.with_parameters({"amount:price": -0.4}).value(quantity)``.

        Keys are the rows of `coefficients` and `auxiliary`, joined by a colon. Those left out keep the fit's
        estimates, or move as little as the model's restrictions allow. With all of them given, nothing is fitted.
        """
        return GivenParameters(self, values)

    def prior_predictive(self, draws: int = 200, *, seed: int | None = None) -> xr.DataTree:
        """Simulate the outcomes from the priors: the groups `prior_predictive` and `observed_data`."""
        if self._opened:
            self._opened.refuse_additions("prior_predictive()", "pm.sample_prior_predictive(model=model.pymc)")
        return predictive.prior_predictive(self.graph, draws, resolve_seed(seed))

    def describe(self) -> dict[str, str]:
        """The first lines of a summary, by name. A family puts its own before these.

        It prints with a table of the columns used, with weighted means, which is also its attribute `statistics`.
        """
        rows = self.graph.rows
        dropped = f" of {self.rows_given:,}" if self.rows_given != len(self.table) else ""
        facts = {"Rows": f"{len(self.table):,}{dropped}"}
        if weights := self.table.survey.weights if self.table.survey else self.specification.get("weights"):
            facts["Weights"] = weights
        if self.table.survey:
            facts["Survey"] = rows.design.survey
        elif rows.design.serial:
            facts["Serial correlation"] = rows.design.serial
        elif names := self.table.design.names:
            pairs = zip(rows.design.ways, names, strict=False)
            facts["Clusters"] = " and ".join(f"{len(units.strata):,} ({name})" for units, name in pairs)
        return facts

    def coefficients(self) -> Quantity:
        """The coefficients in the user's units, under a two-level index."""
        if not (blocks := list(self.graph.free)):
            return cast(Quantity, self._with_own_variables()).rename("coefficients")
        labels = pd.MultiIndex.from_tuples([(b.name, x) for b in blocks for x in b.labels], names=["equation", "term"])
        return Quantity(self.graph, pt.concatenate([block.value for block in blocks]), labels, "coefficients")

    def auxiliary(self) -> Quantity | None:
        """Parameters that are not coefficients, such as error scales, indexed like `coefficients`."""
        return self._with_own_variables() if self.graph.free else None

    def _with_own_variables(self, *parts: Quantity | None) -> Quantity | None:
        """The `parts`, and then any variables that the block declares with PyMC's own distributions."""
        found = [part for part in parts if part is not None]
        for name, (values, labels) in self.graph.own_variables.items():
            rows = pd.MultiIndex.from_product([[name], labels], names=self._coefficient_levels)
            found.append(Quantity(self.graph, values, rows, "parameters"))
        return Quantity.stack(found, found[0].name) if len(found) > 1 else next(iter(found), None)

    def prediction(self, data: pd.DataFrame) -> Quantity:
        """The expected outcome for each row of `data`."""
        raise NotImplementedError

    def _outcomes_at(self, data: pd.DataFrame, own_effects: bool) -> list[Outcome]:
        """The outcomes to simulate for other rows. With `own_effects`, a group that has been seen keeps its effects."""
        return predictive.outcomes_at(self.graph, data)

    def _review_simulations(self, theta: np.ndarray) -> list[BayesDemandWarning]:
        """A warning if, at these parameters, simulations do not average to the `prediction`."""
        return []

    def _structural_prediction(self, data: pd.DataFrame, baseline: pd.DataFrame) -> Quantity:
        """`prediction` with the first-stage residuals of the `baseline` rows."""
        raise DataError("baseline= holds first-stage residuals fixed, and this model has none. Leave it out.")

    def _changed_residuals(self, data: pd.DataFrame) -> list[BayesDemandWarning]:
        """A warning if `data` holds rows of the sample, edited so that their first-stage residuals change."""
        return []

    def _shared_regressors(self) -> tuple[pd.DataFrame | None, list[str], list[str]]:
        """The data of the graph's rows, its price columns, and the regressors whose values rows may share."""
        chosen = [self.specification.get(name) or [] for name in ("price", "log_price", "prices", "log_prices")]
        prices = [name for each in chosen for name in ([each] if isinstance(each, str) else each)]
        frame = (
            self.table.frame if self.graph.rows.members is None and self.graph.rows.size == len(self.table) else None
        )
        return frame, [name for name in prices if name in self.table.columns], []

    def _fitted(self) -> TensorVariable | None:
        """The expected value of the first `Outcome` in each row, to compare with its observed mean."""
        return None

    def headline(self) -> list[Quantity]:
        """The quantities that a report shows when none are asked for."""
        return []

    def _covariance_estimators(self) -> Mapping[str, Callable[[Equations], np.ndarray]]:
        """The family's own choices for ``fit(covariance=)``. Each gives the raw parameters' covariance."""
        return {}

    def _integrates_closely(self, fit: Fit) -> bool:
        """Whether the likelihood with its latents integrated out is accurate enough to sample in their place."""
        return True

    def _review(self, fit: Fit) -> list[BayesDemandWarning]:
        """Warnings that only the estimates can reveal."""
        return []

    def _summarised(self) -> dict[str, Quantity]:
        """Quantities that every summary shows after the coefficients, by title."""
        return {}

    def _tests(self, fit: Fit) -> dict[str, pd.DataFrame]:
        """Specification tests for every summary, by title."""
        return {}
