"""Each family's observation model in NumPy. Arrays end in the axes (draw, row)."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy import special


class Link(ABC):
    parameters: ClassVar[tuple[str, ...]] = ()  # the posterior variables that it is made from
    concave: ClassVar[bool] = True  # the log likelihood, in the predictor

    @abstractmethod
    def mean(self, predictor: np.ndarray) -> np.ndarray: ...

    def estimate(self, means: np.ndarray) -> np.ndarray:
        """One number for draws of a subject's expected value."""
        return means.mean(0)

    @abstractmethod
    def log_likelihood(self, value: np.ndarray, predictor: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def simulate(
        self, rng: np.random.Generator, predictor: np.ndarray, normal: np.ndarray
    ) -> np.ndarray:
        """Observations, made from the given standard normals where one is enough."""


class Gaussian(Link):
    parameters = ("sigma",)

    def __init__(self, sigma: np.ndarray):
        self.sigma = sigma[:, None]

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return predictor

    def log_likelihood(self, value: np.ndarray, predictor: np.ndarray) -> np.ndarray:
        return -(((value - predictor) / self.sigma) ** 2 + np.log(2 * np.pi)) / 2 - np.log(
            self.sigma
        )

    def simulate(
        self, rng: np.random.Generator, predictor: np.ndarray, normal: np.ndarray
    ) -> np.ndarray:
        return predictor + self.sigma * normal


class Probit(Link):
    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return special.ndtr(predictor)

    def log_likelihood(self, value: np.ndarray, predictor: np.ndarray) -> np.ndarray:
        return special.log_ndtr((2 * value - 1) * predictor)

    def simulate(
        self, rng: np.random.Generator, predictor: np.ndarray, normal: np.ndarray
    ) -> np.ndarray:
        return (special.ndtr(normal) < self.mean(predictor)).astype(float)


class Logit(Probit):
    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return special.expit(predictor)

    def log_likelihood(self, value: np.ndarray, predictor: np.ndarray) -> np.ndarray:
        return special.log_expit((2 * value - 1) * predictor)


class Ordinal(Link):
    """Values are positions in the order of the categories, from 0."""

    parameters = ("cut_points",)

    def __init__(self, cuts: np.ndarray):
        self.cuts = cuts
        self.ends = np.pad(cuts, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return np.sum([special.ndtr(predictor - cut[:, None]) for cut in self.cuts.T], 0)

    def log_likelihood(self, value: np.ndarray, predictor: np.ndarray) -> np.ndarray:
        level = value.astype(int)
        lower, upper = self.ends[:, level] - predictor, self.ends[:, level + 1] - predictor
        # Mirrored into the lower tail, where the difference does not cancel.
        small, large = (
            special.log_ndtr(np.minimum(a, -b)) for a, b in ((lower, upper), (upper, lower))
        )
        return large + np.log(-np.expm1(small - large))

    def simulate(
        self, rng: np.random.Generator, predictor: np.ndarray, normal: np.ndarray
    ) -> np.ndarray:
        return np.sum([predictor + normal > cut[:, None] for cut in self.cuts.T], 0, dtype=float)


class Count(Link):
    parameters: ClassVar[tuple[str, ...]] = ("dispersion",)
    _LARGEST = 1e15  # of a rate; NumPy cannot draw counts much beyond

    def __init__(self, size: np.ndarray):
        self.size = size[:, None]

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return np.exp(predictor)

    def estimate(self, means: np.ndarray) -> np.ndarray:
        """The median. A few draws can carry a rate's mean far beyond its own interval."""
        return np.median(means, 0)

    def log_likelihood(self, value: np.ndarray, predictor: np.ndarray) -> np.ndarray:
        size, log_odds = self.size, predictor - np.log(self.size)
        ways = special.gammaln(value + size) - special.gammaln(size) - special.gammaln(value + 1)
        return ways + value * log_odds - (value + size) * np.logaddexp(0, log_odds)

    def simulate(
        self, rng: np.random.Generator, predictor: np.ndarray, normal: np.ndarray
    ) -> np.ndarray:
        rate = np.exp(predictor) * rng.gamma(self.size, 1 / self.size, predictor.shape)
        return rng.poisson(np.minimum(rate, self._LARGEST)).astype(float)


class Inflated(Count):
    """Counts, or else extra zeros, whose log odds are linear in the predictor."""

    parameters = ("dispersion", "zero_intercept", "zero_slope")
    concave = False

    def __init__(self, size: np.ndarray, intercept: np.ndarray, slope: np.ndarray):
        super().__init__(size)
        self.intercept, self.slope = intercept[:, None], slope[:, None]

    def _log_odds(self, predictor: np.ndarray) -> np.ndarray:
        return self.intercept + self.slope * predictor

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return np.exp(predictor) * special.expit(-self._log_odds(predictor))

    def log_likelihood(self, value: np.ndarray, predictor: np.ndarray) -> np.ndarray:
        plain, odds = super().log_likelihood(value, predictor), self._log_odds(predictor)
        return np.where(value == 0, np.logaddexp(plain, odds), plain) + special.log_expit(-odds)

    def simulate(
        self, rng: np.random.Generator, predictor: np.ndarray, normal: np.ndarray
    ) -> np.ndarray:
        counted = special.ndtr(normal) > special.expit(self._log_odds(predictor))
        return counted * super().simulate(rng, predictor, normal)


LINKS: dict[str, type[Link]] = {
    "gaussian": Gaussian,
    "probit": Probit,
    "logit": Logit,
    "ordinal": Ordinal,
    "count": Count,
    "inflated": Inflated,
}
