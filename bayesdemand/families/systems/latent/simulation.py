"""Known parameters of a linear latent-share system, and households simulated from them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesdemand import limits
from bayesdemand.errors import DataError, check_count, check_number, check_option
from bayesdemand.families.systems.latent.expectation import observed_shares

# The mean and s.d. of log total spending.
_LOG_TOTAL = (4.0, 0.6)


@dataclass(frozen=True)
class LatentTruth:
    """An LA/AIDS with a Laspeyres index, whose log prices are ``quality @ demographics + shifts + errors``.

    Attributes
    ----------
    centre, log_prices
        The mean latent shares and log prices.
    eta, quality
        (demographics, goods): effects on the latent shares and on the log prices.
    covariance, price_covariance
        Of the share errors given the price errors, and of the price errors.
    feedback
        (goods, goods): the regression of the share errors on the price errors.
    shift
        The effect on each log price of its own standard normal shifter.
    """

    goods: list[str]
    people: Callable[[np.random.Generator, int], pd.DataFrame]
    centre: np.ndarray
    log_prices: np.ndarray
    beta: np.ndarray
    gamma: np.ndarray
    eta: np.ndarray
    quality: np.ndarray
    covariance: np.ndarray
    price_covariance: np.ndarray
    feedback: np.ndarray
    shift: float = 0.0

    def with_shifters(self, shift: float, endogeneity: float) -> LatentTruth:
        """Add price shifters, and share errors that rise with the good's own unit-value error."""
        contrasts = np.eye(len(self.goods)) - 1 / len(self.goods)
        feedback = check_number("endogeneity", endogeneity) * contrasts
        return replace(self, shift=check_number("shift", shift, least=0), feedback=feedback)

    def _households(self, n: int, seed: int | None) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, np.ndarray]:
        check_count("n", n, 1, limits.MAX_CELLS // (20 * len(self.goods)))
        rng, zero = np.random.default_rng(seed), np.zeros(len(self.goods))
        frame, log_total = self.people(rng, n), rng.normal(0, _LOG_TOTAL[1], n)
        people, shifters = (frame - frame.mean()).to_numpy(), rng.standard_normal((n, len(zero)))
        errors = rng.multivariate_normal(zero, self.price_covariance, n, method="cholesky")
        relative = people @ self.quality + self.shift * shifters + errors
        noise = rng.multivariate_normal(zero[1:], self.covariance[:-1, :-1], n, method="cholesky")
        latent = self.centre + people @ self.eta + relative @ self.gamma + errors @ self.feedback.T
        latent += np.column_stack([noise, -noise.sum(axis=1)])
        # The index weighs prices by the sample's mean shares, which themselves depend a little on the index.
        shares = observed_shares(latent)
        for _ in range(5):
            shares = observed_shares(latent + np.outer(log_total - relative @ shares.mean(axis=0), self.beta))
        if self.shift:
            frame = frame.join(pd.DataFrame(shifters, columns=[f"{good}_cost" for good in self.goods]))
        return frame, shares, self.log_prices + relative, np.exp(_LOG_TOTAL[0] + log_total)

    def shares(self, n: int, seed: int | None) -> pd.DataFrame:
        """Shares ``w1...``, prices ``p1...``, `expenditure` and the demographics."""
        people, shares, log_prices, total = self._households(n, seed)
        numbers = range(1, len(self.goods) + 1)
        columns = [f"{prefix}{number}" for prefix in "wp" for number in numbers]
        frame = pd.DataFrame(np.hstack([shares, np.exp(log_prices)]), columns=columns)
        return frame.assign(expenditure=total).join(people)

    def purchases(self, n: int, seed: int | None) -> pd.DataFrame:
        """Spending on each good, its ``_quantity``, the demographics and any ``_cost`` shifters."""
        people, shares, log_prices, total = self._households(n, seed)
        spending, columns = shares * total[:, None], [*self.goods, *(f"{good}_quantity" for good in self.goods)]
        return pd.DataFrame(np.hstack([spending, spending / np.exp(log_prices)]), columns=columns).join(people)


def _adding_up(sd: np.ndarray) -> np.ndarray:
    """The covariance of independent errors, given that they sum to zero."""
    return np.diag(sd**2) - np.outer(sd**2, sd**2) / np.sum(sd**2)


def _correlated(sd: np.ndarray) -> np.ndarray:
    return np.outer(sd, sd) * (0.2 + 0.8 * np.eye(len(sd)))


def _few_people(rng: np.random.Generator, n: int) -> pd.DataFrame:
    return pd.DataFrame({"size": 1 + rng.poisson(1.5, n), "urban": rng.binomial(1, 0.6, n)})


def simple_truth(goods: int = 4, noise: float = 1.0) -> LatentTruth:
    """A system of any size. `noise` scales the share errors, and with them the rate of zeros."""
    check_count("goods", goods, 2, limits.MAX_GOODS)
    noise = check_number("noise", noise, above=0)
    ramp, contrasts = np.linspace(1, -1, goods), np.eye(goods) - 1 / goods
    wave = contrasts @ np.cos(2.0 * np.arange(goods))
    return LatentTruth(
        goods=[f"good{number + 1}" for number in range(goods)],
        people=_few_people,
        centre=(1 + 0.6 * ramp) / goods,
        log_prices=1 - 0.3 * ramp,
        beta=-0.3 * ramp / goods,
        gamma=(0.4 * contrasts - 0.15 * np.outer(wave, wave)) / goods,
        eta=np.stack([0.08 * ramp, 0.2 * wave]) / goods,
        quality=np.stack([np.full(goods, -0.04), 0.1 + 0.05 * ramp]),
        covariance=_adding_up(noise * (1 + 0.2 * wave) / goods),
        price_covariance=_correlated(np.full(goods, 0.3)),
        feedback=np.zeros((goods, goods)),
    )


def _norwegians(rng: np.random.Generator, n: int) -> pd.DataFrame:
    region = rng.choice(5, n, p=[0.1031, 0.1557, 0.1843, 0.1335, 0.4234])
    columns = {
        "log_income": rng.normal(5.70, 0.46, n),
        "log_size": np.log(1 + rng.poisson(1.21, n)),
        "log_age": rng.normal(3.93, 0.27, n),
        "children": rng.beta(0.71, 3.18, n),
        "metro": rng.binomial(1, 0.7574, n),
    }
    regions = {name: (region == k).astype(int) for k, name in enumerate(["north", "central", "west", "oslo"])}
    return pd.DataFrame(columns | regions)


# Dong, Kaiser and Myrland (2003), Tables 3 and 4, times 10,000. Adding up gives the ninth good's share terms.
_PAPER_BETA = [580, 194, -505, 14, -213, -134, 995, -1406]
_PAPER_ETA = [
    [-65, 326, 176, 152, -45, 31, 91, -519],
    [-64, -260, 376, 114, 279, 17, -1295, 1070],
    [1384, 2257, 2222, 504, 388, 1371, -1987, -7666],
    [-99, 33, 380, -213, 35, -116, -264, 564],
    [103, 545, 146, 98, 2, -44, -1141, -580],
    [-700, -127, 25, -1239, -399, -507, 1752, 848],
    [-423, -55, 268, -575, -334, 25, 1409, 62],
    [69, 105, -109, -90, -508, -19, 1106, -476],
    [-79, 864, 228, 166, 159, 268, -412, -1652],
]
_PAPER_QUALITY = [
    [-40, -498, 198, 238, 220, 1280, 908, 598, 1389],
    [-179, -1211, -205, 319, -349, -1115, -1972, -324, -302],
    [294, -3556, 1439, -1088, -428, -2292, -2980, -947, -739],
    [-425, 139, -51, -373, 122, -1358, 320, -313, -51],
    [268, -1086, 515, -106, -424, 8, -176, 180, -1111],
    [-2086, -868, 2179, 1911, -215, -765, 391, 576, 1851],
    [-769, 512, 1815, -889, 29, -779, 692, -127, 710],
    [-764, 416, 915, 446, -156, 1344, 1084, 323, 1652],
    [329, -580, -12, 133, -239, 1067, 1136, 416, 576],
]
_PAPER_GAMMA = [
    [-33],
    [-636, -18],
    [122, 567, 588],
    [-176, 15, 299, -295],
    [-297, 215, -251, -136, 629],
    [-497, 106, 112, 295, 128, 123],
    [1217, -350, 51, -21, -18, -220, -1870],
    [1170, 155, -1530, -110, -266, -146, 822, 545],
]
# Their Table 1: the mean and s.d. of each unit value.
_PAPER_UNIT_VALUES = [
    [7.6882, 9.2108, 3.6805, 6.7890, 5.3711, 4.6978, 7.0324, 6.1118, 6.3752],
    [2.8891, 6.1466, 1.9467, 3.6806, 0.8227, 4.7435, 3.9637, 2.2606, 5.3700],
]
# The paper prints no covariances. These latent means and scales give the purchase rates of its Table 1.
_CALIBRATED_CENTRE = [-0.41, -0.45, -0.03, -0.38, -0.22, -0.37, 0.44, 3.02]
_CALIBRATED_SD = [0.51, 0.53, 0.46, 0.5, 0.26, 0.34, 1.94, 3.83, 0.71]


def paper_truth() -> LatentTruth:
    """The nine goods and nine demographics of Dong, Kaiser and Myrland (2003)."""
    complete, lower = np.hstack([np.eye(8), -np.ones((8, 1))]), np.zeros((8, 8))
    lower[np.tril_indices(8)] = np.concatenate(_PAPER_GAMMA) / 1e4
    mean, sd = np.array(_PAPER_UNIT_VALUES)
    log_sd = np.sqrt(np.log1p((sd / mean) ** 2))
    return LatentTruth(
        goods=["cod", "salmon", "farmed_fish", "prawns", "mackerel", "herring", "pork", "beef", "other_meat"],
        people=_norwegians,
        centre=np.append(_CALIBRATED_CENTRE, 1 - sum(_CALIBRATED_CENTRE)),
        log_prices=np.log(mean) - log_sd**2 / 2,
        beta=np.array(_PAPER_BETA) @ complete / 1e4,
        gamma=complete.T @ (lower + np.tril(lower, -1).T) @ complete,
        eta=np.array(_PAPER_ETA) @ complete / 1e4,
        quality=np.array(_PAPER_QUALITY) / 1e4,
        covariance=_adding_up(np.array(_CALIBRATED_SD)),
        price_covariance=_correlated(log_sd),
        feedback=np.zeros((9, 9)),
    )


def chosen_truth(design: str, goods: int | None, noise: float) -> LatentTruth:
    """The truth behind a family's ``simulate``."""
    check_option("design", design, ["simple", "paper"])
    if design == "simple":
        return simple_truth(4 if goods is None else goods, noise)
    if goods not in (None, 9) or noise != 1:
        raise DataError("design='paper' fixes the goods and the noise. Leave those arguments out.")
    return paper_truth()
