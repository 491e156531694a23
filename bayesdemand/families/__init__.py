"""The models. Each writes one graph and its quantities."""

from bayesdemand.families.aggregate import AggregateLogLog
from bayesdemand.families.base import Model, rebuild
from bayesdemand.families.two_part import TwoPart

# Study files and saved results name these.
FAMILIES: dict[str, type[Model]] = {
    family.__name__: family
    for family in (
        TwoPart,
        AggregateLogLog,
    )
}

__all__ = ["FAMILIES", "rebuild"]
