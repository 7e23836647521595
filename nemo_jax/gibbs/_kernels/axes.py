"""Loadings that a move changes freely, and that are then turned back to orthogonal.

With shared hyperparameters, only the penalty changes when loadings and scores are turned together.
So write the loadings as Λ = AUQ, where U holds A's principal axes and Q is what remains. A move
changes A and keeps Q. The penalty is then a smooth function of A's eigenvalues, however small ν is.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nemo_jax.gibbs._model.nemo import Square, lost_in_round_off
from nemo_jax.gibbs._numerics.randomness import Randomness


class PrincipalAxes:
    """From Λ's inner products, and the rotation that takes Λ to the first A."""

    def __init__(self, random: Randomness, nu: Array, gram: Square, rotation: Square):
        sizes, self.axes = _eigen(rotation.T @ gram @ rotation)
        self.rest = rest = (rotation @ self.axes).T

        # Each pair's penalty is ½ (weights · eigenvalues)².
        first, second = np.triu_indices(len(gram), 1)
        computed = rest[:, first] * rest[:, second] / jnp.sqrt(nu)
        # Where round-off has erased a pair's part of Q, its law is known, and it is drawn afresh.
        gaps = rest[:, first] ** 2 - rest[:, second] ** 2
        drawn = gaps / (sizes @ gaps) * random.normal(first.size)
        self.weights = jnp.where(lost_in_round_off(gram, nu)[first, second], drawn, computed)

    def log_penalty(self, gram: Square) -> tuple[Float[Array, ""], Square]:
        """At A's inner products. Its gradient is WA times the second result."""
        sizes, axes = _eigen(gram)
        misses = sizes @ self.weights
        return -misses @ misses / 2, -2 * (axes * (self.weights @ misses)) @ axes.T

    def back(self, gram: Square) -> Square:
        """The rotation UQ, for an A with these inner products."""
        _, axes = _eigen(gram)
        return axes * jnp.where((axes * self.axes).sum(0) < 0, -1, 1) @ self.rest


def _eigen(gram: Square) -> tuple[Float[Array, "factor"], Square]:
    """Eigenvalues and eigenvectors, largest first."""
    values, vectors = jnp.linalg.eigh(gram)
    return values[::-1], vectors[:, ::-1]
