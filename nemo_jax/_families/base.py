"""What a family of observations supplies. `Likelihood` has its part of the sweep."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from typing import Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri

from nemo_jax._core.likelihood import Likelihood
from nemo_jax._table.response import Accepted

MOST_NODES = 80  # of a quadrature


def normal_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Hermite nodes and weights for an average over a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def polya_gamma_mean(tilt: np.ndarray) -> np.ndarray:
    """Of PG(1, tilt)."""
    tilt = np.maximum(abs(tilt), 1e-8)
    return np.tanh(tilt / 2) / (2 * tilt)


class Derivatives(NamedTuple):
    """Of the log likelihood, in the predictor."""

    height: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray  # never negative


class NoiseClasses(NamedTuple):
    """A mixture of normals, in units of the noise's scale. Each array is (class, draw, row)."""

    shares: np.ndarray
    means: np.ndarray
    sds: np.ndarray


class Link(ABC):
    """A family's observation model at a fit's draws, in NumPy. Arrays end in (draw, row)."""

    parameters: ClassVar[tuple[str, ...]] = ()  # the posterior variables that it is made from
    optional: ClassVar[tuple[str, ...]] = ()  # those that it takes by keyword, where a fit has them
    by_draw: ClassVar[tuple[str, ...]] = ()  # its attributes whose first axis runs over draws
    is_concave = True  # whether the log likelihood is, in the predictor
    longest_step: ClassVar[float] = 2.0  # of the predictor, over which its `Derivatives` hold
    is_skewed = False  # whether a few draws can carry the mean of means far off
    spread: np.ndarray | None = None  # of the subjects' noise scales, where those are unknown

    @abstractmethod
    def mean(self, predictor: np.ndarray) -> np.ndarray: ...

    def slope(self, predictor: np.ndarray) -> np.ndarray | float:
        """The mean's derivative in the predictor."""
        return (self.mean(predictor + 1e-4) - self.mean(predictor - 1e-4)) / 2e-4

    def average(self, centre: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The mean, averaged over a normal predictor by Gauss-Hermite quadrature."""
        # The wider the predictor, the sharper the link looks beside it. This gives six digits.
        count = min(12 + int(10 * sd.max() ** 2), MOST_NODES)
        total = np.zeros_like(centre)
        for node, weight in zip(*normal_nodes(count), strict=True):
            total += weight * self.mean(centre + node * sd)
        return total

    def cdf(self, value: np.ndarray, centre: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The probability of an observation of at most `value`, if the predictor is normal."""
        raise ValueError(
            f"Centiles need a distribution function, and {type(self).__name__} has none."
        )

    def rough_quantile(
        self, share: float, centre: np.ndarray, sd: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where a search of `cdf` for that share may start, and its first step."""
        guess = self.mean(centre + ndtri(share) * sd)
        return guess, 1 + guess / 4

    def estimate(self, means: np.ndarray) -> np.ndarray:
        """One number for draws of an expected value."""
        return np.median(means, 0) if self.is_skewed else means.mean(0)

    def stated(self, value: np.ndarray) -> np.ndarray:
        """Values as the user has them, from values as the likelihood has them."""
        return value

    def whole_band(self, band: Callable[[np.ndarray], Any], predictor: np.ndarray) -> np.ndarray:
        """A simultaneous band of the mean, which cannot leave the response's range."""
        return self.mean(np.array(band(predictor)))

    def for_rows(self, reader: Callable[[], np.ndarray], side: np.ndarray) -> "Link":
        """At rows whose times have this (row, grid) interpolation, and that are censored thus."""
        return self

    def take(self, draws: Any) -> "Link":
        """At some of the draws."""
        own = copy(self)
        for name in self.by_draw:
            if (array := getattr(self, name)) is not None:
                setattr(own, name, array[draws])
        return own

    def scaled(self, by: np.ndarray) -> "Link":
        """For subjects whose noise is known to be this many times the typical one's."""
        return self

    def shaped(self, classes: NoiseClasses) -> "Link":
        """With that noise in its means, centiles and simulations. The likelihood stays."""
        return self

    def without_noise(self, rows: np.ndarray) -> "Link":
        """With no noise at the rows that are marked."""
        return self

    def standardise(self, residual: np.ndarray) -> np.ndarray:
        """In units of the noise's scale, where there is one."""
        return residual

    def is_normal(self, side: np.ndarray) -> np.ndarray:
        """Whether rows that are censored thus are the predictor plus normal noise."""
        return np.zeros(side.size, bool)

    def believed(self, value: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """A predictor that fits the values, if they show one; or else the `expected` one."""
        return expected

    def row_precision(self, residual: np.ndarray) -> np.ndarray | float:
        """The weight that heavy tails give a row."""
        return 1.0

    def expand(self, value: np.ndarray, predictor: np.ndarray) -> Derivatives:
        return self._differences(value, predictor, 0.01)

    def _differences(self, value: np.ndarray, predictor: np.ndarray, by: Any) -> Derivatives:
        below, here, above = (self.log_likelihood(value, predictor + i * by) for i in (-1, 0, 1))
        curvature = (2 * here - above - below).clip(0) / by**2
        return Derivatives(here, (above - below) / (2 * by), curvature)

    def complete(
        self, rng: np.random.Generator, value: np.ndarray, predictor: np.ndarray
    ) -> np.ndarray:
        """The values, with a draw in place of each that is censored."""
        return value

    @abstractmethod
    def log_likelihood(self, value: np.ndarray, predictor: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def simulate(
        self, rng: np.random.Generator, predictor: np.ndarray, normal: np.ndarray
    ) -> np.ndarray:
        """Observations, made from the given standard normals where one is enough."""


class Family(Likelihood):
    """The values that a family accepts, its parameters as users see them, and its labels."""

    accepts: ClassVar[Accepted]
    link: ClassVar[type[Link]]
    scale: ClassVar[str | None] = None  # of the predictor, as an axis names it

    def amplitudes(self, scale: float | None, level: float) -> tuple[float, float]:
        """The half-normal scales of the mean's and the loadings' amplitudes.

        A predictor of ±4 spans nearly all of a link's range. `level` is the mean of the values.
        """
        return scale or 2.0, scale or 2.0

    def rough(self, value: np.ndarray, standardise: Callable[..., np.ndarray]) -> np.ndarray:
        """Values of order one that bend in time about as the predictor does."""
        return standardise(value)

    def augmented_precision(
        self, value: np.ndarray, predictor: np.ndarray, nuisance: np.ndarray
    ) -> np.ndarray:
        """The expected value of the precisions that `augment` draws."""
        return np.ones_like(predictor)

    def variables(self, sigma: np.ndarray, nuisance: np.ndarray) -> dict[str, Any]:
        """`link.parameters` as (further dimensions, draws), from σ in the user's units."""
        return {}

    def judged(self, draws: xr.Dataset) -> dict[str, np.ndarray]:
        """The parameters that the verdict covers."""
        return {name: draws[name].to_numpy() for name in self.link.parameters}

    @property
    def title(self) -> str:
        return self.accepts.name

    def mean_name(self, column: str, levels: tuple) -> str:
        """What an axis calls the expected value."""
        return column
