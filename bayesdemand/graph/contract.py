"""What inference needs from a model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd

from bayesdemand.errors import BayesDemandWarning
from bayesdemand.graph.graph import Graph
from bayesdemand.graph.quantity import Quantity


@dataclass(frozen=True)
class SamplerDefaults:
    """A family's defaults for NUTS, per chain."""

    draws: int = 1000
    tune: int = 300
    chains: int = 4
    target_accept: float = 0.8
    max_depth: int = 10


class Estimable(Protocol):
    """The part of a family that results use. `bayesdemand.families.base.Model` documents each member."""

    graph: Graph
    specification: dict[str, Any]
    constants: dict[str, Any]
    cautions: list[BayesDemandWarning]
    rows_given: int
    sampler_defaults: SamplerDefaults

    def describe(self) -> dict[str, str]: ...
    def coefficients(self) -> Quantity: ...
    def auxiliary(self) -> Quantity | None: ...
    def stored_data(self, columns: Sequence[str] = ()) -> pd.DataFrame: ...
    def prediction(self, data: pd.DataFrame) -> Quantity: ...
    def _fitted(self) -> Any: ...
    def _for_workers(self) -> Estimable: ...
    def _with_data(self, data: pd.DataFrame) -> Estimable: ...
    def covariance_estimators(self) -> Mapping[str, Callable[[Any], Any]]: ...
    def review(self, fit: Any) -> list[BayesDemandWarning]: ...
    def tests(self, fit: Any) -> dict[str, pd.DataFrame]: ...
