"""The distributions of observed shares in the systems that are fitted by least squares."""

from __future__ import annotations

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdemand.distributions.named import KernelDistribution
from bayesdemand.families.systems.least_squares.estimator import LeastSquares
from bayesdemand.graph.compat import pymc as pm


class SingularMvNormal(KernelDistribution):
    """Normal errors in all shares but the last, which adding-up implies. `errors` holds their covariance and stages."""

    def __init__(self, name: str, fitted: TensorVariable, errors: LeastSquares, *, observed: np.ndarray) -> None:
        super().__init__(
            errors.graph, name, fitted, errors.whitener, observed=observed, columns=errors.goods, explains=["shares"]
        )

    def random(self, *parameters: TensorVariable) -> TensorVariable:
        fitted, whitener = parameters
        errors = pt.dot(pm.Normal.dist(size=fitted[:, :-1].shape), pt.linalg.inv(whitener).T)
        return fitted + pt.concatenate([errors, -errors.sum(axis=1, keepdims=True)], axis=1)

    def logp(self, shares: TensorVariable, fitted: TensorVariable, whitener: TensorVariable) -> TensorVariable:
        white = pt.dot((shares - fitted)[:, :-1], whitener.T)
        return pm.logp(pm.Normal.dist(), white).sum(axis=1) + pt.log(pt.diagonal(whitener)).sum()


class TwoStepShares(KernelDistribution):
    """Shares with the mean `fitted` and a `chance` of being bought. The density is the working one of `errors`."""

    def __init__(
        self, name: str, fitted: TensorVariable, chance: TensorVariable, errors: LeastSquares, *, observed: np.ndarray
    ) -> None:
        self._observed = observed
        about = {"columns": errors.goods, "explains": ["shares"], "terms": errors.terms}
        super().__init__(errors.graph, name, fitted, chance, observed=observed, **about)

    def random(self, *parameters: TensorVariable) -> TensorVariable:
        # The model fixes only the chance of buying and the mean; a buyer's share scatters as in the sample.
        (fitted, chance), observed = parameters, self._observed
        buyers = (observed > 0).sum(axis=0)
        ratios = -np.sort(-observed, axis=0) * buyers / observed.sum(axis=0)
        like = pm.DiscreteUniform.dist(0, buyers - 1, size=fitted.shape), np.arange(len(buyers))
        among_buyers = pt.maximum(fitted, 1e-12) / pt.maximum(chance, 1e-12) * pt.as_tensor(ratios)[like]
        return pm.Bernoulli.dist(chance) * among_buyers
