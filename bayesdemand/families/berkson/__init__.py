"""Heterogeneous demand when the recorded price is a local average (Blundell, Horowitz and Parey 2019)."""

from bayesdemand.families.berkson.error_sd import estimate_error_sd
from bayesdemand.families.berkson.model import BerksonDemand

__all__ = ["BerksonDemand", "estimate_error_sd"]
