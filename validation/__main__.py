"""Run the studies and print their tables as Markdown: ``python -m validation [NAME ...]``."""

from __future__ import annotations

import argparse
import importlib
import sys
import time
from pathlib import Path

import pandas as pd

import bayesdemand as bd
from bayesdemand.inference.parallel import dask_executor
from validation import coverage, ranks

FAMILIES = ("two_part", "inclusion", "systems", "latent", "berkson")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"cases or families ({', '.join(FAMILIES)}); default: all")
    parser.add_argument("--datasets", type=int, help="data sets per case, in place of each case's own number")
    parser.add_argument("--scheduler", help="a Dask scheduler's address; default: local processes")
    parser.add_argument("--out", type=Path, default=Path("out/validation"), help="where each data set's result goes")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    tables: dict[object, list[dict[str, object]]] = {coverage: [], ranks: []}
    with dask_executor(options.scheduler) as executor:
        for family in FAMILIES:
            module = importlib.import_module(f"validation.{family}")
            for study, cases in ((coverage, module.CASES), (ranks, getattr(module, "RANK_CASES", []))):
                for case in cases:
                    if options.names and not {family, case.name} & set(options.names):
                        continue
                    started = time.perf_counter()
                    outcomes = study.run(case, executor, options.datasets)
                    outcomes.to_csv(options.out / f"{case.name}.csv", index_label="seed")
                    tables[study].append(study.summarise(case, outcomes))
                    print(f"{case.name} ({time.perf_counter() - started:.0f} s): {tables[study][-1]}", file=sys.stderr)
    if not any(tables.values()):
        parser.error(f"no case or family is named {' or '.join(options.names)}")
    for rows in filter(None, tables.values()):
        print(bd.to_markdown(pd.DataFrame(rows).set_index("case")))


if __name__ == "__main__":
    main()
