"""One coverage study. Each family's module in this folder lists its own in `CASES`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Case:
    """How to simulate one data set and what its intervals should cover.

    Attributes
    ----------
    build
        A module-level function, or a partial of one: ``build(seed)`` simulates a data set and returns the
        model, a one-row quantity, and that quantity's true value in the population.
    sample
        Arguments of ``model.sample``.
    bootstrap
        Replicates for the percentile interval, if that is to be checked too.
    """

    name: str
    description: str
    build: Callable[[int], tuple[Any, Any, float]]
    datasets: int = 200
    sample: dict[str, Any] = field(default_factory=lambda: {"draws": 500, "chains": 1, "tune": 100})
    bootstrap: int = 0
