"""Loadings that a move changes freely, and that are then turned back to orthogonal.

With shared hyperparameters, only the penalty changes when loadings and scores are turned together.
So write the loadings as Λ = AUQ, where U holds A's principal axes and Q is what remains. A move
changes A and keeps Q. The penalty is then a smooth function of A's eigenvalues, however small ν is.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nemo_jax.gibbs._model.nemo import Loadings, Square, inner_products, lost_in_round_off
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.randomness import Randomness

# With a looser penalty, the limit that `to_principal_axes` takes is too far off.
LOOSEST_NU = 1e-10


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


def to_principal_axes(
    random: Randomness, problem: Problem, level: int, old: Loadings, new: Loadings
) -> tuple[Square, Float[Array, ""]]:
    """The rotation that makes the new loadings orthogonal, and the log of the divisors' ratio.

    This is for the limit ν → 0, where A's density is divided by ∏ |e_j - e_k| over its eigenvalues.
    Each axis takes the place of the old loading of the same rank. The inner products that ν allows
    are drawn afresh.
    """
    before, gram = inner_products(old, problem).diagonal(), inner_products(new, problem)
    axes = linalg.eigenvectors(gram)[:, jnp.argsort(jnp.argsort(-before))]
    axes *= jnp.where(axes.diagonal() < 0, -1, 1)
    after = (gram @ axes * axes).sum(0)
    is_pair = np.triu(np.ones(gram.shape, bool), 1)
    old_gaps, gaps = (jnp.where(is_pair, sizes[:, None] - sizes, 1) for sizes in (before, after))
    slack = jnp.sqrt(problem.levels[level].nu_loadings) * random.normal(*gram.shape)
    angles = jnp.where(is_pair, slack / gaps, 0)
    return axes + axes @ (angles - angles.T), jnp.log(abs(old_gaps / gaps)).sum()


def _eigen(gram: Square) -> tuple[Float[Array, "factor"], Square]:
    """Eigenvalues and eigenvectors, largest first."""
    values, vectors = jnp.linalg.eigh(gram)
    return values[::-1], vectors[:, ::-1]
