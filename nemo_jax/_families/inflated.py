"""Counts with extra zeros, whose log odds are a - |b| f, after Lambert's ZIP(τ) model (1992).

The nuisance parameters are log r, a and b. With b = 0, the share of extra zeros is constant.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import special

from nemo_jax._families.count import Count, CountLink, log_kernel
from nemo_jax._families.logit import LogitLink
from nemo_jax._families.special import softplus
from nemo_jax.gibbs._model.likelihood import PerRow, single
from nemo_jax.gibbs._numerics.variates import polya_gamma, polya_gamma_one

_COUNT = Count()
_sigmoid = single(jax.nn.sigmoid)


def _softplus(x: Any) -> Any:
    return x.__array_namespace__().maximum(x, 0) + softplus(-abs(x))


def _log_kernel(value: Any, predictor: Any, log_size: Any, log_odds: Any) -> Any:
    """As a plain count's, since there is one way to have a zero."""
    plain = log_kernel(value, predictor, log_size)
    either = log_odds + _softplus(plain - log_odds)
    return predictor.__array_namespace__().where(value == 0, either, plain) - _softplus(log_odds)


def _log_odds(predictor: PerRow, nuisance: Array) -> PerRow:
    return nuisance[1] - jnp.abs(nuisance[2]) * predictor


def _design(predictor: PerRow, nuisance: Array) -> Float[Array, "2 row"]:
    """The log odds' derivatives in a and b."""
    return jnp.stack([jnp.ones_like(predictor), -jnp.sign(nuisance[2]) * predictor])


def _extra(value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
    """The probability that a value is an extra zero."""
    plain = _COUNT.log_likelihood(value, predictor, nuisance)
    return (value == 0) * _sigmoid(_log_odds(predictor, nuisance) - plain)


def _surprise(value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
    """The log likelihood's derivative in the log odds."""
    return _extra(value, predictor, nuisance) - _sigmoid(_log_odds(predictor, nuisance))


def _information(predictor: PerRow, nuisance: Array, reach: Array | float) -> PerRow:
    """About the log odds, were it known which zeros are extra."""
    near = -jnp.abs(_log_odds(predictor, nuisance))
    return (_sigmoid(near + reach) - _sigmoid(near - reach)) / (2 * reach)


class InflatedLink(CountLink):
    """Counts, or else extra zeros, whose log odds are linear in the predictor."""

    parameters = ("dispersion", "zero_intercept", "zero_slope")
    concave = False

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
    steered = (10.0, 5.0)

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
        return (1 - _extra(*at)) * _COUNT.slope(*at) - jnp.abs(nuisance[2]) * _surprise(*at)

    def secant(
        self, value: PerRow, predictor: PerRow, nuisance: Array, reach: Array | float
    ) -> tuple[PerRow, PerRow]:
        """A zero's likelihood is not concave, so this takes the extra zeros as known."""
        at = value, predictor, nuisance
        on_count = (1 - _extra(*at)) * _COUNT.secant(*at, reach)[1]
        on_zero = nuisance[2] ** 2 * _information(predictor, nuisance, reach)
        return self.slope(*at), on_count + on_zero

    def steered_slopes(self, value: PerRow, predictor: PerRow, nuisance: Array) -> Array:
        return _design(predictor, nuisance) * _surprise(value, predictor, nuisance)

    def steered_curvature(
        self, predictor: PerRow, nuisance: Array, reach: Array | float
    ) -> tuple[Array, Array]:
        design = _design(predictor, nuisance)
        weighted = design * _information(predictor, nuisance, reach)
        return -jnp.abs(nuisance[2]) * weighted, weighted[:, None] * design

    def augment(
        self, key: PRNGKeyArray, value: PerRow, predictor: PerRow, nuisance: Array
    ) -> tuple[PerRow, PerRow]:
        """Which zeros are extra; then a Pólya-Gamma weight for that, and one for each count."""
        keys, size, fall = jax.random.split(key, 3), jnp.exp(nuisance[0]), jnp.abs(nuisance[2])
        uniform = jax.random.uniform(keys[0], value.shape, jnp.float32)
        counted = (uniform >= _extra(value, predictor, nuisance)).astype(value.dtype)
        on_zero = single(partial(polya_gamma_one, keys[1]))(_log_odds(predictor, nuisance))
        on_count = single(partial(polya_gamma, keys[2]))(
            counted * (value + size), predictor - nuisance[0]
        )
        linear = counted * (value - size) / 2 + on_count * nuisance[0]
        linear += fall * (on_zero * nuisance[1] + counted - 0.5)
        weight = on_count + on_zero * fall**2
        return linear / weight, weight

    def initial_nuisance(self, frequencies: Float[Array, "level"]) -> Float[Array, "nuisance"]:
        xp = frequencies.__array_namespace__()
        return xp.append(_COUNT.initial_nuisance(frequencies), xp.arange(2))

    def log_nuisance_prior(self, nuisance: Array) -> Array:
        white = nuisance[1:] / np.array(self.steered, nuisance.dtype)
        return _COUNT.log_nuisance_prior(nuisance[:1]) - white @ white / 2
