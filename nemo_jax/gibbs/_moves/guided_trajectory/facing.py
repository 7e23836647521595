"""Loadings turned to face fixed references, in place of being held orthogonal.

With shared hyperparameters, only the penalty changes when loadings and scores are turned together.
So write the loadings as Λ = AUQ. A has a triangular matrix of inner products with the references,
which is a linear condition; U holds A's principal axes; and Q is what remains. A trajectory moves A
and keeps Q. The penalty is then a smooth, mild function of A's eigenvalues, however small ν is.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target import priors
from nemo_jax.gibbs._target.growth import hard_pairs
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.state import Guide, State

Loadings = Float[Array, "grid factor"]
Square = Float[Array, "factor factor"]


def references(guide: Guide, problem: Problem) -> Loadings:
    """The dual basis of the guide's loadings, weighting each time by what the data say there."""
    weighted = problem.total(guide.coupling[: len(guide.loadings)].sum(-1))
    gram = weighted.T @ guide.loadings
    return jnp.linalg.solve(gram + jnp.diag(gram.diagonal() == 0), weighted.T).T


def towards(references: Loadings, loadings: Loadings, problem: Problem) -> Square:
    """The turn that makes loading k face reference k, and be orthogonal to those before it."""
    rotation, triangle = jnp.linalg.qr(loadings.T @ references + _idle(problem))
    return rotation * jnp.where(triangle.diagonal() < 0, -1, 1)


def _idle(problem: Problem) -> Square:
    return jnp.diag(~problem.in_use).astype(problem.dtype)


class Facing:
    """The way to a state that faces the references, its density there, and the way back."""

    def __init__(self, random: Randomness, state: State, problem: Problem):
        self.problem, self.references = problem, references(state.tuning.guide, problem)
        rotation = towards(self.references, state.loadings, problem)
        self.start = state.turned(rotation)
        sizes, self.axes = self._principal(self.start.loadings)
        self.rest = rest = (rotation @ self.axes).T

        # Each pair's penalty is ½ (weights · eigenvalues)².
        first, second = self.pairs = np.triu_indices(problem.factors, 1)
        soft = rest[:, first] * rest[:, second] / jnp.sqrt(problem.prior.nu_loadings)
        # Where round-off has erased a pair's part of Q, its law is known, and it is drawn afresh.
        gaps = rest[:, first] ** 2 - rest[:, second] ** 2
        hard = gaps / (sizes @ gaps) * random.normal(first.size)
        weights = jnp.where(hard_pairs(state, problem)[first, second], hard, soft)
        self.weights = jnp.where(second < problem.active, weights, 0)

    def constraints(self) -> Float[Array, "function grid pair"]:
        """Linear functionals that must stay as they are; zero for pairs with an idle factor."""
        first, second = self.pairs
        own = np.arange(self.problem.factors + 1)[:, None, None] == second + 1
        return own * self.references[:, first] * (second < self.problem.active)

    def log_density(self, loadings: Loadings) -> tuple[Float[Array, ""], Loadings]:
        """Of the penalty and the change of variables, with its gradient."""
        problem = self.problem
        sizes, axes = self._principal(loadings)
        misses = sizes @ self.weights
        weighted = loadings * problem.prior.quadrature[:, None]
        gradient = -2 * weighted @ (axes * (self.weights @ misses)) @ axes.T
        powers = jnp.maximum(problem.active - 1 - jnp.arange(problem.factors), 0)
        facing = jnp.where(powers > 0, self._facing(loadings), 1)
        log_density = (powers * jnp.log(jnp.abs(facing))).sum() - misses @ misses / 2
        return log_density, gradient + self.references * (powers / facing)

    def holds(self, loadings: Loadings) -> Array:
        """Whether `towards` would lead to these loadings, as it must for the move to reverse."""
        return ((self._facing(loadings) > 0) | ~self.problem.in_use).all()

    def leave(self, state: State) -> State:
        _, axes = self._principal(state.loadings)
        return state.turned(axes * jnp.where((axes * self.axes).sum(0) < 0, -1, 1) @ self.rest)

    def _facing(self, loadings: Loadings) -> Float[Array, "factor"]:
        return (self.references * loadings).sum(0)

    def _principal(self, loadings: Loadings) -> tuple[Float[Array, "factor"], Square]:
        """Eigenvalues and eigenvectors, largest first. Idle factors stay last and apart."""
        idle, used = _idle(self.problem), self.problem.in_use
        values, vectors = jnp.linalg.eigh(priors.inner_products(loadings, self.problem) - idle)
        return values[::-1] * used, jnp.where(used & used[:, None], vectors[:, ::-1], idle)
