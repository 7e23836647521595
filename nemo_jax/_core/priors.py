"""The Gaussian process priors of one outcome's functions, and their hyperpriors."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from nemo_jax._core.arrays import Array, namespace
from nemo_jax._core.smoothness import log_amplitude_prior

WALL_POWER = 8  # A σ that is a third above its wall hardly feels it.


class Basis(NamedTuple):
    """A Karhunen-Loève expansion: f = Σ_j z_j sds_j eigenfunctions_j, with z standard normal.

    The sds decrease, so with B = `root`, I + BDBᵀ factorises accurately even in float32.
    """

    eigenfunctions: Float[Array, "component grid"]  # orthonormal, and zero on padding
    sds: Float[Array, "component"]
    quadrature: Float[Array, "grid"]

    @property
    def root(self) -> Float[Array, "component grid"]:
        """The matrix B for which the covariance is BᵀB."""
        return self.sds[:, None] * self.eigenfunctions

    @property
    def half_log_det(self) -> Float[Array, ""]:
        """Of the covariance, up to a constant."""
        xp = namespace(self.sds)
        return xp.where(self.quadrature > 0, xp.log(self.sds), 0).sum()

    def coefficients(self, functions: Float[Array, "*k grid"]) -> Float[Array, "*k component"]:
        return functions * self.quadrature @ self.eigenfunctions.T

    def whiten(self, functions: Float[Array, "*k grid"]) -> Float[Array, "*k component"]:
        """The z of these functions."""
        return self.coefficients(functions) / self.sds

    def log_density(self, functions: Float[Array, "*k grid"]) -> Float[Array, "*k"]:
        return -(self.whiten(functions) ** 2).sum(-1) / 2 - self.half_log_det


@dataclass(frozen=True, kw_only=True)
class ProcessPrior:
    """A Gaussian process with a length scale from a table, and a half-normal amplitude.

    The table holds the eigendecomposition at each length scale, so a sweep computes none.
    """

    log_lengths: Float[Array, "length"]  # evenly spaced
    log_mass: Float[Array, "length"]  # their prior
    eigenfunctions: Float[Array, "length component grid"]
    sds: Float[Array, "length component"]  # at an amplitude of 1
    quadrature: Float[Array, "grid"]  # zero on padding
    amplitude: Float[Array, ""]  # the half-normal's scale, or the value if it is not learnt
    learn_length: bool = field(metadata={"static": True})
    learn_amplitude: bool = field(metadata={"static": True})

    def basis(self, length_index: Array | int, amplitude: Array | float) -> Basis:
        sds = amplitude * self.sds[length_index]
        return Basis(self.eigenfunctions[length_index], sds, self.quadrature)

    def index_step(self, log_length_step: Array) -> Int[Array, ""]:
        """The whole number of places in the table that is nearest to a step in log length."""
        xp = namespace(log_length_step)
        if not self.learn_length:
            return xp.int32(0)
        spacing = self.log_lengths[1] - self.log_lengths[0]
        return xp.round(log_length_step / spacing).astype(np.int32)

    def log_hyperprior(self, length_index: Array, amplitude: Array) -> Array:
        """The log density of the length scale's index and the log of the amplitude."""
        xp = namespace(length_index, amplitude)
        in_table = (length_index >= 0) & (length_index < self.log_mass.size)
        log_mass = xp.where(in_table, self.log_mass[length_index], -np.inf)
        return log_mass + log_amplitude_prior(amplitude, self.amplitude)


class SigmaPrior(NamedTuple):
    """A gamma prior on 1/σ². Beside a serial process, a soft wall keeps σ² from far below it."""

    shape: Float[Array, ""]
    rate: Float[Array, ""]
    wall: Float[Array, ""] | None = None  # the σ² at which it takes 1 from the log density

    def log_density(self, sigma: Array) -> Array:
        """Of log σ."""
        log_gamma = -2 * self.shape * namespace(sigma).log(sigma) - self.rate / sigma**2
        return log_gamma + self.log_wall(sigma)

    def log_wall(self, sigma: Array) -> Array | float:
        return 0.0 if self.wall is None else -((self.wall / sigma**2) ** WALL_POWER)


class OutcomePrior(NamedTuple):
    """The prior's numbers. They are arrays, so changing one compiles nothing."""

    mean: ProcessPrior
    loadings: ProcessPrior  # the parent process, before NeMO's penalty
    effects: Basis  # of the free part of a covariate's effect
    coefficient_scale: Float[Array, ""]  # the sd of the time-varying terms' coefficients
    sigma: SigmaPrior

    @property
    def quadrature(self) -> Float[Array, "grid"]:
        return self.mean.quadrature
