"""The stages that fit a system of share equations by least squares."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from bayesdemand.families.systems.covariance import ErrorCovariance
from bayesdemand.families.systems.shares import ShareFunction, labelled
from bayesdemand.graph import Block, Likelihood, Quantity, Stage, data, normal_logpdf

# Other starts for Ray's rho make 1 + rho'z differ from one by at most these amounts.
_SCALE_STARTS = (-0.6, 2.0)


def other_starts(function: ShareFunction, blocks: Sequence[Block], demographics: np.ndarray) -> list[np.ndarray]:
    """Starts on both sides of rho = 0, the direction in which the objective has several optima."""
    if not function.scaled:
        return []
    direction = function.rho_block.scale
    moves = demographics @ direction
    starts = []
    for change in _SCALE_STARTS:
        step = change / np.abs(moves).max()
        step *= min(1.0, 0.6 / max(-(step * moves).min(), 0.6))
        starts.append(np.concatenate([each.start + step * (each is function.rho_block) for each in blocks]))
    return starts


class LeastSquares:
    """Add the stages and the normal likelihood of ``observed = fitted + error``.

    Parameters
    ----------
    method
        ``"nls"`` weights all equations alike, ``"fgnls"`` by the covariance of the NLS residuals, and ``"ifgnls"``
        by that of its own residuals, which is maximum likelihood for normal errors.
    singular
        Whether the residuals sum to zero, so that the last equation says nothing new.
    working
        Why the normal likelihood is only a working one.
    """

    def __init__(
        self,
        function: ShareFunction,
        blocks: Sequence[Block],
        observed: np.ndarray,
        fitted: TensorVariable,
        *,
        method: str,
        singular: bool,
        starts: Sequence[np.ndarray],
        working: str,
    ) -> None:
        graph = self.graph = function.graph
        residuals, slack = data(observed) - fitted, disconnected_grad(fitted) - fitted
        variance = float(np.mean(function.start_residuals**2))
        self.covariance: ErrorCovariance | None = None

        def squares(values: TensorVariable) -> TensorVariable:
            return data(-0.5 / variance) * pt.sqr(values).sum(axis=1)

        mean_square = graph.rows.average(pt.sqr(residuals).mean(axis=1))
        dispersion = mean_square / data(variance)
        graph.add_stage(
            Stage("nls", blocks, squares(residuals), expected=squares(slack), dispersion=dispersion, starts=starts)
        )
        if method == "nls":
            self._spread = graph.parameters("sigma", ["log_sigma"], prior_sd=2.5, loc=0.5 * np.log(variance))
            loglik = normal_logpdf(residuals, self._spread.value[0]).sum(axis=1)
            graph.add_stage(Stage("sigma", [self._spread], loglik, solution=0.5 * pt.log(dispersion)[None]))
        else:
            count = len(function.goods) - singular
            if singular:
                kept = data(np.eye(count + 1, count))
                residuals, slack = pt.dot(residuals, kept), pt.dot(slack, kept)
            start = np.atleast_2d(np.cov(function.start_residuals[:, :count].T))
            # Without adding-up the residuals are only nearly collinear, unlike those of the linear start.
            start += (not singular) * 0.01 * np.diag(np.diag(start))
            self.covariance = ErrorCovariance(graph, function.goods[:count], start)
            loglik = self._add_weighted(self.covariance, blocks, residuals, slack, method)
        graph.add_likelihood(Likelihood("shares", loglik, working=working))

    def _add_weighted(
        self,
        covariance: ErrorCovariance,
        blocks: Sequence[Block],
        residuals: TensorVariable,
        slack: TensorVariable,
        method: str,
    ) -> TensorVariable:
        graph, weight = self.graph, self.graph.rows.weight
        estimate = pt.dot(residuals.T * weight, residuals) / weight.sum()
        loglik = covariance.logpdf(residuals)
        sigma = Stage("sigma", [covariance.block], loglik, solution=covariance.solution(estimate))
        if method == "fgnls":
            graph.add_stage(sigma)
            whitener, constant = disconnected_grad(covariance.whitener), 0.0
        else:
            # At its own estimate the covariance has no first-order effect, so this is the profile likelihood.
            root = disconnected_grad(pt.linalg.cholesky(estimate))
            whitener, constant = pt.linalg.inv(root), -pt.log(pt.diagonal(root)).sum()

        def squares(values: TensorVariable) -> TensorVariable:
            return -0.5 * pt.sqr(pt.dot(values, whitener.T)).sum(axis=1)

        graph.add_stage(Stage(method, blocks, constant + squares(residuals), expected=squares(slack)))
        if method == "ifgnls":
            graph.add_stage(sigma)
        return loglik

    def auxiliary(self) -> Quantity:
        """The errors' covariance, or their common variance."""
        if self.covariance is not None:
            return self.covariance.quantity()
        return labelled(self.graph, "sigma", ["variance"], pt.exp(2 * self._spread.value))
