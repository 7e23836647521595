"""Counts with extra zeros, whose log odds are a - |b| f, after Lambert's ZIP(τ) model (1992).

The nuisance parameters are log r, a and b. With b = 0, the share of extra zeros is constant.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from nemo_jax._core.arrays import Array, namespace, sigmoid, softplus
from nemo_jax._core.likelihood import PerRow, Variates
from nemo_jax._families.count import Count, CountLink, log_kernel
from nemo_jax._families.logit import LogitLink

_COUNT = Count()


def _softplus(x: Any) -> Any:
    return namespace(x).maximum(x, 0) + softplus(-abs(x))


def _log_kernel(value: Any, predictor: Any, log_size: Any, log_odds: Any) -> Any:
    """As a plain count's, since there is one way to have a zero."""
    plain = log_kernel(value, predictor, log_size)
    either = log_odds + _softplus(plain - log_odds)
    return namespace(predictor).where(value == 0, either, plain) - _softplus(log_odds)


def _log_odds(predictor: PerRow, nuisance: Array) -> PerRow:
    return nuisance[1] - abs(nuisance[2]) * predictor


def _design(predictor: PerRow, nuisance: Array) -> Float[Array, "2 row"]:
    """The log odds' derivatives in a and b."""
    xp = namespace(predictor)
    return xp.stack([xp.ones_like(predictor), -xp.sign(nuisance[2]) * predictor])


def _extra(value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
    """The probability that a value is an extra zero."""
    plain = _COUNT.log_likelihood(value, predictor, nuisance)
    return (value == 0) * sigmoid(_log_odds(predictor, nuisance) - plain)


def _slope_in_log_odds(value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
    return _extra(value, predictor, nuisance) - sigmoid(_log_odds(predictor, nuisance))


def _information(predictor: PerRow, nuisance: Array, half_width: Array | float) -> PerRow:
    """About the log odds, were it known which zeros are extra."""
    near = -abs(_log_odds(predictor, nuisance))
    return (sigmoid(near + half_width) - sigmoid(near - half_width)) / (2 * half_width)


class InflatedLink(CountLink):
    """Counts, or else extra zeros, whose log odds are linear in the predictor."""

    parameters = ("dispersion", "zero_intercept", "zero_slope")
    by_draw = ("size", "intercept", "gradient")
    is_concave = False

    def __init__(self, size: np.ndarray, intercept: np.ndarray, slope: np.ndarray):
        super().__init__(size)
        self.intercept, self.gradient = intercept[:, None], slope[:, None]

    def _log_odds(self, predictor: np.ndarray) -> np.ndarray:
        return self.intercept + self.gradient * predictor

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return np.exp(predictor) * special.expit(-self._log_odds(predictor))

    def average(self, centre: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Weighting a normal by its exponential moves its centre by its variance."""
        log_odds = self._log_odds(centre + sd**2)
        return super().average(centre, sd) * LogitLink().average(-log_odds, self.gradient * sd)

    def _cdf_at(self, value: np.ndarray, predictor: np.ndarray) -> np.ndarray:
        counted = special.expit(-self._log_odds(predictor))
        return 1 - counted * (1 - super()._cdf_at(value, predictor))

    def log_likelihood(self, value: np.ndarray, predictor: np.ndarray) -> np.ndarray:
        kernel = _log_kernel(value, predictor, np.log(self.size), self._log_odds(predictor))
        return kernel + self.log_ways(value)

    def simulate(
        self, rng: np.random.Generator, predictor: np.ndarray, normal: np.ndarray
    ) -> np.ndarray:
        counted = special.ndtr(normal) > special.expit(self._log_odds(predictor))
        return counted * super().simulate(rng, predictor, normal)

    def whole_band(self, band: Callable[[np.ndarray], Any], predictor: np.ndarray) -> np.ndarray:
        return np.clip(band(self.mean(predictor)), 0, None)


class Inflated(Count):
    link = InflatedLink

    # Where zeros come in runs, the predictor pins a and b, and they pin it.
    hmc_prior_sds = (10.0, 5.0)

    @property
    def title(self) -> str:
        return "count, with extra zeros"

    def variables(self, sigma: np.ndarray, nuisance: np.ndarray) -> dict[str, Any]:
        odds = {"zero_intercept": nuisance[..., 1], "zero_slope": -np.abs(nuisance[..., 2])}
        return super().variables(sigma, nuisance) | {name: ((), x) for name, x in odds.items()}

    def log_likelihood(self, value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
        return _log_kernel(value, predictor, nuisance[0], _log_odds(predictor, nuisance))

    def slope(self, value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
        at = value, predictor, nuisance
        return (1 - _extra(*at)) * _COUNT.slope(*at) - abs(nuisance[2]) * _slope_in_log_odds(*at)

    def secant(
        self, value: PerRow, predictor: PerRow, nuisance: Array, half_width: Array | float
    ) -> tuple[PerRow, PerRow]:
        """A zero's likelihood is not concave, so this takes the extra zeros as known."""
        at = value, predictor, nuisance
        on_count = (1 - _extra(*at)) * _COUNT.secant(*at, half_width)[1]
        on_zero = nuisance[2] ** 2 * _information(predictor, nuisance, half_width)
        return self.slope(*at), on_count + on_zero

    def hmc_slopes(self, value: PerRow, predictor: PerRow, nuisance: Array) -> Array:
        return _design(predictor, nuisance) * _slope_in_log_odds(value, predictor, nuisance)

    def hmc_curvature(
        self, predictor: PerRow, nuisance: Array, half_width: Array | float
    ) -> tuple[Array, Array]:
        design = _design(predictor, nuisance)
        weighted = design * _information(predictor, nuisance, half_width)
        return -abs(nuisance[2]) * weighted, weighted[:, None] * design

    def augment(
        self, random: Variates, value: PerRow, predictor: PerRow, nuisance: Array
    ) -> tuple[PerRow, PerRow]:
        """Which zeros are extra; then a Pólya-Gamma weight for that, and one for each count."""
        size, fall = namespace(nuisance).exp(nuisance[0]), abs(nuisance[2])
        counted = 1 - random.bernoulli(_extra(value, predictor, nuisance))
        on_zero = random.polya_gamma_one(_log_odds(predictor, nuisance))
        on_count = random.polya_gamma(counted * (value + size), predictor - nuisance[0])
        linear = counted * (value - size) / 2 + on_count * nuisance[0]
        linear += fall * (on_zero * nuisance[1] + counted - 0.5)
        weight = on_count + on_zero * fall**2
        return linear / weight, weight

    def initial_nuisance(self, frequencies: Float[Array, "level"]) -> Float[Array, "nuisance"]:
        xp = namespace(frequencies)
        return xp.append(_COUNT.initial_nuisance(frequencies), xp.arange(2))

    def log_nuisance_prior(self, nuisance: Array) -> Array:
        white = nuisance[1:] / np.array(self.hmc_prior_sds, nuisance.dtype)
        return _COUNT.log_nuisance_prior(nuisance[:1]) - white @ white / 2
