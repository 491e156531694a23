"""For each code: it fires on a spoilt analysis, not on the sound one, and not after its remedy is followed."""

import functools
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import scenes
from findings import finds
from scenes import GOODS, LAPLACE, noise

import bayesdemand as bd
from bayesdemand.checks.catalogue import CATALOGUE
from bayesdemand.errors import collected_findings
from bayesdemand.inference.results import fit as fitting
from bayesdemand.inference.sampling.diagnostics import Diagnostics


def case(code, scene, spoilt, remedy=None, *, sound=None, slow=False):
    """`remedy` is applied on top of `spoilt`. Without one, the remedy is to undo the mistake, which gives `sound`."""
    return pytest.param(code, scene, sound or {}, spoilt, remedy, id=code, marks=[pytest.mark.slow] if slow else [])


def columns(**changes):
    return {"columns": changes}


def asking(quantity):
    return {"ask": lambda model: model.fit().estimate(quantity(model))}


def sampling(**options):
    return {"ask": lambda model: model.sample(**{"seed": 1, "progress": False, "chains": 2, **options})}


def rare(buyers):
    """A category with this many buyers, and as many others."""
    return lambda d: d.kind.mask(d.groupby(d.quantity > 0).cumcount() < buyers, "c")


def replicates(count=30):
    return {f"r{k}": lambda d, k=k: (d.row % count != k) * count / (count - 1) for k in range(count)}


def survey(method):
    return {"survey": bd.Survey(replicate_weights=list(replicates()), replicate_method=method)}


def slope(model):
    return model.coefficients()["amount", "price"]


def tax_by(by, **options):
    return asking(lambda model: model.tax_effects(bd.Tax(rate=0.01), by=by, **options))


def sampled_by_pymc(model):
    options = {"nuts_sampler": "pymc", "progressbar": False, "compute_convergence_checks": False}
    return model.posterior(pm.sample(10, tune=10, chains=1, random_seed=1, model=model.pymc, **options))


def edited(model, **options):
    return model.fit().predict(model.data.assign(price=model.data.price + 1), **options)


KIND = {"formula": "quantity ~ price + income + kind"}
BOOTSTRAP = {"ask": lambda model: model.fit().bootstrap(30, seed=1, progress=False)}
JACKKNIFE, LOGLOG = {"covariance": "jackknife"}, {"form": "loglog"}
BINDING = {"simulate": {"price_terms": (0.5,)}, "slutsky": True, "ask": lambda model: model.fit()}
UNEVEN = columns(w=np.exp(1.6 * noise(1200, seed=3))) | {"weights": "w", "cluster": None, "shock": 0}
SEGMENTS = {"households": 120, "household_sd": (0, 0), "segment_sd": (0.5, 0.3), "slope_sd": (0.3, 0.15)}
SLOPES = {"households": 600, "weeks": 6, "segments": 25, "household_sd": (0, 0), "segment_sd": (0.5, 0.3)}
WEEKLY = {"households": 60, "weeks": 20, "participation": (0, 0, 0), "amount": (1, 0, 0)}
INSTRUMENTED = {"instruments": ["log_income"], "simulate": {"endogeneity": 0.3}}
SPENT = {"shares": None, "spending": GOODS} | columns(**{w: lambda d, w=w: d[w] * d.expenditure for w in GOODS})
ISLAND = columns(region=lambda d: np.where(d.market < 4, "island", "mainland"))
BY_REGION = {"ask": lambda model: model.sample(200, **LAPLACE).estimate(model.demand(1.0, by="region"))}

