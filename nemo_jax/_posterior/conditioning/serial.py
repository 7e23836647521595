"""A `Target` whose curves have serial processes too.

After a curve's scores come the standard normals behind each outcome's path. So the prior is still
N(0, I), and only the linear algebra differs: the paths are integrated out first, by their bands.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from nemo_jax._core import banded
from nemo_jax._core.arrays import consecutive
from nemo_jax._core.banded import Bands
from nemo_jax._core.matrices import apply, product
from nemo_jax._core.scores import ScoreLikelihood
from nemo_jax._posterior.conditioning.numbers import Numbers
from nemo_jax._posterior.conditioning.target import (
    Known,
    Normal,
    PerOwner,
    PerRow,
    RowLikelihood,
    Scores,
    Slots,
    Target,
)
from nemo_jax._posterior.serial import Paths, SerialDraws


@dataclass(frozen=True)
class PathReader:
    """Between the paths of some curves and their rows."""

    process: SerialDraws
    # For each band, the products of a row's weights, as (row, point × curve).
    products: list[sparse.csr_array]
    weights: sparse.csr_array

    @classmethod
    def of(
        cls,
        process: SerialDraws,
        reader: Float[np.ndarray, "row point"],
        curve: np.ndarray,
        curves: int,
    ) -> "PathReader":
        def matrix(weights: np.ndarray) -> sparse.csr_array:
            row, point = np.nonzero(weights)
            places, shape = (
                (row, point * curves + curve[row]),
                (len(reader), reader.shape[1] * curves),
            )
            return sparse.csr_array((weights[row, point], places), shape)

        reader = reader * process.is_free
        products = [reader * banded.shift(reader, b, 1) for b in range(banded.REACH + 1)]
        return cls(process, list(map(matrix, products)), matrix(reader))

    def read(self, paths: Paths) -> Float[np.ndarray, "row draw"]:
        return self.weights @ paths.reshape(-1, paths.shape[-1])

    def spread(self, values: Float[np.ndarray, "*row draw"]) -> Paths:
        """The transpose of `read`."""
        return self._to_points(self.weights, values)

    def precision(self, curvature: Float[np.ndarray, "*row draw"]) -> Bands:
        """Of the paths, given rows of these precisions."""
        from_rows = np.array([self._to_points(matrix, curvature) for matrix in self.products])
        return from_rows + self.process.precision[:, :, None]

    def variance(self, covariance: Bands) -> Float[np.ndarray, "row draw"]:
        pairs = zip(self.products, covariance, strict=True)
        diagonal, *others = (matrix @ band.reshape(-1, band.shape[-1]) for matrix, band in pairs)
        return diagonal + 2 * np.sum(others, 0)

    def _to_points(self, matrix: sparse.csr_array, values: np.ndarray) -> Paths:
        draws = values.shape[-1]
        summed = matrix.T @ values.reshape(matrix.shape[0], draws)
        return summed.reshape(self.process.is_free.size, -1, draws)


class GivenScores(NamedTuple):
    """One outcome's paths. With LLᵀ their precision, Lᵀz is N(`centre` - `coupling` η, I)."""

    reader: PathReader
    root: banded.Root
    centre: Paths
    coupling: Float[np.ndarray, "point factor curve draw"]

    @classmethod
    def of(cls, reader: PathReader, slots: Slots, rows: RowLikelihood) -> "GivenScores":
        root = banded.cholesky(reader.precision(rows.curvature))
        columns = [rows.linear, *(rows.curvature * x for x in slots.design.swapaxes(0, 1))]
        solved = banded.forward(root[:, :, None], np.stack(list(map(reader.spread, columns)), 1))
        return cls(reader, root, solved[:, 0], solved[:, 1:])

    def normals(self, shift: Paths, scores: Scores) -> Paths:
        """Behind the paths whose Lᵀz is this, less the coupling with these scores."""
        paths = banded.backward(self.root, shift - apply(self.coupling.swapaxes(0, 1), scores))
        return banded.lower_times(self.reader.process.whitener[:, :, None], paths)

    @property
    def log_determinant(self) -> Float[np.ndarray, "curve draw"]:
        """Of the precision of the normals."""
        return 2 * np.log(self.root[0] / self.reader.process.whitener[0][:, None]).sum(0)

    @property
    def resolved(self) -> Float[np.ndarray, "curve draw"]:
        products = banded.inverse_bands(self.root) * self.reader.process.precision[:, :, None]
        return (1 - products[0] - 2 * products[1:].sum(0)).sum(0)


