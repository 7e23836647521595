"""Loadings that a move changes freely, and that are then turned back to orthogonal.

With shared hyperparameters, only the penalty changes when loadings and scores are turned together.
So write the loadings as Λ = AUQ, where U holds A's principal axes and Q is what remains. A move
changes A and keeps Q. The penalty is then a smooth function of A's eigenvalues, however small ν is.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target.growth import hard_pairs
from nemo_jax.gibbs._target.problem import Problem

Square = Float[Array, "factor factor"]


class Axes:
    """From Λ's inner products, and the rotation that takes Λ to the first A."""

    def __init__(self, random: Randomness, problem: Problem, gram: Square, rotation: Square):
        self.problem = problem
        sizes, self.axes = self._principal(rotation.T @ gram @ rotation)
        self.rest = rest = (rotation @ self.axes).T

        # Each pair's penalty is ½ (weights · eigenvalues)².
        first, second = np.triu_indices(problem.factors, 1)
        soft = rest[:, first] * rest[:, second] / jnp.sqrt(problem.prior.nu_loadings)
        # Where round-off has erased a pair's part of Q, its law is known, and it is drawn afresh.
        gaps = rest[:, first] ** 2 - rest[:, second] ** 2
        hard = gaps / (sizes @ gaps) * random.normal(first.size)
        weights = jnp.where(hard_pairs(gram, problem)[first, second], hard, soft)
        self.weights = jnp.where(second < problem.active, weights, 0)

    def log_density(self, gram: Square) -> tuple[Float[Array, ""], Square]:
        """Of the penalty, at A's inner products. Its gradient is WA times the second result."""
        sizes, axes = self._principal(gram)
        misses = sizes @ self.weights
        return -misses @ misses / 2, -2 * (axes * (self.weights @ misses)) @ axes.T

    def back(self, gram: Square) -> Square:
        """The rotation UQ, for an A with these inner products."""
        _, axes = self._principal(gram)
        return axes * jnp.where((axes * self.axes).sum(0) < 0, -1, 1) @ self.rest

    def _principal(self, gram: Square) -> tuple[Float[Array, "factor"], Square]:
        """Eigenvalues and eigenvectors, largest first. Idle factors stay last and apart."""
        apart, used = self.problem.idle, self.problem.in_use
        values, vectors = jnp.linalg.eigh(gram - apart)
        return values[::-1] * used, jnp.where(used & used[:, None], vectors[:, ::-1], apart)
