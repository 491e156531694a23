"""Tell running tasks, in any thread or process, that nobody waits for them any more."""

from __future__ import annotations

import sys
import tempfile
import threading
import uuid
from contextlib import suppress
from pathlib import Path

from bayesdemand.errors import EstimationError

_task = threading.local()


class Interrupt:
    """A flag that travels with a job's tasks. It is an empty file, made only when the job is abandoned."""

    def __init__(self) -> None:
        self._path = Path(tempfile.gettempdir()) / f"bayesdemand-stop-{uuid.uuid4().hex}"

    def set(self) -> None:
        with suppress(OSError):
            self._path.touch()

    def is_set(self) -> bool:
        return self._path.exists() or _cancelled_by_dask()


def _cancelled_by_dask() -> bool:
    """A worker on another machine cannot see the file, but knows that its task was cancelled."""
    if (worker := sys.modules.get("distributed.worker")) is None:
        return False
    try:
        return bool(worker.get_worker().state.tasks[worker.thread_state.key].state == "cancelled")
    except (ValueError, AttributeError, KeyError):
        return False


def watch(interrupt: Interrupt | None) -> None:
    """Tie this thread's task to a job."""
    _task.interrupt = interrupt


def check_interrupt() -> None:
    """End this thread's task if its job has been abandoned."""
    if (interrupt := getattr(_task, "interrupt", None)) is not None and interrupt.is_set():
        raise EstimationError("The job was interrupted.")
