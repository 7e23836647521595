"""Terms in time-varying covariates. A covariate's values are in *cells*, which rows point to.

Coefficients and values may have leading axes for draws, except in a design matrix.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from jaxtyping import Float, Int

from nemo_jax._core.arrays import Array, namespace
from nemo_jax._core.predictor import read_rows

NOWHERE = 2**30  # an index past the end of any array
PerCell = Float[Array, "cell"]


@dataclass(frozen=True, kw_only=True)
class RowTerm(ABC):
    """A part of one outcome's predictor that is linear in its coefficients and in the covariate."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of coefficients."""

    @abstractmethod
    def design(self, rows: Any, values: PerCell) -> Float[Array, "size row"]:
        """The transposed design matrix on the outcome's rows."""

    @abstractmethod
    def effect(self, coefficients: Float[Array, "size"]) -> Array:
        """β, wherever the term needs it."""

    @abstractmethod
    def contribution(self, rows: Any, values: PerCell, effect: Array) -> Float[Array, "row"]:
        """The design matrix times the coefficients of that effect, without forming it."""


@dataclass(frozen=True, kw_only=True)
class ConcurrentTerm(RowTerm):
    """β(t) z(t)."""

    basis: Float[Array, "size row"]
    cell: Int[Array, "row"]

    @property
    def size(self) -> int:
        return self.basis.shape[-2]

    def design(self, rows: Any, values: PerCell) -> Array:
        return self.basis * values[self.cell]

    def effect(self, coefficients: Array) -> Float[Array, "row"]:
        return coefficients @ self.basis

    def contribution(self, rows: Any, values: PerCell, effect: Array) -> Array:
        return effect * values[..., self.cell]


@dataclass(frozen=True, kw_only=True)
class HistoricalTerm(RowTerm):
    """∫ β(s, t) z(s) ds over s ≤ t, by quadrature on the grid."""

    basis: Float[Array, "past grid size"]  # quadrature weights included
    cell: Int[Array, "past curve"]  # `NOWHERE` if none of the outcome's rows depends on that time

    @property
    def size(self) -> int:
        return self.basis.shape[-1]

    def design(self, rows: Any, values: PerCell) -> Array:
        curves = self.basis.T.reshape(-1, len(self.cell)) @ on_grid(values, self.cell)
        return read_rows(rows, curves.reshape(self.size, -1, self.cell.shape[1]))

    def effect(self, coefficients: Array) -> Float[Array, "past grid"]:
        return namespace(coefficients).tensordot(coefficients, self.basis, (-1, -1))

    def contribution(self, rows: Any, values: PerCell, effect: Array) -> Array:
        return read_rows(rows, effect.mT @ on_grid(values, self.cell))


def on_grid(values: PerCell, cell: Int[Array, "past curve"]) -> Float[Array, "past curve"]:
    """Zero where the cell is `NOWHERE`."""
    xp, cells = namespace(values, cell), values.shape[-1]
    return xp.where(cell < cells, values[..., xp.minimum(cell, cells - 1)], 0)
