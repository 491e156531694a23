"""How often each kind of 95% interval covers the truth."""

from __future__ import annotations

import warnings
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np
import pandas as pd

import bayesdemand as bd
from bayesdemand.inference.parallel import run_tasks
from validation.case import Case


def one_data_set(case: Case, seed: int) -> dict[str, float]:
    """Whether each interval covers, as 0 or 1. A data set that fails has no entries but `failed`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.BayesDemandWarning)
        try:
            model, quantity, truth = case.build(seed)
            fit = model.fit()
            if not fit.converged:
                return {"failed": 1.0}
            post = model.sample(**case.sample, seed=seed, progress=False)
            results = {"delta method": fit, "posterior": post}
            if post.adjust and model.graph.working_reasons():
                results["unadjusted"] = model.sample(**{**case.sample, "adjust": None}, seed=seed, progress=False)
            if case.bootstrap:
                with ThreadPoolExecutor(1) as here:
                    results["bootstrap"] = fit.bootstrap(case.bootstrap, seed=seed, executor=here, progress=False)
            rows = {name: result.estimate(quantity).iloc[0] for name, result in results.items()}
        except bd.BayesDemandError:
            return {"failed": 1.0}
    found = {name: float(row.conf_low <= truth <= row.conf_high) for name, row in rows.items()}
    errors = {f"z {name}": (row.estimate - truth) / row.std_error for name, row in rows.items()}
    return {"failed": 0.0, **found, **errors}


def run(case: Case, executor: Executor | None, datasets: int | None = None) -> pd.DataFrame:
    """One row per simulated data set."""
    tasks = [(case, seed) for seed in range(datasets or case.datasets)]
    return pd.DataFrame(run_tasks(one_data_set, tasks, executor))


def summarise(case: Case, outcomes: pd.DataFrame) -> dict[str, object]:
    """Coverage in per cent, marked where it is over two Monte Carlo errors from 95."""
    done = int((outcomes["failed"] == 0).sum())
    margin = 2 * np.sqrt(0.95 * 0.05 / max(done, 1))
    row: dict[str, object] = {"case": case.description, "data sets": done, "failed": len(outcomes) - done}
    for name in ("delta method", "posterior", "unadjusted", "bootstrap"):
        rate = outcomes[name].mean() if name in outcomes else None
        row[name] = "" if rate is None else f"{100 * rate:.1f}{' †' * bool(abs(rate - 0.95) > margin)}"
    return row
