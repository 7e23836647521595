"""A concurrent term, β(t) z(t)."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from nemo_jax.gibbs._model.problem import Outcome
from nemo_jax.gibbs._model.terms.base import Belief, Response, Term
from nemo_jax.gibbs._numerics.scatter import sum_by


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class ConcurrentTerm(Term):
    basis: Float[Array, "size row"]
    cell: Int[Array, "row"]

    @property
    def size(self) -> int:
        return self.basis.shape[-2]

    def design(self, outcome: Outcome, values: Array) -> Array:
        return self.basis * values[self.cell]

    def contribution(self, outcome: Outcome, values: Array, coefficients: Array) -> Array:
        return (coefficients @ self.basis) * values[self.cell]

    @staticmethod
    def impute(
        values: Array, missing: Array, belief: Belief, responses: Sequence[Response]
    ) -> Array:
        """A cell touches only the rows at its time, so all cells are drawn at once."""
        curvature = gradient = jnp.zeros_like(values)
        for _, term, coefficients, residual, precision, _ in responses:
            slope = coefficients @ term.basis
            curvature += sum_by(term.cell, precision * slope**2, values.size)
            gradient += sum_by(term.cell, precision * slope * residual, values.size)
        return jnp.where(missing, belief.draw(curvature, gradient + curvature * values), values)
