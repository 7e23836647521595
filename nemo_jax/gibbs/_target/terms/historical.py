"""A historical term, ∫ β(s, t) z(s) ds over s ≤ t, by quadrature on the grid."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from nemo_jax.gibbs._numerics import banded
from nemo_jax.gibbs._target.layout import NOWHERE, Local
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.rows import read_rows, spread_rows
from nemo_jax.gibbs._target.terms import Term
from nemo_jax.gibbs._target.terms.base import Belief


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class HistoricalTerm(Term):
    basis: Float[Array, "past grid size"]  # quadrature weights included
    cell: Int[Array, "past subject"]  # past the last cell where no row depends on it

    @property
    def size(self) -> int:
        return self.basis.shape[-1]

    def layout(self) -> dict[str, Local]:
        return {"basis": Local(), "cell": Local(-1, NOWHERE)}

    def design(self, problem: Problem, values: Array) -> Array:
        curves = self.basis.T.reshape(-1, len(self.cell)) @ self._on_grid(values)
        return read_rows(problem.rows, curves.reshape(self.size, *self.cell.shape))

    def contribution(self, problem: Problem, values: Array, coefficients: Array) -> Array:
        return read_rows(problem.rows, (self.basis @ coefficients).T @ self._on_grid(values))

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
        """A cell touches all its subject's later rows, so the times are taken one after another."""
        effects = self.basis @ coefficients

        def redraw(gradient: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            effect, curvature, old, missing, lead, normal = inputs
            drawn = Belief(lead, normal, belief.sigma).draw(
                curvature, effect @ gradient + curvature * old
            )
            change = lax.optimization_barrier(jnp.where(missing, drawn - old, 0))
            return gradient - banded.multiply(bands, effect[:, None]) * change, old + change

        cells = (values, self.missing, belief.lead, belief.normal)
        inputs = (effects, banded.pairings(bands, effects, effects), *map(self._on_grid, cells))
        _, drawn = lax.scan(redraw, spread_rows(problem, weight * residual), inputs)
        return values.at[self.cell].set(drawn, mode="drop")

    def _on_grid(self, cells: Array) -> Array:
        return cells.at[self.cell].get(mode="fill", fill_value=0)
