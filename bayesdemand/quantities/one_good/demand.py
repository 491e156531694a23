"""All that a model of one good must say about its demand for every quantity to work on it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdemand.data.expression import Usage
from bayesdemand.data.price import Price
from bayesdemand.data.table import Table
from bayesdemand.errors import BayesDemandWarning, DataError
from bayesdemand.graph import Graph
from bayesdemand.quantities.arguments import By
from bayesdemand.quantities.grouping import columns_of
from bayesdemand.quantities.one_good.population import Points, Population


class DemandFunction(ABC):
    """Expected demand, and the chance of buying, at given points. Methods give one value for each point.

    A subclass writes `level` and `slopes`, and `chance` if some households buy nothing.

    Attributes
    ----------
    outcome, observed
        The name of what is bought, and its amount in each row of `table`.
    usage
        The columns that demand depends on, and which of them are categories or have no derivative.
    controls
        Expressions with one value per row that stay fixed when a column moves, such as first-stage residuals.
    has_zeros, signed
        Whether there is a `chance` of buying, and whether `level` can be negative.
    not_a_level
        Why the outcome is not the quantity itself, if it is not.
    """

    has_zeros = signed = False
    not_a_level = ""

    def __init__(
        self,
        graph: Graph,
        table: Table,
        outcome: str,
        observed: np.ndarray,
        usage: Usage,
        controls: Sequence[TensorVariable] = (),
    ) -> None:
        self.graph, self.table, self.outcome, self.observed = graph, table, outcome, observed
        self.usage, self.controls = usage, controls

    @property
    def columns(self) -> list[str]:
        return self.usage.columns

    @abstractmethod
    def level(self, points: Points) -> TensorVariable:
        """Expected demand, zeros included, less the `factor`."""

    @abstractmethod
    def slopes(self, points: Points, column: str) -> tuple[TensorVariable, list[TensorVariable]]:
        """`level`, and its derivative by `column`: whole, or with zeros as the extensive and the intensive margin."""

    def chance(self, points: Points) -> TensorVariable:
        """The chance of buying."""
        raise NotImplementedError

    def factor(self) -> TensorVariable:
        """What takes `level` to the outcome's units, if that is the same in every row. It cancels in elasticities."""
        return pt.as_tensor(np.float64(1.0))

    def review_simulations(self, theta: np.ndarray) -> list[BayesDemandWarning]:
        """A warning if `factor` is not the one that the outcome's distribution implies."""
        return []

    def level_at(self, points: Points, column: str, values: np.ndarray) -> TensorVariable:
        """`level` with `column` set to each row of the (scenarios, points) `values`."""
        return pt.stack([self.level(replace(points, frame=points.frame.assign(**{column: each}))) for each in values])

    def predicted(self, frame: pd.DataFrame) -> TensorVariable:
        """The expected outcome in the rows of a user's frame."""
        return self.level(Points(frame)) * self.factor()

    def fitted(self) -> TensorVariable:
        """The expected outcome in the rows of `table`."""
        return self.level(Points(self.table.frame, self.controls)) * self.factor()

    def population(self, by: By = None) -> Population:
        """The points over which quantities average."""
        return self._everyone if by is None else self._population(by)

    def _population(self, by: By) -> Population:
        return Population(self.table, self.graph.rows, self.columns, self.controls, by)

    @cached_property
    def _everyone(self) -> Population:
        return self._population(None)

    def has_own_slopes(self, column: str, by: By) -> bool:
        """Whether the groups of `by` may have their own coefficients on `column`."""
        return bool(columns_of(by))

    def manning_margins(self, population: Population, column: str, per_log: np.ndarray) -> list[TensorVariable]:
        """The two terms of Manning's formula. `per_log` is the derivative of `column` by the log price."""
        raise DataError("Manning's formula is for the two-part model. Use the default kind.")


def margins(
    level: TensorVariable, slope: TensorVariable, chance: TensorVariable, chance_slope: TensorVariable
) -> list[TensorVariable]:
    """Split the `slope` of demand into that from who buys and the rest."""
    extensive = chance_slope * level / (chance + np.finfo(float).tiny)
    return [extensive, slope - extensive]


class HasDemand(Protocol):
    """The model of which a quantity is a method.

    Attributes
    ----------
    _price, _endogenous
        The price's column, if one was named, and any endogenous columns.
    """

    graph: Graph
    table: Table
    demand_function: DemandFunction
    _price: Price | None
    _endogenous: Sequence[str]
