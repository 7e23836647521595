"""A concurrent term, β(t) z(t)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from nemo_jax.gibbs._target.layout import Local
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.terms import Term
from nemo_jax.gibbs._target.terms.base import Belief


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class ConcurrentTerm(Term):
    basis: Float[Array, "size row"]
    cell: Int[Array, "row"]

    @property
    def size(self) -> int:
        return self.basis.shape[-2]

    def layout(self) -> dict[str, Local]:
        return {"basis": Local(-1), "cell": Local(-1)}

    def design(self, problem: Problem, values: Array) -> Array:
        return self.basis * values[self.cell]

    def contribution(self, problem: Problem, values: Array, coefficients: Array) -> Array:
        return (coefficients @ self.basis) * values[self.cell]

    def impute(
        self,
        problem: Problem,
        values: Array,
        coefficients: Array,
        belief: Belief,
        residual: Array,
        weight: Array,
        bands: Array,
    ) -> Array:
        """A cell touches only the rows at its own time, so all cells are drawn at once."""
        slope, zeros = coefficients @ self.basis, jnp.zeros_like(values)
        curvature = zeros.at[self.cell].add(weight * slope**2)
        linear = zeros.at[self.cell].add(weight * slope * residual) + curvature * values
        return jnp.where(self.missing, belief.draw(curvature, linear), values)
