"""Numbers that a model takes from its data before it estimates anything, such as knots and trim points.

A saved result keeps them and hands them back to the constructor, so a later change of rule cannot reinterpret it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdemand.errors import DataError

# Marks the constants of a result saved in format 1, which has none and must derive them by the rules of its time.
FORMAT_1 = "format 1 rules"
# A row with less than this fraction of the mean weight has no say in any constant.
_NEGLIGIBLE = 1e-3
_FEWEST_COPIES = 200_000


@dataclass(frozen=True)
class _Building:
    constants: dict[str, Any]
    again: bool


_building: ContextVar[_Building | None] = ContextVar("building", default=None)


@contextmanager
def building(saved: dict[str, Any] | None = None) -> Iterator[dict[str, Any]]:
    """Yield the constants of the model being built: `saved` ones, if it has been built before."""
    active = _building.get() if saved is None and rebuilding() else None
    token = _building.set(active := active or _Building({} if saved is None else saved, again=saved is not None))
    try:
        yield active.constants
    finally:
        _building.reset(token)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def learned(name: str, rule: Callable[[], Any]) -> Any:
    """The constant `name` in JSON's types: as it was saved, or else by `rule`."""
    constants = {} if (active := _building.get()) is None else active.constants
    if name not in constants:
        constants[name] = _plain(rule())
    return constants[name]


def saved_in_format_1() -> bool:
    return (active := _building.get()) is not None and FORMAT_1 in active.constants


def rebuilding() -> bool:
    """Whether the model being built is one that the user has already seen, with its warnings."""
    return (active := _building.get()) is not None and active.again


def refuse_if_new(error: DataError) -> None:
    """Refuse a specification that an earlier release accepted, and whose saved results must still open."""
    if not rebuilding():
        raise error


def counted(weights: np.ndarray) -> np.ndarray:
    """The rows whose weight is not negligible."""
    return (weights > _NEGLIGIBLE * weights.mean()) | saved_in_format_1()


def copies(weights: np.ndarray | None, rows: int) -> np.ndarray:
    """How often to repeat each row so that an unweighted rule respects `weights`. Exact for whole numbers."""
    if weights is None or saved_in_format_1():
        return np.ones(rows, dtype=int)
    weights, most = weights * counted(weights), max(_FEWEST_COPIES, 8 * rows)
    for smallest in range(1, 11):
        multiples = smallest * weights / weights[weights > 0].min()
        if multiples.sum() <= most and np.allclose(multiples, multiples.round(), rtol=0, atol=1e-6):
            return multiples.round().astype(int)
    return np.rint(weights * most / weights.sum()).astype(int)
