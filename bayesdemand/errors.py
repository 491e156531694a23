"""Every error and warning that the package raises."""

from __future__ import annotations

import difflib
import inspect
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


class BayesDemandError(Exception):
    """Base of every error raised on purpose."""


class DataError(BayesDemandError, ValueError):
    """The data or the specification cannot be used. The message gives the remedy."""


class StudyError(DataError):
    """A study file is malformed."""


class StorageError(BayesDemandError):
    """A result cannot be written or read back."""


class EstimationError(BayesDemandError):
    """The optimiser or the sampler could not produce a result."""


class BayesDemandWarning(UserWarning):
    """Base of every warning."""


class DataWarning(BayesDemandWarning):
    """Something in the data deserves a look."""


class DroppedRowsWarning(DataWarning):
    """Rows were left out of the estimation sample."""


class ExtrapolationWarning(DataWarning):
    """A quantity is evaluated outside the range of the data."""


class ConvergenceWarning(BayesDemandWarning):
    """The optimiser stopped early, or its starts disagree."""


class SamplingWarning(BayesDemandWarning):
    """The draws may not represent the posterior."""


class InferenceWarning(BayesDemandWarning):
    """An estimate or its interval rests on an assumption that looks false."""


class DeltaMethodWarning(InferenceWarning):
    """Delta-method errors do not hold here; the posterior or the bootstrap is the remedy."""


class WeakInstrumentWarning(InferenceWarning):
    """The instruments barely move the endogenous regressor."""


def warn(warning: BayesDemandWarning) -> None:
    """Issue a warning at the caller's line outside this package."""
    package = str(Path(__file__).parent)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    name_of = getattr(getattr(shell, "compile", None), "format_code_name", None)
    if frame is not None and name_of is not None and (cell := name_of(frame.f_code.co_filename)):
        # A notebook would show the path of a temporary file, and repeat the line of code.
        seen = frame.f_globals.setdefault("__warningregistry__", {}).setdefault(cell[1], {})
        warnings.warn_explicit(warning, type(warning), cell[1], frame.f_lineno, frame.f_globals.get("__name__"), seen)
    else:
        warnings.warn(warning, stacklevel=level)


@contextmanager
def collected_warnings(again: bool = True) -> Iterator[list[str]]:
    """Gather the package's warnings, each once, and issue them `again` afterwards."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BayesDemandWarning)
        yield texts
    for record in {str(record.message): record for record in caught}.values():
        if isinstance(record.message, BayesDemandWarning):
            texts.append(str(record.message))
            if again:
                warn(record.message)
        else:
            warnings.warn_explicit(record.message, record.category, record.filename, record.lineno)


def suggestion(word: object, valid: Iterable[object]) -> str:
    """Return " Did you mean ...?" for the nearest valid word, or an empty string."""
    by_fold = {str(name).strip().casefold(): name for name in valid}
    close = difflib.get_close_matches(str(word).strip().casefold(), by_fold, n=1)
    return f" Did you mean {by_fold[close[0]]!r}?" if close else ""


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items for a message, cutting a long list short."""
    texts = [repr(item) if isinstance(item, str) else str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def check_option(name: str, value: object, valid: Iterable[object]) -> None:
    """Raise `DataError`, with a suggestion and the valid list, unless `value` is valid."""
    options = list(valid)
    if value not in options:
        raise DataError(
            f"{name}={value!r} is not an option.{suggestion(value, options)} Use one of {listing(options, 30)}."
        )


def check_count(name: str, value: object, least: int, most: int) -> None:
    """Raise `DataError` unless `value` is a whole number in the stated range."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= value.__index__() <= most:
        raise DataError(f"{name} must be a whole number from {least:,} to {most:,}, not {value!r}.")


def check_number(name: str, value: object, *, above: float | None = None, least: float | None = None) -> float:
    """Return `value` as a float, or raise `DataError` unless it is finite and within the bound."""
    number = value.__float__() if hasattr(value, "__float__") and not isinstance(value, bool) else float("nan")
    if not abs(number) < float("inf"):
        raise DataError(f"{name} must be a finite number, not {value!r}.")
    if above is not None and number <= above:
        raise DataError(f"{name} must be above {above:g}, not {number:g}.")
    if least is not None and number < least:
        raise DataError(f"{name} must be at least {least:g}, not {number:g}.")
    return number
