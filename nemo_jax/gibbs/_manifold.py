"""The surface on which the loadings keep their pairwise inner products.

Loading k moves by basis_k q_k. A pair's inner product is a quadratic in q, and J is the Jacobian
of all pairs' inner products.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from nemo_jax.gibbs import _linalg

MOST_ITERATIONS = 40


class Tangent(NamedTuple):
    """The constraints, linearised at one point."""

    normals: Float[Array, "factor grid factor"]  # [k, :, j] is ∂⟨λ_j, λ_k⟩/∂q_k
    inverse: Float[Array, "pair pair"]  # (JJᵀ)⁻¹
    log_volume: Float[Array, ""]  # ½ log |JJᵀ|


class Surface:
    def __init__(
        self,
        bases: Float[Array, "factor grid grid"],
        loadings: Float[Array, "grid factor"],
        quadrature: Float[Array, "grid"],
        in_use: Bool[Array, "factor"],
    ):
        size = len(bases)
        self.bases, self.quadrature = bases, quadrature
        self.pullbacks = bases.swapaxes(1, 2) * quadrature
        self.first, self.second = np.triu_indices(size, 1)
        self.pair = np.zeros((size, size), np.int32)
        self.pair[self.first, self.second] = np.arange(self.first.size)
        self.pair += self.pair.T
        self.apart = 1 - jnp.eye(size, dtype=bases.dtype)
        self.idle = ~in_use[self.second]
        self.level = self._gram(loadings)[self.first, self.second]

    def tangent(self, loadings: Float[Array, "grid factor"]) -> Tangent:
        normals = (self.pullbacks @ loadings) * self.apart[:, None]
        blocks = jnp.einsum("kgi,kgj->kij", normals, normals)
        ends = ((self.first, self.second), (self.second, self.first))
        matrix = jnp.diag(self.idle.astype(loadings.dtype))
        for own, other in ends:
            for own_too, other_too in ends:
                shared = own[:, None] == own_too
                matrix += blocks[own[:, None], other[:, None], other_too] * shared
        return Tangent(normals, *_linalg.inverse(matrix))

    def volume_gradient(self, tangent: Tangent) -> Float[Array, "grid factor"]:
        """The gradient of `log_volume` in the loadings."""
        blocks = tangent.inverse[self.pair[:, :, None], self.pair[:, None]] * self.apart[:, None]
        return jnp.einsum("khg,khj->gj", self.pullbacks, tangent.normals @ blocks)

    def project(self, tangent: Tangent, momentum: Float[Array, "factor grid"]) -> Array:
        """Remove the part of a momentum that would change an inner product."""
        rates = (tangent.normals * momentum[..., None]).sum(1)
        multipliers = tangent.inverse @ (rates + rates.T)[self.first, self.second]
        return momentum - self.along_normals(tangent, multipliers)

    def along_normals(self, tangent: Tangent, multipliers: Float[Array, "pair"]) -> Array:
        return (tangent.normals * multipliers[self.pair][:, None]).sum(-1)

    def retract(
        self, tangent: Tangent, loadings: Float[Array, "grid factor"]
    ) -> Float[Array, "factor grid"]:
        """The step back along the normals that restores the inner products; NaN if none is found."""
        directions = self.bases @ tangent.normals
        precision = jnp.finfo(loadings.dtype).eps
        sizes = jnp.sqrt(self._gram(loadings).diagonal())
        tolerance = max(1e-10, 30 * precision) * sizes[self.first] * sizes[self.second]

        def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            multipliers, _, count = carry
            moved = loadings - (directions * multipliers[self.pair][:, None]).sum(-1).T
            miss = self._gram(moved)[self.first, self.second] - self.level
            return multipliers + tangent.inverse @ miss, (jnp.abs(miss) > tolerance).any(), count + 1

        multipliers, failed, _ = lax.while_loop(
            lambda carry: carry[1] & (carry[2] < MOST_ITERATIONS),
            improve,
            (jnp.zeros_like(self.level), jnp.array(True), jnp.int32(0)),
        )
        return self.along_normals(tangent, jnp.where(failed, jnp.nan, multipliers))

    def _gram(self, loadings: Array) -> Array:
        return loadings.T @ (self.quadrature[:, None] * loadings)
