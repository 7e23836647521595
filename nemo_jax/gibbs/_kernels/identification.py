"""Loadings that a trajectory may move freely, because they need not be orthogonal.

NeMO loadings are the principal axes of a matrix A, and the likelihood is the same for every
rotation of A. Of those, a trajectory takes the one whose inner products with fixed references form
a triangular matrix with a positive diagonal, as Geweke and Zhou (1996) identify loadings. That is a
linear condition, and it keeps A near the point where the mass was computed.
"""

from abc import ABC, abstractmethod

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nemo_jax.gibbs._kernels.axes import PrincipalAxes, to_principal_axes
from nemo_jax.gibbs._model.nemo import Loadings, Square, inner_products
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.randomness import Randomness

# The divisor's pull is unbounded where two eigenvalues meet, so a trajectory is steered as if no
# gap were below this share of its sd. With less, steps must be short; with more, ends are refused.
SOFTNESS = 0.6

Scalar = Float[Array, ""]


def towards(references: Loadings, loadings: Loadings) -> Square:
    """The rotation that makes loading k face reference k, and be orthogonal to those before it."""
    rotation, triangle = jnp.linalg.qr(loadings.T @ references)
    return rotation * jnp.where(triangle.diagonal() < 0, -1, 1)


class Identification(ABC):
    """Of one level's loadings: the rotation to A, and the factors of A's density."""

    def __init__(self, problem: Problem, level: int, loadings: Loadings, references: Loadings):
        self.problem, self.level, self.start, self.references = problem, level, loadings, references
        self.rotation = towards(references, loadings)

    def steer(self, loadings: Loadings) -> tuple[Scalar, Scalar, Loadings]:
        """The log of the rotation's Jacobian, `log_penalty`, and the gradient of their sum."""
        if loadings.shape[1] == 1:
            zero = jnp.zeros((), loadings.dtype)
            return zero, zero, jnp.zeros_like(loadings)
        powers = np.arange(loadings.shape[1], dtype=loadings.dtype)[::-1]
        diagonal = jnp.where(powers > 0, self._diagonal(loadings), 1)
        log_penalty, in_gram = self.log_penalty(inner_products(loadings, self.problem))
        gradient = self.problem.quadrature[:, None] * loadings @ in_gram
        gradient += self.references * (powers / diagonal)
        return powers @ jnp.log(abs(diagonal)), log_penalty, gradient

    def holds(self, loadings: Loadings) -> Bool[Array, ""]:
        """Whether `towards` would lead to these loadings, as it must for a move to reverse."""
        return (self._diagonal(loadings) > 0).all()

    @abstractmethod
    def log_penalty(self, gram: Square) -> tuple[Scalar, Square]:
        """NeMO's, as it steers. Its gradient is WA times the second result."""

    def _diagonal(self, loadings: Loadings) -> Float[Array, "factor"]:
        return (self.references * loadings).sum(0)


class AtAnyNu(Identification):
    """By `PrincipalAxes`, whose penalty is stiff where two eigenvalues start close together."""

    def __init__(
        self,
        random: Randomness,
        problem: Problem,
        level: int,
        loadings: Loadings,
        references: Loadings,
    ):
        super().__init__(problem, level, loadings, references)
        gram, nu = inner_products(loadings, problem), problem.levels[level].nu_loadings
        self.axes = PrincipalAxes(random, nu, gram, self.rotation)

    def log_penalty(self, gram: Square) -> tuple[Scalar, Square]:
        return self.axes.log_penalty(gram)

    def back(self, loadings: Loadings) -> Square:
        """The rotation from an A to NeMO loadings."""
        return self.axes.back(inner_products(loadings, self.problem))


class InTheLimit(Identification):
    """As ν → 0, the penalty divides A's density by ∏ |e_j - e_k| over the eigenvalues of AᵀWA."""

    def __init__(
        self,
        size_variances: Float[Array, "factor"],
        problem: Problem,
        level: int,
        loadings: Loadings,
        references: Loadings,
    ):
        """`size_variances` are about the posterior variances of the √e_k, the largest e first."""
        super().__init__(problem, level, loadings, references)
        self.shares = 4 * SOFTNESS**2 * size_variances  # The variance of e is 4e times that of √e.

    def log_penalty(self, gram: Square) -> tuple[Scalar, Square]:
        axes, is_pair = linalg.eigenvectors(gram), ~np.eye(len(gram), dtype=bool)
        sizes = (gram @ axes * axes).sum(0)
        gaps, floors = sizes[:, None] - sizes, self.shares * sizes
        squares = jnp.where(is_pair, gaps**2 + floors[:, None] + floors, 1)
        slopes = jnp.where(is_pair, (2 * gaps + self.shares[:, None]) / squares, 0).sum(1)
        return -jnp.log(squares).sum() / 4, -(axes * slopes) @ axes.T

    def back(self, random: Randomness, loadings: Loadings) -> tuple[Square, Scalar]:
        """The rotation from an A to NeMO loadings, and the log of the true penalty's ratio."""
        return to_principal_axes(random, self.problem, self.level, self.start, loadings)
