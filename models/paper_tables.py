"""Write a paper's tables and figures from a saved posterior: ``python models/paper_tables.py RESULT.nc FOLDER``.

Nothing is sampled again, so a figure can be restyled at no cost. Copy this file, and name your own quantities.
"""

import argparse
from pathlib import Path

import bayesdemand as bd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("result", type=Path, help="a posterior, from post.save() or `bayesdemand run`")
parser.add_argument("folder", type=Path)
options = parser.parse_args()

post = bd.load(options.result)
if not isinstance(post, bd.Posterior):
    parser.error(f"{options.result} holds no posterior. Run the study again without --no-sample.")
options.folder.mkdir(parents=True, exist_ok=True)
results = {"Fit": post.fit, "Posterior": post}

(options.folder / "coefficients.tex").write_text(bd.to_latex(bd.table(results), caption="Coefficients"), "utf-8")
for number, quantity in enumerate(post.model.headline(), start=1):
    table = bd.to_latex(post.estimate(quantity), caption=f"Posterior of {quantity.name}")
    (options.folder / f"table-{number}.tex").write_text(table, "utf-8")
    bd.plot(quantity, **results).savefig(options.folder / f"figure-{number}.pdf")
