"""Consumer-demand econometrics: the posterior and the frequentist fit from one PyMC graph."""

from __future__ import annotations

import importlib
from typing import Any

from bayesdemand.errors import (
    BayesDemandError,
    BayesDemandWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    DeltaMethodWarning,
    DroppedRowsWarning,
    EstimationError,
    ExtrapolationWarning,
    InferenceWarning,
    SamplingWarning,
    StorageError,
    StudyError,
    WeakInstrumentWarning,
)
from bayesdemand.families import FAMILIES

__version__ = "0.1.0"

# Imported on first use: PyMC takes seconds to load, and `bayesdemand --help` needs none of it.
_HOMES = {
    **FAMILIES,
    "estimate_error_sd": "families.berkson",
    "tax_revenue": "families.revenue",
    "revenue_peak": "families.revenue",
    "Normal": "graph.parameters",
    "Quantity": "graph.quantity",
    "Fit": "inference.fit",
    "Bootstrap": "inference.bootstrap",
    "Posterior": "inference.posterior",
    "compare": "inference.compare",
    "difference": "inference.compare",
    "load": "saved",
    "read_table": "data.read",
    "run_study": "study.run",
    "write_report": "report.page",
    **dict.fromkeys(["to_csv", "to_latex", "to_markdown"], "report.tables"),
    **dict.fromkeys(["plot", "plot_curve", "plot_forest", "plot_heatmap"], "report.plots"),
    **dict.fromkeys(["plot_posterior", "plot_predictive"], "report.plots"),
    "example_data": "data.examples",
}

__all__ = [
    "BayesDemandError",
    "BayesDemandWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "DeltaMethodWarning",
    "DroppedRowsWarning",
    "EstimationError",
    "ExtrapolationWarning",
    "InferenceWarning",
    "SamplingWarning",
    "StorageError",
    "StudyError",
    "WeakInstrumentWarning",
    *_HOMES,
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bayesdemand' has no attribute {name!r}")
    globals()[name] = value = getattr(importlib.import_module(f"bayesdemand.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
