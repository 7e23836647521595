"""Factors rotated to face fixed references, so that the averages of warm-up suit them.

Of all the A that `PrincipalAxes` allows, this takes the one whose inner products with the
references form a triangular matrix with a positive diagonal, as Geweke and Zhou (1996) identify
loadings. That is a linear condition, which a trajectory can keep.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nemo_jax.gibbs._kernels.axes import PrincipalAxes
from nemo_jax.gibbs._kernels.joint_hmc.block import Block
from nemo_jax.gibbs._kernels.joint_hmc.curvature import Curvature
from nemo_jax.gibbs._model.nemo import Loadings, Square, inner_products
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._numerics.randomness import Randomness


def references(curvature: Curvature, problem: Problem) -> Loadings:
    """The dual basis of the average loadings, weighting each time by what the data say there."""
    weighted = problem.total(curvature.coupling_by_curve[: len(curvature.loadings)].sum(-1))
    gram = weighted.T @ curvature.loadings
    return jnp.linalg.solve(gram + jnp.diag(gram.diagonal() == 0), weighted.T).T


def towards(references: Loadings, loadings: Loadings) -> Square:
    """The rotation that makes loading k face reference k, and be orthogonal to those before it."""
    rotation, triangle = jnp.linalg.qr(loadings.T @ references)
    return rotation * jnp.where(triangle.diagonal() < 0, -1, 1)


class Identification:
    """The way to factors that face the references, their density there, and the way back."""

    def __init__(self, random: Randomness, block: Block, problem: Problem, curvature: Curvature):
        self.problem, self.references = problem, references(curvature, problem)
        rotation = towards(self.references, block.loadings)
        self.start = block.rotated(rotation)
        gram = inner_products(block.loadings, problem)
        self.axes = PrincipalAxes(random, problem.levels[-1].nu_loadings, gram, rotation)

    def constraints(self) -> Float[Array, "function grid pair"]:
        """The linear functionals that must stay at zero."""
        factors = self.references.shape[1]
        first, second = np.triu_indices(factors, 1)
        is_constrained = np.arange(factors + 1)[:, None, None] == second + 1
        return jnp.where(is_constrained, self.references[:, first], 0)

    def log_density(self, loadings: Loadings) -> tuple[Float[Array, ""], Loadings]:
        """Of the penalty and the Jacobian of the change of variables, with its gradient."""
        penalty, pull = self.axes.log_penalty(inner_products(loadings, self.problem))
        gradient = loadings * self.problem.quadrature[:, None] @ pull
        powers = np.arange(loadings.shape[1], dtype=loadings.dtype)[::-1]
        diagonal = jnp.where(powers > 0, self._diagonal(loadings), 1)
        log_density = (powers * jnp.log(jnp.abs(diagonal))).sum() + penalty
        return log_density, gradient + self.references * (powers / diagonal)

    def holds(self, loadings: Loadings) -> Array:
        """Whether `towards` would lead to these loadings, as it must for the move to reverse."""
        return (self._diagonal(loadings) > 0).all()

    def leave(self, block: Block) -> Block:
        return block.rotated(self.axes.back(inner_products(block.loadings, self.problem)))

    def _diagonal(self, loadings: Loadings) -> Float[Array, "factor"]:
        return (self.references * loadings).sum(0)
