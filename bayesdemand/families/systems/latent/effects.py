"""Effects of household characteristics on expected observed shares and on unit values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdemand.families.systems.core.evaluation import Evaluation
from bayesdemand.families.systems.core.points import Points, symbolic
from bayesdemand.families.systems.latent.expectation import expected_shares, share_response
from bayesdemand.graph import data

UNDEFINED = "Almost nobody buys the good there. Evaluate nearer to the data."


def quality_effects(slopes: TensorVariable, binary: np.ndarray) -> TensorVariable:
    """Proportional changes in unit values, from the (variables, goods) slopes of their logs."""
    return pt.switch(data(binary[:, None]), pt.expm1(slopes), slopes)


def share_effects(
    mean: Callable[[Points], TensorVariable],
    covariance: TensorVariable,
    where: Evaluation,
    least: int,
    goods: int,
    binary: np.ndarray,
    measure: str,
    quality: TensorVariable | None,
) -> TensorVariable:
    """The (cases, variables, goods) effects of the demographics, then of the extras, as far as `binary` goes.

    Parameters
    ----------
    mean
        The expected latent shares at some points.
    quality
        The slopes of the log unit values, if they respond.
    """
    points = where.points.map(lambda values: values)
    split = points.demographics.shape[1]
    variables = pt.concatenate([points.demographics, points.extras], axis=1)

    def at(values: TensorVariable, rows: Points = points) -> TensorVariable:
        return mean(replace(rows, demographics=values[:, :split], extras=values[:, split:]))

    # One copy of each point per good lets a single reverse pass differentiate every latent share.
    order = pt.arange(variables.shape[0] * data(goods))
    copies = variables[order // data(goods)]
    own = at(copies, points.map(lambda values: values[order // data(goods)])) * data(np.eye(goods))[order % data(goods)]
    latent_slopes = pytensor.grad(own.sum(), copies).reshape((variables.shape[0], data(goods), -1))
    shares, respond = share_response(at(variables), covariance, least)
    level, slopes = where.average(shares), where.average(respond(latent_slopes))

    effects = []
    for k, discrete in enumerate(binary):
        price = quality[k] if quality is not None and measure == "quantity" else symbolic(np.zeros(goods))
        if not discrete:
            effects.append(slopes[:, :, k] if measure == "share" else slopes[:, :, k] / level - price)
            continue
        before, after = (
            where.average(expected_shares(at(pt.set_subtensor(variables[:, k], value)), covariance, least))
            for value in (0.0, 1.0)
        )
        effects.append(after - before if measure == "share" else after / before * pt.exp(-price) - 1)
    return pt.stack(effects, axis=1)
