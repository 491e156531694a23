"""The groupings that two formulas name: who is in which group, and which coefficients vary."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesdemand.checks import finding, limit
from bayesdemand.data.columns import blank, numbers_or_missing
from bayesdemand.data.design import INTERCEPT, Design, dependent_terms
from bayesdemand.data.group_terms import GroupedFormula, GroupTerm
from bayesdemand.data.table import Table
from bayesdemand.errors import BayesDemandWarning, DataError, listing
from bayesdemand.migration import follows
from bayesdemand.sample_design import nests

PARTS = ("participation", "amount")
_MOST_EFFECTS = 12


class Levels:
    """The groups that some columns make, sorted by label."""

    def __init__(self, table: Table, columns: Sequence[str]) -> None:
        self.columns, self.name = list(columns), ":".join(columns)
        self.codes, self.labels = table.groups(columns)
        table.identifiers.update(columns)

    def __len__(self) -> int:
        return len(self.labels)

    def find(self, frame: pd.DataFrame) -> np.ndarray:
        """Each row's group; -1 if it is new, or not given."""
        if absent := set(self.columns) - set(frame.columns):
            if indexed := sorted(absent & set(frame.index.names)):
                raise DataError(
                    f"{listing(indexed)} is in the index, so every row would pass for a new group. Make it a column "
                    "with .reset_index(), or average over the groups with .reset_index(drop=True)."
                )
            given = [column for column in self.columns if column not in absent]
            if given and not self.labels.to_frame()[given].duplicated().any():
                raise DataError(
                    f"Without the column {listing(sorted(absent))}, every {listing(given)} would pass for a new group. "
                    f"Add it, or average over the groups by dropping {listing(given)}."
                )
            return np.full(len(frame), -1)
        given = frame[self.columns].astype(object)
        for level, column in enumerate(self.columns):
            known = set(self.labels.get_level_values(level))
            written = {str(each).removesuffix(".0"): each for each in known}
            for value in set(given[column].dropna()) - known:
                if (twin := written.get(str(value).removesuffix(".0"))) is not None:
                    raise DataError(
                        f"Column {column!r} has {value!r} where the estimation data has {twin!r}, so it would pass "
                        "for a new group. Give the column the type that it had there."
                    )
        places = {label if len(self.columns) > 1 else (label,): k for k, label in enumerate(self.labels)}
        return np.array([places.get(key, -1) for key in given.itertuples(index=False, name=None)], dtype=int)

    def codes_in(self, frame: pd.DataFrame) -> np.ndarray:
        """Which rows of `frame` share a group, as codes from zero. A row that names no group is one by itself."""
        if not set(self.columns) <= set(frame.columns):
            return np.arange(len(frame))
        codes = frame.groupby(self.columns, sort=False, observed=True).ngroup().to_numpy(float)
        named = (codes >= 0) & ~np.any([blank(frame[column]) for column in self.columns], axis=0)
        return pd.factorize(np.where(named, codes, -1.0 - np.arange(len(frame))))[0]


class _SingleColumn(Design):
    """One column of a design as a design of its own: scaled, and not centred, since it has no intercept."""

    def __init__(self, whole: Design, position: int) -> None:
        self._whole, self._position, self.terms = whole, position, [whole.terms[position]]
        self.centre, self.scale = np.zeros(1), np.hypot(whole.centre, whole.scale)[[position]]
        self.matrix = self._taken(whole.matrix)

    def _taken(self, matrix: np.ndarray) -> np.ndarray:
        return (matrix * self._whole.scale + self._whole.centre)[:, [self._position]] / self.scale

    def at(self, frame: pd.DataFrame) -> np.ndarray:
        return self._taken(self._whole.at(frame))

    def positions(self, column: str) -> np.ndarray:
        return np.flatnonzero([self._position in self._whole.positions(column)])

    def slope(self, frame: pd.DataFrame, column: str) -> np.ndarray:
        own = self._whole.positions(column) == self._position
        return self._whole.slope(frame, column)[:, own] * self._whole.scale[self._position] / self.scale


def _designs_of(term: GroupTerm, table: Table) -> list[Design]:
    """The designs whose effects are uncorrelated with each other. A double bar gives every column its own."""
    design = Design(term.varying, table.frame, table.weights)
    if term.within is None or len(design.terms) == 1 or not follows("uncorrelated levels under a double bar"):
        return [design]
    # A category's levels are coded beside the other terms, so that the first gives way to an intercept.
    formula, place = term.within
    whole = Design(formula, table.frame, table.weights)
    return [_SingleColumn(whole, position) for position in whole.term_positions(formula.rhs[place])]


