"""What every family shares."""

from __future__ import annotations

import copy
import functools
import hashlib
import importlib
import inspect
import json
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import asdict
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.tensor import TensorVariable

from bayesdemand.constants import building, rebuilding
from bayesdemand.data.table import Table, private_copy
from bayesdemand.errors import BayesDemandWarning, DataError, StorageError, suggestion, warn
from bayesdemand.families import FAMILIES
from bayesdemand.graph import Graph, Normal, Quantity, Rows
from bayesdemand.graph.contract import SamplerDefaults
from bayesdemand.graph.parameters import as_prior
from bayesdemand.inference import predictive, sampler
from bayesdemand.inference.equations import Equations
from bayesdemand.inference.fit import Fit
from bayesdemand.inference.parallel import resolve_seed
from bayesdemand.inference.posterior import Posterior

Priors = Mapping[str, Normal | tuple[float, float] | Mapping[str, float]]


def _plain(value: Any, name: str) -> Any:
    """An argument in JSON's types."""
    if isinstance(value, Normal):
        return asdict(value)
    if isinstance(value, Mapping):
        return {str(key): _plain(each, name) for key, each in value.items()}
    if isinstance(value, list | tuple | range | pd.Index) or isinstance(value, np.ndarray) and value.ndim:
        return [_plain(each, name) for each in value]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    raise DataError(f"{name}= takes column names, numbers or lists of them, not {type(value).__name__}.")


def _recording(init: Callable[..., None]) -> Callable[..., None]:
    """Wrap a family's constructor to keep its arguments, from which a saved result rebuilds the model."""
    signature = inspect.signature(init)

    @functools.wraps(init)
    def wrapped(self: Model, *args: Any, **kwargs: Any) -> None:
        if hasattr(self, "specification"):
            return init(self, *args, **kwargs)
        for name in kwargs.keys() - signature.parameters.keys():
            raise TypeError(f"{type(self).__name__} has no argument {name!r}.{suggestion(name, signature.parameters)}")
        bound = signature.bind(self, *args, **kwargs)
        bound.apply_defaults()
        given = {name: value for name, value in bound.arguments.items() if name not in ("self", "data")}
        if isinstance(given.get("formula"), pd.DataFrame):
            raise DataError(f"The formula comes first: {type(self).__name__}('y ~ price', data, ...).")
        self.specification = {name: _plain(value, name) for name, value in given.items()}
        self.cautions = []
        if rebuilding():
            init(self, *args, **kwargs)
        else:
            self.constants = {}
            with building(self.constants, again=False):
                init(self, *args, **kwargs)
        self.graph.check_priors()
        self.graph.identity = _identity(
            type(self).__name__, self.specification, self.graph.parameter_names(), self.table
        )
        for caution in self.graph.cautions:
            self.caution(caution)
        return None

    return wrapped


def _identity(family: str, specification: dict[str, Any], parameters: list[str], table: Table) -> Callable[[], str]:
    @functools.cache
    def digest() -> str:
        # The parameters' names tell apart equal values under different types or orders of categories.
        described = json.dumps([family, parameters, {**specification, "priors": None}], sort_keys=True)
        values = pd.util.hash_pandas_object(table.frame[table.columns], index=False).to_numpy()
        return hashlib.sha256(described.encode() + values.tobytes()).hexdigest()

    return digest


def family_named(name: str) -> Any:
    """The class of a bundled family, or of one that the user has defined; None if there is neither."""
    if name in FAMILIES:
        return getattr(importlib.import_module(f"bayesdemand.{FAMILIES[name]}"), name)
    return (
        Model.families.get(name) if Model.families.get(name, Model).__module__.split(".")[0] != "bayesdemand" else None
    )


def rebuild(
    family: str | type[Model],
    specification: dict[str, Any],
    data: pd.DataFrame,
    cautions: list[BayesDemandWarning],
    rows_given: int,
    constants: dict[str, Any],
) -> Model:
    """Make a model again from what a saved result or a worker process was given."""
    known: Any = family_named(family) if isinstance(family, str) else family
    if known is None:
        raise StorageError(f"The family {family!r} is unknown here. Upgrade bayesdemand, or import its module first.")
    constants = dict(constants)
    with building(constants, again=True):
        model = known(data=data, **specification)
    model.cautions, model.rows_given, model.constants = list(cautions), rows_given, constants
    return model


