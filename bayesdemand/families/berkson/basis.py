"""The polynomials of the sieve."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial import Chebyshev, Legendre, chebyshev
from pytensor.tensor import TensorVariable

from bayesdemand.graph import data


def powers(x: TensorVariable, degree: int) -> TensorVariable:
    """1, x, x**2, ... along a new last axis."""
    # At exactly zero, the derivative of x**0 would be zero times infinity.
    return (x + 1e-30)[..., None] ** np.arange(degree + 1.0)


def row_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The Kronecker product of each row of `left` with the same row of `right`."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


@dataclass(frozen=True)
class Axis:
    """Chebyshev polynomials up to `degree` of a variable that runs from `low` to `high`."""

    low: float
    high: float
    degree: int

    @property
    def half(self) -> float:
        return (self.high - self.low) / 2

    def at(self, values: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The polynomials, or their derivatives by the variable: (values, degree + 1)."""
        series = chebyshev.chebder(np.eye(self.degree + 1), derivative, scl=1 / self.half)
        return chebyshev.chebvander((values - self.low) / self.half - 1, len(series) - 1) @ series

    def blurred(self, values: np.ndarray, sds: np.ndarray) -> list[np.ndarray]:
        """The exact mean of `at` over a normal error. If the s.d. is multiplied by k, term j gains k**(2 j)."""
        return [
            self.at(values, 2 * j) * (sds[:, None] ** 2 / 2) ** j / math.factorial(j)
            for j in range(self.degree // 2 + 1)
        ]

    def grid(self) -> np.ndarray:
        """Points that crowd toward the ends, as the wiggles of a polynomial do."""
        return self.low + self.half * (1 + chebyshev.chebpts2(4 * self.degree + 5))

    def to_powers(self) -> np.ndarray:
        """The matrix that takes Chebyshev coefficients to those of powers on [-1, 1]."""
        size = self.degree + 1
        return np.column_stack([np.pad(chebyshev.cheb2poly(np.eye(size)[k]), (0, size - k - 1)) for k in range(size)])

    def symbolic(self, values: TensorVariable) -> TensorVariable:
        """`at` for a symbolic variable."""
        unit = (values - data(self.low + self.half)) / data(self.half)
        return pt.dot(powers(unit, self.degree), data(self.to_powers()))


def distribution_basis(degree: int, tails: bool) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Write a distribution function on [-1, 1] as ``uniform + shapes @ parameters``, in Chebyshev coefficients.

    Each shape adds a Legendre polynomial to the density and nothing to its integral. With `tails`, two more
    parameters are the probabilities below and above the interval; without, both are exactly zero.

    Returns
    -------
    uniform, shapes, and the names of the shapes.
    """
    series = {
        f"shape{k}": np.array(Legendre.basis(k).integ(lbnd=-1).convert(kind=Chebyshev).coef, dtype=float) / 2
        for k in range(1, degree)
    }
    if tails:
        series |= {"below": np.array([0.5, -0.5]), "above": np.array([-0.5, -0.5])}
    shapes = np.column_stack([np.pad(each, (0, degree + 1 - len(each))) for each in series.values()])
    return np.pad([0.5, 0.5], (0, degree - 1)), shapes, list(series)
