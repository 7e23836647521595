"""Integrals of functions given on a grid."""

import numpy as np
from jaxtyping import Float

from nemo_jax._curves.interpolation import trapezoid


def orthonormalise(
    functions: Float[np.ndarray, "time factor"], time: Float[np.ndarray, " time"]
) -> Float[np.ndarray, "time factor"]:
    """Gram-Schmidt, column by column, under the trapezoid rule."""
    root = np.sqrt(trapezoid(time))[:, None]
    basis, triangle = np.linalg.qr(root * functions)
    return basis * np.sign(np.diag(triangle)) / root
