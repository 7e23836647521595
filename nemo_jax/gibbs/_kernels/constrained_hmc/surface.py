"""The surface on which the loadings keep their pairwise inner products.

Loading k moves by q_k · basis. A pair's inner product is then a quadratic in q, and J is the
Jacobian of all pairs' inner products. Arrays here have a row for each loading.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs._numerics import linalg

MOST_ITERATIONS = 30
PerLoading = Float[Array, "factor point"]
PerPair = Float[Array, "factor factor"]


class Tangent(NamedTuple):
    """The constraints, linearised at one point."""

    normals: PerLoading  # row j is ∂⟨λ_j, λ_k⟩/∂q_k, for any k
    inverse: Float[Array, "factor*factor factor*factor"]  # (JJᵀ)⁻¹, between symmetric matrices
    log_volume: Float[Array, ""]  # ½ log |JJᵀ|

    def solve(self, misses: PerPair) -> PerPair:
        return (self.inverse @ misses.ravel()).reshape(misses.shape)


class _Attempt(NamedTuple):
    multipliers: PerPair
    plain: PerPair  # the multipliers before mixing
    step: PerPair
    misses: PerPair
    failed: Array
    number: Array


class Surface:
    def __init__(self, basis: Float[Array, "point point"], loadings: PerLoading, quadrature: Array):
        size = len(loadings)
        self.basis, self.quadrature = basis, quadrature
        self.first, self.second = np.triu_indices(size, 1)
        self.pair = np.zeros((size, size), np.int32)
        self.pair[self.first, self.second] = self.pair[self.second, self.first] = range(
            self.first.size
        )
        self.apart = ~np.eye(size, dtype=bool)
        self.products = self._inner(loadings, loadings)
        sizes = jnp.sqrt(self.products.diagonal())
        self.tolerance = max(1e-11, 30 * float(jnp.finfo(basis.dtype).eps)) * jnp.outer(
            sizes, sizes
        )

    def tangent(self, loadings: PerLoading) -> Tangent:
        normals = jnp.inner(loadings * self.quadrature, self.basis)
        gram = jnp.inner(normals, normals)
        ends = ((self.first, self.second), (self.second, self.first))
        terms = [
            (one[:, None] == one_too, other[:, None] * len(gram) + other_too)
            for one, other in ends
            for one_too, other_too in ends
        ]
        # Two pairs have one member in common at most, unless they are the same pair.
        shared = sum(mask for mask, _ in terms)
        index = sum(mask * position for mask, position in terms) * (shared == 1)
        diagonal = gram.diagonal()[self.first] + gram.diagonal()[self.second]
        matrix = jnp.where(
            shared == 1,
            gram.ravel()[index],
            (shared == 2) * diagonal,
        )
        inverse, log_volume = linalg.inverse(matrix)
        flat = self.pair.ravel()
        used = self.apart.ravel()
        return Tangent(normals, inverse[flat[:, None], flat] * (used & used[:, None]), log_volume)

    def volume_gradient(self, tangent: Tangent) -> PerLoading:
        """The gradient of `log_volume` in the loadings."""
        size = len(tangent.normals)
        weights = (tangent.inverse.reshape((size,) * 4) * ~self.apart[:, None]).sum((1, 3))
        return weights @ tangent.normals @ self.basis * self.quadrature

    def project(self, tangent: Tangent, momentum: PerLoading) -> PerLoading:
        """Remove the part of a momentum that would change an inner product."""
        rates = jnp.inner(tangent.normals, momentum)
        return momentum - tangent.solve(rates) @ tangent.normals

    def retract(self, tangent: Tangent, loadings: PerLoading) -> PerLoading:
        """The step back along the normals that restores the inner products; NaN if none does.

        Newton's steps use the tangent's Jacobian, and each is mixed with the last by Anderson's
        (1965) method. Alone they converge slowly, or not at all, once a weak loading has moved far.
        """
        directions = tangent.normals @ self.basis

        def improve(last: _Attempt) -> _Attempt:
            moved = loadings - last.multipliers @ directions
            misses = (self._inner(moved, moved) - self.products) * self.apart
            failed = (jnp.abs(misses) > self.tolerance).any()
            step, change = tangent.solve(misses) / 2, misses - last.misses
            share = (change * step).sum() / (change * (step - last.step)).sum()
            share = jnp.where(failed & (last.number > 0), share, 0)
            plain = last.multipliers + step
            mixed = plain - share * (plain - last.plain)
            return _Attempt(mixed, plain, step, misses, failed, last.number + 1)

        zero = jnp.zeros_like(self.products)
        end = lax.while_loop(
            lambda last: last.failed & (last.number < MOST_ITERATIONS),
            improve,
            _Attempt(zero, zero, zero, zero, jnp.array(True), jnp.int32(0)),
        )
        return jnp.where(end.failed, jnp.nan, end.multipliers) @ tangent.normals

    def _inner(self, left: Array, right: Array) -> Array:
        return jnp.inner(left * self.quadrature, right)
