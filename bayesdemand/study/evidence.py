"""The keys ``prior`` and ``given`` of a study's quantities."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from bayesdemand.errors import DataError, StudyError
from bayesdemand.graph import Quantity
from bayesdemand.graph.parameters import as_prior
from bayesdemand.study.arguments import check_arguments

KEYS = ("prior", "given")


def _bounds(above: float | None = None, below: float | None = None) -> None:
    """The keys of ``given``."""


def checked_evidence(where: str, entry: dict[str, Any]) -> dict[str, Any]:
    """Take these keys out of a ``[[quantity]]``."""
    found = {key: entry.pop(key) for key in KEYS if key in entry}
    if "prior" in found:
        try:
            found["prior"] = as_prior(where, found["prior"])
        except DataError as error:
            raise StudyError(f"The prior in {where} is not valid. {error}") from error
    given = found.get("given", False)
    if isinstance(given, dict) and given:
        found["given"] = check_arguments(f"given in {where}", given, _bounds)
        if given.get("above", -math.inf) >= given.get("below", math.inf):
            raise StudyError(f"given in {where} can never hold: above must be less than below.")
    elif not isinstance(given, bool):
        raise StudyError(f"given in {where} must be true, for an event, or bounds such as {{below = 0}}.")
    return found


def sampler_arguments(evidence: Sequence[Mapping[str, Any]], quantities: Sequence[Quantity]) -> dict[str, Any]:
    """``quantity_priors`` and ``given`` for ``model.sample``."""
    pairs = list(zip(quantities, evidence, strict=False))
    events = []
    for quantity, own in pairs:
        if (given := own.get("given")) and (given is True) == quantity.smooth:
            wanted = "bounds such as given = {below = 0}" if quantity.smooth else "given = true"
            raise StudyError(f"To condition on {quantity.name!r}, write {wanted}.")
        if given is True:
            events.append(quantity)
        elif given:
            events += [quantity > bound if side == "above" else quantity < bound for side, bound in given.items()]
    priors = [(quantity, own["prior"]) for quantity, own in pairs if "prior" in own]
    return {"quantity_priors": priors, "given": events or None}