class Varying:
    """The columns whose coefficients vary between groups in one part, standardised. There may be none."""

    def __init__(self, terms: Sequence[GroupTerm], table: Table) -> None:
        self.designs = [design for term in terms for design in _designs_of(term, table)]
        self.terms = [term for design in self.designs for term in design.terms]
        self.columns = [column for term in terms for column in term.varying.columns]
        self.matrix = self.at(table.frame)

    def _joined(self, frame: pd.DataFrame, each: Callable[[Design], np.ndarray]) -> np.ndarray:
        return np.hstack([np.empty((len(frame), 0)), *map(each, self.designs)])

    def at(self, frame: pd.DataFrame) -> np.ndarray:
        return self._joined(frame, lambda d: np.ones((len(frame), 1)) if d.terms == [INTERCEPT] else d.at(frame))

    def slope(self, frame: pd.DataFrame, column: str) -> np.ndarray:
        """The derivative of every column by `column`."""

        def of(design: Design) -> np.ndarray:
            slope = np.zeros((len(frame), len(design.terms)))
            if len(positions := design.positions(column)):
                slope[:, positions] = design.slope(frame, column)
            return slope

        return self._joined(frame, of)


class Grouping(Levels):
    """One way of grouping the rows, with the effects that each of its groups has.

    Attributes
    ----------
    varying
        For each part.
    effects
        The part and the term of each effect, the first part's first.
    linked
        Which pairs of effects may be correlated.
    """

    def __init__(self, table: Table, terms: Sequence[Sequence[GroupTerm]], correlated: bool) -> None:
        super().__init__(table, next(itertools.chain(*terms)).by)
        self.varying = [Varying(each, table) for each in terms]
        self.effects = [(part, term) for part, each in zip(PARTS, self.varying, strict=True) for term in each.terms]
        self.size, self.split = len(self.effects), len(self.varying[0].terms)
        self.spans = slice(0, self.split), slice(self.split, self.size)
        self.designs = [design for each in self.varying for design in each.designs]
        # Terms are correlated across the parts if they share a column, or if each part has just one.
        blocks, first = np.arange(len(self.designs)), len(self.varying[0].designs)
        for j, k in itertools.product(range(first), range(first, len(blocks))) if correlated else ():
            if len(blocks) == 2 or set(self.designs[j].terms) & set(self.designs[k].terms):
                blocks[blocks == blocks[k]] = blocks[j]
        blocks = np.repeat(blocks, [len(design.terms) for design in self.designs])
        self.linked = blocks[:, None] == blocks

    def check(self, bought: np.ndarray) -> None:
        """Refuse effects that these data cannot tell from noise, or from each other."""
        if len(self) < 3:
            raise DataError(
                f"Column {self.name!r} has only {len(self)} group(s), too few for a variance. Use C({self.name})."
            )
        if self.size > _MOST_EFFECTS:
            raise DataError(
                f"Each group of {self.name!r} would have {self.size} effects, past the limit of {_MOST_EFFECTS}. "
                "Let fewer terms vary."
            )
        for part, each, rows in zip(PARTS, self.varying, (np.ones_like(bought), bought), strict=True):
            if each.terms and np.bincount(self.codes[rows]).max() < 2:
                raise DataError(
                    f"No group of {self.name!r} has two {'rows' if part == PARTS[0] else 'purchases'}, so its effects "
                    f"on the {part} cannot be told from noise. Use coarser groups, or leave the term out of that part."
                )
            if each.terms and (repeated := dependent_terms(each.matrix[rows].T @ each.matrix[rows], each.terms)):
                raise DataError(
                    f"In the {part}, the terms that vary by {self.name!r} repeat each other or are constant: "
                    f"{listing(dict.fromkeys(repeated))}. A group term has an intercept unless it starts with '0 +'."
                )

    def cautions(self) -> list[BayesDemandWarning]:
        """A slope that is independent of the intercept makes the groups most alike where its column is zero."""
        far = [
            term
            for each in self.varying
            for design in each.designs
            if INTERCEPT in each.terms and INTERCEPT not in design.terms
            for term, column in zip(design.terms, design.matrix.T, strict=True)
            if column.all() and abs(column.mean()) > limit("uncentred_slope") * column.std()
        ]
        return [
            finding("uncentred_slope", f"{term} | {self.name}", term=term, grouping=self.name)
            for term in dict.fromkeys(far)
        ]

    def sorted(self, y: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], tuple[np.ndarray, ...]]:
        """All rows by group, and the buyers by group; then the `bounds`, `ends`, `y` and `z` of the kernels."""
        everyone = np.argsort(self.codes, kind="stable")
        buyers = everyone[y[everyone] > 0]
        edges = [self.codes[rows].searchsorted(np.arange(len(self) + 1)) for rows in (everyone, buyers)]
        outcomes = np.concatenate([np.where(y[everyone] > 0, 1.0, -1.0), np.log(y[buyers])])
        z = np.zeros((max(self.split, self.size - self.split), len(outcomes)))
        z[: self.split, : len(y)] = self.varying[0].matrix[everyone].T
        z[: self.size - self.split, len(y) :] = self.varying[1].matrix[buyers].T
        ends = np.array([0, self.split, self.size])
        return (everyone, buyers), (np.stack([edges[0], len(y) + edges[1]]), ends, outcomes, z)

    def added(self, part: int, effects: np.ndarray) -> np.ndarray:
        """What (groups, effects) `effects` add to a part's index in every row."""
        return (self.varying[part].matrix * effects[self.codes, self.spans[part]]).sum(axis=1)

    def to_user_units(self) -> np.ndarray:
        """The matrix that takes effects on the standardised columns to effects on the user's."""
        matrix, start = np.diag(1 / np.concatenate([design.scale for design in self.designs])), 0
        for design in self.designs:
            if INTERCEPT in design.terms:
                span = slice(start, start + len(design.terms))
                matrix[start + design.terms.index(INTERCEPT), span] -= design.centre / design.scale
            start += len(design.terms)
        return matrix


