"""A data frame as netCDF arrays and back, keeping its labels, types and category order."""

from __future__ import annotations

import datetime
import json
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
        return {"timestamp": [value.isoformat(), str(value.tzinfo) if hasattr(value.tzinfo, "key") else None]}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": pd.Timedelta(value).isoformat()}
    if isinstance(value, tuple):
        return {"tuple": [_scalar_to_json(each) for each in value]}
    raise StorageError(f"Values of type {type(value).__name__} cannot be saved. Convert them to text or numbers.")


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


def _encode(values: pd.Series | pd.Index, key: str) -> dict[str, xr.DataArray]:
    about: dict[str, Any] = {"name": _scalar_to_json(values.name), "dtype": str(values.dtype)}
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        numbers = values.to_numpy(dtype="float64" if values.dtype.kind == "f" else None)
        return {key: xr.DataArray(numbers, dims="row", attrs={"about": json.dumps(about)})}
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, levels, about["ordered"] = values.array.codes, values.dtype.categories, values.dtype.ordered
    else:
        codes, levels = pd.factorize(values)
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
    for level in range(frame.index.nlevels):
        arrays |= _encode(frame.index.get_level_values(level), f"index{level}")
    for position, (_, column) in enumerate(frame.items()):
        arrays |= _encode(column, f"column{position}")
    return xr.Dataset(arrays, attrs={"index_levels": frame.index.nlevels, "columns": frame.shape[1]})


def frame_from_dataset(dataset: xr.Dataset) -> pd.DataFrame:
    levels = [pd.Index(_decode(dataset, f"index{k}")) for k in range(dataset.attrs["index_levels"])]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return pd.concat([_decode(dataset, f"column{k}").set_axis(index) for k in range(dataset.attrs["columns"])], axis=1)
