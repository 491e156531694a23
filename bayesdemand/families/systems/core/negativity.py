"""The check that compensated demand slopes down."""

from __future__ import annotations

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from bayesdemand.graph import data


def largest_eigenvalue(substitution: TensorVariable, goods: int) -> TensorVariable:
    """That of each (goods, goods) matrix's symmetric part, over changes in relative prices."""
    basis = data(np.linalg.svd(np.ones((1, goods)))[2][1:])
    matrices = pt.matmul(pt.matmul(basis, substitution), basis.T)
    matrices = 0.5 * (matrices + matrices.swapaxes(1, 2))
    # An eigenvalue's derivative does not involve that of its eigenvector.
    vectors = pt.vectorize(lambda matrix: pt.linalg.eigh(matrix)[1][:, -1], "(m,m)->(m)")
    top = disconnected_grad(vectors(pt.switch(pt.isnan(matrices), 0.0, matrices)))
    return (top[:, :, None] * matrices * top[:, None, :]).sum(axis=(1, 2))
