"""Add a small saved result of each family that has none in the current format. Never rewrite an old one."""

import json
import tomllib
import warnings
from pathlib import Path

import bayesdemand as bd
from bayesdemand.families import FAMILIES
from bayesdemand.inference.saving.storage import FORMAT_VERSION
from bayesdemand.study.file import Study
from bayesdemand.study.starter import starter

OPTIONS = {
    "AIDS": {"quadratic": True, "demographic_form": "scale"},
    "BerksonDemand": {"degrees": [1, 1, 3]},
}


def with_options(name):
    panel = bd.TwoPart.simulate_panel(households=60, weeks=6, seed=1)
    if name == "TwoPart-groups":
        return bd.TwoPart("quantity ~ price + (1 | household)", panel, price="price").fit()
    number = panel.household.factorize()[0]
    survey = bd.Survey(weights="w", psu="household", strata="area", subpopulation="income > -1")
    panel = panel.assign(w=1 + number % 3, area=number // 10)
    return bd.TwoPart("quantity ~ price", panel, price="price", survey=survey).fit("jackknife")


def result_of(name):
    if name not in FAMILIES:
        return with_options(name)
    study = Study(tomllib.loads(starter(name)))
    size = {"groups": 25, "size": 10} if name == "AggregateLogLog" else {"n": 300}
    size = {"n": 1200} if name == "DeatonDemand" else size
    model = study.family(
        data=study.family.simulate(**study.source["simulate"] | size), **study.model | OPTIONS.get(name, {})
    )
    if name in ("TwoPart", "BerksonDemand"):
        return model.sample(20, chains=2, seed=1)
    if name in ("ResidualInclusion", "AIDS", "CensoredAIDS"):
        return model.sample(20, chains=2, seed=1, method="laplace")
    return model.fit().bootstrap(20, seed=1) if name == "AggregateLogLog" else model.fit()


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.BayesDemandWarning)
    for name in [*FAMILIES, "TwoPart-groups", "TwoPart-survey"]:
        path = Path(__file__).with_name(f"format-{FORMAT_VERSION}-{name}.nc")
        if not path.exists():
            result = result_of(name)
            tables = {"coefficients": result.coefficients(), "headline": result.estimate(result.model.headline()[0])}
            expected = {key: table[["estimate", "std_error"]].to_numpy().tolist() for key, table in tables.items()}
            result.save(path, attachments={"expected": json.dumps(expected)})
