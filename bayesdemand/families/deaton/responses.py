"""From the moments to the responses of shares, unit values and quantities (Deaton, 1997, section 5.3)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdemand.families.deaton.moments import Moments
from bayesdemand.graph import data

# Deaton's guess at the quality elasticity of all other goods.
OTHER_QUALITY = 0.25


def _solve(matrix: TensorVariable, right: TensorVariable) -> TensorVariable:
    return pt.dot(pt.linalg.inv(matrix), right)


@dataclass(frozen=True)
class Responses:
    """The slopes of shares and of log unit values by the log budget, and by each log price (theta and psi)."""

    shares: TensorVariable
    share_by_budget: TensorVariable
    value_by_budget: TensorVariable
    theta: TensorVariable
    psi: TensorVariable

    @classmethod
    def of(cls, moments: Moments, symmetry: bool, quality: bool) -> Responses:
        count, shares, by_budget = len(moments.goods), moments.mean_shares, moments.share_slopes[0]
        identity, inverse = data(np.eye(count)), pt.linalg.inv(moments.price_covariance)
        slopes = pt.dot(inverse, moments.response)
        if symmetry and count > 1:
            compensated = slopes + shares[:, None] * by_budget[None, :]
            # The multipliers L solve inverse @ L + L @ inverse = the asymmetry.
            system = inverse[:, None, :, None] * identity[None, :, None, :]
            system = pt.reshape(system + system.transpose(1, 0, 3, 2), data((count**2, count**2)), ndim=2)
            multipliers = _solve(system, (compensated.T - compensated).ravel())
            slopes += pt.dot(inverse, pt.reshape(multipliers, data((count, count)), ndim=2))
        by_quality = moments.value_slopes[0] * data(float(quality))
        zeta = _zeta(shares, by_budget, by_quality)
        psi = pt.linalg.inv(identity * (1 + zeta * shares) - zeta[:, None] * slopes.T)
        return cls(shares, by_budget, by_quality, pt.dot(slopes.T, psi), psi)

    def completed(self, quality: bool) -> Responses:
        """With one more good for the rest of the budget, by homogeneity and adding-up."""

        def closed(values: TensorVariable, total: float = 0.0) -> TensorVariable:
            return pt.concatenate([values, total - values.sum(axis=0, keepdims=True)])

        rest = -self.theta.sum(axis=1) - self.share_by_budget
        theta = closed(pt.concatenate([self.theta, rest[:, None]], axis=1))
        shares, by_budget = closed(self.shares, 1.0), closed(self.share_by_budget)
        by_quality = pt.concatenate([self.value_by_budget, data([OTHER_QUALITY * quality])])
        zeta = _zeta(shares, by_budget, by_quality)
        psi = (pt.identity_like(theta) + zeta[:, None] * theta) / (1 + zeta * shares)[:, None]
        return Responses(shares, by_budget, by_quality, theta, psi)

    def by_budget(self, shares: TensorVariable) -> TensorVariable:
        """The elasticities of quantities, at (cases, goods) `shares`."""
        return 1 - self.value_by_budget + self.share_by_budget / shares

    def by_price(self, shares: TensorVariable, compensated: bool = False) -> TensorVariable:
        """(cases, goods, prices)."""
        plain = self.theta / shares[:, :, None] - self.psi
        return plain + self.by_budget(shares)[:, :, None] * shares[:, None, :] if compensated else plain


def _zeta(shares: TensorVariable, by_budget: TensorVariable, by_quality: TensorVariable) -> TensorVariable:
    return by_quality / (by_budget + shares * (1 - by_quality))
