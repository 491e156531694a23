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


def result_of(name):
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
    for name in FAMILIES:
        path = Path(__file__).with_name(f"format-{FORMAT_VERSION}-{name}.nc")
        if not path.exists():
            result = result_of(name)
            tables = {"coefficients": result.coefficients(), "headline": result.estimate(result.model.headline()[0])}
            expected = {key: table[["estimate", "std_error"]].to_numpy().tolist() for key, table in tables.items()}
            result.save(path, attachments={"expected": json.dumps(expected)})
