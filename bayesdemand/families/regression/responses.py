"""The single-equation response models: link, fitting objective, likelihood and simulation of each."""

from __future__ import annotations

import numpy as np
import pytensor.tensor as pt
import scipy.special
from pytensor.tensor import TensorVariable

from bayesdemand.graph import data, log_ndtr, ndtr, normal_logpdf, normal_pdf


class Response:
    """How an outcome y depends on a linear predictor eta.

    Attributes
    ----------
    level, unit
        Where eta lies and how far it moves, from the data. Coefficients and priors are scaled by them.
    dispersion
        The name of the extra parameter of the likelihood, if any; the graph holds its log.
    working
        Why the likelihood is only a working one, if it is.
    """

    dispersion: str | None = None
    working: str | None = None
    level, unit, log_dispersion = 0.0, 1.0, 0.0

    def __init__(self, y: np.ndarray) -> None:
        self.y = data(y)

    def mean(self, eta: TensorVariable) -> TensorVariable:
        return pt.exp(eta)

    def objective(self, eta: TensorVariable) -> TensorVariable:
        """What the fit maximises for the coefficients."""
        raise NotImplementedError

    def expected(self, eta: TensorVariable, held: TensorVariable) -> TensorVariable | None:
        """The objective if y equalled the mean at `held`; None if the Hessian is the information."""
        return None

    def pearson(self, eta: TensorVariable) -> TensorVariable | None:
        """Residuals whose mean square scales classical errors; None if the model fixes the variance."""
        return None

    def loglik(self, eta: TensorVariable, log_dispersion: TensorVariable | None) -> TensorVariable:
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class Binary(Response):
    """Logit. `certain` is the index beyond which the fitted probability is within 1e-8 of zero or one."""

    certain = 18.0

    def __init__(self, y: np.ndarray) -> None:
        super().__init__(y)
        self.sign, self.level = data(2.0 * y - 1), self.link(float(y.mean()))

    def link(self, probability: float) -> float:
        return float(scipy.special.logit(probability))

    def mean(self, eta: TensorVariable) -> TensorVariable:
        return pt.sigmoid(eta)

    def objective(self, eta: TensorVariable) -> TensorVariable:
        return -pt.softplus(-self.sign * eta)

    def loglik(self, eta: TensorVariable, log_dispersion: TensorVariable | None) -> TensorVariable:
        return self.objective(eta)

    def log_slope_at(self, probability: TensorVariable) -> TensorVariable:
        """d log P / d eta for a household whose probability is `probability`."""
        return 1 - probability

    def draw(self, rng: np.random.Generator, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return (eta > rng.logistic(size=eta.shape)).astype(float)


class Probit(Binary):
    certain = 5.6

    def link(self, probability: float) -> float:
        return float(scipy.special.ndtri(probability))

    def mean(self, eta: TensorVariable) -> TensorVariable:
        return ndtr(eta)

    def objective(self, eta: TensorVariable) -> TensorVariable:
        return log_ndtr(self.sign * eta)

    def log_slope_at(self, probability: TensorVariable) -> TensorVariable:
        return normal_pdf(np.sqrt(2.0) * pt.erfinv(2 * probability - 1)) / probability

    def draw(self, rng: np.random.Generator, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return (eta > rng.standard_normal(eta.shape)).astype(float)


class Linear(Response):
    """Least squares of y on `fitted`."""

    dispersion = "sigma"
    working: str | None = "least squares"

    def __init__(self, y: np.ndarray) -> None:
        super().__init__(y)
        self.level, self.unit = float(y.mean()), float(y.std())
        self.spread, self.log_dispersion = data(y.std()), float(np.log(y.std()))

    def fitted(self, eta: TensorVariable) -> TensorVariable:
        return eta

    def mean(self, eta: TensorVariable) -> TensorVariable:
        return self.fitted(eta)

    def residual(self, eta: TensorVariable) -> TensorVariable:
        return self.y - self.fitted(eta)

    def pearson(self, eta: TensorVariable) -> TensorVariable:
        return self.residual(eta) / self.spread

    def objective(self, eta: TensorVariable) -> TensorVariable:
        return -0.5 * pt.sqr(self.pearson(eta))

    def expected(self, eta: TensorVariable, held: TensorVariable) -> TensorVariable:
        return -0.5 * pt.sqr((self.fitted(held) - self.fitted(eta)) / self.spread)

    def loglik(self, eta: TensorVariable, log_dispersion: TensorVariable | None) -> TensorVariable:
        return normal_logpdf(self.residual(eta), log_dispersion)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return rng.normal(eta, dispersion)


class Lognormal(Linear):
    """Least squares on logs. Its `mean` lacks the retransformation factor, which is the same for all rows."""

    working = None

    def __init__(self, y: np.ndarray) -> None:
        super().__init__(np.log(y))

    def mean(self, eta: TensorVariable) -> TensorVariable:
        return pt.exp(eta)

    def loglik(self, eta: TensorVariable, log_dispersion: TensorVariable | None) -> TensorVariable:
        return super().loglik(eta, log_dispersion) - self.y

    def draw(self, rng: np.random.Generator, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return rng.lognormal(eta, dispersion)


class Exponential(Linear):
    """Nonlinear least squares with mean exp(eta)."""

    def __init__(self, y: np.ndarray) -> None:
        super().__init__(y)
        self.level, self.unit = float(np.log(y.mean())), 1.0

    def fitted(self, eta: TensorVariable) -> TensorVariable:
        return pt.exp(eta)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        # Least squares fixes only the mean and variance. A gamma has those and stays positive.
        shape = np.clip((np.exp(eta) / dispersion) ** 2, 1e-300, 1e300)
        return np.maximum(rng.standard_gamma(shape) * np.exp(eta) / shape, np.finfo(float).tiny)


class Gamma(Response):
    dispersion = "shape"

    def __init__(self, y: np.ndarray) -> None:
        super().__init__(y)
        self.log_y, self.level = data(np.log(y)), float(np.log(y.mean()))

    def objective(self, eta: TensorVariable) -> TensorVariable:
        return (self.log_y - eta) - pt.exp(self.log_y - eta)

    def expected(self, eta: TensorVariable, held: TensorVariable) -> TensorVariable:
        return -eta - pt.exp(held - eta)

    def pearson(self, eta: TensorVariable) -> TensorVariable:
        return pt.expm1(self.log_y - eta)

    def loglik(self, eta: TensorVariable, log_dispersion: TensorVariable | None) -> TensorVariable:
        shape = pt.exp(log_dispersion)
        return shape * self.objective(eta) + (shape * log_dispersion - pt.gammaln(shape)) - self.log_y

    def draw(self, rng: np.random.Generator, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return np.maximum(rng.gamma(dispersion, np.exp(eta) / dispersion), np.finfo(float).tiny)


class Poisson(Response):
    working = "Poisson quasi-likelihood"

    def __init__(self, y: np.ndarray) -> None:
        super().__init__(y)
        self.log_factorial, self.level = data(scipy.special.gammaln(y + 1)), float(np.log(y.mean()))

    def objective(self, eta: TensorVariable) -> TensorVariable:
        return self.y * eta - pt.exp(eta) - self.log_factorial

    def expected(self, eta: TensorVariable, held: TensorVariable) -> TensorVariable:
        return pt.exp(held) * eta - pt.exp(eta)

    def loglik(self, eta: TensorVariable, log_dispersion: TensorVariable | None) -> TensorVariable:
        return self.objective(eta)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return rng.poisson(np.minimum(np.exp(eta), 1e18)).astype(float)


RESPONSES: dict[str, type[Response]] = {
    "linear": Linear,
    "lognormal": Lognormal,
    "exponential": Exponential,
    "poisson": Poisson,
    "gamma": Gamma,
    "logit": Binary,
    "probit": Probit,
}
