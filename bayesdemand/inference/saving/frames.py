"""A data frame as netCDF arrays and back, keeping its labels, types and category order."""

from __future__ import annotations

import datetime
import json
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemand.errors import StorageError


def _scalar_to_json(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = pd.Timestamp(value) if isinstance(value, np.datetime64) else value.item()
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, pd.Interval):
        return {"interval": [_scalar_to_json(value.left), _scalar_to_json(value.right), value.closed]}
    if isinstance(value, pd.Period):
        return {"period": [str(value), value.freqstr]}
    if isinstance(value, datetime.datetime):
        return {"timestamp": [value.isoformat(), value.tzinfo and _zone_name(value.tzinfo)]}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": pd.Timedelta(value).isoformat()}
    if isinstance(value, tuple):
        return {"tuple": [_scalar_to_json(each) for each in value]}
    raise TypeError(f"values of type {type(value).__name__}")


def _scalar_from_json(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "interval":
        return pd.Interval(_scalar_from_json(content[0]), _scalar_from_json(content[1]), content[2])
    if kind == "period":
        return pd.Period(content[0], content[1])
    if kind == "timestamp":
        return pd.Timestamp(content[0]).tz_convert(content[1]) if content[1] else pd.Timestamp(content[0])
    if kind == "date":
        return datetime.date.fromisoformat(content)
    return pd.Timedelta(content) if kind == "timedelta" else tuple(map(_scalar_from_json, content))


def _zone_name(zone: Any) -> str:
    """A name that pandas reads back. A zone that has none becomes UTC, at the same instants."""
    found = re.search(r"^[\w/+:-]+$|(?<=zoneinfo/)[\w/+-]+|(?<=tzfile\(')\w[\w/+-]+", str(zone))
    return found[0] if found else "UTC"


def _type_name(dtype: Any) -> str:
    """The name of `dtype`, or of the nearest type that pandas can make from a name."""
    if isinstance(dtype, pd.DatetimeTZDtype):
        return f"datetime64[{dtype.unit}, {_zone_name(dtype.tz)}]"
    try:
        return str(pd.api.types.pandas_dtype(str(dtype)))
    except (TypeError, NotImplementedError, ValueError):
        return "object"


def _encode(values: pd.Series | pd.Index, key: str) -> dict[str, xr.DataArray]:
    about: dict[str, Any] = {"name": _scalar_to_json(values.name), "dtype": _type_name(values.dtype)}
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        numbers = values.to_numpy(dtype="float64" if values.dtype.kind == "f" else None)
        return {key: xr.DataArray(numbers, dims="row", attrs={"about": json.dumps(about)})}
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, levels, about["ordered"] = values.array.codes, values.dtype.categories, values.dtype.ordered
    else:
        codes, levels = pd.factorize(values.astype(object) if about["dtype"] == "object" else values)
    texts = np.array([json.dumps(_scalar_to_json(level)) for level in levels], dtype=object)
    return {
        key: xr.DataArray(codes.astype("int64"), dims="row", attrs={"about": json.dumps(about)}),
        f"{key}_levels": xr.DataArray(texts if len(texts) else np.empty(0), dims=f"{key}_level"),
    }


def _decode(dataset: xr.Dataset, key: str) -> pd.Series:
    about, values = json.loads(dataset[key].attrs["about"]), dataset[key].to_numpy()
    name = _scalar_from_json(about["name"])
    if f"{key}_levels" not in dataset:
        return pd.Series(values, name=name).astype(about["dtype"])
    levels = [_scalar_from_json(json.loads(text)) for text in dataset[f"{key}_levels"].to_numpy()]
    if about["dtype"] == "category":
        categories = pd.Index(levels, tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(values, categories, about["ordered"]), name=name)
    # Code -1, a missing value, takes the last entry.
    return pd.Series([*levels, None], dtype=object, name=name).iloc[values].astype(about["dtype"])


def frame_to_dataset(frame: pd.DataFrame) -> xr.Dataset:
    arrays: dict[str, xr.DataArray] = {}
    parts = {f"index{level}": frame.index.get_level_values(level) for level in range(frame.index.nlevels)}
    for key, values in (parts | {f"column{k}": column for k, (_, column) in enumerate(frame.items())}).items():
        try:
            arrays |= _encode(values, key)
        except TypeError as error:
            what = "The index" if key in parts else f"Column {values.name!r}"
            raise StorageError(f"{what} cannot be saved ({error}). Convert it to text or numbers.") from error
    return xr.Dataset(arrays, attrs={"index_levels": frame.index.nlevels, "columns": frame.shape[1]})


def frame_from_dataset(dataset: xr.Dataset) -> pd.DataFrame:
    levels = [pd.Index(_decode(dataset, f"index{k}")) for k in range(dataset.attrs["index_levels"])]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return pd.concat([_decode(dataset, f"column{k}").set_axis(index) for k in range(dataset.attrs["columns"])], axis=1)
