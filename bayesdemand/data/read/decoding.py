"""From any encoding to UTF-8, saying how sure the encoding is."""

from __future__ import annotations

import codecs
import re
from typing import Literal

import charset_normalizer

from bayesdemand.errors import DataError

Certainty = Literal["sure", "likely", "unknown"]

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# In cp1252, Western text has its accents among plain letters. Other scripts show as runs of them, or as rare signs.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7fÀ-ÿ\xa0€£°ºªµ²«»¿¡©®‘’“”–—]|[À-ÿ]{4}|(?<![A-Za-zÀ-ÿ])(?!à )[À-ÿ]+(?![A-Za-zÀ-ÿ])|[Â-ß][\xa0-¿‘’“”–—€]"
)
# These are the same bytes in the Western, Central European and Turkish code pages.
_NOT_SHARED = re.compile(r"[^\x00-\x7fáâäçéëíîóôöúüßÁÂÄÇÉËÍÎÓÔÖÚÜ\xa0€°]")


def _declared(content: bytes, encoding: str | None) -> str | None:
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return name
    if encoding is None:
        even, odd = content[0:2000:2], content[1:2000:2]
        for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
            if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
                return name
    return encoding


def as_utf8(content: bytes, encoding: str | None) -> tuple[bytes, Certainty]:
    """The text in UTF-8. Where the encoding is unknown, U+FFFD stands for each byte that is not UTF-8."""
    declared = _declared(content, encoding)
    if declared is None and content.isascii():
        return content, "sure"
    try:
        return content.decode(declared or "utf-8").encode(errors="replace"), "sure"
    except UnicodeDecodeError as error:
        if declared:
            line = error.object[: error.start].decode(declared, "replace").count("\n") + 1
            raise DataError(
                f"Line {line} holds {error.object[error.start : error.end]!r}, which is not {declared}. "
                "Pass the right encoding=, or save the file again as UTF-8."
            ) from None
    western = content.decode("cp1252", "replace")
    if _NOT_WESTERN.search(western):
        return content.decode("utf-8", "replace").encode(), "unknown"
    return western.encode(), "likely" if _NOT_SHARED.search(western) else "sure"


def candidates(content: bytes) -> str:
    """How the first word that is not ASCII reads in the likeliest code pages, for a message."""
    first = re.search(rb"[\x80-\xff]", content)
    if first is None:
        return ""
    found = (
        re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][^\r\n,;\t\"]{0,30}").search(content, max(0, first.start() - 20))
        or first
    )
    nearby = content[max(0, found.start() - 2000) : found.start() + 20_000].rsplit(b"\n", 1)[0]
    guesses = [match.encoding for match in charset_normalizer.from_bytes(nearby)][:2]
    readings = []
    for name in dict.fromkeys(["cp1252", "cp1250", "cp1251", "gbk", "cp932", "cp949", *guesses]):
        if "\ufffd" not in (reading := found[0].decode(name, "replace")):
            readings.append(f"{name!r} gives {reading!r}")
    return f" ({'; '.join(readings)})" if readings else ""
