"""The serial process: what a curve has of its own, beyond the factors (Diggle 1988).

It is a stationary process, times a size that changes with time in the way that the noise's does.
Its precision is banded, so a curve costs in proportion to the grid's size.

Its parameters are one vector: the logs of its size and its length scale, and then its profile.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nemo_jax._core import banded
from nemo_jax._core.arrays import Array, namespace
from nemo_jax._core.banded import OnGrid, Root
from nemo_jax._core.noise import variance_over_time
from nemo_jax._core.priors import WALL_POWER
from nemo_jax._core.smoothness import log_amplitude_prior

SIZE, LENGTH, PROFILE = 0, 1, slice(2, None)  # places among the parameters

NEGLIGIBLE = 1e-6  # Noise with so little of the values' variance changes no curve visibly.
ROWS_A_WALL = 160  # So many rows' pull towards less noise is about what the wall's slope is there.

Parameters = Float[Array, "*draw parameter"]


class Correlations(NamedTuple):
    """The stationary process at some length scales. Between those it is interpolated."""

    log_lengths: Float[Array, "length"]  # evenly spaced
    whiteners: Float[Array, "band grid length"]

    def whitener(self, log_length: Float[Array, "*draw"], scale: OnGrid) -> Root:
        """The W that takes the process of these sds to standard normals. Its precision is WᵀW."""
        xp, (first, second), count = namespace(scale), self.log_lengths[:2], self.log_lengths.size
        place = ((log_length - first) / (second - first)).clip(0, count - 1)
        below = xp.minimum(place.astype(np.int32), count - 2)
        lower, upper = self.whiteners[..., below], self.whiteners[..., below + 1]
        scales = xp.stack([banded.shift(1 / scale, -b, 0) for b in range(len(lower))])
        return (lower + (place - below).astype(lower.dtype) * (upper - lower)) * scales


class SerialPrior(NamedTuple):
    """Of one outcome's process."""

    correlations: Correlations
    shares: Float[Array, "grid"]  # of its size: 1, next to none at a tied time, and 0 for padding
    basis: Float[Array, "wave grid"]  # of the profile, as in `NoiseDesign`
    rows_at_point: Float[Array, "grid"]
    amplitude: Float[Array, ""]  # the scale of the size's half-normal prior
    lengths: Float[Array, "2"]  # The log length scale's prior is flat between these.
    least_noise: Float[Array, ""]  # as a share of the variance of a point given the others

    @property
    def size(self) -> int:
        """The number of parameters."""
        return 2 + self.basis.shape[-2]

    def log_density(self, parameters: Parameters) -> Array:
        exp = namespace(parameters).exp
        size, length = exp(parameters[..., SIZE]), exp(parameters[..., LENGTH])
        walls = (self.lengths[0] / length) ** 2 + (length / self.lengths[1]) ** 2
        profile = (parameters[..., PROFILE] ** 2).sum(-1) / 2
        return log_amplitude_prior(size, self.amplitude) - walls - profile

    def scale(self, parameters: Parameters) -> Float[Array, "*draw grid"]:
        """Its sd at each point. Padding has 1, and meets no data."""
        xp = namespace(parameters)
        variance = variance_over_time(parameters[..., PROFILE], self.basis, self.rows_at_point)
        scale = xp.exp(parameters[..., SIZE, None]) * xp.sqrt(variance) * self.shares
        return xp.where(self.shares > 0, scale, 1)

    def whitener(self, parameters: Parameters) -> Root:
        return self.correlations.whitener(parameters[..., LENGTH], self.scale(parameters).T)

    def least_variance(self, parameters: Float[Array, " parameter"]) -> Float[Array, ""]:
        """Of the noise beside it."""
        xp, shares = namespace(parameters), self.rows_at_point / self.rows_at_point.sum()
        given_others = xp.exp(-xp.log(banded.gram(self.whitener(parameters))[0]) @ shares)
        return xp.maximum(self.least_noise * given_others - NEGLIGIBLE, 0)

    def wall(self, parameters: Float[Array, " parameter"]) -> Float[Array, ""]:
        """For that noise's `SigmaPrior`. It grows with the rows, as their pull on σ does."""
        height = self.rows_at_point.sum() / ROWS_A_WALL
        return self.least_variance(parameters) * height ** (1 / WALL_POWER)
