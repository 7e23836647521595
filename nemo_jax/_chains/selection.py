"""How many of an over-fitted model's factors the data support."""

import numpy as np
from jaxtyping import Float

from nemo_jax._chains import alignment, bands

LEAST_SUPPORT = 3.0
BAND_LEVEL = 0.05


def by_support(support: Float[np.ndarray, "draw factor"]) -> int:
    """Count the factors that nine draws in ten cannot drop without losing log likelihood.

    Factors are ranked within each draw, so two of similar size that keep trading places both count.
    """
    return int((np.quantile(np.sort(support, -1), 0.1, axis=0) > LEAST_SUPPORT).sum())


def by_bands(loadings: Float[np.ndarray, "draw grid factor"], quadrature: np.ndarray) -> int:
    """The paper's rule: count loadings whose simultaneous band, at level 0.05/K, leaves zero."""
    order, signs = alignment.match(loadings, quadrature, nearest=True)
    aligned = np.take_along_axis(loadings, order[:, None], 2) * signs[:, None]
    band = bands.simultaneous(aligned, 1 - BAND_LEVEL / loadings.shape[-1])
    return int(((band.lower > 0) | (band.upper < 0)).any(0).sum())
