"""Tables for papers and spreadsheets. Labels are the user's text, and stay text in each format."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayesdemand.errors import DataError, check_count
from bayesdemand.inference.results.result import Result

_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, LaTeX would read these as arguments of the line break before it.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def format_cell(value: Any, digits: int = 4) -> str:
    """A number to `digits` significant digits, without an exponent in the usual range; text as it is."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if not isinstance(value, float | np.floating):
        return "" if value is None or value is pd.NA else str(value)
    if np.isnan(value):
        return ""
    if value == 0:
        return "0"
    text = f"{float(value):#.{digits}g}"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(float(text)) < 1e15 else text


def format_label(label: Any) -> str:
    """An index label: short for floats, and joined for tuples."""
    if isinstance(label, tuple):
        return ", ".join(map(format_label, label))
    if isinstance(label, float | np.floating):
        return f"{label:,.0f}" if 1e4 <= abs(float(label)) < 1e15 else f"{label:.4g}"
    return str(label)


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """The table with one header row."""
    names = [" ".join(map(str, filter(lambda part: part != "", c))) if isinstance(c, tuple) else c for c in table]
    return table.set_axis(names, axis=1)


def _frame(table: pd.DataFrame | pd.Series | Result) -> pd.DataFrame:
    if isinstance(table, Result):
        return table.coefficients()
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise DataError(f"Expected a table from estimate() or compare(), or a result, not {type(table).__name__}.")
    return pd.DataFrame(table)


def cells(table: pd.DataFrame, digits: int = 4) -> tuple[list[str], list[list[tuple[str, bool]]], int]:
    """The header, each row's (text, is a number) cells, and how many leading columns are labels."""
    table, levels = flat(table), table.index.nlevels
    header = [*("" if name is None else str(name) for name in table.index.names), *map(str, table.columns)]
    rows = []
    previous: tuple[Any, ...] = ()
    for key, values in zip(table.index, table.astype(object).to_numpy(), strict=True):
        labels = key if levels > 1 else (key,)
        shown = [k == levels - 1 or labels[: k + 1] != previous[: k + 1] for k in range(levels)]
        rows.append(
            [(format_label(label) if show else "", False) for label, show in zip(labels, shown, strict=True)]
            + [(format_cell(value, digits), not isinstance(value, str)) for value in values]
        )
        previous = labels
    return header, rows, levels


def _lines(
    table: Any, digits: int, text: Callable[[str], str], number: Callable[[str], str]
) -> tuple[list[list[str]], int]:
    check_count("digits", digits, 1, 15)
    header, rows, levels = cells(_frame(table), digits)

    def show(cell: str, numeric: bool = False) -> str:
        return number(cell) if numeric else text(" ".join(cell.split()))

    return [list(map(show, header)), *([show(*cell) for cell in row] for row in rows)], levels


def to_latex(
    table: pd.DataFrame | Result, *, digits: int = 4, caption: str | None = None, label: str | None = None
) -> str:
    """A table, or a result's coefficients, as a LaTeX ``tabular``. It needs the booktabs package.

    Parameters
    ----------
    digits
        Significant digits.
    caption, label
        Either one puts the tabular in a ``table`` float.
    """

    def escape(text: str) -> str:
        return "".join(_LATEX.get(char, char) for char in text)

    (header, *rows), levels = _lines(table, digits, escape, lambda number: re.sub("^-", "$-$", escape(number)))
    lines = [rf"\begin{{tabular}}{{{'l' * levels}{'r' * (len(header) - levels)}}}", r"\toprule"]
    lines += [" & ".join(header) + r" \\", r"\midrule", *(" & ".join(row) + r" \\" for row in rows)]
    lines += [r"\bottomrule", r"\end{tabular}"]
    if label is not None and not re.fullmatch(r"[\w:.-]+", label):
        raise DataError(f"label={label!r} may hold only letters, digits and the marks : . - _")
    if caption is not None or label is not None:
        about = [rf"\caption{{{escape(caption or '')}}}", *([rf"\label{{{label}}}"] if label else [])]
        lines = [r"\begin{table}", r"\centering", *about, *lines, r"\end{table}"]
    return "\n".join(lines) + "\n"


def to_markdown(table: pd.DataFrame | Result, *, digits: int = 4) -> str:
    """A table, or a result's coefficients, as a Markdown pipe table with `digits` significant digits."""

    def escape(text: str) -> str:
        text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
        return re.sub(r"([\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", text)

    (header, *rows), levels = _lines(table, digits, escape, str)
    rule = [":--"] * levels + ["--:"] * (len(header) - levels)
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, rule, *rows])


def _inert(value: Any) -> Any:
    # A spreadsheet would run text that starts like a formula.
    return f"'{value}" if isinstance(value, str) and re.match(r"[\t\r]|\s*[=+\-@]", value) else value


def to_csv(table: pd.DataFrame | Result) -> str:
    """A table as CSV at full precision. Text that a spreadsheet would run gets a leading apostrophe."""
    frame = flat(_frame(table)).reset_index(allow_duplicates=True)
    return frame.map(_inert).rename(columns=_inert).to_csv(index=False, lineterminator="\n")
