"""The shortest step that meets linear inequalities, by Goldfarb and Idnani's (1983) dual method.

SciPy's `nnls` solves the same problem, but starts afresh whenever constraints are added, and holds the interpreter.
"""

from __future__ import annotations

import numpy as np

from bayesdemand.graph.kernel import jit

Array = np.ndarray


@jit
def _rotate(rows: Array, k: int, keep: float, lose: float) -> None:
    """Turn rows k and k + 1 by the Givens rotation that takes (keep, lose) to a multiple of (1, 0)."""
    if lose == 0:
        return
    length = np.hypot(keep, lose)
    cosine, sine, first, second = keep / length, lose / length, rows[k], rows[k + 1]
    for j in range(len(first)):
        first[j], second[j] = cosine * first[j] + sine * second[j], cosine * second[j] - sine * first[j]


@jit
def _extend(normals: Array, bounds: Array, chosen: Array, step: Array, rows: Array, state: Array, count: int) -> int:
    size, (binding, prices) = len(step), (state[0], state[1])
    ratios, entering = np.empty(size), -1
    for _ in range(50 * size):
        if entering < 0:
            worst = 1e-9
            for row in chosen:
                gap = bounds[row] - np.dot(normals[row], step)
                if gap > worst:
                    entering, worst = row, gap
            if entering < 0:
                break
            binding[count], prices[count] = entering, 0.0
        # The entering normal in the basis, and as a combination of the binding ones.
        column, free, length, leaving = size + count, 0.0, np.inf, -1
        for i in range(size):
            rows[i, column] = np.dot(rows[i, :size], normals[entering])
            free += rows[i, column] ** 2 if i >= count else 0.0
        for i in range(count - 1, -1, -1):
            rest = rows[i, column]
            for j in range(i + 1, count):
                rest -= rows[i, size + j] * ratios[j]
            ratios[i] = rest / rows[i, size + i]
            if ratios[i] > 0 and prices[i] / ratios[i] < length:
                length, leaving = prices[i] / ratios[i], i
        full = (bounds[entering] - np.dot(normals[entering], step)) / free
        if free > 1e-20 and full <= length:
            length, leaving = full, -1
        if length == np.inf:
            break
        for i in range(count, size):
            for j in range(size):
                step[j] += length * rows[i, column] * rows[i, j]
        for i in range(count):
            prices[i] -= length * ratios[i]
        prices[count] += length
        if leaving < 0:
            for i in range(size - 2, count - 1, -1):
                _rotate(rows, i, rows[i, column], rows[i + 1, column])
            count, entering = count + 1, -1
            continue
        for j in range(leaving, count):
            binding[j], prices[j] = binding[j + 1], prices[j + 1]
            for i in range(size):
                rows[i, size + j] = rows[i, size + j + 1]
        count -= 1
        for i in range(leaving, count):
            _rotate(rows, i, rows[i, size + i], rows[i + 1, size + i])
    return count


class ShortestStep:
    """The shortest `step` with ``normals @ step >= bounds`` in the rows that have been asked for."""

    def __init__(self, normals: Array, bounds: Array) -> None:
        size = normals.shape[1]
        self._normals, self._bounds, self.step, self._count = normals, bounds, np.zeros(size), 0
        # An orthonormal basis, and beside it the binding normals in that basis, which are upper triangular.
        self._rows = np.eye(size, 2 * size + 1)
        # The binding rows and their Lagrange multipliers.
        self._state = np.zeros((2, size + 1))

    def meet(self, chosen: Array) -> None:
        """Meet these rows, and those that bind already. Earlier ones that did not bind may break again."""
        chosen = np.union1d(chosen, self._state[0, : self._count].astype(int))
        self._count = _extend(self._normals, self._bounds, chosen, self.step, self._rows, self._state, self._count)