class Model:
    """The base of every family.

    A family's constructor calls this one, then writes its parameters, stages and likelihood into `graph`.
    Its public methods that return a `Quantity` or a data frame are available to study files.

    Attributes
    ----------
    graph
        The PyMC model with its stages.
    table
        The estimation sample.
    specification
        The constructor's arguments, except the data.
    constants
        What the constructor took from the data, such as knots. A saved result keeps them.
    cautions
        Warnings about the data, which every result repeats.
    rows_given
        The number of rows before any were dropped.
    """

    families: ClassVar[dict[str, type[Model]]] = {}
    sampler_defaults = SamplerDefaults()
    specification: dict[str, Any]
    constants: dict[str, Any]
    cautions: list[BayesDemandWarning]

    def __init_subclass__(cls) -> None:
        Model.families[cls.__name__] = cls
        if "__init__" in vars(cls):
            cls.__init__ = _recording(cls.__init__)  # type: ignore[method-assign]

    def __init__(self, table: Table, priors: Priors | None, rows: Rows | None = None) -> None:
        if not isinstance(priors, Mapping | None):
            raise DataError("priors= maps names from model.priors to priors: {'amount:price': bd.Normal(-1, 0.5)}.")
        self.table, self.rows_given = table, table.rows_given
        for caution in table.cautions:
            self.caution(caution)
        rows = rows or Rows(table.frame.index, table.weights, table.clusters)
        self.graph = Graph(rows, {key: as_prior(key, prior) for key, prior in (priors or {}).items()})

    def __reduce__(self) -> tuple[Any, ...]:
        parts = (type(self), self.specification, self.table.frame, self.cautions, self.rows_given, self.constants)
        return rebuild, parts, self.table.grouped_by

    def __setstate__(self, grouped_by: list[str]) -> None:
        self.table.grouped_by += grouped_by

    def _with_data(self, data: pd.DataFrame) -> Model:
        """The model that loading would make from `data`."""
        specification, constants = json.loads(json.dumps([self.specification, self.constants]))
        model = rebuild(type(self).__name__, specification, data, [], self.rows_given, constants)
        if type(model).__module__ != type(self).__module__:
            raise StorageError(f"Another family is called {type(self).__name__}, and would be loaded. Rename yours.")
        return model

    def _for_workers(self) -> Model:
        """This model, less the columns that a worker does not need to be sent."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), table=copy.copy(self.table))
        twin.table.frame = self.stored_data()
        return twin

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: " + "; ".join(f"{k}: {v}" for k, v in self.describe().items()) + ">"

    def caution(self, warning: BayesDemandWarning) -> None:
        """Warn now, and in every summary and report."""
        self.cautions.append(warning)
        if not rebuilding():
            warn(warning)

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the rows used."""
        return private_copy(self.table.frame)

    @property
    def pymc(self) -> Any:
        """The `pymc.Model`. Its variables are the standardised parameters."""
        return self.graph.pymc

    @property
    def priors(self) -> pd.DataFrame:
        """The mean and s.d. of each parameter's normal prior. ``priors={"block:term": ...}`` overrides one."""
        return self.graph.priors()

    def stored_data(self, columns: Sequence[str] = ()) -> pd.DataFrame:
        """The data that rebuilds this model and its quantities."""
        return self.table.stored(columns)

    def fit(self, covariance: str = "robust") -> Fit:
        """Estimate stage by stage, by maximum likelihood or least squares, without the priors.

        Parameters
        ----------
        covariance
            ``"robust"``: the sandwich of all stages together, clustered if the model has clusters.
            ``"classical"``: the inverse information. Some families offer more.
        """
        fit = Fit(self, covariance)
        for warning in fit.warnings[len(self.cautions) :]:
            warn(warning)
        return fit

    def sample(
        self,
        draws: int | None = None,
        *,
        chains: int | None = None,
        tune: int | None = None,
        seed: int | None = None,
        adjust: Literal["auto", "sandwich"] | None = "auto",
        method: Literal["nuts", "laplace"] = "nuts",
        target_accept: float | None = None,
        log_likelihood: bool = False,
        latents: bool = False,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> Posterior:
        """Draw from the joint posterior of all stages.

        Parameters
        ----------
        draws, chains, tune, target_accept
            NUTS's settings, with `draws` and `tune` per chain. The defaults are in `sampler_defaults`.
        seed
            The same seed gives the same draws for any executor.
        adjust
            ``"sandwich"`` rescales the draws about their mean to the robust covariance; None does not.
            ``"auto"`` rescales when the likelihood is a working one: least squares, weights or clusters.
        method
            ``"laplace"`` draws from the normal approximation at the mode, for data too large for NUTS.
        log_likelihood
            Keep each row's log-likelihood in ``posterior.draws``, for ArviZ's LOO.
        latents
            Keep each household's latent variables, if the model has any.
        executor
            Any `concurrent.futures.Executor` or Dask client. By default chains share the local cores.
        """
        return sampler.sample(
            self,
            draws=draws,
            chains=chains,
            tune=tune,
            seed=seed,
            adjust=adjust,
            method=method,
            target_accept=target_accept,
            log_likelihood=log_likelihood,
            latents=latents,
            executor=executor,
            progress=progress,
        )

    def prior_predictive(self, draws: int = 200, *, seed: int | None = None) -> xr.DataTree:
        """Simulate the outcomes from the priors: the groups `prior_predictive` and `observed_data`."""
        return predictive.prior_predictive(self.graph, draws, resolve_seed(seed))

    def describe(self) -> dict[str, str]:
        """The first lines of a summary. A family puts its own before these."""
        rows = self.graph.rows
        dropped = f" of {self.rows_given:,}" if self.rows_given != len(self.table) else ""
        facts = {"Rows": f"{len(self.table):,}{dropped}"}
        if self.specification.get("weights"):
            facts["Weights"] = self.specification["weights"]
        if rows.clusters is not None:
            facts["Clusters"] = f"{rows.units:,} ({self.specification['cluster']})"
        return facts

    def coefficients(self) -> Quantity:
        """The coefficients in the user's units, under a two-level index."""
        raise NotImplementedError

    def auxiliary(self) -> Quantity | None:
        """Parameters that are not coefficients, such as error scales, indexed like `coefficients`."""
        return None

    def prediction(self, data: pd.DataFrame) -> Quantity:
        """The expected outcome for each row of `data`."""
        raise NotImplementedError

    def _fitted(self) -> TensorVariable | None:
        """The expected value of the first `Outcome` in each row, to compare with its observed mean."""
        return None

    def headline(self) -> list[Quantity]:
        """The quantities that a report shows when none are asked for."""
        return []

    def covariance_estimators(self) -> Mapping[str, Callable[[Equations], np.ndarray]]:
        """The family's own choices for ``fit(covariance=)``. Each gives the raw parameters' covariance."""
        return {}

    def review(self, fit: Fit) -> list[BayesDemandWarning]:
        """Warnings that only the estimates can reveal."""
        return []

    def tests(self, fit: Fit) -> dict[str, pd.DataFrame]:
        """Specification tests for every summary, by title."""
        return {}
