"""Cut a quantity at its means, so that what they average can be evaluated at any of the points.

    parameters, weights -> common inputs -> values by point -> means -> the quantity

The common inputs, such as coefficients and the smearing factor, are few and the same for all points. No family says
which of its data belong to points: that is read from their shapes, and then tested.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from bayesdemand.graph.averaging import Averaging, mean_parts
from bayesdemand.graph.graph import Graph
from bayesdemand.graph.program import Program, by_column
from bayesdemand.graph.rows import is_estimated
from bayesdemand.graph.structure import estimation_value, lift, nodes_between, substitute, variables_between

_PROBES = 31
# An integer array up to this size may be a shape.
_MOST_AXES = 4


def _is_real(variable: TensorVariable) -> bool:
    return str(getattr(variable.type, "dtype", "")).startswith("float")


def _sources(graph: Graph, outputs: Sequence[TensorVariable]) -> set[TensorVariable]:
    """All that can differ between draws."""
    noise = [graph.noise.variable] if graph.noise else []
    return {graph.rows.weight, *(block.raw for block in graph.blocks), *noise, *graph.inputs_in(outputs).variables}


def _downstream(
    starts: Iterable[TensorVariable], stops: Iterable[TensorVariable], outputs: Sequence[TensorVariable]
) -> set[TensorVariable]:
    reached = set(starts)
    for node in nodes_between(stops, outputs):
        if not reached.isdisjoint(node.inputs):
            reached.update(node.outputs)
    return reached


def _inputs_beside(
    inside: Iterable[TensorVariable], stops: set[TensorVariable], outputs: Sequence[TensorVariable]
) -> list[TensorVariable]:
    """The last variables on the way from `stops` to `outputs` that do not depend on those `inside`."""
    beside = set(filter(_is_real, _downstream(stops, stops, outputs) - _downstream(inside, stops, outputs)))
    return [each for each in variables_between([*beside, *stops], outputs) if each in beside]


def other_inputs(
    graph: Graph, means: Sequence[TensorVariable], outputs: Sequence[TensorVariable]
) -> list[TensorVariable]:
    """What `outputs` need beside the `means`."""
    return _inputs_beside(means, _sources(graph, outputs) | set(means), outputs)


def with_stand_ins(expression: TensorVariable, stand_ins: dict[TensorVariable, TensorVariable]) -> TensorVariable:
    """`substitute`, after which the means and averages are still marked as such."""
    used = [each for each in variables_between(stand_ins, [expression]) if each not in stand_ins]
    copies = dict(zip(used, substitute(used, stand_ins), strict=True)) | stand_ins
    for each in used:
        if parts := mean_parts(each):
            copies[each].tag.mean_of = parts[0], copies[parts[1]]
        if is_estimated(each):
            copies[each].tag.is_average = True
    return copies[expression]


def split(vector: np.ndarray, like: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The last axis of `vector` as arrays with the shapes of those in `like`."""
    parts, start = [], 0
    for each in like:
        parts.append(vector[..., start : (start := start + each.size)].reshape((*vector.shape[:-1], *each.shape)))
    return parts


def joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0), *(each.ravel() for each in arrays)])


class Pointwise:
    """What some `means` of one `averaging` average: a (components, points) function of the `commons`.

    Those are the last variables that all points share or, with `early`, the parameters and averages behind them.

    Attributes
    ----------
    template
        Its graph, whose data are given by `data_at`.
    """

    def __init__(
        self, graph: Graph, averaging: Averaging, means: Sequence[TensorVariable], early: bool = False
    ) -> None:
        self.averaging, self.means, self.size = averaging, means, len(averaging.groups)
        values = [each.tag.mean_of[1].astype("float64") for each in means]
        stops = _sources(graph, values)
        for each in variables_between(stops, values):
            # A kernel of ours does not check its indices, so it must never see a part of its data.
            ours = each.owner is not None and not type(each.owner.op).__module__.startswith("pytensor")
            if ours or is_estimated(each) or mean_parts(each):
                stops.add(each)
        shared = (v for v in variables_between(stops, values) if isinstance(v, SharedVariable) and v not in stops)
        by_point = [each for each in shared if self._is_by_point(estimation_value(each))]
        used = [each for each in variables_between(stops, values) if each in stops]
        self.commons = used if early else _inputs_beside(by_point, stops, values)
        self._shapes = [each.shape[:-1] for each in values]
        stacked = pt.concatenate([each.reshape((-1, each.shape[-1])) for each in values])
        self.template, self._data = lift(self.commons, [stacked])
        inputs = [*self.template.data, *self.template.inputs]
        self._program = self.template.once("value", lambda: Program(inputs, self.template.outputs))
        self._probes = np.random.default_rng(0).integers(self.size, size=_PROBES)

    def _is_by_point(self, array: np.ndarray) -> bool:
        sizes = array.ravel() if array.dtype.kind == "i" and array.size <= _MOST_AXES else array.shape
        return any(size and size % self.size == 0 for size in sizes)

    def _taken(self, array: np.ndarray, points: np.ndarray) -> np.ndarray:
        if array.dtype.kind == "i" and array.size <= _MOST_AXES:
            return np.where(array % self.size == 0, array // self.size * len(points), array)
        for axis, length in enumerate(array.shape):
            if length and length % self.size == 0:
                # Scenarios may be stacked along the points' axis, one after another.
                places = (np.arange(0, length, self.size)[:, None] + points).ravel()
                return array[(slice(None),) * axis + (places,)]
        return array

    def data_at(self, points: np.ndarray | None) -> list[np.ndarray]:
        """The data of some of the points, which must be `separable`, or of all."""
        return by_column(self._data if points is None else [self._taken(each, points) for each in self._data])

    def at(self, points: np.ndarray | None) -> Program:
        """From the values of the `commons` to those at `points`."""
        return self._program.bind(*self.data_at(points))

    def separable(self, commons: Sequence[np.ndarray]) -> bool:
        """Whether a point's values are the same whichever other points are evaluated with it."""
        try:
            many, few = (self.at(points)(*commons)[0] for points in (self._probes, self._probes[::-3]))
            return many.shape[1] == _PROBES and np.allclose(many[:, ::-3], few, rtol=1e-9, atol=0, equal_nan=True)
        except (ValueError, IndexError, AssertionError):
            return False

    def like_means(self, commons: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Arrays with the shapes of the `means`, whose leading axes make up the components."""
        template, arrays = lift(self.commons, self._shapes)
        program = template.once("value", lambda: Program([*template.data, *template.inputs], template.outputs))
        if self.separable(commons):
            arrays = [self._taken(each, self._probes) for each in arrays]
        return [np.empty((*shape, self.averaging.count)) for shape in program(*arrays, *commons)]

    def work(self, commons: Sequence[np.ndarray]) -> float:
        """About how many numbers a pass over all points computes, if they are `separable`."""
        inputs, outputs = self.template.inputs, self.template.outputs
        moving = _downstream(inputs, inputs, outputs)
        steps = [node.outputs[0] for node in nodes_between(inputs, outputs) if isinstance(node.op, Elemwise)]
        program = Program([*self.template.data, *inputs], [each for each in steps if each in moving])
        return sum(each.size for each in program(*self.data_at(self._probes), *commons)) * self.size / _PROBES
