"""The NeMO prior of one level's loadings (Matuk, Herring and Dunson).

Its density is that of independent parent processes, times exp(-Σ_{j<k} ⟨λ_j, λ_k⟩² / 2ν), over a
normalising constant Z. An inner product runs over the grids of all outcomes.

Z depends on the length scales and amplitudes, and has no closed form. Their kernels use in its
place the constants of each loading's prior given the others, as the paper does. That is Besag's
(1975) pseudo-likelihood. It is exact as ν → ∞, and as ν → 0 for the amplitude of a single outcome.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nemo_jax._core.priors import Basis
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._numerics import linalg

Loadings = Float[Array, "point factor"]
Square = Float[Array, "factor factor"]


def inner_products(loadings: Loadings, problem: Problem) -> Square:
    return (loadings.T * problem.quadrature) @ loadings


def penalties(gram: Square, nu: Array) -> Square:
    """⟨λ_j, λ_k⟩² / 2ν for each pair, and zero on the diagonal."""
    return jnp.where(jnp.eye(len(gram), dtype=bool), 0, gram**2 / (2 * nu))


def lost_in_round_off(gram: Square, nu: Array) -> Bool[Array, "factor factor"]:
    """The pairs whose inner product cannot be computed to within √ν, as is usual in float32."""
    squares = gram.diagonal()
    round_off = jnp.outer((100 * jnp.finfo(gram.dtype).eps) ** 2 * squares, squares)
    return ~jnp.eye(len(gram), dtype=bool) & (round_off > nu)


def parent_bases(position: Position, problem: Problem, column: Array | int) -> list[Basis]:
    """In each outcome, the parent process of the loading in this column of the functions."""
    return [
        parameters.basis(outcome.prior.loadings, column)
        for parameters, outcome in zip(position.outcomes, problem.outcomes, strict=True)
    ]


def whiten(
    position: Position, bases: Sequence[Basis], functions: Float[Array, "point k"]
) -> Float[Array, "k component"]:
    """Functions on all outcomes' grids, whitened by a prior for each outcome."""
    pieces = zip(bases, position.by_outcome(functions), strict=True)
    return jnp.hstack([basis.whiten(piece.T) for basis, piece in pieces])


def whitened_loadings(
    position: Position, problem: Problem, level: int
) -> Float[Array, "factor component"]:
    """Each loading, whitened by its parent process."""
    loadings, columns = position.loadings(level), position.columns(level)
    if problem.shared:
        return whiten(position, parent_bases(position, problem, columns.start), loadings)

    def whiten_one(column: Array, loading: Array) -> Array:
        return whiten(position, parent_bases(position, problem, column), loading[:, None])[0]

    return jax.vmap(whiten_one)(jnp.arange(columns.start, columns.stop), loadings.T)


def product_covariance(
    problem: Problem, bases: Sequence[Basis], loadings: Sequence[Float[Array, "factor grid"]]
) -> Square:
    """The covariance of the inner products of these loadings with a draw from a parent process."""
    pieces = zip(problem.outcomes, bases, loadings, strict=True)
    scaled = jnp.hstack(
        [outcome.weight * basis.coefficients(piece) * basis.sds for outcome, basis, piece in pieces]
    )
    return jnp.inner(scaled, scaled)


def log_conditional_constants(covariance: Square, nu: Array) -> Float[Array, "factor"]:
    """For each loading, minus the log of the normalising constant of its prior given the others.

    That is ½ log |νI + H|, where H is the `product_covariance` without row and column k. Leaving
    those out multiplies a determinant by the kth diagonal entry of the inverse.
    """
    root = linalg.cholesky(covariance + nu * linalg.identity(covariance))
    inverse_diagonal = (linalg.forward(root, linalg.identity(root)) ** 2).sum(0)
    return linalg.half_log_det(root) + jnp.log(inverse_diagonal) / 2


def log_pseudo_constants(
    position: Position, problem: Problem, level: int, loadings: Loadings
) -> Float[Array, "factor"]:
    """The terms whose sum stands in for -log Z, at the position's hyperparameters."""
    nu, columns = problem.levels[level].nu_loadings, position.columns(level)
    pieces = [piece.T for piece in position.by_outcome(loadings)]

    def under_parent(column: Array | int) -> Array:
        bases = parent_bases(position, problem, column)
        return log_conditional_constants(product_covariance(problem, bases, pieces), nu)

    if problem.shared:
        return under_parent(columns.start)
    return jax.vmap(under_parent)(jnp.arange(columns.start, columns.stop)).diagonal()
