"""Effects of household characteristics on expected shares and on unit values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdemand.families.systems.core.evaluation import Evaluation
from bayesdemand.families.systems.core.points import Points
from bayesdemand.families.systems.core.traits import Change, Reading, Traits
from bayesdemand.graph import data

UNDEFINED = "Almost nobody buys the good there. Evaluate nearer to the data."
Map = Callable[[TensorVariable], TensorVariable]


@dataclass(frozen=True)
class ShareModel:
    """How a family gets its expected shares. By default they are the `mean` itself.

    Attributes
    ----------
    observed
        From the `mean` of the latent shares to the expected observed ones.
    response
        The same, with the linear map from (points, goods, any) slopes of the one to those of the other.
    """

    mean: Callable[[Points], TensorVariable]
    observed: Map = lambda mean: mean  # noqa: E731
    response: Callable[[TensorVariable], tuple[TensorVariable, Map]] = lambda mean: (mean, lambda slopes: slopes)  # noqa: E731


class Effects:
    """(cases, changes, goods) effects at `where`.

    Parameters
    ----------
    quality
        The (terms, goods) slopes of the log unit values, if the model explains them.
    direct
        Whether to hold those unit values fixed.
    """

    def __init__(
        self, model: ShareModel, traits: Traits, where: Evaluation, quality: TensorVariable | None, direct: bool
    ) -> None:
        self._model, self._traits, self._where, self._quality, self._direct = model, traits, where, quality, direct
        self._points = where.points.map(lambda values: values)
        self._terms = pt.concatenate([self._points.demographics, self._points.extras], axis=1)

    def _read(self, reading: Reading, relative: bool) -> TensorVariable:
        """A reading at each point; if `relative`, less the point's own terms."""
        traits, given = self._traits, self._where.given
        if given is not None:
            return data(traits.read(given, reading) - relative * traits.read(given))
        values = traits.read(traits.frame, reading) - relative * traits.matrix
        # One variable moves few of the terms, and there is one such matrix for each level of each category.
        moved = np.flatnonzero(values.any(axis=0))
        return pt.dot(self._where.gather(data(values[:, moved])), data(np.eye(len(traits.terms))[moved]))

    def _mean(self, points: Points, shift: TensorVariable) -> TensorVariable:
        split = points.demographics.shape[1]
        moved = replace(
            points, demographics=points.demographics + shift[:, :split], extras=points.extras + shift[:, split:]
        )
        if self._direct and self._quality is not None:
            moved = replace(moved, log_prices=points.log_prices - pt.dot(shift, self._quality))
        return self._model.mean(moved)

    @cached_property
    def _slopes(self) -> tuple[TensorVariable, TensorVariable]:
        """The shares, and their (points, goods, terms) derivatives."""
        count, goods = self._terms.shape[0], self._points.shares.shape[1]
        # One copy of each point per good lets a single reverse pass differentiate every share.
        order = pt.arange(count * goods)
        shift = pt.zeros_like(self._terms[order // goods])
        means = self._mean(self._points.map(lambda values: values[order // goods]), shift)
        own = means * pt.eq((order % goods)[:, None], pt.arange(goods))
        shares, respond = self._model.response(self._model.mean(self._points))
        return shares, respond(pytensor.grad(own.sum(), shift).reshape((count, goods, -1)))

    def on_unit_values(self, changes: Sequence[Change]) -> TensorVariable:
        """Proportional changes."""
        effects = []
        for change in changes:
            if change.before is None:
                effects.append(pt.dot(self._read(change.after, False), self._quality))
            else:
                shift = self._read(change.after, True) - self._read(change.before, True)
                effects.append(pt.expm1(pt.dot(shift, self._quality)))
        return pt.stack([self._where.average(effect) for effect in effects], axis=1)

    def on_demand(self, changes: Sequence[Change], of_steps: str, of_slopes: str) -> TensorVariable:
        """Changes in shares, or proportional changes in spending or quantity: each kind of change has its measure."""
        average, effects = self._where.average, []
        levels: dict[Reading, tuple[TensorVariable, TensorVariable]] = {}
        for change in changes:
            measure = of_slopes if change.before is None else of_steps
            quality = self._quality if measure == "quantity" and not self._direct else None
            if change.before is None:
                (shares, slopes), direction = self._slopes, self._read(change.after, False)
                slope = (slopes * direction[:, None, :]).sum(axis=2)
                slope = slope if quality is None else slope - shares * pt.dot(direction, quality)
                effects.append(average(slope) if measure == "share" else average(slope) / average(shares))
                continue
            for reading in (each for each in (change.before, change.after) if each not in levels):
                shift = self._read(reading, True)
                levels[reading] = shift, self._model.observed(self._mean(self._points, shift))
            (start, before), (end, after) = levels[change.before], levels[change.after]
            after = after if quality is None else after * pt.exp(pt.dot(start - end, quality))
            effects.append(average(after - before) if measure == "share" else average(after) / average(before) - 1)
        return pt.stack(effects, axis=1)
