"""A study's currency and units, and figures written in them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesdemand.graph import Quantity
from bayesdemand.report.tables import format_cell

# What the numbers along a curve are, by the name of their level.
_LEVELS = {"price": "money per unit", "increase": "money per unit", "income": "money"}


def rounded(value: float) -> str:
    """Three significant digits, with no exponent unless the number is tiny."""
    if 0 < abs(value) < 1e-4 and abs(value) >= 1e-7:
        return f"{value:.{2 - int(np.floor(np.log10(abs(value))))}f}".replace("-", "\u2212")
    return format_cell(float(f"{value:.3g}") if abs(value) >= 1000 else value, 3).replace("-", "\u2212")


def kinds_of(quantity: Quantity) -> list[str]:
    """Each row's kind of unit, as in `Quantity.unit`."""
    if isinstance(quantity.unit, Mapping):
        return [quantity.unit.get(label, "") for label in quantity.index.get_level_values(-1)]
    return [quantity.unit] * len(quantity)


@dataclass(frozen=True)
class Units:
    """The names of the money, of one unit of the good, and of one row of the data. Any may be empty."""

    currency: str = ""
    unit: str = ""
    per: str = ""

    def __bool__(self) -> bool:
        return bool(self.currency or self.unit or self.per)

    def name(self, kind: str) -> str:
        """The unit in words, for an axis or a column."""
        if kind == "proportion":
            return "proportion"
        money = self.currency or "money"
        return f"{money} {self.suffix(kind)}".strip() if kind.startswith("money") else self.suffix(kind)

    def suffix(self, kind: str) -> str:
        """What follows a `figure`."""
        per, unit = self.per or "row of the data", self.unit or "unit"
        many = f"{unit}s" if unit.isalpha() and unit.islower() and len(unit) > 2 and unit[-1] not in "sxhy" else unit
        words = {"money per row": f"per {per}", "money per unit": f"per {unit}", "units per row": f"{many} per {per}"}
        return words.get(kind, "")

    def figure(self, value: float, kind: str) -> str:
        """A number with its percent sign or currency."""
        if kind == "proportion":
            return f"{rounded(100 * value)}%"
        if not kind.startswith("money") or not self.currency:
            return rounded(value)
        space = "\u00a0" * self.currency[-1].isalpha()
        return "\u2212" * bool(value < 0) + self.currency + space + rounded(abs(value))

    def titled(self, name: str, kind: str) -> str:
        """An axis title, with the unit if the study names any."""
        return f"{name} ({self.name(kind)})" if self and self.name(kind) else name

    def axis(self, level: str) -> str:
        return self.titled(level, _LEVELS.get(level, ""))

    def at(self, level: str, value: float) -> str:
        """A point on a curve's axis."""
        return self.figure(value, _LEVELS[level]) if self.currency and level in _LEVELS else ""