class SerialNormal(Normal):
    def __init__(self, target: "SerialTarget", rows: Sequence[RowLikelihood]):
        self.given = [
            GivenScores.of(reader, target.outcomes[number], rows[number])
            for number, reader in target.readers.items()
        ]
        precision, linear = Target.summed(target, rows)
        for own in self.given:
            precision -= product(own.coupling, own.coupling)
            linear -= apply(own.coupling, own.centre)
        super().__init__(target, ScoreLikelihood(precision, linear, np.zeros(linear.shape[1:])))

    def means(self) -> Scores:
        scores = super().means()
        return np.concatenate([scores, *(x.normals(x.centre, scores) for x in self.given)])

    def log_determinants(self) -> PerOwner:
        of_paths = np.sum([x.log_determinant for x in self.given], 0)
        return super().log_determinants() + self.target.by_owner(of_paths)

    def resolved(self) -> PerOwner:
        return super().resolved() + self.target.by_owner(
            np.sum([x.resolved for x in self.given], 0)
        )

    def scatter(self, numbers: list[Numbers]) -> Scores:
        scores = super().scatter(numbers)
        normals = (
            numbers[-1].apart(number).normals(len(x.centre)) for number, x in enumerate(self.given)
        )
        return np.concatenate(
            [scores, *(x.normals(z, scores) for x, z in zip(self.given, normals, strict=True))]
        )


@dataclass(frozen=True)
class SerialTarget(Target):
    """Its likelihoods are kept by row, since no small matrix holds them."""

    readers: dict[int, PathReader]  # by outcome

    @classmethod
    def of(
        cls,
        known: Sequence[Known],
        units: np.ndarray,
        counts: tuple[int, ...],
        curves: np.ndarray,
        draws: Any = slice(None),
    ) -> "SerialTarget":
        plain, readers = Target.of(known, units, counts, curves, draws), {}
        for number, outcome in enumerate(known):
            if outcome.process is not None:
                rows, present = outcome.slots(curves)
                reader = outcome.reader[rows.ravel()] * present.reshape(-1, 1)
                curve = np.tile(np.arange(curves.size), len(rows))
                readers[number] = PathReader.of(
                    outcome.process.take(draws), reader, curve, curves.size
                )
        return cls(plain.outcomes, plain.units, plain.counts, readers)

    @cached_property
    def places(self) -> list[slice]:
        """Of the scores, and of each path's normals."""
        return consecutive(
            [sum(self.counts), *(x.process.is_free.size for x in self.readers.values())]
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.places[-1].stop, *super().shape[1:]

    def take(self, draws: np.ndarray) -> "SerialTarget":
        readers = {i: replace(x, process=x.process.take(draws)) for i, x in self.readers.items()}
        return replace(super().take(draws), readers=readers)

    def squares(self, scores: Scores) -> PerOwner:
        normals = scores[self.places[0].stop :]
        return super().squares(scores) + self.by_owner(np.einsum("kcd,kcd->cd", normals, normals))

    def changes(self, scores: Scores) -> list[PerRow]:
        changes = super().changes(scores[self.places[0]])
        for (number, reader), own in zip(self.readers.items(), self.places[1:], strict=True):
            on_rows = reader.read(reader.process.paths(scores[own]))
            changes[number] += on_rows.reshape(changes[number].shape)
        return changes

    def summed(self, rows: Sequence[RowLikelihood]) -> tuple[np.ndarray, ...]:
        return tuple(array for outcome in rows for array in outcome)

    def normal(self, likelihood: Sequence[np.ndarray]) -> SerialNormal:
        return SerialNormal(self, list(map(RowLikelihood, likelihood[::2], likelihood[1::2])))

    def informed(self, likelihood: Sequence[np.ndarray], step: Scores) -> PerOwner:
        pairs = zip(likelihood[::2], self.changes(step), strict=True)
        return self.by_owner(np.sum([(curvature * x**2).sum(0) for curvature, x in pairs], 0))
