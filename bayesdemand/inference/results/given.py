"""A model at parameters that the user gives, such as a paper's."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesdemand.errors import DataError, check_number, check_option, listing, warn
from bayesdemand.graph import Quantity, data
from bayesdemand.graph.contract import Estimable
from bayesdemand.inference.calculus.coefficient_map import CoefficientMap
from bayesdemand.inference.results.fit import Fit
from bayesdemand.inference.results.result import warn_if_undefined

# How much more a given value counts than an estimate, where restrictions tie the two together.
_PRIORITY = 1e4


class GivenParameters:
    """What ``model.with_parameters`` returns. It has values and no errors.

    Attributes
    ----------
    theta
        The raw parameters.
    """

    def __init__(self, model: Estimable, values: Mapping[str, float] | pd.Series) -> None:
        self.model, graph, auxiliary = model, model.graph, model.auxiliary()
        self._all = Quantity.stack([model.coefficients(), *([] if auxiliary is None else [auxiliary])], "parameters")
        labels = [":".join(row) for row in self._all.index]
        if not isinstance(values, Mapping | pd.Series) or not len(values):
            raise DataError(f"with_parameters maps coefficients to values, such as {{{labels[0]!r}: 0.3}}.")
        given = {":".join(key) if isinstance(key, tuple) else key: value for key, value in values.items()}
        for label in given:
            check_option("parameter", label, labels)
        places = [labels.index(label) for label in given]
        wanted = np.array([check_number(repr(label), value) for label, value in given.items()])

        theta, evaluate = graph.stacked("start"), graph.function([self._all.expression])
        if len(given) < len(labels):
            fit = Fit(model)
            theta = fit.theta
            for warning in fit.warnings if not fit.converged else ():
                warn(warning)
        target, weights = np.array(evaluate(theta)[0]), np.ones(len(labels))
        target[places], weights[places] = wanted, _PRIORITY
        theta = CoefficientMap(graph, [self._all.expression * data(weights)]).inverse(theta, target * weights)
        self.theta = CoefficientMap(graph, [self._all.expression[data(places)]]).inverse(theta, wanted)
        missed = ~np.isclose(evaluate(self.theta)[0][places], wanted, rtol=1e-6, atol=1e-9)
        if missed.any():
            raise DataError(
                f"The model cannot take the values given for {listing(np.array(list(given))[missed].tolist())}: they "
                "break a restriction, such as adding-up or a positive scale. Leave out those that the others imply."
            )

    def __repr__(self) -> str:
        return f"<{type(self.model).__name__} at given parameters: see value() and parameters()>"

    def value(self, quantity: Quantity) -> pd.Series:
        """A quantity of the model at these parameters. Averages are over the model's rows."""
        if not isinstance(quantity, Quantity):
            raise DataError(f"Expected a quantity, such as model.elasticity(), not {type(quantity).__name__}.")
        for caution in quantity.cautions:
            warn(caution)
        values = self.model.graph.function([quantity.on(self.model.graph)])(self.theta)[0].astype(float)
        warn_if_undefined(quantity, values)
        return pd.Series(values, index=quantity.index, name=quantity.name)

    def parameters(self) -> pd.Series:
        """Every coefficient and scale: as given, and otherwise as fitted or as the restrictions imply."""
        return self.value(self._all)
