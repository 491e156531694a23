"""The plainest check of a fit: does it give back the mean of the outcome?"""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayesdemand.errors import InferenceWarning
from bayesdemand.graph.contract import Estimable
from bayesdemand.graph.graph import Graph, per_graph
from bayesdemand.inference.results.summary import format_number

# A gap counts if it is this fraction of the outcome's size or spread, and this many standard errors of its mean.
_FAR, _SURE = 0.25, 3.0


@per_graph
def compare_means(graph: Graph, *, model: Estimable, theta: np.ndarray) -> pd.DataFrame:
    """The weighted `observed` and `fitted` means of each outcome, and whether they are `far` apart."""
    if (expected := model._fitted()) is None:
        return pd.DataFrame(columns=["observed", "fitted", "far"])
    outcome, shares = graph.outcomes[0], graph.rows.weights / graph.rows.size
    observed, fitted = (
        each.reshape(len(shares), -1) for each in (outcome.observed, graph.function([expected])(theta)[0])
    )
    mean, gap = shares @ observed, np.abs(shares @ (fitted - observed))
    size = np.minimum(shares @ np.abs(observed), np.sqrt(shares @ (observed - mean) ** 2))
    noise = np.linalg.norm(shares[:, None] * (observed - mean), axis=0)
    table = {"observed": mean, "fitted": shares @ fitted, "far": ~(gap <= np.maximum(_FAR * size, _SURE * noise))}
    return pd.DataFrame(table, index=outcome.columns or [outcome.name])


def describe_means(table: pd.DataFrame) -> dict[str, str]:
    """The line of a summary."""
    pairs = [f"{name} {format_number(row.fitted)} ({format_number(row.observed)})" for name, row in table.iterrows()]
    return {"Fitted (observed) mean": ", ".join(pairs)} if pairs else {}


def mean_warnings(table: pd.DataFrame) -> list[InferenceWarning]:
    return [
        InferenceWarning(
            f"The fitted mean of {name!r} is {format_number(row.fitted)}, far from the observed "
            f"{format_number(row.observed)}, so predictions, elasticities and revenue are doubtful. Look for extreme "
            "values of the regressors, and take logs of skewed ones. Least squares keeps closest to the mean: "
            "amount='exponential' in a two-part model, method='nls' in a two-step system."
        )
        for name, row in table.iterrows()
        if row.far
    ][:1]
