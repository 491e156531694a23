"""The columns of a demand system, checked and read."""

from __future__ import annotations

import os.path
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesdemand import limits
from bayesdemand.checks import finding
from bayesdemand.data.characteristics import Characteristics
from bayesdemand.data.columns import finite_numbers, names, require, rows_text
from bayesdemand.data.derived import combination_of, held_fixed_warnings
from bayesdemand.data.design import Columns, check_rank
from bayesdemand.data.purchases.lines import extreme
from bayesdemand.data.table import Table
from bayesdemand.errors import BayesDemandWarning, DataError, listing
from bayesdemand.families.systems.core.points import Points
from bayesdemand.families.systems.core.traits import Traits

# Shares printed to two decimals can each be off by this much.
_ROUNDING = 0.005
# No price or budget has a log this large; a level given as a log often does.
LARGEST_LOG = 40.0


def matrix(frame: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    """The columns as finite floats: (rows, columns)."""
    return np.column_stack([np.empty((len(frame), 0)), *(finite_numbers(frame, name) for name in columns)])


def check_goods(goods: Sequence[str]) -> None:
    if not 2 <= len(goods) <= limits.MAX_GOODS:
        raise DataError(f"A demand system needs from 2 to {limits.MAX_GOODS} goods, not {len(goods)}.")


def _stems(columns: Sequence[str]) -> list[str]:
    """What tells each name from the others in its list: ``beef`` for ``w_beef`` among ``w_pork`` and ``w_fish``."""
    words = [re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()) for name in columns]
    shared = set.intersection(*map(set, words))
    stems = ["".join(word.lstrip("0") for word in each if word not in shared) for each in words]
    if shared:
        return stems
    start, end = (len(os.path.commonprefix(each)) for each in (stems, [stem[::-1] for stem in stems]))
    return [stem[start : len(stem) - end] for stem in stems]


def _contained(stems: Sequence[str], columns: Sequence[str]) -> dict[int, int]:
    """Where a stem is part of just one of the `columns`, as ``meat`` is of ``pmeat``: the positions of both."""
    found = [[k for k, name in enumerate(columns) if len(stem) > 2 and stem in name.casefold()] for stem in stems]
    return {k: hits[0] for k, hits in enumerate(found) if len(hits) == 1 and found.count(hits) == 1}


def check_order(goods: Sequence[str], partners: Sequence[str], argument: str) -> list[BayesDemandWarning]:
    """Warn if the names show that `partners`, which are matched to the goods by position, are in another order."""
    own, other = _stems(goods), _stems(partners)
    places = {k: other.index(stem) for k, stem in enumerate(own) if other.count(stem) == own.count(stem) == 1}
    backwards = {k: place for place, k in _contained(other, goods).items()}
    # One name inside another may be chance.
    places = max([places, *(each for each in (_contained(own, partners), backwards) if len(each) > 1)], key=len)
    astray = [k for k, place in places.items() if place != k]
    # Numbers that are all off by one only count from another start.
    if not astray or sorted(places.values()) == list(places.values()) and all(own[k].isdigit() for k in astray):
        return []
    spare = iter(name for k, name in enumerate(partners) if k not in places.values())
    ordered = [partners[places[k]] if k in places else next(spare) for k in range(len(goods))]
    return [
        finding("goods_out_of_order", argument, good=goods[astray[0]], partner=partners[astray[0]], ordered=ordered)
    ]


def _purchases(frame: pd.DataFrame, goods: Sequence[str]) -> np.ndarray:
    values = matrix(frame, goods)
    for name, column in zip(goods, values.T, strict=True):
        require(frame, name, column >= 0, "is negative", "Correct or drop those rows; a refund is not a purchase.")
    return values


def budget_shares(frame: pd.DataFrame, goods: Sequence[str], spending: bool) -> tuple[np.ndarray, np.ndarray]:
    """Shares that sum to one, and each row's total as it was given."""
    values = _purchases(frame, goods)
    total = values.sum(axis=1)
    if not total.all():
        raise DataError(
            f"Nothing is spent on {listing(goods)} in {rows_text(frame, total == 0)}, so there are no budget shares. "
            "Drop those rows."
        )
    if not spending:
        whole = 100.0 if abs(np.median(total) - 100) < 5 else 1.0
        wrong = np.abs(total / whole - 1) > min(_ROUNDING * len(goods), 0.03) + 1e-9
        if wrong.any():
            raise DataError(
                f"The shares {listing(goods)} do not sum to {'one' if whole == 1 else '100'} in "
                f"{rows_text(frame, wrong)}: the first of these sums to {total[wrong][0]:.4g}. Include every good of "
                "the budget, name the rest with outside_good=, or pass amounts of money as spending=."
            )
    return values / total[:, None], total


