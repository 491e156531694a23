"""The reader's options, checked once, and the matching of headers to the names asked for."""

from __future__ import annotations

import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from bayesdemand.errors import DataError, check_count, check_option, listing

_INVISIBLE = re.compile("[\0\u200b\u200e\u200f\u2060\ufeff]")
_HARD_SPACE = re.compile("[\xa0\u2007\u2009\u202f]")
_APPLY = {
    "text": ("encoding", "delimiter", "decimal", "thousands", "header_row"),
    "workbook": ("sheet", "decimal", "thousands", "header_row"),
    "Parquet": (),
    "R": ("sheet", "encoding"),
    "SPSS portable": (),
}


def tidy(text: str) -> str:
    """Remove the differences between texts that no one can see."""
    return unicodedata.normalize("NFC", _HARD_SPACE.sub(" ", _INVISIBLE.sub("", text))).strip()


def fold(name: str) -> str:
    """The form in which names are compared."""
    folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", tidy(name)).casefold())
    return re.sub(r"(?<=\w)[_ ](?=\w)", " ", " ".join(folded.split()))


def _as_list(name: str, values: object, kinds: tuple[type, ...], example: str) -> list:
    items = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    if not all(isinstance(item, kinds) for item in items):
        raise DataError(f"{name} must be a list such as {example}, not {values!r}.")
    return items


@dataclass
class Options:
    """The keyword arguments of `read_table`."""

    columns: Sequence[str] | None
    sheet: str | int | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    thousands: str | None
    header_row: int | None
    missing_values: Sequence[str | float] | None

    def __post_init__(self) -> None:
        if self.columns is not None:
            self.columns = list(dict.fromkeys(_as_list("columns", self.columns, (str,), "['price', 'income']")))
        if self.missing_values is not None:
            self.missing_values = _as_list("missing_values", self.missing_values, (str, numbers.Real), "['?', -99]")
        if self.header_row is not None:
            check_count("header_row", self.header_row, 1, 1_000_000)
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise DataError(f"encoding={self.encoding!r} is not known. Use a name such as 'cp1252'.") from None
        if self.delimiter in ("\\t", "tab"):
            self.delimiter = "\t"
        mark = self.delimiter
        if mark is not None and (not isinstance(mark, str) or len(mark) != 1 or mark in '"\r\n\0'):
            raise DataError(f"delimiter must be one character, such as ',', ';' or '\\t', not {mark!r}.")
        if self.decimal is not None:
            check_option("decimal", self.decimal, [".", ","])
        if self.thousands is not None:
            check_option("thousands", self.thousands, [",", ".", " ", "'"])
            if self.thousands == self.decimal:
                raise DataError(f"decimal and thousands cannot both be {self.decimal!r}.")
            self.decimal = self.decimal or {",": ".", ".": ","}.get(self.thousands)

    def check_apply_to(self, kind: str) -> None:
        """Refuse an option that this kind of file would ignore."""
        for name in ("sheet", *_APPLY["text"]):
            if getattr(self, name) is not None and name not in _APPLY.get(kind, ("encoding",)):
                raise DataError(f"{name}= does not apply to a {kind} file. Leave it out.")

    @cached_property
    def missing_texts(self) -> list[str]:
        """The user's marks for missing, as they would be written in a file."""
        return [tidy(str(mark)) for mark in self.missing_values or ()]

    @cached_property
    def missing_numbers(self) -> list[float]:
        """Those of the user's marks that are numbers, so that -99 also matches -99.0."""
        return [float(mark) for mark in self.missing_texts if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", mark)]

    @cached_property
    def _folded(self) -> set[str]:
        return {fold(name) for name in self.columns or ()}

    def wants(self, name: str) -> bool:
        """Whether a doubt about this column matters."""
        return self.columns is None or name in self.columns

    def matches(self, cells: Iterable[str]) -> int:
        """How many of the names asked for are among the cells."""
        return len(self._folded.intersection(map(fold, cells))) if self._folded else 0

    def names(self, headers: Sequence[str], place: str) -> list[str]:
        """Distinct column names for the headers at `place`, spelled as they were asked for."""
        names = [" ".join(tidy(header).split()) for header in headers]
        keys = [fold(name) for name in names]
        asked = self.columns if self.columns is not None else [n for n, k in Counter(names).items() if n and k > 1]
        exact = {name: [i for i, found in enumerate(names) if found == tidy(name)] for name in asked}
        taken = {i for found in exact.values() for i in found}
        claimed: dict[int, str] = {}
        for name, key in zip(asked, map(fold, asked), strict=True):
            found = exact[name] or [i for i, other in enumerate(keys) if other == key and i not in taken]
            if len(found) > 1:
                raise DataError(
                    f"Columns {listing(i + 1 for i in found)} of {place} ({listing(headers[i] for i in found)}) all "
                    f"stand for {name!r}. Rename the copies or, if you need none of them, leave it out of columns=."
                )
            if found:
                claimed[found[0]] = name
                taken.add(found[0])
        used = set(claimed.values())
        for i, name in enumerate(names):
            if i not in claimed:
                name = name or f"column {i + 1}"
                while name in used or (name != names[i] and name in names):
                    name = f"{name} ({i + 1})"
                claimed[i] = name
                used.add(name)
        return [claimed[i] for i in range(len(names))]
