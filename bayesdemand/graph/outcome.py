"""Observed variables, and what follows from their PyMC distributions."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorType, TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.type import RandomType

from bayesdemand.graph.compat import pymc as pm
from bayesdemand.graph.structure import nodes_between, substitute, variables_between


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

    def in_other_rows(
        self, count: int, parameters: Sequence[TensorVariable], random: Callable[..., TensorVariable] | None = None
    ) -> Outcome:
        """This outcome in `count` rows that were not observed. `random` replaces a `distribution` built on the rows."""
        unobserved = np.zeros((count, *self.observed.shape[1:]))
        return replace(self, observed=unobserved, parameters=parameters, distribution=random or self.distribution)

    def simulator(self, rng: np.random.Generator) -> Callable[..., np.ndarray]:
        """A function from the values of `parameters` to one simulated data set."""
        if (draw := self.draw) is not None:
            return lambda *values: draw(rng, *values)
        function, generators = self._compiled
        pm.pytensorf.reseed_rngs(generators, int(rng.integers(2**62)))
        return function

    @functools.cached_property
    def _compiled(self) -> tuple[Callable[..., np.ndarray], list[Any]]:
        assert self.distribution is not None
        inputs = [parameter.type() for parameter in self.parameters]
        variable = self.distribution(*inputs)
        if not self.label:
            variable = pm.distributions.shape_utils.change_dist_size(variable, self.observed.shape)
        variable = variable.astype("float64")
        with pytensor.config.change_flags(cxx=""):
            function = pm.pytensorf.compile(inputs, variable, mode="FAST_COMPILE", on_unused_input="ignore")
        return function, list(pm.pytensorf.collect_default_updates(inputs=inputs, outputs=[variable]))


def log_density(distribution: TensorVariable, value: TensorVariable, given: Sequence[TensorVariable]) -> TensorVariable:
    """PyMC's log density, less its checks of the parameters `given`, which would raise in the middle of a search."""
    terms = pm.logp(distribution, value)
    while checks := [node for node in nodes_between(given, [terms]) if isinstance(node.op, CheckAndRaise)]:
        terms = substitute([terms], {checks[-1].outputs[0]: checks[-1].inputs[0]})[0]
    return terms


def _is_random(variable: TensorVariable) -> bool:
    return variable.owner is not None and any(isinstance(each.type, RandomType) for each in variable.owner.inputs)


def _simplified_density(
    distribution: TensorVariable, value: TensorVariable, raws: Collection[TensorVariable]
) -> TensorVariable:
    """The log density, with the rewrites that PyMC applies before a gradient, which an infinite bound would spoil.

    Its parameters are hidden meanwhile, so they stay as they were written.
    """
    random: set[TensorVariable] = set()
    varying, blanks, bounds = set(raws), dict[TensorVariable, TensorVariable](), {}
    for node in nodes_between(raws, [distribution]):
        if any(each in random or isinstance(each.type, RandomType) for each in node.inputs):
            random.update(node.outputs)
            blanks |= {each: each.type() for each in node.inputs if each in varying and each not in blanks}
        elif varying.intersection(node.inputs):
            varying.update(node.outputs)
        elif isinstance(node.op, DimShuffle) and isinstance(node.inputs[0], Constant) and not node.inputs[0].ndim:
            # PyMC knows that a bound is infinite only if it is a plain constant.
            bounds[node.outputs[0]] = pt.constant(np.reshape(node.inputs[0].data, node.outputs[0].type.shape))
    hidden = substitute([distribution], blanks | bounds)[0]
    blanks[value] = value.type()
    terms = pm.pytensorf.rewrite_pregrad(pm.logp(hidden, blanks[value]))
    return substitute([terms], {blank: each for each, blank in blanks.items()})[0]


def row_terms(
    distribution: TensorVariable, value: TensorVariable, start: Mapping[TensorVariable, np.ndarray]
) -> TensorVariable:
    """PyMC's log density of any distribution, as a function of the raw parameters, whose `start` is given.

    A parameter outside its range gives minus infinity, where PyMC's check would raise in the middle of a search.
    """
    terms = _simplified_density(distribution, value, start)
    # PyMC's mixtures and hurdles keep random variables in their densities, for their shapes alone.
    while random := [
        x
        for x in variables_between(start, [terms])
        if x not in start and _is_random(x) and isinstance(x.type, TensorType)
    ]:
        last = max(random, key=lambda each: len(nodes_between(start, [each])))
        fixed = substitute([last], {raw: pt.specify_shape(values, len(values)) for raw, values in start.items()})[0]
        with pytensor.config.change_flags(cxx=""):
            drawn = pm.draw(fixed, random_seed=0, mode="FAST_COMPILE")
        terms = substitute([terms], {last: pt.specify_shape(pytensor.shared(np.zeros_like(drawn)), last.type.shape)})[0]
    while checks := [node for node in nodes_between(start, [terms]) if isinstance(node.op, CheckAndRaise)]:
        (checked, *conditions), ranges = (
            checks[-1].inputs,
            isinstance(checks[-1].op, pm.logprob.utils.CheckParameterValue),
        )
        kept = pt.switch(pt.all(pt.stack(conditions)), checked, -np.inf) if ranges else checked
        terms = substitute([terms], {checks[-1].outputs[0]: kept})[0]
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
