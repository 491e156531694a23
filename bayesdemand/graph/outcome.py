"""Observed variables, and what follows from their PyMC distributions."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pytensor
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorType, TensorVariable

from bayesdemand.graph.compat import pymc as pm
from bayesdemand.graph.structure import nodes_between, substitute


@dataclass(frozen=True, eq=False)
class Outcome:
    """An observed variable of the PyMC model.

    Attributes
    ----------
    observed
        One value per row, or one per row and entry of `columns`.
    draw
        In place of a `distribution`: ``draw(rng, *values of parameters)`` returns an array like `observed`.
    distribution
        ``distribution(*parameters)`` returns one of PyMC's distributions, made with ``.dist``. With a `label`, it
        may be any random expression built from those. Data must come in through `parameters`.
    label
        What to call a distribution that is not PyMC's own.
    density
        ``density(value, *parameters)``: each row's log density under a labelled distribution. By default it is the
        terms of the likelihoods, which hold for the observed values alone.
    explains
        The names of the likelihoods that its density adds up to; by default, those that no other outcome names.
    """

    name: str
    observed: np.ndarray
    parameters: Sequence[TensorVariable]
    draw: Callable[..., np.ndarray] | None = None
    columns: Sequence[str] | None = None
    _: KW_ONLY
    distribution: Callable[..., TensorVariable] | None = None
    label: str = ""
    density: Callable[..., TensorVariable] | None = None
    explains: Sequence[str] = ()

    def simulator(self, rng: np.random.Generator) -> Callable[..., np.ndarray]:
        """A function from the values of `parameters` to one simulated data set."""
        if (draw := self.draw) is not None:
            return lambda *values: draw(rng, *values)
        assert self.distribution is not None
        inputs = [parameter.type() for parameter in self.parameters]
        variable = self.distribution(*inputs)
        if not self.label:
            variable = pm.distributions.shape_utils.change_dist_size(variable, self.observed.shape)
        with pytensor.config.change_flags(cxx=""):
            return pm.pytensorf.compile(
                inputs,
                variable.astype("float64"),
                random_seed=int(rng.integers(2**62)),
                mode="FAST_COMPILE",
                on_unused_input="ignore",
            )


def log_density(distribution: TensorVariable, value: TensorVariable, given: Sequence[TensorVariable]) -> TensorVariable:
    """PyMC's log density, less its checks of the parameters `given`, which would raise in the middle of a search."""
    terms = pm.logp(distribution, value)
    while checks := [node for node in nodes_between(given, [terms]) if isinstance(node.op, CheckAndRaise)]:
        terms = substitute([terms], {checks[-1].outputs[0]: checks[-1].inputs[0]})[0]
    return terms


@functools.cache
def _blank_density(
    distribution: Callable[..., TensorVariable], *types: TensorType
) -> tuple[list[TensorVariable], TensorVariable]:
    value, *given = blanks = [each() for each in types]
    return blanks, log_density(distribution(*given), value, given)


def density_of(
    distribution: Callable[..., TensorVariable], value: TensorVariable, *given: TensorVariable
) -> TensorVariable:
    """The `log_density` of ``distribution(*given)``, for a function that holds no data.

    PyMC takes a quarter of the time of a small fit to derive one, so each is derived once and kept.
    """
    inputs = [value, *given]
    blanks, terms = _blank_density(distribution, *(each.type for each in inputs))
    return substitute([terms], dict(zip(blanks, inputs, strict=True)))[0]