def shares_with_outside_good(
    frame: pd.DataFrame, goods: Sequence[str], budgets: np.ndarray | None, budget: str
) -> np.ndarray:
    """The goods' shares of the whole budget, and then what is left. Without `budgets`, the columns are such shares."""
    values = _purchases(frame, goods)
    shares = values if budgets is None else values / budgets[:, None]
    rest = 1 - shares.sum(axis=1)
    if (over := rest < -1e-6).any():
        problem = "sum to more than one" if budgets is None else f"sum to more than {budget!r}"
        raise DataError(
            f"The columns {listing(goods)} {problem} in {rows_text(frame, over)}, which leaves less than nothing for "
            f"the outside good. Give {'fractions of the whole budget' if budgets is None else 'the whole budget'}, in "
            "the same money and period as the goods, or drop those rows."
        )
    shares = np.column_stack([shares, np.where(rest > 1e-6, rest, 0.0)])
    return shares / shares.sum(axis=1, keepdims=True)


def check_bought(goods: Sequence[str], shares: np.ndarray) -> None:
    """Refuse a good whose share never varies."""
    for name, column in zip(goods, shares.T, strict=True):
        if not column.any():
            raise DataError(f"Nobody buys {name!r}: it is zero in every row. Leave it out, with its price.")
    for name, column in zip(goods, shares.T, strict=True):
        if np.ptp(column) < 1e-12:
            raise DataError(f"The share of {name!r} is the same in every row, so there is nothing to explain.")


def extreme_unit_values(frame: pd.DataFrame, goods: Sequence[str], values: np.ndarray) -> list[BayesDemandWarning]:
    """A warning for each good whose (rows, goods) log unit values have outliers."""
    found: list[BayesDemandWarning] = []
    for good, logs in zip(goods, values.T, strict=True):
        median = np.nanmedian(logs)
        if (outlying := extreme(logs)).any():
            farthest = logs[np.nanargmax(np.abs(logs - median))]
            sizes = f"as far out as {np.exp(farthest):.4g}, against a median of {np.exp(median):.4g}"
            found.append(
                finding("extreme_unit_values", good, of=f" of {good!r}", rows=f"{rows_text(frame, outlying)}: {sizes}")
            )
    return found


def check_regressors(values: np.ndarray, terms: Sequence[str], among: str = "") -> None:
    """Refuse constant or collinear columns, by name."""
    design = Columns.with_intercept(values, terms)
    check_rank(design.matrix, design.terms, among)


def _check_price_vectors(log_prices: np.ndarray) -> None:
    varying = np.count_nonzero(np.ptp(log_prices, axis=0))
    # A few rows settle it, unless they are sorted by market.
    for rows in (log_prices[:1000], log_prices):
        if (count := len(np.unique(rows, axis=0))) > varying:
            return
    if count < len(log_prices):
        raise DataError(
            f"The data have only {count} distinct price vectors, so the {varying} prices are collinear: they need at "
            f"least {varying + 1}. Merge goods, or add markets or periods."
        )


def check_held_fixed(traits: Traits, logs: np.ndarray, sources: Sequence[str]) -> list[BayesDemandWarning]:
    """Refuse a characteristic that is computed from the `logs` of prices or expenditure, and warn of a likely one."""
    held = list(frame := traits.numbers())
    for name in held:
        if source := combination_of(finite_numbers(frame, name), logs, sources):
            raise DataError(
                f"Column {name!r} is computed from {listing(source)}, but elasticities and taxes would hold it "
                f"fixed. Leave it out. In selection=, name {listing(source)} itself; in quality=, use a variable "
                "from outside this budget, such as log income."
            )
    for name, values in zip(sources, logs.T, strict=True):
        if found := held_fixed_warnings(frame.assign(**{name: values}), name, held, "system", logged=True):
            return found
    return []


def logs_of(frame: pd.DataFrame, column: str, logged: bool, argument: str) -> np.ndarray:
    values = finite_numbers(frame, column)
    if logged:
        remedy = f"If it holds levels, pass it as {argument}=."
        require(frame, column, np.abs(values) < LARGEST_LOG, "is too large to be a log", remedy)
        return values
    remedy = f"It must be positive: correct or drop those rows. If it holds logs, pass it as log_{argument}=."
    require(frame, column, values > 0, "is zero or negative", remedy)
    return np.log(values)


def one_of(first: str, second: str, one: object, other: object, needed: bool = True) -> None:
    if one is not None and other is not None:
        raise DataError(f"Give {first}= or {second}=, not both.")
    if needed and one is None and other is None:
        raise DataError(f"Give {first}= or {second}=.")


