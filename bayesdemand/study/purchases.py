"""A study's ``[purchases]``: its data is a diary, which `from_purchases` turns into the model's table."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayesdemand.data.characteristics import mentioned
from bayesdemand.data.columns import names
from bayesdemand.data.examples import EXAMPLES, example_data
from bayesdemand.data.purchases.wide import REPORT, from_purchases, purchase_report
from bayesdemand.data.read import read_table
from bayesdemand.errors import StudyError, check_option, collected_warnings
from bayesdemand.study.arguments import check_arguments

_WHERE = "households in [purchases]"


def _roster_source(given: Any) -> dict[str, Any]:
    """``{"example": name}``, or the arguments of `read_table`."""
    source = {"file": given} if isinstance(given, str) else given
    if isinstance(source, dict) and list(source) == ["example"]:
        check_option("example", source["example"], EXAMPLES)
        return source
    if not isinstance(source, dict) or not isinstance(source.get("file"), str):
        raise StudyError(f'{_WHERE} names the roster\'s file: "roster.csv", or {{ file = "survey.xlsx", sheet = 2 }}.')
    options = {key: value for key, value in source.items() if key != "file"}
    return {"path": source["file"], **check_arguments(_WHERE, options, read_table, ["path", "columns"])}


class Purchases:
    """The checked section. `columns` are those that it needs in the diary or the roster."""

    def __init__(self, section: dict[str, Any]) -> None:
        self._roster = _roster_source(section.pop("households")) if "households" in section else None
        self._arguments = given = check_arguments("[purchases]", section, from_purchases, ["diary", "households"])
        roles = ("household", "item", "spending", "quantity", "unit", "market")
        self.columns = [name for role in roles for name in names(role, given.get(role))]
        self.columns += mentioned(given.get("quality"))

    def table(
        self, diary: pd.DataFrame, folder: Path, columns: list[str], own_diary: bool
    ) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The model's data, and a record of how it was made that a saved result can keep."""
        roster, source = None, self._roster or {}
        if "path" in source:
            options = {**source, "path": folder / Path(source["path"]).expanduser()}
            roster = read_table(**options, columns=[*self.columns, *columns])
        elif source and not own_diary:
            roster = example_data(source["example"])
        with collected_warnings() as cautions:
            table = from_purchases(diary, households=roster, **self._arguments)
        return table, {REPORT: table.attrs.pop(REPORT), "cautions": cautions}


def reported(record: Mapping[str, Any]) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """The report's table and warnings, from the record of `Purchases.table`; none if it is empty."""
    if not record:
        return {}, []
    holder = pd.DataFrame()
    holder.attrs[REPORT] = record[REPORT]
    return {"from purchases to households": purchase_report(holder)}, list(record["cautions"])
