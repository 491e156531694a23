"""Whether draws can be trusted. PyMC runs none of these checks on nutpie's draws."""

from __future__ import annotations

from dataclasses import dataclass

from bayesdemand.errors import SamplingWarning

LEAST_ESS, MOST_RHAT, MOST_PARETO_K = 400, 1.01, 0.7


@dataclass(frozen=True)
class Diagnostics:
    """The worst case over all parameters, before any adjustment.

    Attributes
    ----------
    min_ess
        The smallest bulk or tail effective sample size. For Laplace draws, the importance-sampling one.
    max_rhat
        The largest rank-normalised R-hat. NaN for Laplace draws.
    divergences
        Divergent transitions after tuning.
    pareto_k
        For Laplace draws, the tail shape of the importance ratios. Below 0.7 the approximation is usable.
    """

    min_ess: float
    max_rhat: float
    divergences: int
    pareto_k: float | None = None

    def __str__(self) -> str:
        if self.pareto_k is not None:
            return f"Pareto k {self.pareto_k:.2f}, importance ESS {self.min_ess:,.0f}"
        return f"min ESS {self.min_ess:,.0f}, max R-hat {self.max_rhat:.3f}, {self.divergences:,} divergences"

    def warnings(self) -> list[SamplingWarning]:
        """One warning, with its remedy, per failed check."""
        found = []
        if self.pareto_k is not None:
            if not self.pareto_k <= MOST_PARETO_K:
                found.append(
                    f"The Laplace approximation is poor (Pareto k {self.pareto_k:.2f}, above {MOST_PARETO_K}). "
                    "Use method='nuts'."
                )
            return [SamplingWarning(text) for text in found]
        if self.divergences:
            found.append(
                f"{self.divergences:,} divergent transitions: the sampler may have missed part of the posterior. "
                "Raise target_accept to 0.95, or tighten the priors."
            )
        if not self.min_ess >= LEAST_ESS:
            found.append(
                f"The smallest effective sample size is {self.min_ess:,.0f}, below {LEAST_ESS}, so intervals are "
                "noisy. Raise draws."
            )
        if not self.max_rhat <= MOST_RHAT:
            found.append(
                f"The largest R-hat is {self.max_rhat:.3f}, above {MOST_RHAT}: the chains disagree. "
                "Raise draws and tune, or simplify the model."
            )
        return [SamplingWarning(text) for text in found]
