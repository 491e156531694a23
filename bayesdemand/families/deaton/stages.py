"""The one kind of stage that Deaton's method needs: least squares for several outcomes. A mean is a special case."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
import scipy.linalg
from pytensor.tensor import TensorVariable

from bayesdemand.graph import Block, Graph, Likelihood, Stage, data, index

# In units in which a coefficient of one would explain all of the outcome.
_PRIOR_SD = 10.0
_NOTHING_LEFT = 1e-9


def independent_columns(gram: np.ndarray) -> np.ndarray:
    """Which columns, with this cross-product, are not combinations of earlier ones."""
    left, kept = gram.copy(), np.zeros(len(gram), dtype=bool)
    for k in range(len(gram)):
        kept[k] = left[k, k] > _NOTHING_LEFT * gram[k, k]
        if kept[k]:
            left -= np.outer(left[k], left[k] / left[k, k])
    return kept


@dataclass(frozen=True)
class Fitted:
    """A stage's (terms, outcomes) `coefficients`, zero where they are not `free`, and its `residuals`."""

    block: Block
    coefficients: TensorVariable
    free: np.ndarray
    residuals: TensorVariable


def at_start(graph: Graph, values: TensorVariable) -> np.ndarray:
    """`values` where the fit starts. Each stage starts at its own optimum."""
    return graph.function([values])(graph.stacked("start") if graph.blocks else np.empty(0))[0]


def regress(
    graph: Graph,
    name: str,
    design: np.ndarray,
    outcomes: TensorVariable,
    counts: np.ndarray,
    labels: np.ndarray,
    subset: np.ndarray | None = None,
) -> Fitted:
    """Add the regression of each column of `outcomes`, which may depend on earlier stages, on `design`.

    Parameters
    ----------
    counts
        (rows, outcomes): what multiplies each row's sampling weight; zero where the outcome is unseen.
    labels
        (terms, outcomes): each coefficient's name, or "" for none. A term that repeats earlier ones gets none either.
    subset
        The positions of the rows, if they are not all.
    """
    values, free = at_start(graph, outcomes), labels != ""
    weights = counts * (graph.rows.weights if subset is None else graph.rows.weights[subset])[:, None]
    starts, scales, grams, variances = [], [], [], []
    for own, weight, value in zip(free.T, weights.T, values.T, strict=True):
        own[own] = independent_columns(design[:, own].T * weight @ design[:, own])
        columns = design[:, own]
        scale = np.sqrt((weight @ value**2) / (weight @ columns**2))
        gram = (columns * scale).T * weight @ (columns * scale)
        starts.append(np.linalg.solve(gram, scale * (weight * value @ columns)))
        variances.append(np.average((value - columns @ (scale * starts[-1])) ** 2, weights=weight))
        scales.append(scale)
        grams.append(gram / variances[-1])
    start = np.concatenate(starts)
    block = graph.parameters(
        name, labels.T[free.T].tolist(), prior_sd=_PRIOR_SD, scale=np.concatenate(scales), start=start
    )
    places = np.where(free.T, free.T.cumsum().reshape(free.T.shape) - 1, 0).T
    coefficients = pt.reshape(block.value[data(places.ravel())], data(free.shape), ndim=2) * data(free)
    fitted, precision = index(data(design), coefficients), data(counts / np.array(variances))

    def objective(target: TensorVariable) -> TensorVariable:
        return -0.5 * (precision * pt.sqr(target - fitted)).sum(axis=1)

    graph.add_stage(Stage(name, [block], objective(outcomes), subset))
    # The sampler sees earlier stages at their estimates, so that this one cannot pull on them. The sandwich
    # adjustment restores their part in the spread.
    step, lowest = block.raw - data(start), data(weights.sum())
    total = -0.5 * (lowest + (step * pt.dot(data(scipy.linalg.block_diag(*grams)), step)).sum())
    likelihood = Likelihood(name, objective(data(values)), subset, working="moments", total=total, reported=False)
    graph.add_likelihood(likelihood)
    return Fitted(block, coefficients, free, outcomes - fitted)


def average(
    graph: Graph,
    name: str,
    values: TensorVariable,
    counts: np.ndarray,
    labels: Sequence[str],
    subset: np.ndarray | None = None,
) -> TensorVariable:
    """Add the mean of each column of `values`, as parameters."""
    constant = np.ones((len(counts), 1))
    return regress(graph, name, constant, values, counts, np.array([labels]), subset).coefficients[0]
