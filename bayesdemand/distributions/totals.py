"""Quick forms of the two commonest log-likelihoods, summed over rows, for the sampler.

NUTS evaluates tens of thousands of gradients, and most of a logit's goes on scalar calls of exp and log.
Tests hold each form to the plain graph that it replaces.
"""

from __future__ import annotations

import functools
import math

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdemand.graph import data
from bayesdemand.graph.functions import LOG_SQRT_2PI
from bayesdemand.graph.kernel import Kernel, jit, row_jit

# Rows at a time: their columns stay in cache between the index and the gradient.
_BLOCK = 512
# Series in rising powers. Polynomials vectorise, and both are good to rounding error on their ranges.
_EXP = tuple(1 / math.factorial(k) for k in range(16))
_ATANH = tuple(2 / (2 * k + 1) for k in range(16))
_vectorised = functools.partial(jit, fastmath={"contract", "reassoc", "nsz"})


@row_jit
def _series(c: tuple[float, ...], x: float) -> float:
    """Sixteen terms by Estrin's scheme, whose steps, unlike Horner's, do not wait for each other."""
    square = x * x
    fourth = square * square
    low = c[0] + c[1] * x + (c[2] + c[3] * x) * square + (c[4] + c[5] * x + (c[6] + c[7] * x) * square) * fourth
    high = c[8] + c[9] * x + (c[10] + c[11] * x) * square + (c[12] + c[13] * x + (c[14] + c[15] * x) * square) * fourth
    return low + high * (fourth * fourth)


@_vectorised
def _logit_terms(eta: np.ndarray, sign: np.ndarray, weight: np.ndarray, odds: np.ndarray) -> float:
    """A block's log-likelihood. `odds` is filled with those of each row's less likely outcome."""
    for i in range(len(eta)):
        # The 64th power of a short series; beyond 40 it is lost in rounding.
        power = _series(_EXP, -min(abs(eta[i]), 40.0) / 64)
        for _ in range(6):
            power *= power
        odds[i] = power
    total = 0.0
    for i in range(len(eta)):
        # log(1 + odds) = 2 atanh(odds / (2 + odds)).
        ratio = odds[i] / (2 + odds[i])
        total += weight[i] * (min(sign[i] * eta[i], 0.0) - ratio * _series(_ATANH, ratio * ratio))
    return total


@_vectorised
def _logit_block(
    columns: np.ndarray,
    start: int,
    eta: np.ndarray,
    sign: np.ndarray,
    weight: np.ndarray,
    b: np.ndarray,
    slope: np.ndarray,
) -> float:
    """Add a block's gradient to `slope`, and return its log-likelihood. `eta` holds the level, and is overwritten."""
    size, odds = len(eta), np.empty(len(eta))
    for j in range(len(b)):
        column, coefficient = columns[j, start : start + size], b[j]
        for i in range(size):
            eta[i] += coefficient * column[i]
    total = _logit_terms(eta, sign, weight, odds)
    for i in range(size):
        eta[i] = weight[i] * sign[i] * (odds[i] if sign[i] * eta[i] > 0 else 1.0) / (1 + odds[i])
    for j in range(len(b)):
        column, part = columns[j, start : start + size], 0.0
        for i in range(size):
            part += column[i] * eta[i]
        slope[j] += part
    return total


def _logit(
    b: np.ndarray, level: np.ndarray, columns: np.ndarray, sign: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    table, signs, weights = np.ascontiguousarray(columns), np.ascontiguousarray(sign), np.ascontiguousarray(weight)
    total, slope, eta = np.zeros(1), np.zeros((1, len(b))), np.empty(_BLOCK)
    for start in range(0, len(signs), _BLOCK):
        stop = min(start + _BLOCK, len(signs))
        eta[:] = level[0]
        total[0] += _logit_block(table, start, eta[: stop - start], signs[start:stop], weights[start:stop], b, slope[0])
    return total, slope


@_vectorised
def _add_logit_totals(
    indices: np.ndarray, level: float, sign: np.ndarray, weight: np.ndarray, totals: np.ndarray
) -> None:
    odds = np.empty(len(sign))
    for k in range(len(indices)):
        eta = indices[k]
        for i in range(len(eta)):
            eta[i] += level
        totals[k] += _logit_terms(eta, sign, weight, odds)


def _stacked_logit(
    b: np.ndarray, level: np.ndarray, columns: np.ndarray, sign: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """One matrix product gives a block's indices under all the (points, terms) `b`."""
    totals = np.zeros((len(b), 1))
    for start in range(0, len(sign), _BLOCK):
        rows = slice(start, start + _BLOCK)
        _add_logit_totals(b @ columns[:, rows], level[0], sign[rows], weight[rows], totals[:, 0])
    return totals


_LOGIT = Kernel(_logit, shared=[True], total=True, stacked_body=_stacked_logit)


def logit_total(
    b: TensorVariable, level: float, matrix: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> TensorVariable:
    """The weighted logit log-likelihood of ``level + matrix @ b``."""
    return _LOGIT.values(b, data([level]), data(matrix.T), data(2.0 * y - 1), data(weights))[0]


def normal_total(
    b: TensorVariable, log_sd: TensorVariable, matrix: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> TensorVariable:
    """The weighted normal log-likelihood of ``y - matrix @ b``, from sufficient statistics."""
    weighted = matrix.T * weights
    gram = weighted @ matrix
    best = np.linalg.solve(gram, weighted @ y)
    # About the least-squares solution, so that no large terms cancel.
    gap = b - data(best)
    squares = data(weights @ (y - matrix @ best) ** 2) + (gap[:, None] * data(gram) * gap).sum()
    return -0.5 * squares * pt.exp(-2 * log_sd) - data(weights.sum()) * (log_sd + LOG_SQRT_2PI)
