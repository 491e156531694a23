"""Expected demand as a product of regression means, and how it moves with one column of the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdemand.data.columns import finite_numbers
from bayesdemand.data.design import Design
from bayesdemand.data.table import Table
from bayesdemand.families.arguments import By
from bayesdemand.families.grouping import Members
from bayesdemand.families.regression.equation import Regression
from bayesdemand.graph import Rows, data


@dataclass(frozen=True, eq=False)
class Points:
    """Rows at which to evaluate demand, with their symbolic values of any controls."""

    frame: pd.DataFrame
    controls: Sequence[TensorVariable] = ()


class Demand:
    """m = the product of the parts' means. Methods give one value per row of `points`.

    Levels leave out `factor`, which cancels in every elasticity.

    Parameters
    ----------
    parts
        Each equation with the design of its formula.
    """

    def __init__(self, parts: Sequence[tuple[Regression, Design]], retransformation: str = "smearing") -> None:
        self.parts, self._retransformation = parts, retransformation
        # Quantities that share an expression compute it once in each draw.
        self._predictors: WeakKeyDictionary[Points, list[TensorVariable]] = WeakKeyDictionary()
        self.columns = list(dict.fromkeys(c for _, design in parts for c in design.formula.regressors.columns))

    def factor(self) -> TensorVariable:
        """The retransformation that takes `level` to the outcome's units."""
        return self.parts[-1][0].retransformation(self._retransformation)

    def predictors(self, points: Points) -> list[TensorVariable]:
        if points not in self._predictors:
            frame, controls = points.frame, points.controls
            self._predictors[points] = [
                part.predictor(design.at(frame), controls, None if part.offset is None else part.offset.at(frame))
                for part, design in self.parts
            ]
        return list(self._predictors[points])

    def combine(self, predictors: Sequence[TensorVariable]) -> TensorVariable:
        means = [part.response.mean(eta) for (part, _), eta in zip(self.parts, predictors, strict=True)]
        return means[0] if len(means) == 1 else pt.mul(*means)

    def level(self, points: Points) -> TensorVariable:
        return self.combine(self.predictors(points))

    def participation(self, points: Points) -> TensorVariable:
        """The mean of the first part: the chance of buying, in a two-part model."""
        return self.parts[0][0].response.mean(self.predictors(points)[0])

    def level_at(self, points: Points, column: str, values: np.ndarray) -> TensorVariable:
        """Demand with `column` set to each row of `values` (scenarios, points), and controls held fixed."""
        return self.combine(self.predictors_at(points, column, values))

    def predictors_at(self, points: Points, column: str, values: np.ndarray) -> list[TensorVariable]:
        frame, moved = points.frame, []
        for (part, design), eta in zip(self.parts, self.predictors(points), strict=True):
            before = design.moved(frame, column, finite_numbers(frame, column))
            changes = np.stack([design.moved(frame, column, each) - before for each in values])
            if part.offset is not None:
                start = part.offset.moved(frame, column, finite_numbers(frame, column))
                eta += data(np.stack([part.offset.moved(frame, column, each) - start for each in values]))
            moved.append(eta + part.change(design.positions(column), changes))
        return moved

    def predictor_slopes(self, points: Points, column: str) -> list[TensorVariable]:
        """The derivative of each part's predictor by `column`."""
        slopes = [part.change(d.positions(column), d.slope(points.frame, column)) for part, d in self.parts]
        return [
            slope if part.offset is None else slope + data(part.offset.slope(points.frame, column))
            for (part, _), slope in zip(self.parts, slopes, strict=True)
        ]

    def slopes(self, points: Points, column: str) -> tuple[TensorVariable, list[TensorVariable]]:
        """Demand, and its derivative by `column` through each part, from the graph."""
        predictors = self.predictors(points)
        level = self.combine(predictors)
        through = pytensor.grad(level.sum(), predictors)
        return level, [a * b for a, b in zip(through, self.predictor_slopes(points, column), strict=True)]


class Population:
    """The estimation sample as `points` to evaluate, and weighted means over them, overall or by group.

    Rows that agree in `columns` are evaluated once, which matters when a quantity runs on every draw.
    A row next to the boundary of a quantile group can come more than once, so points do not match rows.

    Attributes
    ----------
    labels
        The groups, or None without `by`.
    """

    def __init__(
        self,
        table: Table,
        rows: Rows,
        columns: Sequence[str],
        controls: Sequence[TensorVariable] = (),
        by: By = None,
    ) -> None:
        members, frame = Members.of(table, rows, by), table.frame
        groups, self.labels, self._weight = members.groups, members.labels, members.weight
        if len(groups) > len(frame):
            frame, controls = frame.iloc[members.rows], [each[data(members.rows)] for each in controls]
        if not controls and len(frame) > 2000 and all(frame[c].iloc[:2000].nunique() < 500 for c in columns):
            keys = [groups, *(pd.factorize(frame[column])[0] for column in columns)]
            cells = pd.Series(groups).groupby(keys).ngroup().to_numpy()
            first = np.unique(cells, return_index=True)[1]
            if 2 * len(first) < len(frame):
                frame, groups = frame.iloc[first], groups[first]
                self._weight = pt.inc_subtensor(data(np.zeros(len(first)))[data(cells)], members.weight)
        self.points, self._groups = Points(frame, controls), data(groups)

    def _sum(self, values: TensorVariable) -> TensorVariable:
        assert self.labels is not None
        if values.ndim == 1:
            return pt.inc_subtensor(data(np.zeros(len(self.labels)))[self._groups], values)
        zeros = pt.zeros((len(self.labels), values.shape[0]))
        return pt.inc_subtensor(zeros[self._groups], values.T).T

    def mean(self, values: TensorVariable | np.ndarray) -> TensorVariable:
        """Average the last axis, over points, into one entry per group."""
        values = data(values) if isinstance(values, np.ndarray) else values
        if self.labels is None:
            return pt.tensordot(values, self._weight, 1)[..., None] / self._weight.sum()
        return self._sum(values * self._weight) / self._sum(self._weight)

    def index(self, name: str) -> pd.Index:
        """The groups, or one row called `name`."""
        return pd.Index([name], name="quantity") if self.labels is None else self.labels
