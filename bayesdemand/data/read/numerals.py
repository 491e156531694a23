"""Numbers as people write them, and the marks that stand for a missing one."""

from __future__ import annotations

import re
import string
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayesdemand.data.read.grid import flags

MISSING = [
    "",
    ".",
    "..",
    "NA",
    "N/A",
    "n/a",
    "n.a.",
    "N.A.",
    "#N/A",
    "#NA",
    "<NA>",
    "NaN",
    "nan",
    "NULL",
    "null",
    "\\N",
]
# These can be real answers in a column of text.
MISSING_NUMBER = [*MISSING, "na", "None", "NAN", "-nan", "Null", *(f".{letter}" for letter in string.ascii_lowercase)]
SHEET_ERRORS = ["#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!"]

_PLAIN = str.maketrans("−–’０１２３４５６７８９．，－＋％￥＄", "--'0123456789.,-+%¥$")
_CURRENCY = r"(?:US|MX|R|A|C)?\$|[€£¥₹₩₽₺₪]"
_SIGNS = rf"{_CURRENCY}|%"
_ROUGHLY = re.compile(rf"[-+(]?(?:{_CURRENCY})? ?-?[.,]?\d(?:[\d.,']| \d{{3}})*(?:[eE][-+]?\d+)? ?(?:{_SIGNS})?[-)]?")


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number in any convention."""
    return bool(_ROUGHLY.fullmatch(cell if cell.isascii() else cell.translate(_PLAIN)))


def is_word(cell: str) -> bool:
    """Whether a cell is neither a number nor a mark for a missing one."""
    return cell not in MISSING_NUMBER and cell not in SHEET_ERRORS and not is_number(cell)


def matching(cells: pa.Array, pattern: str) -> np.ndarray:
    """Which cells match the pattern from end to end."""
    return flags(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def _grammar(decimal: str, thousands: str | None) -> str:
    marks = [re.escape(mark) for mark in thousands or ",. '" if mark != decimal]
    wholes = [r"\d+", *(rf"[1-9]\d{{0,2}}(?:{mark}\d{{3}})+" for mark in marks)]
    if "," in marks:
        wholes.append(r"[1-9]\d?(?:,\d\d)+,\d{3}")  # lakhs and crores
    point = re.escape(decimal)
    return rf"[-+]?(?:(?:(?:{'|'.join(wholes)})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?|(?i:inf|infinity))"


@dataclass(frozen=True)
class Numerals:
    """Texts stripped of their currency or percent `signs`, and for each decimal mark which of them it `fits`."""

    bare: pa.Array
    signs: np.ndarray
    fits: dict[str, np.ndarray]

    @classmethod
    def of(cls, texts: pa.Array, thousands: str | None) -> Numerals:
        """Analyse the distinct values of a column."""
        bare, signs = texts, np.full(len(texts), "", dtype=object)
        if not flags(pc.string_is_ascii(bare)).all():
            bare = pa.array([text.translate(_PLAIN) for text in bare.to_pylist()], pa.string())
        if not matching(bare, r"[-+\d.,eE ']*\d").all():
            # Ledgers write -1.50 as (1.50) or 1.50-. A bare (1) is more often a footnote, and 15- a band.
            bare = pc.replace_substring_regex(bare, r"^(\d.*[.,]\d+)-$", r"-\1")
            bare = pc.replace_substring_regex(bare, rf"^\((.*(?:[.,]|{_SIGNS}).*)\)$", r"-\1")
            found = pc.extract_regex(bare, f"(?P<sign>{_SIGNS})")
            signs = pc.struct_field(found, "sign").fill_null("").to_numpy(zero_copy_only=False)
            bare = pc.replace_substring_regex(
                bare, rf"^([-+]?)(?:{_CURRENCY}) ?| ?(?:{_SIGNS})$", r"\1", max_replacements=1
            )
        return cls(bare, signs, {mark: matching(bare, _grammar(mark, thousands)) for mark in ".,"})

    @property
    def numeric(self) -> np.ndarray:
        """Which texts are numbers with one decimal mark or the other."""
        return self.fits["."] | self.fits[","]

    def only_with(self, decimal: str) -> np.ndarray:
        """Which texts are numbers with this decimal mark alone."""
        return self.fits[decimal] & ~self.fits["," if decimal == "." else "."]

    def two_ways(self) -> np.ndarray:
        """Which texts, like 1.234, are a different number with each decimal mark."""
        return self.fits["."] & self.fits[","] & flags(pc.match_substring_regex(self.bare, "[.,]"))

    def plain(self, decimal: str) -> pa.Array:
        """The texts as Python would write them."""
        plain = self.bare
        for mark in ",. '+".replace(decimal, ""):
            plain = pc.replace_substring(plain, mark, "")
        return pc.replace_substring(plain, decimal, ".")
