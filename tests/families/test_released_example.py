"""The family that the first release's manual showed, word for word."""

import numpy as np
import statsmodels.api as sm

EXAMPLE = """
import numpy as np
import pandas as pd
import pytensor.tensor as pt

import bayesdemand as bd
from bayesdemand import graph
from bayesdemand.data.table import Table
from bayesdemand.families.base import Model


class Counts(Model):
    def __init__(self, data, *, count, price, weights=None, cluster=None, missing="drop", priors=None):
        super().__init__(Table(data, [count, price], weights=weights, cluster=cluster, missing=missing), priors)
        y, p = self.table.numbers(count), self.table.numbers(price)
        self.block = self.graph.parameters("count", ["level", "price"], prior_sd=2.5, scale=[1, 1 / p.std()])
        design = np.column_stack([np.ones(len(p)), (p - p.mean()) / p.std()])
        eta = graph.index(graph.data(design), self.block.raw)
        terms = graph.data(y) * eta - pt.exp(eta)
        self.graph.add_stage(graph.Stage("count", [self.block], terms))
        self.graph.add_likelihood(graph.Likelihood("count", terms, working="counts may be overdispersed"))
        self.price, self.mean = graph.data(p), pt.exp(eta)

    def coefficients(self):
        labels = pd.MultiIndex.from_product([["count"], self.block.labels], names=["equation", "term"])
        return bd.Quantity(self.graph, self.block.value, labels, "coefficients")

    def elasticity(self) -> bd.Quantity:
        average = self.graph.rows.average
        value = self.block.value[1] * average(self.price * self.mean) / average(self.mean)
        return bd.Quantity.scalar(self.graph, value, "elasticity")


model = Counts(bd.example_data("smoke"), count="cigs", price="cigpric")
print(model.fit().estimate(model.elasticity()))
"""


def test_it_still_runs(smoke):
    namespace = {"__name__": "released"}
    exec(EXAMPLE, namespace)
    model, peer = namespace["model"], sm.Poisson(smoke.cigs, sm.add_constant(smoke.cigpric)).fit(cov_type="HC0", disp=0)
    for result in (model.fit(), model.sample(method="laplace", seed=1)):
        np.testing.assert_allclose(result.coefficients().std_error["count", "price"], peer.bse["cigpric"], rtol=0.05)
    assert "count" in model.pymc.named_vars
