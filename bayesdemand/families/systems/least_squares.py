"""The stages that fit a system of share equations by least squares."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from bayesdemand.constants import counted
from bayesdemand.errors import BayesDemandWarning, ConvergenceWarning, check_option, listing
from bayesdemand.families.systems.covariance import ErrorCovariance
from bayesdemand.families.systems.row_draws import row_uniforms
from bayesdemand.families.systems.shares import ShareFunction, labelled
from bayesdemand.graph import Block, Likelihood, Quantity, Stage, data, normal_logpdf
from bayesdemand.inference.fit import Fit
from bayesdemand.inference.stages import FAR_BELOW, SAME_OPTIMUM, gains_from, settle

Search = Literal["auto", "best", "check", "none"]
# For each other start: the most by which 1 + rho'z differs from one, and the factor on lambda.
_OTHER_STARTS = ((1.0, 1.0), (-0.6, -1.0))
# A nearly singular covariance shrinks by orders of magnitude at first, which rounds of GLS follow more quickly
# than a search does.
_ROUNDS = 4
# Up to this many goods, the information that steers the search is exact and takes a pass per good.
_FEW_GOODS = 8


def other_starts(function: ShareFunction, blocks: Sequence[Block], demographics: np.ndarray) -> list[np.ndarray]:
    """Starts that vary rho and lambda, the directions in which the objective can have several optima."""
    if not function.scaled and (function.bend_block is None or function.form.index != "translog"):
        return []
    starts = []
    for change, bend in _OTHER_STARTS if function.scaled else _OTHER_STARTS[-1:]:
        moved = {}
        if function.bend_block is not None:
            moved[function.bend_block] = bend * function.bend_block.start
        if function.scaled:
            moves = (demographics @ function.rho_block.scale)[counted(function.graph.rows.weights)]
            step = change / np.abs(moves).max()
            moved[function.rho_block] = np.full(demographics.shape[1], step * 0.6 / max(-(step * moves).min(), 0.6))
        starts.append(np.concatenate([moved.get(block, block.start) for block in blocks]))
    return starts


def _stand_in_errors(function: ShareFunction) -> list[np.ndarray]:
    """Arrays of whitened errors whose cross-products add up to the identity: exactly, or on average over rows."""
    count = len(function.goods)
    if count <= _FEW_GOODS:
        return list(np.eye(count)[:, None, :] * np.ones((function.graph.rows.size, 1)))
    signs = np.sign(row_uniforms(function.sample, function.graph.rows.weights, count, seed=[]) - 0.5)
    return [signs[:, function.mean_shares.argsort().argsort()]]


def _at_fixed_weights(covariance: ErrorCovariance, errors: TensorVariable, first_round: np.ndarray) -> TensorVariable:
    """FGNLS for the sampler. If the covariance followed the `errors`, the posterior would be that of IFGNLS."""
    weights = covariance.graph.rows.weights
    whitener = np.linalg.inv(np.linalg.cholesky((first_round.T * weights) @ first_round / len(weights)))
    return covariance.logpdf(data(first_round)) - 0.5 * pt.sqr(pt.dot(errors, data(whitener.T))).sum(axis=1)


class LeastSquares:
    """Add the stages and the normal likelihood of ``observed = fitted + error``.

    Parameters
    ----------
    method
        ``"nls"`` weights all equations alike, ``"fgnls"`` by the covariance of the NLS residuals, and ``"ifgnls"``
        by that of its own residuals, which is maximum likelihood for normal errors.
    singular
        Whether the residuals sum to zero, so that the last equation says nothing new.
    search
        What to do with other starts, as in `bayesdemand.AIDS`.
    started
        Whether the user gave a start, which IFGNLS then takes in place of the NLS estimates.
    working
        Why the normal likelihood is only a working one.
    sampled
        The fitted shares in the likelihood that the sampler sees, if not `fitted`.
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
        search: Search,
        started: bool,
        working: str,
        sampled: TensorVariable | None = None,
    ) -> None:
        check_option("search", search, ["auto", "best", "check", "none"])
        if search == "auto":
            search = "check" if started else "best"
        graph = self.graph = function.graph
        starts = other_starts(function, blocks, function.sample.demographics)
        self._rivals, self._checks = (starts if search == wanted else [] for wanted in ("best", "check"))
        residuals, slack = data(observed) - fitted, disconnected_grad(fitted) - fitted
        errors = residuals if sampled is None else data(observed) - sampled
        variance = float(np.mean(function.start_residuals**2))
        self.covariance: ErrorCovariance | None = None

        def squares(values: TensorVariable) -> TensorVariable:
            return data(-0.5 / variance) * pt.sqr(values).sum(axis=1)

        mean_square = graph.rows.average(pt.sqr(residuals).mean(axis=1))
        dispersion = mean_square / data(variance)
        rivals = self._rivals if method != "ifgnls" else []
        self._stand_ins = _stand_in_errors(function)
        self._stage = Stage(
            "nls",
            blocks,
            squares(residuals),
            expected=squares(slack),
            dispersion=dispersion,
            starts=rivals,
            simulated=[(fitted * data(each / np.sqrt(variance))).sum(axis=1) for each in self._stand_ins],
        )
        direct = method == "ifgnls" and (singular or started)
        if not direct:
            graph.add_stage(self._stage)
        first_round = graph.function([errors])(settle(graph))[0] if method == "fgnls" else None
        if method == "nls":
            self._spread = graph.parameters("sigma", ["log_sigma"], prior_sd=2.5, loc=0.5 * np.log(variance))
            own, loglik = (normal_logpdf(each, self._spread.value[0]).sum(axis=1) for each in (residuals, errors))
            graph.add_stage(Stage("sigma", [self._spread], own, solution=0.5 * pt.log(dispersion)[None]))
        else:
            count = len(function.goods) - singular
            if singular:
                kept = data(np.eye(count + 1, count))
                residuals, slack, errors = (pt.dot(each, kept) for each in (residuals, slack, errors))
            start = np.atleast_2d(np.cov(function.start_residuals[:, :count].T))
            # Without adding-up the residuals are only nearly collinear, unlike those of the linear start.
            start += (not singular) * 0.01 * np.diag(np.diag(start))
            self.covariance = ErrorCovariance(graph, function.goods[:count], start)
            rounds = 1 if method == "fgnls" else 0 if direct else _ROUNDS
            self._add_weighted(self.covariance, blocks, residuals, slack, method, rounds)
            loglik = self.covariance.logpdf(errors)
        likelihood = Likelihood("shares", loglik, working=working)
        if self.covariance is not None and first_round is not None:
            terms = _at_fixed_weights(self.covariance, errors, first_round)
            likelihood = replace(likelihood, terms=terms, untempered=loglik)
        graph.add_likelihood(likelihood)

    def _add_weighted(
        self,
        covariance: ErrorCovariance,
        blocks: Sequence[Block],
        residuals: TensorVariable,
        slack: TensorVariable,
        method: str,
        rounds: int,
    ) -> None:
        """Add `rounds` of GLS at a fixed covariance, then for IFGNLS a search for the iteration's fixed point."""
        graph, weight = self.graph, self.graph.rows.weight
        estimate = pt.dot(residuals.T * weight, residuals) / weight.sum()
        loglik, count = covariance.logpdf(residuals), len(covariance.labels)
        stand_ins = [data(each[:, :count]) for each in self._stand_ins[:count]]
        sigma = Stage("sigma", [covariance.block], loglik, solution=covariance.solution(estimate))

        def weighted(name: str, whitener: TensorVariable, constant: TensorVariable | float) -> Stage:
            white = pt.dot(residuals, whitener.T)
            # The symmetric root, unlike Cholesky's, does not depend on the order of the goods.
            sizes, axes = pt.linalg.eigh(pt.dot(whitener.T, whitener))
            evenly_white = pt.dot(residuals, disconnected_grad(pt.dot(axes * pt.sqrt(sizes), axes.T)))
            return Stage(
                name,
                blocks,
                constant - 0.5 * pt.sqr(white).sum(axis=1),
                expected=-0.5 * pt.sqr(pt.dot(slack, whitener.T)).sum(axis=1),
                simulated=[(evenly_white * each).sum(axis=1) for each in stand_ins],
                starts=self._rivals if name == method else (),
            )

        fixed = weighted("fgnls", disconnected_grad(covariance.whitener), 0.0)
        for _ in range(rounds):
            graph.add_stage(replace(sigma))
            self._stage = graph.add_stage(replace(fixed))
        if method == "ifgnls":
            # At its own estimate the covariance has no first-order effect, so this is the profile likelihood.
            root = disconnected_grad(pt.linalg.cholesky(estimate))
            self._stage = graph.add_stage(weighted(method, pt.linalg.inv(root), -pt.log(pt.diagonal(root)).sum()))
            graph.add_stage(sigma)

    def review(self, fit: Fit) -> list[BayesDemandWarning]:
        """Say if the other starts lead elsewhere."""
        if "other optima" not in self.graph.cache:
            self.graph.cache["other optima"] = gains_from(self.graph, self._stage, fit.theta, self._checks)
        gains = {round(gain, 2) for gain in self.graph.cache["other optima"] if abs(gain) > SAME_OPTIMUM}
        if not gains or max(gains) < -FAR_BELOW:
            return []
        remedy = "search='best' reports the highest" if max(gains) > 0 else "The highest is reported"
        return [
            ConvergenceWarning(
                f"Starts disagree: the objective has other optima, whose log-likelihoods differ from this one's by "
                f"{listing(sorted(gains))}. {remedy}. Ray scaling and an alpha0 far from the data are the usual "
                "causes: try the default alpha0, or demographic_form='translate'."
            )
        ]

    def auxiliary(self) -> Quantity:
        """The errors' covariance, or their common variance."""
        if self.covariance is not None:
            return self.covariance.quantity()
        return labelled(self.graph, "sigma", ["variance"], pt.exp(2 * self._spread.value))
