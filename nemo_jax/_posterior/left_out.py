"""Each row's log likelihood with its curve's serial process integrated out, given the other rows.

Given the process a row would predict itself, and importance weights could not undo that (Bürkner,
Gabry and Vehtari 2021). The other rows count as normals that match their likelihood at the draw,
so the result is exact for normal noise and approximate otherwise.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from nemo_jax._core import banded
from nemo_jax._families.base import Link, normal_nodes
from nemo_jax._posterior.conditioning.serial import PathReader
from nemo_jax._posterior.serial import Paths

NODES = 7  # One would do for normal noise. A Student t is then within about 0.01.
LEAST_LEFT = 1e-10  # of a row's precision, that the other rows supply. Less is round-off.


def log_likelihood(
    reader: PathReader,
    paths: Paths,
    link: Link,
    value: Float[np.ndarray, " row"],
    latent: Float[np.ndarray, "draw row"],
) -> Float[np.ndarray, "draw row"]:
    _, slope, curvature = link.expand(value, latent)
    root = banded.cholesky(reader.precision(curvature.T))
    gradient = reader.spread(slope.T) - banded.multiply(reader.process.precision[:, :, None], paths)
    shift = reader.read(banded.backward(root, banded.forward(root, gradient))).T
    variance = reader.variance(banded.inverse_bands(root)).T
    # The row's predictor is centred `shift` from `latent`, and without the row `centre` from it.
    left = np.maximum(1 - curvature * variance, LEAST_LEFT)
    centre, terms = (shift - slope * variance) / left, []
    for node, mass in zip(*normal_nodes(NODES), strict=True):
        step = shift + node * np.sqrt(variance)
        log_ratio = (node**2 + np.log(left) - (step - centre) ** 2 * left / variance) / 2
        terms.append(link.log_likelihood(value, latent + step) + log_ratio + np.log(mass))
    return logsumexp(terms, 0)
