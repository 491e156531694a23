"""The two equations of an outcome with zeros: whether it is positive, and how large it is if so."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdemand.data.columns import require
from bayesdemand.data.design import Design
from bayesdemand.data.table import Table
from bayesdemand.errors import DataError
from bayesdemand.families.regression.equation import Control, Regression
from bayesdemand.families.regression.responses import amounts_if_bought
from bayesdemand.graph import Graph, Outcome

LINKS, AMOUNTS = ("logit", "probit"), ("lognormal", "exponential", "gamma")


def check_amounts(table: Table, name: str, y: np.ndarray) -> None:
    """Refuse an outcome that is not zeros and positive amounts."""
    require(table.frame, name, y >= 0, "is negative", "Amounts must be zero or more: correct or drop those rows.")
    if not y.any():
        raise DataError(f"Column {name!r} has no buyers: it is zero in every row. Check the column and the sample.")
    if y.all():
        remedy = (
            table.lost_zeros or "Include the non-buyers as zeros (not as missing values), or use a one-part regression."
        )
        raise DataError(f"Column {name!r} has no zeros, so there is no participation to model. {remedy}")


def add_two_parts(
    graph: Graph,
    y: np.ndarray,
    designs: Sequence[Design],
    families: Sequence[str],
    *,
    outcome: str,
    names: Sequence[str] = ("participation", "amount"),
    controls: Sequence[Control] = (),
    among_buyers: Sequence[Control] = (),
    estimate: bool = True,
) -> tuple[Regression, Regression]:
    """Add the participation and amount equations, and the outcome that they simulate together.

    `among_buyers` holds the same `controls`, built on the buyers' rows: a stage's indices must have its own rows.
    """
    buyers = np.flatnonzero(y > 0)
    part = functools.partial(Regression, graph, outcome=outcome, estimate=estimate)
    bought = part(
        names[0], designs[0], (y > 0) * 1.0, families[0], controls=controls, use_offset=designs[0] is not designs[1]
    )
    amount = part(
        names[1], designs[1], y[buyers], families[1], subset=buyers, among=" among buyers", controls=among_buyers
    )
    if not estimate:
        return bought, amount

    def density(value: TensorVariable, index: TensorVariable, *others: TensorVariable) -> TensorVariable:
        buys = pt.gt(value, 0)
        how_much = amount.response.density(pt.switch(buys, value, 1.0), *others)
        return bought.response.density(buys.astype("float64"), index, others[1]) + pt.switch(buys, how_much, 0.0)

    everyone: TensorVariable = amount.predictor(designs[1].matrix, [each.values for each in controls], amount.offsets)
    graph.outcomes.append(
        Outcome(
            outcome,
            y,
            [bought.eta, everyone, amount.dispersion()],
            distribution=functools.partial(amounts_if_bought, bought.response, amount.response),
            label=f"Hurdle{families[1].capitalize()}",
            density=density,
            explains=names,
        )
    )
    return bought, amount