def groupings_of(table: Table, formulas: Sequence[GroupedFormula], correlated: bool) -> list[Grouping]:
    """The groupings of the two parts' formulas, the one with most effects first."""
    keys = dict.fromkeys(frozenset(term.by) for formula in formulas for term in formula.terms)
    found = [
        Grouping(table, [[term for term in formula.terms if set(term.by) == key] for formula in formulas], correlated)
        for key in keys
    ]
    for a, b in itertools.combinations(found, 2):
        if len(a) == len(b) and nests(a.codes, b.codes):
            raise DataError(f"{a.name!r} and {b.name!r} make the same groups. Keep one of them.")
    return sorted(found, key=lambda grouping: -len(grouping) * grouping.size)


def independent_units(groupings: Sequence[Grouping]) -> Grouping | None:
    """The grouping that holds all the others, whose groups are therefore independent. Crossed ones have none."""
    return next((each for each in groupings if all(nests(each.codes, other.codes) for other in groupings)), None)


@dataclass(frozen=True)
class Mean:
    """A group mean that a formula uses as the column `label`."""

    label: str
    levels: Levels
    values: np.ndarray

    def at(self, frame: pd.DataFrame) -> np.ndarray:
        """The mean that `frame` gives, or else that of the row's group in the estimation data."""
        codes = self.levels.find(frame)
        given = numbers_or_missing(frame, self.label) if self.label in frame else np.full(len(frame), np.nan)
        values = np.where((codes >= 0) & np.isnan(given), self.values[codes], given)
        if np.isnan(values).any():
            raise DataError(
                f"Some rows are in no group of {self.levels.name!r} that the model has seen. Give their group's mean "
                f"in a column named {self.label!r}."
            )
        return values


def add_group_means(table: Table, formulas: Sequence[GroupedFormula]) -> list[Mean]:
    """Put each group mean into the table's frame, where it stays fixed when another column moves."""
    means = []
    for mean in {mean.label: mean for formula in formulas for mean in formula.means}.values():
        levels, design = Levels(table, mean.by), Design(mean.of, table.frame, table.weights)
        if len(design.terms) != 1 or mean.of.regressors.categories:
            raise DataError(f"{mean.label} needs one number in each row. For a share, write group_mean(x == 'a', g).")
        weights = np.ones(len(table)) if table.weights is None else table.weights
        totals = np.bincount(levels.codes, weights * design.matrix[:, 0] * design.scale[0])
        values = totals / np.bincount(levels.codes, weights)
        if np.ptp(values) <= 1e-10 * np.abs(values).max():
            raise DataError(f"{mean.label} is the same in every group, as in a balanced panel. Drop the term.")
        table.frame = table.frame.assign(**{mean.label: values[levels.codes]})
        means.append(Mean(mean.label, levels, values))
    return means
