"""Simulation-based calibration (Talts et al. 2018).

Draw parameters from the prior and data from them. If the sampler is right, the rank of each true value among
its posterior draws is uniform.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats

import bayesdemand as bd
from bayesdemand.inference.parallel import run_tasks

_KEPT_DRAWS, _BINS = 99, 10


@dataclass(frozen=True)
class RankCase:
    """``build(seed)`` returns a model whose data came from its own prior, a quantity, and its true values."""

    name: str
    description: str
    build: Callable[[int], tuple[Any, Any, np.ndarray]]
    datasets: int = 200
    draws: int = 400


def one_data_set(case: RankCase, seed: int) -> np.ndarray | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.BayesDemandWarning)
        try:
            model, quantity, truth = case.build(seed)
            post = model.sample(case.draws, chains=1, tune=100, seed=seed, adjust=None, progress=False)
        except bd.BayesDemandError:
            return None
    # Thinned, because ranks are uniform only for independent draws.
    draws = post.samples(quantity).to_numpy()[:: case.draws // _KEPT_DRAWS][:_KEPT_DRAWS]
    return (draws < truth).sum(axis=0)


def run(case: RankCase, executor: Executor | None, datasets: int | None = None) -> pd.DataFrame:
    """One row of ranks per data set, blank where it failed."""
    found = run_tasks(one_data_set, [(case, seed) for seed in range(datasets or case.datasets)], executor)
    return pd.DataFrame([{} if ranks is None else dict(enumerate(ranks)) for ranks in found])


def summarise(case: RankCase, outcomes: pd.DataFrame) -> dict[str, object]:
    ranks = outcomes.dropna().astype(int) * _BINS // (_KEPT_DRAWS + 1)
    counts = np.array([np.bincount(ranks[column], minlength=_BINS) for column in ranks])
    smallest = scipy.stats.chisquare(counts, axis=1).pvalue.min()
    return {
        "case": case.description,
        "data sets": len(ranks),
        "failed": len(outcomes) - len(ranks),
        "parameters": len(counts),
        "ranks by decile, %": " ".join(f"{100 * share:.0f}" for share in counts.sum(axis=0) / counts.sum()),
        "smallest p, Bonferroni": f"{min(1.0, smallest * len(counts)):.2f}",
    }
