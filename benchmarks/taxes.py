"""A system's tax effects by decile, with errors, after its fit. The times are processor seconds."""

from __future__ import annotations

import time
from functools import partial

import bayesdemand as bd
from benchmarks.measure import once, public_data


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
    started = time.process_time()
    table = fit.estimate(model.tax_effects({"s1": bd.Tax(rate=0.2)}, by=bd.quantile_groups("lnw", 10)))
    return {"processor seconds": time.process_time() - started, "figures": len(table)}


CASES = {
    f"{family} tax effects by decile, enigh.csv": once(partial(by_decile, family, **options))
    for family, options in {"AIDS": {}, "TwoStepAIDS": {}, "CensoredAIDS": {"index": "laspeyres"}}.items()
}
