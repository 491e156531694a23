"""Every difference between the two stacks: PyMC 5 with ArviZ 0.23, and PyMC 6 with ArviZ 1."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr

with warnings.catch_warnings():
    # ArviZ 0.23 announces its successor on import.
    warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
    import arviz
    import pymc
    import pytensor
    from pytensor.graph.op import Op
    from pytensor.tensor import extra_ops
    from pytensor.tensor.elemwise import DimShuffle
    from pytensor.tensor.subtensor import AdvancedIncSubtensor

__all__ = ["arviz", "pymc", "pytensor"]

# The old stack probes for a C BLAS and warns. Nothing here compiles C.
warnings.filterwarnings("ignore", message="PyTensor could not link to a BLAS")


class DifferentiableOp(Op):
    """An Op whose gradient is `pull`, which one stack calls ``pullback`` and the other ``L_op``."""

    def pull(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        """The cotangents of the inputs, given those of the outputs."""
        raise NotImplementedError


setattr(DifferentiableOp, "pullback" if hasattr(Op, "pullback") else "L_op", lambda op, *parts: op.pull(*parts))


def _read_c_code_once() -> None:
    """Version 2 reads a C file from disk for every change of axes, which is a tenth of the time to build a graph."""
    first = DimShuffle(input_ndim=0, new_order=())

    def load(op: Any, files: Any) -> None:
        op.func_codes, op.code_sections = list(vars(first)["func_codes"]), dict(vars(first)["code_sections"])

    setattr(DimShuffle, "load_c_code", load)  # noqa: B010


if hasattr(DimShuffle, "load_c_code"):
    _read_c_code_once()


class _OrderedSet(dict[Any, None]):
    def add(self, member: Any) -> None:
        self[member] = None


@contextmanager
def repeatable_compilation() -> Iterator[None]:
    """Make PyTensor compile a graph alike in every process, so that its code is found on disk and rounds alike.

    Version 2 collects the lengths of a broadcast in a set, whose order follows their memory addresses. In version 3,
    code that may reorder its arithmetic rounds differently in the process that compiled it and in those that load it.
    """
    if older := pytensor.__version__.startswith("2."):
        vars(extra_ops)["set"] = _OrderedSet
    try:
        with pytensor.config.change_flags(cxx="", **({} if older else {"numba__fastmath": False})):
            yield
    finally:
        vars(extra_ops).pop("set", None)


def adds_to_rows(node: Any) -> bool:
    """Whether the node is ``inc_subtensor(x[positions], y)`` for a vector or matrix of floats."""
    op = node.op
    if not isinstance(op, AdvancedIncSubtensor) or op.set_instead_of_inc or op.ignore_duplicates:
        return False
    # Version 2 passes slices as inputs, and version 3 keeps them in the Op.
    base, _, positions, *others = node.inputs
    first_axis = not others and len(getattr(op, "idx_list", [0])) == 1
    return first_axis and (positions.dtype, positions.ndim, base.dtype) == ("int64", 1, "float64") and base.ndim < 3


def nutpie_group(trace: Any, name: str) -> xr.Dataset:
    """One group of nutpie's result, which is an `InferenceData` or a `DataTree`."""
    group = trace[name]
    return group.to_dataset() if isinstance(group, xr.DataTree) else group


def groups_of(draws: Any, model: Any) -> dict[str, xr.Dataset]:
    """The groups of whatever a sampler of `model` returned; none if it is not draws."""
    if isinstance(draws, pymc.backends.base.MultiTrace):
        draws = pymc.to_inference_data(draws, model=model)
    if isinstance(draws, xr.Dataset):
        return {"posterior": draws}
    if isinstance(draws, xr.DataTree):
        groups = draws.children or {str(draws.name): draws}
        return {name: child.to_dataset() for name, child in groups.items()}
    return dict(draws.items()) if type(draws).__name__ == "InferenceData" else {}


def for_arviz(tree: xr.DataTree) -> Any:
    """The tree as the installed ArviZ takes it: version 0.23 still wants an `InferenceData`."""
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


@contextmanager
def _plain_arviz() -> Iterator[None]:
    """Version 0.23 would compile a variance in every process, which takes longer than all the diagnostics."""
    switch = getattr(arviz, "Numba", SimpleNamespace(numba_flag=False))
    before, switch.numba_flag = switch.numba_flag, False
    try:
        yield
    finally:
        switch.numba_flag = before


def chain_statistics(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bulk ESS, tail ESS and rank-normalised R-hat of a (chain, draw, value) array."""
    dataset = xr.Dataset({"x": (("chain", "draw", "value"), draws)})
    with warnings.catch_warnings(), np.errstate(all="ignore"), _plain_arviz():
        warnings.simplefilter("ignore")
        bulk = arviz.ess(dataset, method="bulk")["x"].to_numpy()
        tail = arviz.ess(dataset, method="tail", prob=(0.05, 0.95))["x"].to_numpy()
        if len(draws) == 1:
            # One chain can still be compared with itself, half against half.
            half = draws.shape[1] // 2
            dataset = xr.Dataset({"x": (dataset["x"].dims, draws[0, : 2 * half].reshape(2, half, -1))})
        return bulk, tail, arviz.rhat(dataset)["x"].to_numpy()


def smooth_importance_weights(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Pareto-smoothed, normalised importance weights and the tail shape k."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if arviz.__version__.startswith("0."):
            log_weights, shape = arviz.psislw(log_ratios.copy())
        elif len(log_ratios) < 25:
            # Too few for a tail to be fitted. The earlier version says so by an infinite shape, and this one raises.
            log_weights, shape = log_ratios, np.inf
        else:
            from arviz_stats.base import array_stats

            # This version takes a log-likelihood and negates it.
            log_weights, shape = array_stats.psislw(-log_ratios)
    weights = np.exp(log_weights - np.max(log_weights))
    return weights / weights.sum(), float(shape)
