"""Elasticities, curves and taxes."""

from bayesdemand.checks.check import Check
from bayesdemand.errors import (
    DataWarning,
    ExtrapolationWarning,
    InferenceWarning,
)

CHECKS = [
    Check(
        "extrapolation",
        ExtrapolationWarning,
        limit=0.25,
        about="A quantity is evaluated at prices, incomes or budgets that the data do not reach. There the answer "
        "comes from the shape that the model assumes, and the interval does not allow for that shape being wrong. Any "
        "price rise takes the highest prices out of range, so the warning comes once a quarter of the rows are.",
        message="{problem} There the result rests on the functional form, not on data.",
        remedy={
            "range": "Stay within the observed range, or report how the result changes under another form.",
            "units": "Check the units: they are the columns' own.",
            "income": "Use a more central income.",
        },
    ),
    Check(
        "undefined",
        InferenceWarning,
        about="A quantity has no value at the estimates, or in some draws, as revenue has no peak where demand does "
        "not fall with price. A row is left blank if more than 2.5% of its draws are undefined.",
        message="{problem}",
        remedy="{reason}",
    ),
    Check(
        "simulations_miss_the_mean",
        InferenceWarning,
        limit=0.05,
        about="Simulated amounts are lognormal, but predictions return to levels by smearing, which holds for any "
        "distribution. Where the amounts are not lognormal, simulations of new rows then have the wrong mean. The "
        "warning comes when the gap is over 5% and beyond three of its standard errors.",
        message="The amounts of {subject!r} are not lognormal, so these simulations average {gap:.0%} {side} the "
        "expected demand.",
        remedy="Take means from predict(). To simulate, give the amount a gamma distribution.",
    ),
    Check(
        "unequal_groups",
        DataWarning,
        limit=1 / 3,
        about="Rows with equal values stay in one quantile group. With banded incomes, a so-called fifth can then "
        "hold far more or less than a fifth of the households.",
        message="The groups of {subject!r} are far from equal ({sizes} of the weight), because equal values stay "
        "together.",
        remedy="Report their sizes, or make groups of whole bands in a column of your own.",
    ),
]
