"""Both parts with their group effects integrated out, for the fit and for the sampler."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from bayesdemand.constants import learned
from bayesdemand.distributions.groups.densities import KINDS
from bayesdemand.distributions.groups.laplace import laplace
from bayesdemand.distributions.groups.modes import corrected, modes
from bayesdemand.distributions.groups.ops import Marginal, PlainMarginal, held
from bayesdemand.distributions.groups.quadrature import integrate, product_rule
from bayesdemand.distributions.named import KernelDistribution
from bayesdemand.distributions.responses import amounts_if_bought
from bayesdemand.errors import DataError
from bayesdemand.families.regression.equation import Regression
from bayesdemand.families.regression.groups.identification import check_identified
from bayesdemand.families.regression.groups.others import OtherEffects, layout
from bayesdemand.families.regression.groups.spread import Spread
from bayesdemand.families.regression.groups.structure import Grouping, independent_units
from bayesdemand.graph import Likelihood, Outcome, Stage, data
from bayesdemand.graph.compat import pymc as pm
from bayesdemand.graph.functions import LOG_SQRT_2PI
from bayesdemand.graph.noise import SAMPLED, GroupInnovations
from bayesdemand.graph.parameters import positions_of
from bayesdemand.inference.fitting.stages import settle

# Nodes for each effect, by how many effects the part has. Beyond these lists, one node: Laplace's approximation.
_PARTICIPATION_NODES, _GAMMA_NODES = {1: 15, 2: 7, 3: 5, 4: 3}, {1: 5, 2: 3}
# With this many buyers and non-buyers in every group, the effects are so near normal that three nodes do.
_LARGE_GROUP = 25
MOST_NODES = 20_000
# A variance of zero lies at a log s.d. of minus infinity. This much curvature stops the search where less than 0.001
# of log-likelihood is left to gain, and moves other estimates by less than 0.001 standard errors.
_RIDGE = 1e-4

# For one grouping: each row's group, and each part's varying columns.
_Rows = tuple[np.ndarray, Sequence[np.ndarray]]
_QUADRATURE, _LAPLACE = Marginal(integrate), PlainMarginal(laplace)


class MixedHurdle(KernelDistribution):
    """A `Hurdle` with normal effects of `groupings` in their indices.

    The first grouping is integrated group by group. If there are others, the fit uses Laplace's approximation for
    all, and the sampler draws the others' effects and integrates the first.

    Attributes
    ----------
    nodes
        For each of the first grouping's effects, by part.
    effects
        For each grouping, (groups, effects) on the standardised columns, given the data. They are modes when
        ``graph.noise`` is zero, and draws when it is standard normal.
    """

    def __init__(
        self,
        name: str,
        participation: Regression,
        amount: Regression,
        groupings: Sequence[Grouping],
        *,
        observed: np.ndarray,
        nodes: int | None,
    ) -> None:
        self.equations, self.graph, self.groupings, self.y = (participation, amount), amount.graph, groupings, observed
        graph, y, families = self.graph, observed, [part.family for part in self.equations]
        self.designs, self.indices = [part.formula_design for part in self.equations], [participation.eta, amount.eta]
        for grouping in groupings:
            graph.cautions += check_identified(grouping, self.designs, y > 0)
        scale = amount.scale()
        self.spreads = [Spread(graph, grouping, self.equations) for grouping in groupings]
        graph.variance_parameters = positions_of([block for spread in self.spreads for block in spread.blocks]).tolist()
        self._gamma, self._log_dispersion = families[1] == "gamma", pt.as_tensor(self.equations[1].log_dispersion)
        # The effects that need nodes, by part: those of a lognormal amount integrate in closed form.
        self.dimensions = groupings[0].split, (groupings[0].size - groupings[0].split) * self._gamma
        self.nodes = tuple(learned("nodes", lambda: self._chosen_nodes(nodes)))
        self._lay_out_rows(families)

        first, units = groupings[0], independent_units(groupings)
        codes = np.zeros(len(y), dtype=int) if units is None else units.codes
        self.units, subset = codes[np.concatenate(self.rows)], np.unique(codes, return_index=True)[1]
        if len(groupings) == 1:
            terms = self.integrated(self.eta, self.nodes)
        else:
            columns, places = layout(groupings, self.rows)
            fixed = (self.units, self.kinds, self.bounds, self.signs_and_logs, columns, places, first.size)
            terms = _LAPLACE.values(self.eta, self.joint_factor(), self.log_scale, *map(data, fixed))
        self.terms = terms = terms + self._constants(codes)

        varying = [block for spread in self.spreads for block in spread.blocks]
        objective = terms - data(0.5 * _RIDGE / len(subset)) * sum(pt.sqr(block.raw).sum() for block in varying)
        assert amount.dispersion_block is not None
        blocks = [participation.block, amount.block, amount.dispersion_block, *varying]
        # Few groups give too few scores to steer by, so the Hessian does.
        self.stage = Stage(
            "groups", blocks, objective, subset, expected=objective, verify=participation.check_separation
        )
        graph.add_stage(self.stage)
        self._add_effects(subset)
        # A group's whole term stands in one of its rows.
        by_row = pt.set_subtensor(data(np.zeros(len(y)))[data(subset)], terms)
        parameters = scale, *self.indices, *(spread.factor for spread in self.spreads)
        super().__init__(graph, name, *parameters, observed=y, explains=["groups"], terms=by_row)

    def _chosen_nodes(self, nodes: int | None) -> tuple[int, int]:
        first, counts = self.groupings[0], self.dimensions
        if nodes is not None:
            if nodes ** sum(counts) > MOST_NODES:
                raise DataError(
                    f"nodes={nodes} for each of {sum(counts)} effects makes more than {MOST_NODES:,}. Ask for fewer."
                )
            return nodes if counts[0] else 1, nodes if counts[1] else 1
        buyers, others = (np.bincount(first.codes, rows) for rows in (self.y > 0, self.y == 0))
        most = 3 if min(buyers.min(), others.min()) >= _LARGE_GROUP else MOST_NODES
        return min(most, _PARTICIPATION_NODES.get(counts[0], 1)), min(most, _GAMMA_NODES.get(counts[1], 1))

    def _lay_out_rows(self, families: Sequence[str]) -> None:
        first = self.groupings[0]
        self.kinds = np.array([KINDS[family] for family in families])
        self.rows, (self.bounds, ends, self.signs_and_logs, z) = first.sorted(self.y)
        self._fixed = [data(each) for each in (self.kinds, self.bounds, ends, self.signs_and_logs, z)]
        self._groups = data(first.codes[np.concatenate(self.rows)])
        # Not `Regression.predictor`: an index must have the rows of the terms, and these terms are groups.
        self.matrices = [
            design.matrix[rows] * part.response.unit
            for design, part, rows in zip(self.designs, self.equations, self.rows, strict=True)
        ]
        self.eta = pt.concatenate(
            [
                data(part.block.loc.sum() + (np.zeros(len(rows)) if part.offsets is None else part.offsets[rows]))
                + pt.dot(data(matrix), part.block.raw)
                for part, matrix, rows in zip(self.equations, self.matrices, self.rows, strict=True)
            ]
        )
        self.log_scale = pt.atleast_1d(self._log_dispersion * (1.0 if self._gamma else -2.0))

    def _constants(self, codes: np.ndarray) -> TensorVariable:
        """What the kernels leave out of the amounts' density, summed by `codes`."""
        log_dispersion, bought = self._log_dispersion, self.y > 0
        shape = pt.exp(log_dispersion)
        each = shape * (log_dispersion - 1) - pt.gammaln(shape) if self._gamma else -log_dispersion - LOG_SQRT_2PI
        logs = np.log(np.where(bought, self.y, 1.0))
        return each * data(np.bincount(codes, bought)) - data(np.bincount(codes, logs))

    def joint_factor(self) -> TensorVariable:
        """All groupings' factors along a diagonal."""
        ends = np.cumsum([grouping.size for grouping in self.groupings])
        places = [data(each) for each in np.split(np.eye(ends[-1]), ends[:-1])]
        return sum(place.T @ spread.factor @ place for place, spread in zip(places, self.spreads, strict=True))

    def integrate(self, eta: TensorVariable, nodes: Sequence[int]) -> list[TensorVariable]:
        """The outputs of a `Marginal` over the first grouping's effects."""
        first = self.groupings[0]
        rules = product_rule(nodes[0], first.split), product_rule(nodes[1], first.size - first.split)
        return _QUADRATURE(eta, self.spreads[0].factor, self.log_scale, self._groups, *self._fixed, *map(data, rules))

    def integrated(self, eta: TensorVariable, nodes: Sequence[int]) -> TensorVariable:
        """Each group's log-likelihood, less constants."""
        return self.integrate(eta, nodes)[0]

    def _add_effects(self, subset: np.ndarray) -> None:
        graph, first = self.graph, self.groupings[0]
        drawn = sum(len(grouping) * grouping.size for grouping in self.groupings[1:])
        total, rest = None, list[TensorVariable]()
        if drawn:
            graph.restart_at(pilot := np.array(learned("pilot estimates", lambda: settle(graph))))
            others, latent = OtherEffects(self, pilot), graph.latent(SAMPLED, drawn)
            graph.recorded[SAMPLED] = latent, {f"{SAMPLED}_entry": range(drawn)}
            _, offsets, log_prior = others.at(latent)
            total = self.integrated(self.eta + offsets, self.nodes).sum() + log_prior
            total += self._constants(np.zeros(len(self.y), dtype=int))[0]
        graph.add_likelihood(Likelihood("groups", self.terms, subset, total=total))

        graph.noise = GroupInnovations(drawn, len(first), first.size)
        noise, self.eta_given_others = graph.noise.variable, self.eta
        if drawn:
            rest, offsets, _ = others.at(noise[:drawn])
            self.eta_given_others = self.eta + offsets
        normals = noise[drawn:-1].reshape((-1, first.size))
        self.effects = [self._first_effects(self.eta_given_others, normals, noise[-1]), *rest]

    def _first_effects(self, eta: TensorVariable, normals: TensorVariable, key: TensorVariable) -> TensorVariable:
        first, factor = self.groupings[0], self.spreads[0].factor
        inputs = eta, factor, self.log_scale, *self._fixed
        mode, root = held(modes, (2, 3), *inputs)
        (steps,) = held(corrected, (2,), normals, key, mode, root, *inputs)

        # A Newton step from the mode goes nowhere, but carries the mode's derivative by the parameters.
        effects, size, log_density = pt.dot(mode, factor.T), len(self.y), 0.0
        for part, span, rows, varying in zip(self.equations, first.spans, self.rows, first.varying, strict=True):
            index, codes = eta[data(size) :] if span is first.spans[1] else eta[: data(size)], data(first.codes[rows])
            for column, j in zip(varying.matrix[rows].T, range(span.start, span.stop), strict=True):
                index += data(column) * effects[:, j][codes]
            in_given_order = index[data(np.argsort(rows))]
            log_density += part.response.loglik(in_given_order, part.log_dispersion).sum()
        score = pytensor.grad(log_density, mode)
        steps += (root * (score - disconnected_grad(score))[:, :, None]).sum(axis=1)
        return pt.dot(mode + (root * steps[:, None, :]).sum(axis=2), factor.T)

    def random(self, *parameters: TensorVariable) -> TensorVariable:
        rows = [(grouping.codes, [each.matrix for each in grouping.varying]) for grouping in self.groupings]
        return self._with_new_effects(rows, *parameters)

    def _with_new_effects(self, rows: Sequence[_Rows], *parameters: TensorVariable) -> TensorVariable:
        scale, *indices = parameters[:3]
        for grouping, (codes, columns), factor in zip(self.groupings, rows, parameters[3:], strict=True):
            effects = pt.dot(pm.Normal.dist(size=(codes.max() + 1, grouping.size)), factor.T)[codes]
            indices = _shifted(indices, columns, effects, grouping)
        return amounts_if_bought(self.equations[0].response, self.equations[1].response, *indices, scale)

    def outcome_at(self, frame: pd.DataFrame, own_effects: bool) -> Outcome:
        """The outcome in other rows. With `own_effects`, only the groups that have not been seen get new effects."""
        (outcome,), indices, rows = self.graph.outcomes, [part.at(frame) for part in self.equations], []
        for grouping, effects in zip(self.groupings, self.effects, strict=True):
            found, columns = grouping.find(frame), [each.at(frame) for each in grouping.varying]
            known = (found >= 0)[:, None] & own_effects
            if known.any():
                indices = _shifted(indices, [each * known for each in columns], effects[data(found)], grouping)
            rows.append((grouping.codes_in(frame), [each * ~known for each in columns]))
        parameters = [outcome.parameters[0], *indices, *outcome.parameters[3:]]
        return outcome.in_other_rows(len(frame), parameters, functools.partial(self._with_new_effects, rows))


def _shifted(
    indices: Sequence[TensorVariable], columns: Sequence[np.ndarray], effects: TensorVariable, grouping: Grouping
) -> list[TensorVariable]:
    """Each part's index, plus its varying `columns` times the (rows, effects) of a grouping."""
    parts = zip(indices, columns, grouping.spans, strict=True)
    return [index + (effects[:, span] * varying).sum(axis=1) for index, varying, span in parts]