@dataclass(frozen=True)
class Inputs:
    """Which columns hold what. `expenditure` is None when it is the sum of the spending.

    Attributes
    ----------
    characteristics
        The demographics as the user gave them, then the variables of any other equation.
    lagged_shares
        The weights of the lagged Stone index. They are the `extras` of the points.
    outside_good, outside_price
        The name of the rest of the budget, which is then the last of the `goods`, and the column of its price, if any.
    traits
        The characteristics' terms, once `fitted` has seen the sample.
    """

    goods: list[str]
    prices: list[str]
    expenditure: str | None
    characteristics: list[Characteristics]
    spending: bool
    logged_prices: bool
    logged_expenditure: bool
    lagged_shares: Sequence[str] = field(default=(), kw_only=True)
    outside_good: str | None = field(default=None, kw_only=True)
    outside_price: str | None = field(default=None, kw_only=True)
    traits: Traits = field(default=None, kw_only=True)  # type: ignore[assignment]

    @classmethod
    def named(cls, data: pd.DataFrame, chosen: Mapping[str, Any]) -> Inputs:
        """Check a constructor's arguments against each other."""
        shares, spending, prices, log_prices = (chosen[name] for name in ("shares", "spending", "prices", "log_prices"))
        expenditure, log_expenditure = chosen["expenditure"], chosen["log_expenditure"]
        demographics, outside_good, outside_price = (
            chosen["demographics"],
            chosen["outside_good"],
            chosen["outside_price"],
        )
        one_of("shares", "spending", shares, spending)
        one_of("prices", "log_prices", prices, log_prices)
        if outside_good is not None and expenditure is None and log_expenditure is None:
            raise DataError(
                "outside_good= is the whole budget less the goods, so it needs that budget: give income or total "
                "spending as expenditure= or log_expenditure=."
            )
        one_of("expenditure", "log_expenditure", expenditure, log_expenditure, needed=spending is None)
        goods = names("shares", shares) + names("spending", spending)
        priced = names("prices", prices) + names("log_prices", log_prices)
        check_goods([*goods, *names("outside_good", outside_good)])
        if len(goods) != len(priced):
            raise DataError(
                f"There are {len(goods)} goods ({listing(goods)}) but {len(priced)} prices ({listing(priced)}). "
                "Give one price per good, in the same order."
            )
        budget = log_expenditure if expenditure is None else expenditure
        logged = (log_prices is not None, log_expenditure is not None)
        traits = Characteristics.named("demographics", demographics, data)
        inputs = cls(goods, priced, budget, [traits], spending is not None, *logged)
        if outside_good is not None or outside_price is not None:
            inputs = inputs._with_outside_good(outside_good, outside_price)
        if twice := [name for k, name in enumerate(inputs.columns) if name in inputs.columns[:k]]:
            raise DataError(f"Column {listing(twice)} is given two roles. Use each column once.")
        return inputs

    def _with_outside_good(self, good: str | None, price: str | None) -> Inputs:
        if good is None:
            raise DataError("outside_price= is the price of the outside good. Name that too: outside_good='all else'.")
        if not isinstance(good, str) or not good or good in self.goods or not isinstance(price, str | None):
            raise DataError(
                "outside_good= is a new name for the rest of the budget, such as 'all else', and outside_price= is one "
                f"column. They cannot be {good!r} and {price!r}."
            )
        prices = [*self.prices, price or f"price of {good}"]
        return replace(self, goods=[*self.goods, good], prices=prices, outside_good=good, outside_price=price)

    @property
    def good_columns(self) -> list[str]:
        """The goods that are columns of the data: all but an outside good."""
        return self.goods if self.outside_good is None else self.goods[:-1]

    @property
    def price_columns(self) -> list[str]:
        """The prices that are columns of the data: all but an outside good's constant one."""
        return self.prices[:-1] if self.outside_good is not None and self.outside_price is None else self.prices

    @property
    def columns(self) -> list[str]:
        budget = [] if self.expenditure is None else [self.expenditure]
        return [
            *self.good_columns,
            *self.price_columns,
            *budget,
            *self.characteristics[0].columns,
            *self.extra_columns,
            *self.lagged_shares,
        ]

    @property
    def extra_columns(self) -> list[str]:
        """The columns that only another equation uses."""
        own, *others = self.characteristics
        return list(dict.fromkeys(name for each in others for name in each.columns if name not in own.columns))

    @property
    def variables(self) -> list[str]:
        """What a user can set: the prices, the expenditure and the columns behind the demographics."""
        return [*self.price_columns, self.expenditure or "expenditure", *self.characteristics[0].columns]

    def fitted(self, table: Table) -> Self:
        parts = [each.fitted(table.frame, table.weights) for each in self.characteristics]
        return replace(self, traits=Traits(parts, table.frame))

    @property
    def demographics(self) -> list[str]:
        """The terms of the share equations."""
        return self.traits.parts[0].terms

    @property
    def extras(self) -> list[str]:
        """The other terms."""
        return self.traits.terms[len(self.demographics) :]

    @property
    def regressors(self) -> list[str]:
        """The names of the prices, the expenditure and the demographics."""
        return [*self.prices, self.expenditure or "expenditure", *self.demographics]

    def read(self, frame: pd.DataFrame, default: Points | None = None) -> Points:
        """The rows of `frame`. Columns that it lacks take the values of the one-row `default`, if given."""

        def block(columns: Sequence[str], field: str, logged: bool, argument: str) -> np.ndarray:
            parts: list[np.ndarray] = [np.empty((len(frame), 0))]
            for k, name in enumerate(columns):
                if default is not None and name not in frame:
                    parts.append(np.full(len(frame), np.ravel(getattr(default, field))[k]))
                else:
                    parts.append(logs_of(frame, name, logged, argument))
            return np.column_stack(parts)

        total = None
        if default is not None and not all(name in frame for name in self.good_columns):
            shares = np.repeat(default.shares, len(frame), axis=0)
        elif self.outside_good is None:
            shares, total = budget_shares(frame, self.goods, self.spending)
        else:
            logs = block([str(self.expenditure)], "log_expenditure", self.logged_expenditure, "expenditure")[:, 0]
            budgets = np.exp(logs) if self.spending else None
            shares = shares_with_outside_good(frame, self.good_columns, budgets, str(self.expenditure))
        if self.expenditure is None and total is not None:
            log_expenditure = np.log(total)
        else:
            budget = [self.expenditure or "expenditure"]
            log_expenditure = block(budget, "log_expenditure", self.logged_expenditure, "expenditure")[:, 0]
        log_prices = block(self.price_columns, "log_prices", self.logged_prices, "prices")
        log_prices = np.pad(log_prices, [(0, 0), (0, len(self.prices) - len(self.price_columns))])
        demographics, extras = np.hsplit(self.traits.read(frame), [len(self.demographics)])
        if self.lagged_shares and default is not None and not any(name in frame for name in self.lagged_shares):
            extras = np.repeat(default.extras, len(frame), axis=0)
        elif self.lagged_shares:
            extras = budget_shares(frame, self.lagged_shares, self.spending)[0]
        return Points(log_prices, log_expenditure, demographics, shares, extras)

    def sample(self, frame: pd.DataFrame) -> tuple[Points, list[BayesDemandWarning]]:
        """The estimation sample, after the checks that only it needs, and warnings about it."""
        points = self.read(frame)
        goods, argument = self.good_columns, "log_prices" if self.logged_prices else "prices"
        cautions = check_order(goods, self.prices[: len(goods)], argument)
        cautions += check_order(self.goods, self.lagged_shares, "lagged_shares") if self.lagged_shares else []
        if self.outside_good is not None and points.shares[:, -1].max() < _ROUNDING:
            raise DataError(
                f"The goods take up the whole budget, so nothing is left for {self.outside_good!r}. Give income or "
                "total spending as the expenditure, and the goods as money or as shares of it; or drop outside_good=."
            )
        check_bought(self.goods, points.shares)
        _check_price_vectors(points.log_prices)
        regressors = np.column_stack([points.log_prices, points.log_expenditure, points.demographics])
        # One price may be a numeraire; homogeneity needs only relative prices and real expenditure to vary.
        fixed = np.flatnonzero(np.ptp(points.log_prices, axis=0) == 0)[:1]
        check_regressors(np.delete(regressors, fixed, axis=1), np.delete(self.regressors, fixed).tolist())
        moved = len(self.prices) + 1
        cautions += check_held_fixed(self.traits, regressors[:, :moved], self.regressors[:moved])
        if self.outside_good is not None:
            return points, cautions
        total = matrix(frame, self.goods).sum(axis=1)
        if not self.spending and np.median(total) > 50:
            cautions.append(
                finding("percentages", "shares", found=f"The shares {listing(self.goods)} sum to 100, like percentages")
            )
        if self.spending and (apart := np.abs(np.log(total) - points.log_expenditure) > 0.03).any():
            problem = (
                f"the spending in {rows_text(frame, apart)}. Shares are of that sum, and elasticities take the column "
                "to be the same budget"
            )
            cautions.append(finding("budget_is_not_the_sum", self.expenditure, problem=problem))
        return points, cautions
