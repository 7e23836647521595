"""The bases in which the coefficients of time-varying terms are expanded, on standardised time."""

import numpy as np
from jaxtyping import Float

from nemo_jax._curves.interpolation import trapezoid


def splines(
    count: int, time: Float[np.ndarray, "row"], derivative: int = 0
) -> Float[np.ndarray, "row count"]:
    from scipy.interpolate import BSpline  # slow to import, and most fits have no terms

    degree = min(3, count - 1)
    knots = np.pad(np.linspace(0, 1, count - degree + 1), degree, mode="edge")
    return BSpline(knots, np.eye(count), degree)(time, derivative)


def tents(nodes: int, past: np.ndarray, time: np.ndarray) -> Float[np.ndarray, "*point size"]:
    """Malfait and Ramsay's piecewise linear basis on the triangle s ≤ t."""
    first, second = np.triu_indices(nodes)
    u, v = past[..., None] * (nodes - 1) - first, time[..., None] * (nodes - 1) - second
    return (1 - np.maximum(np.maximum(np.abs(u), np.abs(v)), np.abs(u - v))).clip(0)


def history(
    nodes: int, points: Float[np.ndarray, "grid"], until: float = 1.0
) -> Float[np.ndarray, "past grid size"]:
    """Tents times the trapezoid weights of ∫ ds from 0 to min(t, until), for t on the grid."""
    weights = np.zeros((points.size, points.size))
    for end in range(1, points.size):
        weights[: end + 1, end] = trapezoid(np.minimum(points[: end + 1], until))
    return weights[..., None] * tents(nodes, points[:, None], points[None])
