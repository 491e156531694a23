"""A report's tables in the terminal."""

from __future__ import annotations

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from bayesdemand.report.page import Report, side_by_side
from bayesdemand.report.tables import cells

_MOST_ROWS = 40


def _print_table(console: Console, title: str, frame: pd.DataFrame) -> None:
    header, rows, levels = cells(frame.head(_MOST_ROWS))
    if frame.columns.nlevels == 2:
        names = frame.columns.get_level_values(0)
        header[levels:] = [
            f"{'' if k and name == names[k - 1] else name}\n{statistic}" for k, (name, statistic) in enumerate(frame)
        ]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for position, name in enumerate(header):
        # Folded, never cut short: a truncated number would be a wrong one.
        table.add_column(Text(name), justify="left" if position < levels else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(text) for text, _ in row))
    console.print(Text(f"\n{title}", style="bold"))
    console.print(table)
    if len(frame) > _MOST_ROWS:
        console.print(f"... and {len(frame) - _MOST_ROWS:,} more rows in the report")


def print_report(report: Report) -> None:
    console = Console(highlight=False, markup=False)
    if not console.is_terminal:
        console.width = 200
    about = report.about
    console.print(Text(about.title, style="bold"))
    console.print(f"{type(report.model).__name__} on {report.model.describe()['Rows']} rows.", end=" ")
    console.print(f"Data: {about.source}." if about.source else "")
    singles = [section.table.set_axis([section.name]) for section in report.sections if len(section.table) == 1]
    if singles:
        _print_table(console, "Estimates", side_by_side(pd.concat(singles), report.level))
    for section in report.sections:
        if len(section.table) > 1:
            _print_table(
                console, section.name[:1].upper() + section.name[1:], side_by_side(section.table, report.level)
            )
    for title, table in report.tables.items():
        _print_table(console, title[:1].upper() + title[1:], table)
    if report.posterior is not None:
        facts = report.posterior.facts()
        console.print(f"\nPosterior: {facts['Diagnostics']}. Adjustment: {facts['Adjustment']}.", soft_wrap=True)
    for note in about.notes:
        console.print(f"\nNote: {note}", soft_wrap=True)
