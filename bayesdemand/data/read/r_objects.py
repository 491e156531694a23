"""The data frame in one of R's own files, `.rds` or `.RData`."""

from __future__ import annotations

import warnings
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


_CLASSES = {
    **rdata.conversion.DEFAULT_CLASS_MAP,
    "Date": _dates("D"),
    "POSIXct": _dates("s"),
    "integer64": _big_integers,
}


def read_r(content: bytes, options: Options) -> pd.DataFrame:
    """The one data frame in the file, or the one that ``sheet=`` names. Row names become the first column."""
    try:
        with warnings.catch_warnings():
            # It warns of each class that it passes over, such as a tibble's.
            warnings.simplefilter("ignore")
            parsed = rdata.parser.parse_data(content, extension=".rda" if content.startswith(b"RD") else ".rds")
            found = rdata.conversion.convert(parsed, _CLASSES, default_encoding=options.encoding)
    except (NotImplementedError, ValueError, TypeError, LookupError, AssertionError, EOFError, RecursionError) as error:
        raise DataError(
            f"This cannot be read as an R file ({error}). Save the data frame alone, with saveRDS()."
        ) from error
    objects = found if isinstance(found, dict) else {"": found}
    frames = {str(name): each for name, each in objects.items() if isinstance(each, pd.DataFrame)}
    if not frames:
        raise DataError("The file holds no data frame. In R, save one with saveRDS(as.data.frame(x), file).")
    if options.sheet is None and len(frames) > 1 or options.sheet is not None and options.sheet not in frames:
        hint = suggestion(options.sheet or "", frames)
        raise DataError(f"The data frames are {listing(frames)}.{hint} Choose one, as in sheet={next(iter(frames))!r}.")
    frame = next(iter(frames.values())) if options.sheet is None else frames[str(options.sheet)]
    numbered = pd.api.types.is_integer_dtype(frame.index)
    frame = frame.reset_index(drop=True) if numbered else frame.rename_axis("").reset_index()
    # As from every other format, a column with gaps holds floats. Only integers too long for them stay.
    exact = [name for name, each in frame.items() if each.dtype in ("Int32", "boolean")]
    return frame.astype({name: float if frame[name].hasnans else frame[name].dtype.numpy_dtype for name in exact})
