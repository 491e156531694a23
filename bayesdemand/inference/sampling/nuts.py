"""NUTS through nutpie, on parameters whitened by the posterior's curvature."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from bayesdemand.errors import EstimationError
from bayesdemand.graph.compat import nutpie_group
from bayesdemand.inference.interrupt import check_interrupt
from bayesdemand.inference.sampling.chains import Draws, Job
from bayesdemand.inference.sampling.whitened import Whitened

_STATISTICS = ("diverging", "energy", "depth", "maxdepth_reached", "n_steps", "step_size", "logp")


def _wait_for(sampler: Any) -> Any:
    """The trace. An exception inside nutpie's callbacks is a Rust panic, so an interrupt is watched for out here."""
    try:
        while True:
            with suppress(TimeoutError):
                return sampler.wait(timeout=0.1)
            check_interrupt()
    except (KeyboardInterrupt, EstimationError):
        sampler.cancel()
        raise


def nuts(job: Job, seed: int, each_draw: Callable[[], None]) -> Draws:
    """One chain."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    graph, settings, size = job.model.graph, job.settings, job.model.graph.size
    whitened, length = Whitened(graph, job.target), size + sum(graph.latents.values())
    kept = length if job.keep_latents else size

    def expand(point: np.ndarray) -> dict[str, np.ndarray]:
        each_draw()
        return {"point": np.concatenate([whitened.theta(point), point[size:kept]])}

    def start(attempt: int) -> np.ndarray:
        # Apart, so that R-hat means something, but not behind a wall or outside the support.
        offset, floor = np.random.default_rng(attempt).standard_normal(length), whitened(np.zeros(length))[0]
        for _ in range(20):
            if whitened(offset)[0] > floor - 2.0 * length - 20:
                break
            offset /= 2
        return offset

    compiled = from_pyfunc(
        length,
        lambda: whitened,
        lambda *seeds: expand,
        [np.dtype("float64")],
        [(kept,)],
        ["point"],
        make_initial_point_fn=start,
    )
    try:
        sampler = nutpie.sample(
            compiled,
            draws=settings.draws,
            tune=settings.tune,
            chains=1,
            cores=1,
            seed=seed,
            target_accept=settings.target_accept,
            maxdepth=settings.max_depth,
            save_warmup=False,
            progress_bar=False,
            blocking=False,
        )
        trace = _wait_for(sampler)
    except RuntimeError as error:
        reason = str(error).strip().splitlines()[0]
        raise EstimationError(f"The sampler failed ({reason}). Check that the fit converges.") from error
    statistics = nutpie_group(trace, "sample_stats")
    statistics = statistics[[name for name in _STATISTICS if name in statistics]].drop_attrs()
    statistics = statistics.rename({"depth": "tree_depth", "logp": "lp"})
    return nutpie_group(trace, "posterior")["point"].to_numpy()[0], statistics
