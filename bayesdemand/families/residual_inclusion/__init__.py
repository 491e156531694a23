"""Endogenous regressors by two-stage residual inclusion (Terza). Imports no other family."""

from bayesdemand.families.residual_inclusion.model import ResidualInclusion

__all__ = ["ResidualInclusion"]
