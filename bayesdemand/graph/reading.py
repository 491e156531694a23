"""Read a `pymc.Model`: its parameters, their priors, its terms by row and its outcomes.

Blocks from `Graph.parameters`, and distributions that hand over a faster form of their own terms, are known already.
Everything else is derived here from PyMC's own graph.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.scan.op import Scan
from pytensor.tensor import TensorVariable

from bayesdemand.errors import DataError, listing
from bayesdemand.graph.functions import data
from bayesdemand.graph.graph import Graph, Likelihood
from bayesdemand.graph.indices import mark_indices
from bayesdemand.graph.outcome import Outcome, row_terms
from bayesdemand.graph.parameters import Block
from bayesdemand.graph.structure import nodes_between, substitute, variables_between

# The s.d. of the normal prior that every block has. A variable's own prior takes its place.
_FLAT = 1e8


def _labels(model: Any, variable: TensorVariable, shape: tuple[int, ...]) -> list[str]:
    dims = model.named_vars_to_dims.get(variable.name) or [None] * len(shape)
    axes = [model.coords.get(dim) or range(size) for dim, size in zip(dims, shape, strict=True)]
    return [", ".join(map(str, cell)) or variable.name for cell in itertools.product(*axes)]


def _refuse_loops(model: Any) -> None:
    for node in nodes_between([], [*model.observed_RVs, *model.potentials]):
        if isinstance(node.op, Scan) and not set(model.free_RVs).isdisjoint(variables_between([], node.inputs)):
            raise DataError(
                "The model passes its parameters through pytensor.scan, which does not give the derivatives by row "
                "that errors need. Write the recursion with array operations, such as cumsum for a drift."
            )


class Reader:
    """Fill in `graph` from its `pymc`.

    Parameters
    ----------
    size, kept
        How many rows the model's data has, and the positions of those that the graph uses, if it leaves some out.
    subsets
        By name, the positions of the rows of the observed variables that only some rows have.

    Attributes
    ----------
    terms
        The sum, by row, of the log densities that were derived here; None if there were none.
    blocks
        The blocks that were made here, for PyMC's own variables.
    """

    def __init__(self, graph: Graph, size: int, kept: np.ndarray | None, subsets: Mapping[str, np.ndarray]) -> None:
        self._subsets = subsets
        self._graph, self._model, self._size, self._kept = graph, graph.pymc, size, kept
        self._values: dict[TensorVariable, TensorVariable] = {}
        self.blocks: list[Block] = []
        self.terms: TensorVariable | None = None
        model, known = self._model, {each.name for free in graph.free.values() for each in free}
        if own := [variable for variable in model.free_RVs if variable.name not in known]:
            if discrete := [variable.name for variable in own if not variable.dtype.startswith("float")]:
                raise DataError(
                    f"The variable {listing(discrete)} is discrete, and fits and samplers here need a gradient. Sum it "
                    "out, as pm.Mixture does."
                )
            with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
                start = model.initial_point(random_seed=0)
        _refuse_loops(model)
        # Variables that are observed explain later ones by their data.
        self._values |= {each: model.rvs_to_values[each] for each in model.observed_RVs}
        for variable in own:
            self._read_free(variable, start[model.rvs_to_values[variable].name])
        for variable in model.observed_RVs:
            if variable.name not in graph.observed:
                self._read_observed(variable)
        for potential in model.potentials:
            self._add_terms(potential.name, self.expression(potential))

    def expression(self, output: TensorVariable) -> TensorVariable:
        """An expression of the model's variables, as one of the graph's raw parameters."""
        return self._expressions([output])[0]

    def _expressions(self, outputs: Sequence[TensorVariable]) -> list[TensorVariable]:
        raws = [block.raw for block in self._graph.blocks]
        named = {self._model[each.name]: (block, each) for block, free in self._graph.free.items() for each in free}
        values = dict(self._values)
        for variable in (each for each in variables_between(raws, outputs) if each in named):
            block, free = named[variable]
            value = block.value[data(free.positions)].reshape(variable.type.shape)
            values[variable] = pt.exp(value) if free.logged else value
        return substitute(outputs, {**values, **{raw: raw for raw in raws}})

    def _distribution(self, variable: TensorVariable) -> TensorVariable:
        """A variable's own distribution, given the others."""
        node = variable.owner
        return node.clone_with_new_inputs(self._expressions(node.inputs), strict=False).outputs[variable.index]

    def _read_free(self, variable: TensorVariable, start: np.ndarray) -> None:
        """Make a block of a variable, on the unbounded scale on which PyMC samples it, and add its prior."""
        graph, transform = self._graph, self._model.rvs_to_transforms[variable]
        size, distribution = start.size, self._distribution(variable)
        if graph.blocks_in([distribution]):
            graph.no_fit = f"the prior of {variable.name!r} depends on other parameters, as in a hierarchical model"
        free = variable if transform is None else transform.forward(variable, *variable.owner.inputs)
        loc, scale = start.astype(float).ravel(), np.ones(size)
        raw = pt.specify_shape((free.ravel() - data(loc)) / data(scale), size)
        span, sd, zeros = slice(graph.size, graph.size + size), np.full(size, _FLAT), np.zeros(size)
        labels = tuple(map(str, range(size)))
        block = Block(variable.name, labels, raw, loc, scale, zeros.copy(), zeros, sd, zeros > 0, span, zeros, sd, {})
        graph.blocks.append(block)
        value = pt.specify_shape(block.value.reshape(start.shape), start.shape)
        if transform is not None:
            graph.own_priors.append(transform.log_jac_det(value, *distribution.owner.inputs).ravel())
            value = transform.backward(value, *distribution.owner.inputs)
        self._values[variable] = value
        graph.own_priors.append(row_terms(distribution, value, graph.at_start()).ravel())
        named = _labels(self._model, variable, self._at_start(value).shape)
        graph.own_variables[variable.name] = value.ravel(), named
        if len(named) == size:
            object.__setattr__(block, "labels", tuple(named))
        self.blocks.append(block)

    def _at_start(self, output: TensorVariable) -> np.ndarray:
        return self._graph.function([output])(self._graph.stacked("start"))[0]

    def in_sample(self, values: TensorVariable) -> TensorVariable:
        """The rows of `values` that the graph uses."""
        return values if self._kept is None else values[data(self._kept)]

    def _add_terms(self, name: str, terms: TensorVariable) -> bool:
        """Add a likelihood, and say whether every row has a term. A single term, such as a study's, is a prior."""
        if name in self._subsets:
            terms = pt.set_subtensor(data(np.zeros(self._size))[data(self._subsets[name])], terms)
        if (shape := self._at_start(terms).shape)[:1] != (self._size,):
            if (
                np.prod(shape) > 1
                and name in [each.name for each in self._model.observed_RVs]
                or self._sums_rows(terms)
            ):
                self._graph.no_fit = f"{name!r} does not have one term for each row of the data"
            self._graph.own_priors.append(terms.ravel())
            return False
        terms = self.in_sample(terms.sum(axis=tuple(range(1, terms.ndim))) if terms.ndim > 1 else terms)
        mark_indices(self._graph, terms)
        self._graph.add_likelihood(Likelihood(name, terms))
        self.terms = terms if self.terms is None else self.terms + terms
        return name not in self._subsets

    def _sums_rows(self, terms: TensorVariable) -> bool:
        sources = variables_between([block.raw for block in self._graph.blocks], [terms])
        arrays = [each for each in sources if each.owner is None and hasattr(each, "ndim")]
        return any(self._size in self._at_start(each).shape for each in arrays)

    def _read_observed(self, variable: TensorVariable) -> None:
        graph, value, distribution = self._graph, self._values[variable], self._distribution(variable)
        if not self._add_terms(variable.name, row_terms(distribution, value, graph.at_start())):
            return
        observed = self._at_start(self.in_sample(value)).astype(float)
        raws = [block.raw for block in graph.blocks_in([distribution])]

        def drawn(*values: TensorVariable) -> TensorVariable:
            return self.in_sample(substitute([distribution], dict(zip(raws, values, strict=True)))[0])

        columns = [str(k) for k in range(observed.shape[1])] if observed.ndim == 2 else None
        outcome = Outcome(
            variable.name, observed, raws, None, columns, distribution=drawn, label="PyMC", explains=[variable.name]
        )
        graph.outcomes.append(outcome)
        graph.observed[variable.name] = outcome