CASES = [
    # Rows and columns
    case(
        "dropped_rows",
        scenes.households,
        columns(income=lambda d: d.income.mask(d.row < 5)),
        {"formula": "quantity ~ price"},
    ),
    case(
        "dropped_non_buyers", scenes.households, columns(price=lambda d: d.price.mask((d.quantity == 0) & (d.row > 99)))
    ),
    case(
        "blank_category",
        scenes.households,
        columns(kind=lambda d: d.kind.mask(d.row < 99, "")),
        columns(kind=lambda d: d.kind.mask(d.row < 99, "c")),
        sound=KIND,
    ),
    case("lookalike_labels", scenes.households, columns(kind=lambda d: d.kind.mask(d.row < 99, "A ")), sound=KIND),
    case("rounded_labels", scenes.markets, columns(market=lambda d: 1e17 + 64.0 * d.market)),
    case(
        "derived_column",
        scenes.households,
        {"formula": "quantity ~ price + made", **columns(made=lambda d: d.price**2)},
        {"formula": "quantity ~ price + I(price ** 2)"},
    ),
    case(
        "logs_as_levels",
        scenes.households,
        columns(price=lambda d: np.log(d.price / 2)),
        {"price": None, "log_price": "price"},
    ),
    case("levels_as_logs", scenes.drivers, columns(log_p=lambda d: np.exp(d.log_p).round(2)), sound=LOGLOG),
    case("negative_outcome", scenes.instrumented, {"outcome_family": "exponential"}, {"outcome_family": "linear"}),
    case(
        "spending_exceeds_budget",
        scenes.households,
        columns(budget=lambda d: d.budget / 1000),
        sound=tax_by(None, budget="budget"),
    ),
    case(
        "replicate_scale",
        scenes.households,
        survey("brr"),
        survey("jk1"),
        sound=columns(**replicates()) | survey("jk1"),
    ),
    # Files
    case("skipped_lines", scenes.text_file, {"content": "price,units\n1.5,3\n2.5,4\n3.5,2\nTotal,9\n"}),
    case("possible_total", scenes.text_file, {"content": "a,b\n1,3\n2,4\n3,2\n4,1\n5,7\n15,17\n"}),
    case("guessed_encoding", scenes.text_file, {"content": "city\nEspaña\n".encode("cp1252")}, {"encoding": "cp1252"}),
    case("labelled_codes", scenes.stata_file, {"last": 99.0}, {"missing_values": [99]}),
    case(
        "numbers_as_text", scenes.text_file, {"content": "a,b\n1,3\n2,4\n3,refused\n"}, {"missing_values": ["refused"]}
    ),
    case(
        "spreadsheet_error",
        scenes.text_file,
        {"content": "a,b\n1,3\n2,4\n3,#DIV/0!\n"},
        {"missing_values": ["#DIV/0!"]},
    ),
    case("ambiguous_na", scenes.text_file, {"content": "code\nZA\nNA\nBW\n"}, {"missing_values": []}),
    case("percentages", scenes.text_file, {"content": "rate\n5%\n7%\n"}, {"content": "rate\n0.05\n0.07\n"}),
    # Diaries and unit values
    case("unlisted_items", scenes.diary, {"more": [(1, 999, 7.0, 1.0, "kg")]}, {"total": "budget"}),
    case(
        "unmatched_items",
        scenes.diary,
        {"goods": {"rice": [110], "maize": [112, 131]}, "more": [(1, 113, 2.0, 1.0, "kg")]},
        {"goods": {"rice": [110], "maize": [112, 113]}},
    ),
    case(
        "unmeasured_lines", scenes.diary, {"more": [(1, 110, 2.0, 1.0, "heap")]}, {"unit_sizes": {"kg": 1, "heap": 0.8}}
    ),
    case("extreme_unit_values", scenes.diary, {"more": [(1, 110, 2.0, 1000.0, "kg")]}, {"outliers": "exclude"}),
    case("unplaced_households", scenes.diary, {"districts": [None, *"XXXXX"]}),
    case("flat_prices", scenes.diary, {"min_buyers": 4, "districts": "XXXYYY"}, {"min_buyers": 3}),
    case("merged_markets", scenes.numbered_villages, {"market": "number"}),
    case(
        "dropped_markets",
        scenes.villages,
        columns(region=lambda d: d.region.where(d.village >= 30)),
        {"market_controls": None},
    ),
    case(
        "uneven_market_control",
        scenes.villages,
        columns(region=lambda d: d.region.where(d.index != 1, "east")),
    ),
    case(
        "many_market_controls",
        scenes.villages,
        columns(area=lambda d: d.village // 3) | {"market_controls": "C(area)"},
        columns(area=lambda d: d.village // 30),
    ),
    # The fit
    case("failed_replicates", scenes.households, columns(kind=rare(2)), sound=KIND | BOOTSTRAP, slow=True),
    case(
        "fitted_mean",
        scenes.households,
        {"formula": "quantity ~ price"},
        {"formula": "quantity ~ price + income"},
        sound=tax_by(bd.quantile_groups("income", 3)) | {"rows": 3000},
    ),
    case("not_nested", scenes.nested, {"small": "idle"}, {"large": "idle + price + income"}),
    case(
        "untestable_restrictions",
        scenes.households,
        {"ask": lambda m: m.fit().wald(bd.Quantity.stack([slope(m), 2 * slope(m)], "both"), [0, 1])},
        {"ask": lambda m: m.fit().wald(slope(m))},
    ),
    # Intervals
    case("few_clusters", scenes.markets, {"count": 12}, JACKKNIFE),
    case(
        "few_clusters",
        scenes.markets,
        {"count": 12},
        JACKKNIFE,
        sound={"cluster": None, "survey": bd.Survey(psu="market")},
    ),
    case(
        "few_clusters",
        scenes.markets,
        {"count": 12, "ask": lambda m: m.sample(200, **LAPLACE)},
        {"ask": lambda m: m.sample(200, **LAPLACE, **JACKKNIFE)},
    ),
    case("few_effective_clusters", scenes.markets, {"taxed": 4}, JACKKNIFE, sound={"taxed": 20}),
    case("one_cluster_decides", scenes.markets, {"taxed": 1}, sound={"taxed": 20}),
    case("one_cluster_decides", scenes.markets, {"count": 2, "taxed": 1}, sound={"taxed": 20, **JACKKNIFE}),
    case("few_rows", scenes.households, columns(kind=rare(2)), sound=KIND),
    case("shared_prices", scenes.markets, {"shock": 0.3}, {"cluster": "market"}, sound={"cluster": None, "shock": 0}),
    case(
        "shared_prices",
        scenes.markets,
        {"shock": 0.3},
        {"cluster": "market"},
        sound={"cluster": None, "shock": 0, "jitter": 0.01},
    ),
    case("shared_prices", scenes.yearly_price, {"shock": 0.02}, {"cluster": "year"}),
    case(
        "shared_prices",
        scenes.panel,
        {"simulate": WEEKLY | {"week_sd": (0.5, 0.3)}},
        {"terms": "price + (1 | household) + (1 | week)"},
        sound={"simulate": WEEKLY, **columns(price=lambda d: 1 + d.week / 10)},
        slow=True,
    ),
    case("uneven_weights", scenes.markets, UNEVEN, JACKKNIFE, sound=UNEVEN | columns(w=np.exp(0.5 * noise(1200)))),
    case("unsuitable_covariance", scenes.markets, {"covariance": "classical"}, {"covariance": "robust"}),
    case("binding_constraints", scenes.drivers, BINDING, sampling(draws=100, tune=100), slow=True),
    case("unsuitable_bootstrap", scenes.drivers, BINDING | BOOTSTRAP, sampling(draws=100, tune=100), slow=True),
    case(
        "small_domain",
        scenes.markets,
        ISLAND,
        asking(lambda m: m.demand(1.0, by="region")),
        sound=BY_REGION | columns(region=lambda d: d.market % 2) | {"count": 60, "terms": "np.log(p) + C(region)"},
        slow=True,
    ),
    # Posteriors
    case("few_draws", scenes.households, sampling(draws=50), sampling(draws=1000)),
    case("chains_disagree", scenes.households, sampling(draws=10), sampling(draws=1000)),
    case(
        "poor_approximation",
        scenes.households,
        sampling(method="laplace") | {"rows": 8},
        sampling(method="nuts"),
        slow=True,
    ),
    case(
        "prior_conflict",
        scenes.households,
        {"priors": {"amount:price": bd.Normal(1, 0.1)}},
        {"priors": {"amount:price": bd.Normal(1, 2)}},
        sound=sampling(method="laplace"),
    ),
    case(
        "unlikely_restriction",
        scenes.households,
        {"ask": lambda m: m.sample(300, seed=1, progress=False, given=slope(m) > -0.15)},
        sampling(),
        slow=True,
    ),
    case(
        "unadjusted_posterior",
        scenes.drivers,
        sampling(draws=50, tune=50) | {"slutsky": True, "weights": "w", **LOGLOG} | columns(w=1 + np.arange(800) % 2),
        BOOTSTRAP,
        slow=True,
    ),
    case(
        "misspecified_likelihood",
        scenes.households,
        columns(quantity=lambda d: d.quantity ** (1 + d.income**2)) | {"ask": sampled_by_pymc},
        sampling(method="laplace"),
        slow=True,
    ),
    case(
        "mode_missed",
        scenes.households,
        {"priors": {"amount:price": bd.Prior("StudentT", nu=3, mu=-0.12, sigma=0.003)}}
        | sampling(method="nuts", draws=50, tune=50),
        {"priors": {"amount:price": bd.Prior("StudentT", nu=3, mu=-0.12, sigma=1)}},
        slow=True,
    ),
    case(
        "stage_feedback",
        scenes.instrumented,
        {"first": "income + cost + idle", **columns(y=lambda d: d.y + 3 * d.idle)},
        {"outcome": "y ~ price + income + idle"},
        sound=sampling(method="laplace"),
        slow=True,
    ),
    # Instruments
    case("weak_instruments", scenes.instrumented, {"first": "income + idle"}, {"first": "income + idle + cost"}),
    case("weak_instruments", scenes.system, columns(log_income=noise(600)), sound=INSTRUMENTED),
    case("first_stage_omits_controls", scenes.instrumented, {"first": "cost"}, {"first": "cost + income"}),
    case(
        "no_outside_instrument",
        scenes.instrumented,
        {"first": "income + I(income ** 2)"},
        {"first": "income + I(income ** 2) + cost"},
    ),
    case(
        "derived_from_endogenous",
        scenes.instrumented,
        {"outcome": "y ~ price + made + income", **columns(made=lambda d: d.price**2)},
        {"outcome": "y ~ price + I(price ** 2) + income"},
    ),
    case("binary_endogenous", scenes.treated, {"confounding": 0.6}, {"residual": "exact"}),
    case("changed_residuals", scenes.instrumented, {"ask": edited}, {"ask": lambda m: edited(m, baseline=m.data)}),
    case(
        "unknown_residual",
        scenes.system,
        {"ask": lambda m: m.fit().predict(m.data.head().drop(columns="log_income"))},
        {"ask": lambda m: m.fit().predict(m.data.head())},
        sound=INSTRUMENTED,
    ),
    case("exogenous_unit_values", scenes.unit_values, {"shifters": 1}, {"cross_covariance": "zero"}, slow=True),
    # Group effects
    case("correlated_effects", scenes.bargain_hunters, {"pull": 0.15}, {"terms": "lp + group_mean(lp, household)"}),
    case(
        "varying_slopes",
        scenes.panel,
        {"simulate": SLOPES | {"slope_sd": (0.5, 0.25)}},
        {"terms": "price + (1 + price | segment)"},
        sound={"terms": "price + (1 | segment)", "simulate": SLOPES},
        slow=True,
    ),
    case(
        "few_groups",
        scenes.panel,
        {"terms": "price + (1 | segment)", "simulate": SEGMENTS},
        sampling(draws=100),
        slow=True,
    ),
    case("variance_at_edge", scenes.panel, {"simulate": {"household_sd": (0, 0)}}, sampling(draws=100), slow=True),
    case(
        "inexact_integral",
        scenes.panel,
        {"simulate": {"households": 400, "weeks": 3, "household_sd": (3.0, 0.4)}, "nodes": 1},
        {"nodes": 15},
    ),
    case(
        "inexact_laplace",
        scenes.panel,
        {
            "terms": "price + (1 | household) + (1 | week)",
            "simulate": {"households": 400, "weeks": 3, "household_sd": (3.0, 0.4)},
        },
        sampling(draws=20, tune=20),
        slow=True,
    ),
    case(
        "constant_within_groups",
        scenes.panel,
        {"terms": "price + (1 + income | household)", "participation_formula": "price", "ask": id},
        {"terms": "price + (1 | household)"},
    ),
    case(
        "uncentred_slope",
        scenes.panel,
        {"terms": "price + (1 + price || segment)", "ask": id},
        {"terms": "price + (1 + center(price) || segment)"},
    ),
    # Systems
    case("goods_out_of_order", scenes.system, {"prices": ["p2", "p1", "p3"]}),
    case(
        "budget_is_not_the_sum",
        scenes.system,
        {"expenditure": "twice", "columns": SPENT["columns"] | {"twice": lambda d: 2 * d.expenditure}},
        {"expenditure": None},
        sound=SPENT,
    ),
    case(
        "zero_shares",
        scenes.system,
        {"source": "CensoredAIDS", "simulate": {"noise": 1.5}, "ask": id},
        {"family": "CensoredAIDS"},
    ),
    case(
        "few_buyers",
        scenes.system,
        columns(w1=lambda d: d.w1 + d.w3 * (d.index > 20), w3=lambda d: d.w3 * (d.index <= 20)),
        sound={"family": "CensoredAIDS", "ask": id},
    ),
    case(
        "ill_conditioned",
        scenes.system,
        {"method": "ifgnls", "search": "none"},
        {"method": "nls"},
        sound={"family": "TwoStepAIDS", "simulate": {"demographics": 0}},
        slow=True,
    ),
    # Prices with an error
    case("large_price_error", scenes.households, {"price_error_sd": 0.8}, sound={"price_error_sd": 0.08, "ask": id}),
    case(
        "price_error_explains_all",
        scenes.drivers,
        columns(log_q=lambda d: 7 - 0.8 * d.log_p_paid) | {"error_sd": 0.2},
        sound=LOGLOG | {"ask": lambda m: m.fit()},
    ),
    case("tied_quantities", scenes.drivers, columns(log_q=lambda d: d.log_q.round()), LOGLOG),
    case("far_values", scenes.drivers, columns(log_p=lambda d: d.log_p.mask(d.index == 0, 3.0))),
    case("no_price_spread", scenes.pumps, {"states": list("aaab"), "counties": [1, 1, 1, 2]}, {"states": list("aaaa")}),
    # Quantities
    case("extrapolation", scenes.households, asking(lambda m: m.demand(5.0)), asking(lambda m: m.demand(2.5))),
    case(
        "undefined",
        scenes.households,
        columns(budget=lambda d: d.budget / 2000),
        sound={
            "formula": "quantity ~ price + np.log(budget)",
            **asking(lambda m: m.tax_effects(bd.Tax(rate=0.1), budget="budget")),
        },
    ),
    case(
        "unequal_groups",
        scenes.households,
        columns(income=lambda d: 1.0 * (d.row > 450))
        | asking(lambda m: m.elasticity(by=bd.quantile_groups("income", 2))),
        asking(lambda m: m.elasticity(by="income")),
    ),
]


def found_in(scene, arguments):
    with collected_findings(again=False) as found:
        scene(**arguments)
    return found


@functools.cache
def found_by_default(scene):
    return found_in(scene, {})


@pytest.mark.parametrize(("code", "scene", "sound", "spoilt", "remedy"), CASES)
def test_a_check_fires_is_quiet_on_good_data_and_is_cleared_by_its_remedy(code, scene, sound, spoilt, remedy):
    fired = [each for each in found_in(scene, sound | spoilt) if each.code == code]
    assert fired and all(type(each) is CATALOGUE[code].category and each.remedy for each in fired)
    quiet = found_in(scene, sound) if sound else found_by_default(scene)
    assert [each.code for each in quiet if each.severity != "note" or each.code == code] == []
    if remedy:
        assert code not in [each.code for each in found_in(scene, sound | spoilt | remedy)]


def test_a_search_that_is_cut_short_is_invalid(monkeypatch):
    solve = fitting.solve
    monkeypatch.setattr(fitting, "solve", lambda graph: replace(solve(graph), problems={"amount": "it ran out"}))
    (found,) = found_in(scenes.households, {})
    assert (found.code, found.severity, found.subject) == ("not_converged", "invalid", "amount")


@pytest.mark.parametrize(("count", "codes"), [(3, ["divergences"]), (0, [])])
def test_divergences_are_reported(count, codes):
    assert [each.code for each in Diagnostics(1000, 1.0, count).warnings()] == codes


def test_a_large_log_likelihood_is_announced_and_fewer_draws_are_not(monkeypatch):
    monkeypatch.setitem(CATALOGUE, "large_result", replace(CATALOGUE["large_result"], limit=0.005))
    for draws, expected in [(1000, True), (200, False)]:
        found = found_in(scenes.households, sampling(draws=draws, method="laplace", log_likelihood=True))
        assert ("large_result" in [each.code for each in found]) == expected


def test_a_table_that_cannot_be_removed_is_named(tmp_path):
    (study := tmp_path / "study.toml").write_text(
        'data = { simulate = { n = 300 } }\nmodel = { family = "TwoPart", formula = "quantity ~ price + income" }'
    )
    (stale := tmp_path / "tables" / "old.csv").mkdir(parents=True)
    (tmp_path / "tables" / ".written").write_text(stale.name)
    with finds("stale_table", "old.csv"):
        bd.run_study(study, tmp_path, sample=False)
    stale.rmdir()
    bd.run_study(study, tmp_path, sample=False)


def test_a_posteriors_warning_that_was_saved_as_text_is_kept():
    new = scenes.households(ask=lambda model: model.sample(**LAPLACE))
    parts = {"diagnostics": new.diagnostics, "statistics": new._statistics, "latents": new._latents}
    old = bd.Posterior(new.fit, new.thetas, **parts, **new._settings | {"feedback": "Saved words."})
    assert [(each.code, each.message) for each in old.warnings] == [("doubtful_likelihood", "Saved words.")]


def test_every_code_is_tested():
    """Those that take a long run or a special file to provoke are tested beside their family."""
    sources = " ".join(path.read_text("utf-8") for path in Path(__file__).parents[1].rglob("test_*.py"))
    assert [code for code in CATALOGUE if not re.search(f'"{code}"', sources)] == []
