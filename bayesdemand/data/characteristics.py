"""Household characteristics, given as a list of columns or as a formula, and how each variable moves their terms."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesdemand.data.columns import finite_numbers, holds_numbers, names, require_columns
from bayesdemand.data.design import INTERCEPT, Design
from bayesdemand.data.formula import Formula
from bayesdemand.errors import DataError, listing

Given = str | Sequence[str] | None
# From rows of data to a matrix with one column per term.
Reader = Callable[[pd.DataFrame], np.ndarray]


def mentioned(given: Given) -> list[str]:
    """Every column that `given` may mean. Only the data can say whether text is one column's name or a formula."""
    if not isinstance(given, str):
        return list(given or ())
    try:
        return [given, *Formula(given, needs_outcome=False).columns]
    except DataError:
        return [given]


@dataclass(frozen=True)
class Characteristics:
    """What the user named, before any row is read.

    Attributes
    ----------
    columns
        The columns that the terms are made from.
    set_aside
        The names that the model supplies itself, and that were taken out.
    """

    columns: list[str] = field(default_factory=list)
    formula: Formula | None = None
    set_aside: list[str] = field(default_factory=list)

    @classmethod
    def named(cls, argument: str, given: Given, data: Any, supplied: Collection[str] = ()) -> Characteristics:
        """Text is a formula's right-hand side, unless it is the name of a column of `data`."""
        if not isinstance(given, str) or given in getattr(data, "columns", ()):
            listed = names(argument, given)
            return cls([name for name in listed if name not in supplied], None, [n for n in listed if n in supplied])
        formula = Formula(given, needs_outcome=False)
        if formula.outcome is not None:
            raise DataError(f"{argument}= is a right-hand side, such as 'age + C(region)'. Leave out the outcome.")
        if "1" not in map(str, formula.rhs):
            raise DataError(f"{argument}= cannot remove the intercept. Leave out the '0 +' or '- 1'.")
        uses = {term: formula.usage_of([term]).columns for term in formula.rhs}
        aside = [term for term, used in uses.items() if set(used) & set(supplied)]
        for term in aside:
            if [factor.expr for factor in term.factors] != uses[term][:1]:
                own = [name for name in uses[term] if name in supplied]
                raise DataError(
                    f"{argument}= has the term {str(term)!r}, which elasticities and taxes would hold fixed. "
                    f"Name {listing(own)} by itself: prices and expenditure enter as logs."
                )
        formula = copy.copy(formula)
        formula.rhs = [term for term in formula.rhs if term not in aside]
        formula.regressors = formula.usage_of(formula.rhs)
        columns = list(formula.regressors.columns)
        return cls(columns, formula if columns else None, [uses[term][0] for term in aside])

    def fitted(self, frame: pd.DataFrame, weights: np.ndarray | None = None) -> Terms:
        """The terms in the estimation sample. In a list, a column that does not hold numbers is a category."""
        require_columns(frame, self.columns)
        formula = self.formula
        if formula is None and not all(holds_numbers(frame[name]) for name in self.columns):
            if odd := [name for name in self.columns if "`" in name]:
                raise DataError(f"Column {listing(odd)} has a backtick in its name. Rename it.")
            formula = Formula(" + ".join(f"`{name}`" for name in self.columns), needs_outcome=False)
        return Terms(self.columns, None if formula is None else Design(formula, frame, weights), frame, weights)


class Terms:
    """Characteristics as numbers in the user's units, without an intercept.

    Attributes
    ----------
    terms, matrix
        Their names, and their values in the estimation sample.
    """

    def __init__(
        self, columns: list[str], design: Design | None, frame: pd.DataFrame, weights: np.ndarray | None
    ) -> None:
        self.columns, self._design, self._frame, self._weights = columns, design, frame, weights
        self.terms = columns if design is None else [term for term in design.terms if term != INTERCEPT]
        self.matrix = self.values(frame)

    def values(self, frame: pd.DataFrame) -> np.ndarray:
        """The terms in rows that have every column."""
        if self._design is None:
            return np.column_stack([np.empty((len(frame), 0)), *(finite_numbers(frame, name) for name in self.columns)])
        values = (self._design.at(frame) * self._design.scale + self._design.centre)[:, 1:]
        # Undoing the scaling leaves rounding error, and a dummy must be exactly 0 or 1.
        return np.where(np.abs(values - values.round()) < 1e-13 * self._design.scale[1:], values.round(), values)

    def slopes(self, frame: pd.DataFrame, column: str) -> np.ndarray:
        """The derivative of each term by `column`."""
        slopes = np.zeros((len(frame), len(self.terms)))
        if self._design is None:
            slopes[:, [name == column for name in self.columns]] = 1.0
        elif column in self.columns:
            positions = self._design.positions(column)
            slopes[:, positions - 1] = self._design.slope(frame, column) * self._design.scale[positions]
        return slopes

    def at(self, frame: pd.DataFrame, read: Reader | None = None) -> np.ndarray:
        """`values`, or another reading, of each row of `frame`. Columns that it lacks are averaged over the sample."""
        read, given = read or self.values, [name for name in self.columns if name in frame]
        if given == self.columns:
            return read(frame)
        sample, rows = self._frame[self.columns], frame[given].reset_index(drop=True)
        codes = rows.groupby(given, dropna=False, sort=False, observed=True).ngroup() if given else rows.index * 0
        means = []
        for first in np.unique(codes, return_index=True)[1]:
            # One household shows any bad value in the user's own row.
            self.values(sample.iloc[:1].set_axis(frame.index[[first]]).assign(**rows.iloc[[first]].to_dict("list")))
            changed = sample.assign(**{name: rows[name].iloc[first] for name in given})
            means.append(np.average(read(changed), axis=0, weights=self._weights))
        return np.array(means)[np.asarray(codes)]

    def is_category(self, column: str) -> bool:
        return column in self.columns and (
            not holds_numbers(self._frame[column])
            or self._design is not None
            and column in self._design.formula.regressors.categories
        )

    def is_stepped(self, column: str) -> bool:
        """Whether the terms jump with `column`, so that they have no derivative by it."""
        return self._design is not None and column in self._design.formula.regressors.stepped

    def base_first(self, column: str) -> list[Any]:
        """A category's levels, beginning with the one that has no term of its own."""
        levels = self._frame[column].drop_duplicates()
        levels = levels.sort_values(key=lambda c: c.astype(str) if c.dtype == object else c)
        rows = self._frame[self.columns].iloc[[0] * len(levels)].assign(**{column: levels.array})
        assert self._design is not None
        coded = np.abs(self.values(rows)[:, self._design.positions(column) - 1]).sum(axis=1) > 1e-9
        return levels.iloc[np.argsort(coded, kind="stable")].tolist()
