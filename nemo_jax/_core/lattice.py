"""Points that are spread evenly over a population's scores, to average what an event does."""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

GOLDEN = (1 + 5**0.5) / 2


def even_points(count: int, dimensions: int) -> Float[np.ndarray, "dimension point"]:
    """A Kronecker lattice in the unit cube. It is best in its first two, for a Fibonacci count."""
    further = np.sqrt(
        1 + np.arange(1, 4 * dimensions, 4) ** 2.0
    )  # far from one another's fractions
    return np.outer(np.r_[1 / count, GOLDEN, further][:dimensions], np.arange(count) + 0.5) % 1


def even_scores(
    points: Float[np.ndarray, "factor point"], loadings: Float[np.ndarray, "*draw place factor"]
) -> Float[np.ndarray, "*draw factor point"]:
    """With the moments of standard normals. The first dimensions go where the loadings are largest.

    Loadings that differ by a rotation get the same scores, rotated.
    """
    normals = ndtri(points)
    normals -= normals.mean(1, keepdims=True)
    normals = np.linalg.solve(np.linalg.cholesky(normals @ normals.T / points.shape[1]), normals)
    axes = np.linalg.eigh(loadings.mT @ loadings)[1][..., ::-1]
    later = np.linspace(1, 2, loadings.shape[-2])  # which few shapes are orthogonal to
    return axes * np.where(later @ (loadings @ axes) < 0, -1, 1)[..., None, :] @ normals
