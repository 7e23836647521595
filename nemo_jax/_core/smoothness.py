"""What values of a Gaussian process say of its length scale and amplitude.

Along the eigenvectors of the covariance at one length scale, the values are independent. So one
decomposition gives their density at every amplitude (Rasmussen and Williams 2006, section 5.4).
"""

import numpy as np
from jaxtyping import Float

from nemo_jax._core.arrays import Array, namespace


def spectrum(
    covariance: Float[Array, "*length point point"], values: Float[Array, "point function"]
) -> tuple[Float[Array, "*length component"], Float[Array, "*length component function"]]:
    """The covariance's eigenvalues, and the squares of the values along its eigenvectors."""
    variances, axes = np.linalg.eigh(covariance)
    return variances.clip(0), (axes.mT @ values) ** 2


def log_evidence(
    variances: Float[Array, "*length component"],
    squares: Float[Array, "*length component"],
    count: int,
    amplitudes: Float[Array, "*length amplitude"],
    noise: float = 1.0,
) -> Float[Array, "*length amplitude"]:
    """Up to a constant, of `count` values of each component whose squares add up to these.

    The variances are at an amplitude of 1, and the values have noise of this variance too.
    """
    total = noise + amplitudes[..., None] ** 2 * variances[..., None, :]
    return -(count * np.log(total) + squares[..., None, :] / total).sum(-1) / 2


def log_amplitude_prior(amplitude: Array, scale: Array | float) -> Array:
    """The density of the log of a half-normal, up to a constant."""
    return namespace(amplitude).log(amplitude) - (amplitude / scale) ** 2 / 2
