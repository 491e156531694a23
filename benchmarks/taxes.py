"""A system's tax effects by decile, with errors, after its fit."""

from __future__ import annotations

from functools import partial

import bayesdemand as bd
from benchmarks.measure import once, public_data, timed


def by_decile(family: str, **options) -> dict[str, float]:
    goods = range(1, 7)
    model = getattr(bd, family)(
        public_data("enigh.csv"),
        shares=[f"s{k}" for k in goods],
        log_prices=[f"lnp{k}" for k in goods],
        log_expenditure="lnw",
        demographics=["age", "size", "sex", "educ"],
        **options,
    )
    fit = model.fit()
    fit.coefficients()
    tax, deciles = {"s1": bd.Tax(rate=0.2)}, bd.quantile_groups("lnw", 10)
    table, seconds = timed(lambda: fit.estimate(model.tax_effects(tax, by=deciles)))
    return {"seconds": seconds, "figures": len(table)}


CASES = {
    f"{family} tax effects by decile, enigh.csv": once(partial(by_decile, family, **options))
    for family, options in {"AIDS": {}, "TwoStepAIDS": {}, "CensoredAIDS": {"index": "laspeyres"}}.items()
}
