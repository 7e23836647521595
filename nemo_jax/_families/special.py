"""Special functions for NumPy and JAX arrays alike, so that a likelihood is written only once.

NumPy arrays get SciPy's, in full precision. The sweep's arrays get faster ones, in float32.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import special

from nemo_jax.gibbs._model.likelihood import single
from nemo_jax.gibbs._numerics import variates


def _either(on_host: Callable[..., Any], in_sweep: Callable[..., Any]) -> Callable[..., Any]:
    def function(*arrays: Any) -> Any:
        traced = any(isinstance(array, jax.Array) for array in arrays)
        return (in_sweep if traced else on_host)(*arrays)

    return function


def _log_normal_mass(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The interval is mirrored into the lower tail, where the difference does not cancel."""
    small, large = (
        special.log_ndtr(np.minimum(a, -b)) for a, b in ((lower, upper), (upper, lower))
    )
    return large + np.log(-np.expm1(small - large))


log_normal_cdf = _either(special.log_ndtr, single(variates.log_normal_cdf))
log_normal_mass = _either(_log_normal_mass, single(variates.log_normal_mass))
log_sigmoid = _either(special.log_expit, single(jax.nn.log_sigmoid))
softplus = _either(lambda x: np.log1p(np.exp(x)), single(jax.nn.softplus))
"""log(1 + exp(x)), for an x that is not positive."""
log_rising = _either(lambda x, n: special.gammaln(x + n) - special.gammaln(x), variates.log_rising)


def normal_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Hermite nodes and weights for an average over a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def polya_gamma_mean(tilt: np.ndarray) -> np.ndarray:
    """Of PG(1, tilt)."""
    tilt = np.maximum(abs(tilt), 1e-8)
    return np.tanh(tilt / 2) / (2 * tilt)
