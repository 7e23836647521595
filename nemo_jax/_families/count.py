"""Negative binomial counts with mean exp(f), by Pólya-Gamma weights.

The nuisance parameter is log r, where the variance is mean + mean²/r.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float
from scipy import special

from nemo_jax._core.arrays import Array, log_rising, namespace, sigmoid, softplus
from nemo_jax._core.likelihood import PerRow, Variates
from nemo_jax._families.base import Family, Link, polya_gamma_mean
from nemo_jax._table import response
from nemo_jax._table.response import Accepted

_TYPICAL_LOG_DISPERSION = 2.0


def log_kernel(value: Any, predictor: Any, log_size: Any) -> Any:
    """The log likelihood, less the log of the number of ways, which is free of the predictor."""
    xp, log_odds = namespace(predictor), predictor - log_size
    size = xp.exp(log_size)
    return xp.where(log_odds < 0, value, -size) * log_odds - (value + size) * softplus(
        -abs(log_odds)
    )


class CountLink(Link):
    parameters: ClassVar[tuple[str, ...]] = ("dispersion",)
    by_draw: ClassVar[tuple[str, ...]] = ("size",)
    is_skewed = True
    _LARGEST = 1e15  # of a rate; NumPy cannot draw counts much beyond

    def __init__(self, size: np.ndarray):
        self.size = size[:, None]

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return np.exp(predictor)

    def average(self, centre: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return np.exp(centre + sd**2 / 2)

    def cdf(self, value: np.ndarray, centre: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """By the trapezoid rule, in steps of the predictor that the noise smooths over."""
        noise = np.sqrt(1 / self.size + 1 / (value.clip(0) + 1))  # the sd of a count's log
        step = np.clip(1.5 / max(np.max(sd / noise), 1e-9), 0.1, 1)
        nodes = step * np.arange(-(4.5 // step), 4.5 // step + 1) if sd.any() else np.zeros(1)
        weights, total = special.softmax(-(nodes**2) / 2), np.zeros_like(centre)
        for node, weight in zip(nodes, weights, strict=True):
            total += weight * self._cdf_at(value.clip(0), centre + node * sd)
        return np.where(value < 0, 0, total)

    def _cdf_at(self, value: np.ndarray, predictor: np.ndarray) -> np.ndarray:
        return special.betainc(self.size, value + 1, special.expit(np.log(self.size) - predictor))

    def log_likelihood(self, value: np.ndarray, predictor: np.ndarray) -> np.ndarray:
        return log_kernel(value, predictor, np.log(self.size)) + self.log_ways(value)

    def log_ways(self, value: np.ndarray) -> np.ndarray:
        return log_rising(self.size, value) - special.gammaln(value + 1)

    def simulate(
        self, rng: np.random.Generator, predictor: np.ndarray, normal: np.ndarray
    ) -> np.ndarray:
        rate = np.exp(predictor) * rng.gamma(self.size, 1 / self.size, predictor.shape)
        return rng.poisson(np.minimum(rate, self._LARGEST)).astype(float)


class Count(Family):
    accepts, scale = Accepted("count", response.whole, skewed=True), "log"
    link: ClassVar[type[Link]] = CountLink

    def amplitudes(self, scale: float | None, level: float) -> tuple[float, float]:
        """Counts are not centred, so the mean must be able to reach the log of their level."""
        mean, loadings = super().amplitudes(scale, level)
        return max(mean, abs(np.log(level))), loadings

    def rough(self, value: np.ndarray, standardise: Callable[..., np.ndarray]) -> np.ndarray:
        return np.log(value + 0.5)

    def variables(self, sigma: np.ndarray, nuisance: np.ndarray) -> dict[str, Any]:
        return {"dispersion": ((), np.exp(nuisance[..., 0]))}

    def log_likelihood(self, value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
        return log_kernel(value, predictor, nuisance[0])

    def slope(self, value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
        xp = namespace(predictor)
        size, log_odds = xp.exp(nuisance[0]), predictor - nuisance[0]
        minor = (value + size) * sigmoid(-abs(log_odds))
        return xp.where(log_odds < 0, value - minor, minor - size)

    def log_constant(self, value: PerRow, nuisance: Array) -> PerRow:
        return log_rising(namespace(nuisance).exp(nuisance[0]), value)

    def augment(
        self, random: Variates, value: PerRow, predictor: PerRow, nuisance: Array
    ) -> tuple[PerRow, PerRow]:
        """ω ~ PG(y + r, f - log r)."""
        size = namespace(nuisance).exp(nuisance[0])
        weight = random.polya_gamma(value + size, predictor - nuisance[0])
        return (value - size) / (2 * weight) + nuisance[0], weight

    def augmented_precision(
        self, value: np.ndarray, predictor: np.ndarray, nuisance: np.ndarray
    ) -> np.ndarray:
        return (value + np.exp(nuisance[0])) * polya_gamma_mean(predictor - nuisance[0])

    def working(self, value: PerRow, nuisance: Array) -> PerRow:
        return namespace(value).log(value + 0.5)

    def initial_nuisance(self, frequencies: Float[Array, "level"]) -> Float[Array, "nuisance"]:
        return namespace(frequencies).full(1, _TYPICAL_LOG_DISPERSION, frequencies.dtype)

    def log_nuisance_prior(self, nuisance: Array) -> Array:
        return super().log_nuisance_prior(nuisance - _TYPICAL_LOG_DISPERSION)
