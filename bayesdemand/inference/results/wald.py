"""A Wald statistic and its p-value."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.special


@dataclass(frozen=True)
class WaldTest:
    """A Wald statistic, whose `df` is the rank of the restrictions' covariance.

    It is chi-squared where `df_denominator` is infinite. Otherwise the p-value is that of an F on both.
    """

    statistic: float
    df: int
    p_value: float
    df_denominator: float = np.inf

    @classmethod
    def of(cls, statistic: float, df: int, available: float, survey: bool = False) -> WaldTest:
        """The test when the covariance has `available` degrees of freedom."""
        if available == np.inf:
            return cls(statistic, df, float(scipy.special.chdtrc(df, statistic)))
        left = available - df + 1
        if left < 1:
            return cls(statistic, df, np.nan, left)

        def hotelling(value: float) -> float:
            return float(scipy.special.fdtrc(df, left, value * left / (available * df)))

        # Stata's F(df, G - 1) ignores the degrees of freedom that restrictions use up. It stands where they are few.
        if survey or hotelling(df * scipy.special.fdtri(df, available, 0.95)) > 0.08:
            return cls(statistic, df, hotelling(statistic), left)
        return cls(statistic, df, float(scipy.special.fdtrc(df, available, statistic / df)), available)
