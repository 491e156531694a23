"""Linearise a quantity in the parameters and in the row weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pytensor.tensor import TensorVariable

from bayesdemand.graph import Graph
from bayesdemand.graph.program import Program, by_column
from bayesdemand.graph.rows import is_apart, is_estimated
from bayesdemand.graph.structure import lift, variables_between
from bayesdemand.inference.calculus.coefficient_map import pull_back


@dataclass(frozen=True)
class Linearisation:
    """A quantity's error is ``jacobian @ parameter error + loadings @ averages.sum(axis=0)``.

    Attributes
    ----------
    jacobian
        (values, all parameters).
    averages
        (rows, m): each row's influence through the averages, with the parameters held fixed.
    loadings
        (values, m).
    """

    value: np.ndarray
    jacobian: np.ndarray
    averages: np.ndarray
    loadings: np.ndarray


def _jacobians(
    inputs: Sequence[TensorVariable], values: Sequence[np.ndarray], output: TensorVariable, fixed: int, forward: bool
) -> list[np.ndarray]:
    """The Jacobian of `output`, flattened, by each input after the first `fixed`."""
    template, arrays = lift(inputs, [output])
    moving = template.inputs[fixed:]

    def build() -> Program:
        cotangents, gradients = pull_back(template.outputs, moving)
        if not forward:
            return Program([*template.data, *template.inputs, *cotangents], gradients)
        # The gradient is linear in the cotangent, so pulling it back once more pushes a direction forward.
        directions, pushed = pull_back(gradients, cotangents)
        return Program([*template.data, *template.inputs, *cotangents, *directions], pushed)

    arguments = [*by_column(arrays), *values]
    program = template.once(("jacobian", fixed, forward), build).bind(*arguments)
    value = template.once("value", lambda: Program([*template.data, *template.inputs], template.outputs))
    shape = value(*arguments)[0].shape
    size = int(np.prod(shape))
    jacobians = [np.empty((size, np.size(each))) for each in values[fixed:]]
    if not forward:
        for row in range(size):
            for jacobian, gradient in zip(jacobians, program(np.eye(1, size, row).reshape(shape)), strict=True):
                jacobian[row] = gradient.ravel()
        return jacobians
    program = program.bind(np.zeros(shape))
    for k, jacobian in enumerate(jacobians):
        for column in range(jacobian.shape[1]):
            directions = [np.zeros(np.shape(each)) for each in values[fixed:]]
            directions[k].flat[column] = 1.0
            jacobian[:, column] = program(*directions)[0].ravel()
    return jacobians


def linearise(graph: Graph, expression: TensorVariable, theta: np.ndarray) -> Linearisation:
    """Differentiate by whichever is shorter: the quantity's rows, or its parameters and averages."""
    rows, blocks = graph.rows, graph.blocks_in([expression])
    raws, raw_values = [block.raw for block in blocks], [theta[block.span] for block in blocks]
    marked = [v for v in variables_between(raws, [expression]) if is_estimated(v)]
    outer = variables_between([*raws, *marked], [expression])
    averages = [variable for variable in outer if is_estimated(variable)]
    value, *average_values = graph.function([expression, *averages])(theta)
    jacobian = np.zeros((value.size, graph.size))

    forward = rows.weight not in outer and value.size > 2 * sum(map(np.size, [*raw_values, *average_values]))
    if forward or rows.weight not in outer and any(is_apart(each) and each is not expression for each in averages):
        parts = _jacobians([*raws, *averages], [*raw_values, *average_values], expression, 0, forward)
        inner = [linearise(graph, average, theta) for average in averages]
        influence = np.hstack([np.empty((rows.size, 0)), *(each.averages for each in inner)])
        loadings = np.empty((value.size, 0))
        for part, each in zip(parts[len(raws) :], inner, strict=True):
            jacobian += part @ each.jacobian
            loadings = np.hstack([loadings, part @ each.loadings])
    else:
        averaged = rows.weight in outer or bool(averages)
        inputs, values = [rows.weight, *raws], [rows.weights, *raw_values]
        parts = _jacobians(inputs, values, expression, 0 if averaged else 1, forward=False)
        influence = (parts.pop(0) * rows.weights).T if averaged else np.empty((rows.size, 0))
        loadings = np.eye(value.size, influence.shape[1])
    for block, part in zip(blocks, parts, strict=False):
        jacobian[:, block.span] += part
    return Linearisation(value.ravel().astype(float), jacobian, influence, loadings)
