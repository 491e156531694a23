"""The data frame in one of R's own files, `.rds` or `.RData`."""

from __future__ import annotations

import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import rdata

from bayesdemand.data.read.options import Options
from bayesdemand.errors import DataError, listing, suggestion


def _dates(unit: str) -> Any:
    def convert(values: Any, attributes: dict[str, Any]) -> Any:
        dates = pd.to_datetime(np.ma.filled(np.ma.asarray(values, dtype=float), np.nan), unit=unit, utc=unit == "s")
        zone = str(np.ravel(attributes.get("tzone", ""))[0])
        return dates.tz_convert(zone) if zone else dates

    return convert


def _big_integers(values: Any, attributes: dict[str, Any]) -> Any:
    """The package bit64 keeps integers in the bits of doubles."""
    whole = np.asarray(values, dtype=float).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)


@dataclass(frozen=True)
class _Labelled:
    """The package haven's numbers, with the labels that Stata or SPSS gave them."""

    values: Any
    labels: dict[Any, str]


def _labelled(values: Any, attributes: dict[str, Any]) -> _Labelled:
    codes = attributes.get("labels", ())
    names = next(iter(codes.coords.values())).values if getattr(codes, "coords", None) else ()
    return _Labelled(values, dict(zip(np.ravel(codes).tolist(), map(str, names), strict=False)))


def _factor(codes: Any, attributes: dict[str, Any]) -> pd.Categorical:
    """``addNA`` makes a level of the missing values. They stay missing."""
    levels = np.array([*np.ma.asarray(attributes["levels"]).tolist(), None], dtype=object)
    present, ordered = [level for level in levels if level is not None], "ordered" in attributes["class"]
    return pd.Categorical(levels[np.ma.filled(codes, 0) - 1], present, ordered=ordered)


def _frame(columns: Any, attributes: dict[str, Any]) -> pd.DataFrame:
    """A matrix in a column, as ``scale`` leaves, gives a column for each of its own, named as R prints them."""
    plain: dict[Any, Any] = {}
    names, labels = [], {}
    for name, values in columns.items() if isinstance(columns, dict) else enumerate(columns):
        if isinstance(values, _Labelled):
            values, labels[str(name)] = values.values, values.labels
        parts = {name: values}
        if getattr(values, "ndim", 1) == 2 and not isinstance(values, pd.DataFrame):
            width = values.shape[1]
            suffixes = values[values.dims[1]].values if hasattr(values, "dims") else range(1, width + 1)
            parts = {f"{name}.{suffix}" if width > 1 else name: values[:, k] for k, suffix in enumerate(suffixes)}
        plain |= parts
        names += list(parts)
    frame = rdata.conversion.dataframe_constructor(plain, attributes)
    # Of two columns with one name, only the last has come this far.
    counts = Counter(map(str, np.ravel(attributes.get("names", [])))) | Counter(map(str, names))
    frame.attrs = {"labels": labels, "repeated": [name for name, count in counts.items() if count > 1]}
    return frame


_CLASSES = {
    **rdata.conversion.DEFAULT_CLASS_MAP,
    "data.frame": _frame,
    "factor": _factor,
    "ordered": _factor,
    "haven_labelled": _labelled,
    # As a series indexed by time, it would match none of the frame's rows.
    "ts": lambda values, attributes: values,
    "Date": _dates("D"),
    "POSIXct": _dates("s"),
    "integer64": _big_integers,
}


def read_r(content: bytes, options: Options) -> tuple[pd.DataFrame, dict[str, dict]]:
    """The file's one data frame, or the one that ``sheet=`` names, and its value labels. Row names become a column."""
    try:
        with warnings.catch_warnings():
            # It warns of each class that it passes over, such as a tibble's.
            warnings.simplefilter("ignore")
            parsed = rdata.parser.parse_data(content, extension=".rda" if content.startswith(b"RD") else ".rds")
            found = rdata.conversion.convert(parsed, _CLASSES, default_encoding=options.encoding)
    except (NotImplementedError, ValueError, TypeError, LookupError, AssertionError, EOFError, RecursionError) as error:
        raise DataError(
            f"This cannot be read as an R file ({str(error) or 'it holds code or a model'}). Save the data frame "
            "alone, with saveRDS(), or write it with write.csv()."
        ) from error
    objects = found if isinstance(found, dict) else {"": found}
    frames = {str(name): each for name, each in objects.items() if isinstance(each, pd.DataFrame)}
    if not frames:
        raise DataError("The file holds no data frame. In R, save one with saveRDS(as.data.frame(x), file).")
    if options.sheet is None and len(frames) > 1 or options.sheet is not None and options.sheet not in frames:
        hint = suggestion(options.sheet or "", frames)
        raise DataError(f"The data frames are {listing(frames)}.{hint} Choose one, as in sheet={next(iter(frames))!r}.")
    frame = next(iter(frames.values())) if options.sheet is None else frames[str(options.sheet)]
    notes, frame.attrs = frame.attrs, {}
    if repeated := [name for name in notes.get("repeated", ()) if options.wants(name)]:
        raise DataError(f"Several columns are named {listing(repeated)}. In R, use names(x) <- make.unique(names(x)).")
    numbered = pd.api.types.is_integer_dtype(frame.index)
    frame = frame.reset_index(drop=True) if numbered else frame.rename_axis("").reset_index()
    # As from every other format, a column with gaps holds floats. Only integers too long for them stay.
    exact = [name for name, each in frame.items() if each.dtype in ("Int32", "boolean")]
    types = {name: float if frame[name].hasnans else frame[name].dtype.numpy_dtype for name in exact}
    return frame.astype(types), notes.get("labels", {})
