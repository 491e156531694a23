"""Blocks of parameters and their priors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable

from bayesdemand.errors import DataError, check_number
from bayesdemand.graph.functions import data


@dataclass(frozen=True)
class Normal:
    """A normal prior, in the units that ``model.priors`` shows."""

    mean: float
    sd: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "mean", check_number("A prior's mean", self.mean))
        object.__setattr__(self, "sd", check_number("A prior's sd", self.sd, above=0))


def as_prior(key: str, prior: object) -> Normal:
    """Accept `Normal`, ``(mean, sd)`` or ``{"mean": ..., "sd": ...}``."""
    if isinstance(prior, Normal):
        return prior
    if isinstance(prior, Mapping) and set(prior) == {"mean", "sd"}:
        return Normal(prior["mean"], prior["sd"])
    if isinstance(prior, tuple | list) and len(prior) == 2:
        return Normal(*prior)
    raise DataError(f"The prior for {key!r} must be bd.Normal(mean, sd), not {prior!r}.")


@dataclass(frozen=True, eq=False)
class Block:
    """A vector of unbounded parameters.

    Inference works on `raw`, which should be of order one. The user sees ``loc + scale * raw``.
    `start`, `prior_mean` and `prior_sd` are in raw units, and `span` is the block's place in the
    vector of all parameters.
    """

    name: str
    labels: tuple[str, ...]
    raw: TensorVariable
    loc: np.ndarray
    scale: np.ndarray
    start: np.ndarray
    prior_mean: np.ndarray
    prior_sd: np.ndarray
    overridden: np.ndarray
    span: slice

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def value(self) -> TensorVariable:
        """The parameters in the user's units."""
        return data(self.loc) + data(self.scale) * self.raw

    def priors(self) -> pd.DataFrame:
        """The block's priors in the user's units."""
        return pd.DataFrame(
            {
                "mean": self.loc + self.scale * self.prior_mean,
                "sd": self.scale * self.prior_sd,
                "source": np.where(self.overridden, "user", "default"),
            },
            index=pd.MultiIndex.from_product([[self.name], self.labels], names=["block", "term"]),
        )


def positions_of(blocks: Sequence[Block]) -> np.ndarray:
    """Where the blocks lie in the vector of all parameters."""
    return np.concatenate([np.arange(block.span.start, block.span.stop) for block in blocks])
