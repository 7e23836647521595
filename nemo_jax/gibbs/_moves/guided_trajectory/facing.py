"""Loadings turned to face fixed references, so that a guide's averages suit them.

Of all the A that `Axes` allows, this takes the one with a triangular matrix of inner products with
the references. That is a linear condition, which a trajectory can keep.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nemo_jax.gibbs._moves.axes import Axes, Square
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target.priors import inner_products
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.state import Guide, State

Loadings = Float[Array, "grid factor"]


def references(guide: Guide, problem: Problem) -> Loadings:
    """The dual basis of the guide's loadings, weighting each time by what the data say there."""
    weighted = problem.total(guide.coupling[: len(guide.loadings)].sum(-1))
    gram = weighted.T @ guide.loadings
    return jnp.linalg.solve(gram + jnp.diag(gram.diagonal() == 0), weighted.T).T


def towards(references: Loadings, loadings: Loadings, problem: Problem) -> Square:
    """The turn that makes loading k face reference k, and be orthogonal to those before it."""
    rotation, triangle = jnp.linalg.qr(loadings.T @ references + problem.idle)
    return rotation * jnp.where(triangle.diagonal() < 0, -1, 1)


class Facing:
    """The way to a state that faces the references, its density there, and the way back."""

    def __init__(self, random: Randomness, state: State, problem: Problem):
        self.problem, self.references = problem, references(state.tuning.guide, problem)
        rotation = towards(self.references, state.loadings, problem)
        self.start = state.turned(rotation)
        self.axes = Axes(random, problem, inner_products(state.loadings, problem), rotation)

    def constraints(self) -> Float[Array, "function grid pair"]:
        """Linear functionals that must stay as they are; zero for pairs with an idle factor."""
        first, second = np.triu_indices(self.problem.factors, 1)
        own = np.arange(self.problem.factors + 1)[:, None, None] == second + 1
        return own * self.references[:, first] * (second < self.problem.active)

    def log_density(self, loadings: Loadings) -> tuple[Float[Array, ""], Loadings]:
        """Of the penalty and the change of variables, with its gradient."""
        problem = self.problem
        penalty, pull = self.axes.log_density(inner_products(loadings, problem))
        gradient = loadings * problem.prior.quadrature[:, None] @ pull
        powers = jnp.maximum(problem.active - 1 - jnp.arange(problem.factors), 0)
        facing = jnp.where(powers > 0, self._facing(loadings), 1)
        log_density = (powers * jnp.log(jnp.abs(facing))).sum() + penalty
        return log_density, gradient + self.references * (powers / facing)

    def holds(self, loadings: Loadings) -> Array:
        """Whether `towards` would lead to these loadings, as it must for the move to reverse."""
        return ((self._facing(loadings) > 0) | ~self.problem.in_use).all()

    def leave(self, state: State) -> State:
        return state.turned(self.axes.back(inner_products(state.loadings, self.problem)))

    def _facing(self, loadings: Loadings) -> Float[Array, "factor"]:
        return (self.references * loadings).sum(0)
