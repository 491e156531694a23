"""The base of every model of one good's demand."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable

from bayesdemand.data.price import Price
from bayesdemand.errors import BayesDemandWarning
from bayesdemand.families.base import Model
from bayesdemand.graph import Quantity
from bayesdemand.quantities.one_good import effects, elasticities, taxes
from bayesdemand.quantities.one_good.demand import DemandFunction
from bayesdemand.quantities.one_good.market import market_of
from bayesdemand.quantities.taxes.market import Market
from bayesdemand.quantities.taxes.selection import Selection
from bayesdemand.quantities.taxes.verbs import TaxVerbs


class OneGood(TaxVerbs, Model):
    """A family that sets `demand_function`, and `_price` if it has one, gets every quantity of one good."""

    demand_function: DemandFunction
    _price: Price | None = None
    _endogenous: Sequence[str] = ()

    marginal_effects = effects.marginal_effects
    incremental_effect = effects.incremental_effect
    response_curve = effects.response_curve
    elasticity = elasticities.elasticity
    arc_elasticity = elasticities.arc_elasticity
    incremental_elasticity = elasticities.incremental_elasticity
    demand = elasticities.demand
    tax_revenue = taxes.tax_revenue
    revenue_curve = taxes.revenue_curve
    revenue_peak = taxes.revenue_peak

    def _market(self, selection: Selection) -> Market:
        return market_of(self, selection)

    def prediction(self, data: pd.DataFrame) -> Quantity:
        return Quantity(self.graph, self.demand_function.predicted(data), data.index, "expected demand")

    def _review_simulations(self, theta: np.ndarray) -> list[BayesDemandWarning]:
        return self.demand_function.review_simulations(theta)

    def headline(self) -> list[Quantity]:
        function = self.demand_function
        if self._price is None or function.not_a_level:
            return [] if self._endogenous or not function.columns else [self.marginal_effects()]
        margins = (
            [self.elasticity(margin="extensive"), self.elasticity(margin="intensive")] if function.has_zeros else []
        )
        return [self.elasticity(), *margins, self.demand()]

    def _shared_regressors(self) -> tuple[pd.DataFrame | None, list[str], list[str]]:
        return *super()._shared_regressors()[:2], self.demand_function.columns

    def _fitted(self) -> TensorVariable:
        return self.demand_function.fitted()
