"""Derivatives of the small map from the parameters to the coefficients of indices. It touches no rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor import TensorVariable

from bayesdemand.graph import Graph
from bayesdemand.graph.program import Program
from bayesdemand.graph.structure import lift


def pull_back(
    outputs: Sequence[TensorVariable], wrt: Sequence[TensorVariable]
) -> tuple[list[TensorVariable], list[TensorVariable]]:
    """New cotangent inputs, one per output, and the gradients that they give."""
    cotangents = [output.type() for output in outputs]
    # Copies, so that an output that feeds another, or comes twice, gets every cotangent.
    known = {output.copy(): cotangent for output, cotangent in zip(outputs, cotangents, strict=True)}
    return cotangents, pytensor.grad(None, list(wrt), known_grads=known, disconnected_inputs="ignore")


class CoefficientMap:
    """`outputs` as functions of ``theta[positions]``. Cotangents are given by output number; others are zero."""

    def __init__(self, graph: Graph, outputs: Sequence[TensorVariable]) -> None:
        blocks = graph.blocks_in(outputs)
        self._spans = [block.span for block in blocks]
        self.positions = np.concatenate([np.arange(graph.size)[span] for span in self._spans])
        template, arrays = lift([block.raw for block in blocks], outputs)

        def build() -> list[Program]:
            inputs = [*template.data, *template.inputs]
            cotangents, gradients = pull_back(template.outputs, template.inputs)
            # The gradient is linear in the cotangents, so one more reverse pass gives the Hessian and the Jacobian.
            directions, responses = pull_back(gradients, [*template.inputs, *cotangents])
            # All directions at once: these arrays are so small that the calls cost more than the arithmetic.
            batches = {each: pt.tensor(dtype=each.dtype, shape=(None, *each.type.shape)) for each in directions}
            responses, directions = vectorize_graph(responses, batches), list(batches.values())
            return [
                Program(inputs, template.outputs),
                Program([*inputs, *cotangents], gradients),
                Program([*inputs, *cotangents, *directions], responses[len(blocks) :]),
                Program([*inputs, *cotangents, *directions], responses[: len(blocks)]),
            ]

        programs = [each.bind(*arrays) for each in template.once("map", build)]
        self._value, self._gradient, self._forward, self._second = programs
        self._last: tuple[np.ndarray, list[np.ndarray]] | None = None
        self.shapes = [value.shape for value in self.values(graph.stacked("start"))]

    def _arguments(self, theta: np.ndarray, cotangents: Mapping[int, np.ndarray]) -> list[np.ndarray]:
        given = [cotangents[k] if k in cotangents else np.zeros(shape) for k, shape in enumerate(self.shapes)]
        return [*(theta[span] for span in self._spans), *given]

    def values(self, theta: np.ndarray) -> list[np.ndarray]:
        return self._value(*(theta[span] for span in self._spans))

    def gradient(self, theta: np.ndarray, cotangents: Mapping[int, np.ndarray]) -> np.ndarray:
        return np.concatenate(self._gradient(*self._arguments(theta, cotangents)))

    def inverse(self, theta: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The parameters at which the one output comes closest to `target`, by Gauss-Newton steps from `theta`."""
        theta = theta.copy()
        for _ in range(30):
            jacobian, gap = self.jacobians(theta)[0].T, target - self.values(theta)[0]
            if not np.isfinite(gap).all():
                break
            step = np.linalg.lstsq(jacobian, gap, rcond=None)[0]
            theta[self.positions] += step
            if np.abs(step).max() < 1e-9:
                break
        return theta

    def _passes(
        self,
        program: Program,
        shapes: Sequence[tuple[int, ...]],
        theta: np.ndarray,
        cotangents: Mapping[int, np.ndarray],
    ) -> list[np.ndarray]:
        """Each output of `program`, stacked over the unit directions of the parameters."""
        parts, start, size = [], 0, len(self.positions)
        for span in self._spans:
            parts.append(np.eye(size, span.stop - span.start, -start))
            start += span.stop - span.start
        outputs = program(*self._arguments(theta, cotangents), *parts)
        # An output that no direction reaches comes back without the leading axis.
        return [np.broadcast_to(output, (size, *shape)) for output, shape in zip(outputs, shapes, strict=True)]

    def jacobians(self, theta: np.ndarray) -> list[np.ndarray]:
        """Each output's Jacobian, parameters first. The last is kept, since several objectives ask at one point."""
        last = self._last
        if last is None or not np.array_equal(last[0], theta):
            last = self._last = theta.copy(), self._passes(self._forward, self.shapes, theta, {})
        return last[1]

    def hessian(self, theta: np.ndarray, cotangents: Mapping[int, np.ndarray]) -> np.ndarray:
        """The Hessian of the outputs times their cotangents."""
        shapes = [theta[span].shape for span in self._spans]
        return np.hstack(self._passes(self._second, shapes, theta, cotangents))
