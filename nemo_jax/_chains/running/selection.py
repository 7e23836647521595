"""The paper's rule for the number of factors, which reads the draws of an over-fitted model."""

import numpy as np
from jaxtyping import Float

from nemo_jax._draws import alignment, bands

BAND_LEVEL = 0.05


def by_bands(loadings: Float[np.ndarray, "draw grid factor"], quadrature: np.ndarray) -> int:
    """The paper's rule: count loadings whose simultaneous band, at level 0.05/K, leaves zero."""
    order, signs = alignment.match(loadings, quadrature, nearest=True)
    aligned = np.take_along_axis(loadings, order[:, None], 2) * signs[:, None]
    band = bands.simultaneous(aligned, 1 - BAND_LEVEL / loadings.shape[-1])
    return int(((band.lower > 0) | (band.upper < 0)).any(0).sum())
