"""Integrals of functions given on a grid."""

import numpy as np
from jaxtyping import Float


def trapezoid_weights(time: Float[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
    """Weights w with Σ w f(t) the trapezoid rule. A single time has weight zero."""
    half_steps = np.diff(time) / 2
    return np.append(half_steps, 0.0) + np.append(0.0, half_steps)


def orthonormalise(
    functions: Float[np.ndarray, "time factor"], time: Float[np.ndarray, " time"]
) -> Float[np.ndarray, "time factor"]:
    """Gram-Schmidt, column by column, under the trapezoid rule."""
    root = np.sqrt(trapezoid_weights(time))[:, None]
    basis, triangle = np.linalg.qr(root * functions)
    return basis * np.sign(np.diag(triangle)) / root
