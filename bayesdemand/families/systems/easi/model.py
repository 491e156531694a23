"""The exact affine Stone index demand system."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, get_args

import pandas as pd
from pytensor.tensor import TensorVariable

from bayesdemand.data.survey import Survey
from bayesdemand.data.table import Cluster
from bayesdemand.errors import DataError, check_count, check_option, listing
from bayesdemand.families.base import Priors
from bayesdemand.families.systems.core.covariance import ErrorCovariance
from bayesdemand.families.systems.core.inputs import Inputs
from bayesdemand.families.systems.core.points import Points
from bayesdemand.families.systems.core.uncensored import UncensoredSystem
from bayesdemand.families.systems.easi.distribution import ImplicitMvNormal
from bayesdemand.families.systems.easi.function import EASIForm, EASIShares
from bayesdemand.families.systems.easi.regressors import Interaction
from bayesdemand.families.systems.easi.simulation import simulate_easi
from bayesdemand.families.systems.latent.censored import CensoredSystem
from bayesdemand.families.systems.latent.system import check_simulation
from bayesdemand.families.systems.least_squares.two_step import TwoStepSystem
from bayesdemand.graph import Quantity
from bayesdemand.graph.compat import pymc as pm
from bayesdemand.graph.contract import Recipe
from bayesdemand.inference.fitting.stages import settle

_TREATMENTS = {"two_step": TwoStepSystem, "latent": CensoredSystem}
_HIGHEST_DEGREE = 20


@functools.cache
def _with_zeros(family: type[EASI], zeros: str) -> type[EASI]:
    """`family` crossed with a treatment of zeros, whose block and quantities take the place of its own."""
    about = {"__module__": family.__module__, "__doc__": family.__doc__, "_uncrossed": family}
    return type(family.__name__, (_TREATMENTS[zeros], family), about)


class EASI(UncensoredSystem):
    r"""Budget shares :math:`w = \sum_r b_r y^r + Cz + Dzy + A(z)p + Bpy + e`, with Engel curves of any shape.

    p holds the log prices and z the demographics, and :math:`A(z) = A_0 + \sum_l z_l A_l`. Utility is measured by
    log real expenditure, :math:`y = (\ln x - p'w + p'A(z)p / 2) / (1 - p'Bp / 2)`. The errors are tastes, which each
    household keeps when prices change. The fit is iterated three-stage least squares, since y holds the shares.
    Arguments that are not listed here are those of `AIDS`.

    Parameters
    ----------
    degree
        The highest power of y. Every summary tests each lower one.
    interactions
        Any of ``"zy"`` (D: Engel curves differ by demographics), ``"py"`` (B: price responses differ by real
        expenditure) and ``"pz"`` (the :math:`A_l`: they differ by demographics).
    utility
        ``"approximate"`` takes :math:`y = \ln x - p'w`. With `zeros`, either gives :math:`y = \ln x - p' \bar w`,
        with the sample's mean shares, so that no share is on the right.
    zeros
        ``"two_step"`` treats zero shares as `TwoStepAIDS` does, and ``"latent"`` as `CensoredAIDS` does.
    centre
        Measure log prices, log expenditure and demographics from their means, so that units do not matter. False
        takes them as given. The origin of log prices is part of the model.
    symmetry
        False relaxes the symmetry of A and B, and the summary then tests it.
    selection
        For ``zeros="two_step"``, as in `TwoStepAIDS`.
    points, seed
        For ``zeros="latent"``, as in `CensoredAIDS`.

    References
    ----------
    Lewbel and Pendakur (2009); Zhen, Finkelstein, Nonnemaker, Karns and Todd (2014).

    Examples
    --------
    >>> columns = dict(shares=["w1", "w2", "w3", "w4"], prices=["p1", "p2", "p3", "p4"])
    >>> model = bd.EASI(bd.EASI.simulate(1000, seed=1), **columns, expenditure="expenditure", interactions=["py"])
    >>> model.fit().value(model.expenditure_elasticities()).round(2).tolist()
    [0.86, 0.94, 1.06, 1.21]
    """

    simulate = staticmethod(simulate_easi)
    share_function: EASIShares
    _uncrossed: type[EASI]

    def __init__(
        self,
        data: pd.DataFrame,
        *,
        shares: Sequence[str] | None = None,
        spending: Sequence[str] | None = None,
        prices: Sequence[str] | None = None,
        log_prices: Sequence[str] | None = None,
        expenditure: str | None = None,
        log_expenditure: str | None = None,
        demographics: str | Sequence[str] | None = None,
        degree: int = 3,
        interactions: Interaction | Sequence[Interaction] | None = None,
        utility: Literal["exact", "approximate"] = "exact",
        zeros: Literal["two_step", "latent"] | None = None,
        centre: bool = True,
        symmetry: bool = True,
        instruments: str | Sequence[str] | None = None,
        price_instruments: str | Sequence[str] | None = None,
        outside_good: str | None = None,
        outside_price: str | None = None,
        selection: str | Sequence[str] | None = None,
        points: int = 32,
        seed: int = 0,
        weights: str | None = None,
        cluster: Cluster = None,
        survey: Survey | None = None,
        missing: Literal["drop", "raise"] = "drop",
        priors: Priors | None = None,
    ) -> None:
        check_count("degree", degree, 1, _HIGHEST_DEGREE)
        check_option("utility", utility, ["exact", "approximate"])
        check_option("zeros", zeros, [None, *_TREATMENTS])
        check_option("centre", centre, [True, False])
        check_option("symmetry", symmetry, [True, False])
        check_simulation(points, seed)
        if selection is not None and zeros != "two_step":
            raise DataError("selection= names the variables of the probits, so it needs zeros='two_step'.")
        if (points, seed) != (32, 0) and zeros != "latent":
            raise DataError("points= and seed= govern the simulated likelihood, so they need zeros='latent'.")
        inputs = Inputs.named(data, self.specification)
        chosen = _interactions(interactions, inputs)
        if {"py", "pz"} & set(chosen):
            self._between_groups = f"The groups' price responses differ through the interactions {listing(chosen)}."
        self.__class__ = _with_zeros(self._family, zeros) if zeros else self._family  # type: ignore[arg-type]
        measure = "mean shares" if zeros else utility
        form = EASIForm(degree, chosen, measure, centre, symmetry, zeros != "two_step", inputs.prices)  # type: ignore[arg-type]
        self._set_up(data, inputs, form, priors, weights=weights, cluster=cluster, survey=survey, missing=missing)
        if zeros is None:
            self._warn_of_zeros("EASI")
        self.read_block()

    def build(self) -> pm.Model:
        with pm.Model(coords=self.coords) as model:
            self._add_first_stage()
            if self._first_stage:
                settle(self.graph)
            function = self._add_share_function(self._form)
            self._covariance = ErrorCovariance(self.graph, self.goods[:-1], function.start_covariance)
            shares = ImplicitMvNormal("shares", function, self._covariance)
        self._households = replace(self._households, tastes=shares.errors)
        return model

    def _row_parameters(self, points: Points) -> list[TensorVariable]:
        return list(self.share_function.curves(points).parts)

    @property
    def _family(self) -> type[EASI]:
        """The class that the user called."""
        return vars(type(self)).get("_uncrossed", type(self))

    def _recipe(self, *arguments: Any, **options: Any) -> Recipe:
        return replace(super()._recipe(*arguments, **options), family=self._family)

    def auxiliary(self) -> Quantity | None:
        return self._covariance.quantity()

    def headline(self) -> list[Quantity]:
        return [*super().headline(), self.engel_curves()]


def _interactions(given: str | Sequence[str] | None, inputs: Inputs) -> tuple[str, ...]:
    listed = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    for each in listed:
        check_option("interactions", each, get_args(Interaction))
    if (idle := [each for each in listed if each != "py"]) and not inputs.characteristics[0].columns:
        raise DataError(f"interactions= has {listing(idle)}, in which z stands for demographics. Give demographics=.")
    return tuple(each for each in get_args(Interaction) if each in listed)
