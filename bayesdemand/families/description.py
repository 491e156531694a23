"""What a model is, and a table of the data that it uses."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesdemand.data.columns import holds_numbers
from bayesdemand.data.table import Table
from bayesdemand.inference.results.summary import Summary

_MOST_LEVELS = 12


def _numbers(values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    known = np.isfinite(values) & (weights > 0)
    values, weights = values[known], weights[known]
    if len(values) < 2:
        return {"rows": len(values)}
    mean = np.average(values, weights=weights)
    variance = np.average((values - mean) ** 2, weights=weights) * len(values) / (len(values) - 1)
    moments = {"mean": mean, "std_dev": np.sqrt(variance), "min": values.min(), "max": values.max()}
    return {"rows": len(values), **moments, "zeros": np.average(values == 0, weights=weights)}


class Description(dict[str, str]):
    """The first lines of a summary, by name. It prints with `statistics` under them."""

    def __init__(self, facts: Mapping[str, str], family: str, table: Table) -> None:
        super().__init__(facts)
        self._family, self._table = family, table

    @property
    def statistics(self) -> pd.DataFrame:
        """Each column's `rows`, and its weighted `mean`, `std_dev` and share of `zeros`, with `min` and `max`.

        A column of text has one row for each category, whose mean is its share, unless there are many.
        """
        table, found = self._table, dict[str, dict[str, float]]()
        weights = np.ones(len(table)) if table.weights is None else table.weights
        for name, column in table.frame[table.columns].items():
            if holds_numbers(column) and not isinstance(column.dtype, pd.CategoricalDtype):
                found[str(name)] = _numbers(column.to_numpy(dtype=float, na_value=np.nan), weights)
            elif (count := column.nunique()) > _MOST_LEVELS:
                found[f"{name} ({count:,} categories)"] = {"rows": column.count()}
            else:
                for level in sorted(column.dropna().unique(), key=str):
                    inside = (column == level).to_numpy(dtype=bool, na_value=False)
                    found[f"{name}: {level}"] = {"rows": inside.sum(), "mean": np.average(inside, weights=weights)}
        return pd.DataFrame(list(found.values()), index=pd.Index(list(found), name="column"))

    def _summary(self) -> Summary:
        return Summary.of(self._family, self, {"Data": self.statistics}, [])

    def __repr__(self) -> str:
        return str(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()


def with_statistics(describe: Callable[[Any], Mapping[str, str]]) -> Callable[[Any], Description]:
    """Wrap a family's `describe`, which then need only return a dictionary."""

    @functools.wraps(describe)
    def wrapped(model: Any) -> Description:
        return Description(describe(model), type(model).__name__, model.table)

    return wrapped
