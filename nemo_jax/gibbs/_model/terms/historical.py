"""A historical term, ∫ β(s, t) z(s) ds over s ≤ t, by quadrature on the grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from nemo_jax.gibbs._model.problem import Outcome
from nemo_jax.gibbs._model.rows import read_rows, spread_rows
from nemo_jax.gibbs._model.terms.base import Belief, Response, Term
from nemo_jax.gibbs._numerics import banded
from nemo_jax.gibbs._numerics.scatter import sum_by

NOWHERE = 2**30  # an index past the end of any array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class HistoricalTerm(Term):
    basis: Float[Array, "past grid size"]  # quadrature weights included
    cell: Int[Array, "past curve"]  # `NOWHERE` if none of the outcome's rows depends on that time

    @property
    def size(self) -> int:
        return self.basis.shape[-1]

    def design(self, outcome: Outcome, values: Array) -> Array:
        curves = self.basis.T.reshape(-1, len(self.cell)) @ _on_grid(values, self.cell)
        return read_rows(outcome.rows, curves.reshape(self.size, -1, self.cell.shape[1]))

    def contribution(self, outcome: Outcome, values: Array, coefficients: Array) -> Array:
        return read_rows(outcome.rows, (self.basis @ coefficients).T @ _on_grid(values, self.cell))

    @staticmethod
    def impute(
        values: Array, missing: Array, belief: Belief, responses: Sequence[Response]
    ) -> Array:
        """A cell touches all its curve's later rows, so the times are taken one after another."""
        cell = reduce(jnp.minimum, [response.term.cell for response in responses])
        # The outcomes' grids are laid end to end. No band reaches from one into the next.
        effects = jnp.hstack(
            [response.term.basis @ response.coefficients for response in responses]
        )
        most = max(len(response.bands) for response in responses)
        bands = jnp.hstack([_with_bands(response.bands, most) for response in responses])
        gradient = jnp.vstack([spread_rows(x.outcome, x.precision * x.residual) for x in responses])

        def redraw(gradient: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            effect, curvature, old, is_gap, lead, normal = inputs
            linear = effect @ gradient + curvature * old
            drawn = Belief(lead, normal, belief.sigma).draw(curvature, linear)
            change = lax.optimization_barrier(jnp.where(is_gap, drawn - old, 0))
            return gradient - banded.multiply(bands, effect[:, None]) * change, change

        by_time = (_on_grid(cells, cell) for cells in (values, missing, belief.lead, belief.normal))
        _, changes = lax.scan(
            redraw, gradient, (effects, banded.pairings(bands, effects, effects), *by_time)
        )
        return values + sum_by(cell.ravel(), changes.ravel(), values.size)


def _on_grid(cells: Float[Array, "cell"], cell: Int[Array, "past curve"]) -> Array:
    return cells.at[cell].get(mode="fill", fill_value=0)


def _with_bands(bands: Float[Array, "band grid curve"], count: int) -> Array:
    return jnp.pad(bands, ((0, count - len(bands)), (0, 0), (0, 0)))
