"""Heterogeneous demand when the recorded price is a local average. Imports no other family."""

from bayesdemand.families.berkson.error_sd import estimate_error_sd
from bayesdemand.families.berkson.model import BerksonDemand

__all__ = ["BerksonDemand", "estimate_error_sd"]
