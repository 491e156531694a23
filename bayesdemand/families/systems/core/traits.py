"""All of a system's household characteristics, and the changes in them whose effects are reported."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from bayesdemand.data.characteristics import Terms
from bayesdemand.data.columns import finite_numbers, holds_numbers
from bayesdemand.errors import DataError, check_option

Reading = Callable[[Terms, pd.DataFrame], np.ndarray]


@dataclass(frozen=True)
class Change:
    """A move of the terms from `before` to `after`. Without `before`, `after` reads their derivatives."""

    label: str
    after: Reading
    before: Reading | None = None


def _set(column: str, value: object) -> Reading:
    return lambda part, frame: part.values(frame.assign(**{column: value}))


def _one_more(part: Terms, frame: pd.DataFrame, column: str) -> np.ndarray:
    return part.values(frame.assign(**{column: finite_numbers(frame, column) + 1}) if column in part.columns else frame)


def _log_slopes(part: Terms, frame: pd.DataFrame, column: str) -> np.ndarray:
    slopes = part.slopes(frame, column)
    return slopes * finite_numbers(frame, column)[:, None] if column in part.columns else slopes


class Traits:
    """The demographics, then the terms that only another equation has, such as a probit. A shared term counts once.

    Attributes
    ----------
    terms, matrix
        Their names, and their values in `frame`, the estimation sample.
    """

    def __init__(self, parts: Sequence[Terms], frame: pd.DataFrame) -> None:
        self.parts, self.frame = list(parts), frame
        every = [term for part in parts for term in part.terms]
        self.terms = list(dict.fromkeys(every))
        self._kept = [every.index(term) for term in self.terms]
        self.columns = list(dict.fromkeys(name for part in parts for name in part.columns))
        self.matrix = np.hstack([part.matrix for part in parts])[:, self._kept]

    def read(self, frame: pd.DataFrame, reading: Reading = Terms.values) -> np.ndarray:
        """A reading of each row of `frame`. Columns that it lacks are averaged over the sample."""
        return np.hstack([part.at(frame, partial(reading, part)) for part in self.parts])[:, self._kept]

    def numbers(self) -> pd.DataFrame:
        """The terms, and the numeric columns behind them."""
        sources = {name: self.frame[name] for name in self.columns if holds_numbers(self.frame[name])}
        return pd.DataFrame({**sources, **dict(zip(self.terms, self.matrix.T, strict=True))}, index=self.frame.index)

    def in_logs(self, changes: Sequence[Change], logged: Sequence[str], asked: bool) -> list[Change]:
        """`changes` with each slope taken by the variable's log, unless the column is among those `logged` already."""
        if not asked:
            raise DataError("logged= says how to read columns for elasticities. Pass elasticities=True as well.")
        for name in logged:
            check_option("logged", name, self.columns)
        levels = [each.label for each in changes if each.before is None and each.label not in logged]
        for name in levels:
            if finite_numbers(self.frame, name).min() < 0:
                raise DataError(
                    f"Column {name!r} has negative values, so no elasticity. If it holds logs, add it to logged=."
                )
        return [replace(c, after=partial(_log_slopes, column=c.label)) if c.label in levels else c for c in changes]

    def changes(self, columns: Sequence[str]) -> Iterator[Change]:
        """For each variable: a category against its base, 0 to 1, one unit more if it enters by steps, or a slope."""
        for name in columns:
            if owner := next((part for part in self.parts if part.is_category(name)), None):
                base, *others = owner.base_first(name)
                yield from (Change(f"{name}: {each} vs {base}", _set(name, each), _set(name, base)) for each in others)
            elif np.isin(finite_numbers(self.frame, name), (0, 1)).all():
                yield Change(name, _set(name, 1), _set(name, 0))
            elif any(part.is_stepped(name) for part in self.parts):
                yield Change(f"{name}: one more", partial(_one_more, column=name), Terms.values)
            else:
                yield Change(name, partial(Terms.slopes, column=name))
