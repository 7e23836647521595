"""The rows of all outcomes, arranged so that sums over them are sparse matrix products.

The outcomes' grids are laid end to end as one axis of "points". The coefficients of time-varying
terms are further points, which a row reads through its regressors. A "cell" is a pair of points
that one row can read together, so a curve's precision matrix is one number for each cell.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from nemo_jax._core.arrays import consecutive
from nemo_jax._core.data import first_curves, units_at

NUMBERS_IN_A_CHUNK = 4_000_000  # of its curves' precision matrices, were they dense
LEAST_IN_A_CHUNK = 32  # curves. With fewer, Python's overhead would outweigh the arithmetic.
MOST_CACHED = 2_000_000  # rows. The sparse matrices of more are made anew in each pass.

Squares = Float[np.ndarray, "*batch point point"]


@dataclass(frozen=True)
class OutcomeRows:
    """One outcome's rows, in order of curve. Every array's last axis runs over them."""

    model: Any  # the sweep's outcome, for its prior, its family, its terms and its noise's basis
    grid: int  # the number of grid points
    curve: Int[np.ndarray, " row"]
    start: Int[np.ndarray, " row"]
    stencil: Float[np.ndarray, "band row"]
    value: Float[np.ndarray, " row"]
    regressors: Float[np.ndarray, "coefficient row"]
    side: Float[np.ndarray, " row"] | None = None
    nearest: Int[np.ndarray, " row"] | None = None  # grid point
    is_dense: bool = False  # whether all pairs of points are cells, as a serial process makes them
    # For coefficients, the variance that gaps in time-varying covariates add to each row.
    gap_variance: Callable[[np.ndarray], np.ndarray] | None = None

    @classmethod
    def of(cls, model: Any) -> "OutcomeRows":
        rows, noise = model.rows, model.noise
        return cls(
            model,
            int(np.count_nonzero(model.prior.quadrature)),
            rows.curve,
            rows.start,
            rows.stencil,
            rows.value,
            np.zeros((0, rows.value.size)),
            model.side,
            noise and noise.nearest,
        )

    @property
    def points(self) -> int:
        return self.grid + len(self.regressors)

    @property
    def quadrature(self) -> Float[np.ndarray, " grid"]:
        """Its part of an inner product's weights."""
        return self.model.weight * self.model.prior.quadrature[: self.grid]

    def take(self, rows: Any) -> "OutcomeRows":
        names = "curve", "start", "stencil", "value", "regressors", "side", "nearest"
        taken = {name: x[..., rows] for name in names if (x := getattr(self, name)) is not None}
        return replace(self, **taken)

    @cached_property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The two points of each cell."""
        left, right = np.triu_indices(self.points)
        used = (right - left < len(self.stencil)) | (right >= self.grid) | self.is_dense
        return left[used], right[used]

    def dense(self, cells: Float[np.ndarray, "*batch cell"]) -> Squares:
        """The precision matrices that these stand for."""
        return _dense(self.cells, self.points, cells)

    def cells_of(self, matrices: Squares) -> Float[np.ndarray, "curve cell"]:
        """The entries of symmetric matrices."""
        left, right = self.cells
        return matrices.reshape(len(matrices), -1).take(left * self.points + right, 1)

    @cached_property
    def repeats(self) -> Float[np.ndarray, " cell"]:
        """How often each cell is in a matrix. A precision's cell holds the sum of its entries."""
        return np.where(np.equal(*self.cells), 1.0, 2.0)


def _dense(pairs: tuple[np.ndarray, np.ndarray], points: int, cells: np.ndarray) -> Squares:
    left, right = pairs
    cell, share = np.zeros((points, points), np.intp), np.zeros((points, points))
    cell[left, right] = cell[right, left] = np.arange(left.size)
    share[left, right] = share[right, left] = np.where(left == right, 1, 0.5)
    matrices = cells.take(cell, -1)
    return np.multiply(matrices, share, out=matrices)


class Reader:
    """The linear maps from some curves' points, and from their cells, to one outcome's rows."""

    def __init__(self, outcome: OutcomeRows, curves: slice):
        self.rows = slice(*np.searchsorted(outcome.curve, [curves.start, curves.stop]))
        self.count = curves.stop - curves.start
        curve = outcome.curve[self.rows] - np.int32(curves.start)
        bands = np.arange(len(outcome.stencil), dtype=np.int32)[:, None]
        on_grid = np.minimum(outcome.start[self.rows] + bands, outcome.grid - 1)
        beyond = np.arange(outcome.grid, outcome.points, dtype=np.int32)[:, None] + 0 * curve
        point = np.vstack([on_grid, beyond])
        weight = np.vstack([outcome.stencil[:, self.rows], outcome.regressors[:, self.rows]])
        self.linear = self._matrix(weight, curve * outcome.points + point, outcome.points)

        cells = outcome.cells[0].size
        cell = np.zeros((outcome.points, outcome.points), np.int32)
        cell[outcome.cells] = np.arange(cells)
        first, second = np.triu_indices(len(point))
        products = weight[first] * weight[second] * np.where(first == second, 1, 2)[:, None]
        self.quadratic = self._matrix(
            products, curve * cells + cell[point[first], point[second]], cells
        )

    def _matrix(self, weights: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
        each, rows = weights.shape
        starts = np.arange(rows + 1, dtype=np.int32) * each
        contents = weights.T.ravel(), columns.T.ravel(), starts
        return sparse.csr_array(contents, shape=(rows, self.count * width))


@dataclass(frozen=True)
class Chunk:
    """The curves of some whole units of the outermost level."""

    curves: slice
    readers: tuple[Reader, ...]  # one for each outcome
    units: Int[np.ndarray, "level curve"]  # counted from 0

    @cached_property
    def firsts(self) -> list[Int[np.ndarray, " unit"]]:
        """At each level, each unit's first curve."""
        return list(map(first_curves, self.units))

    def by_unit(self, level: int, values: np.ndarray) -> np.ndarray:
        """Sums over each unit's curves."""
        return np.add.reduceat(values, self.firsts[level])


@dataclass(frozen=True)
class Data:
    outcomes: tuple[OutcomeRows, ...]
    design: Float[np.ndarray, "curve fixed"]  # a column of ones, then the covariates
    units: Int[np.ndarray, "level curve"]  # each curve's, ascending at every level
    varies: Bool[np.ndarray, "level covariate"]  # whether it is the level at which that varies
    free_effects: bool
    subject_level: int

    @classmethod
    def of(cls, problem: Any) -> "Data":
        levels = problem.levels
        return cls(
            tuple(map(OutcomeRows.of, problem.outcomes)),
            np.column_stack([problem.counted, problem.covariates.T]),
            np.array([units_at(levels[number:]) for number in range(len(levels))]),
            np.array([level.varies for level in levels]),
            problem.free_effects,
            problem.subject_level,
        )

    @property
    def curves(self) -> int:
        return len(self.design)

    @property
    def owner(self) -> Int[np.ndarray, " curve"]:
        """Each curve's unit at the outermost level."""
        return self.units[0]

    @property
    def subject(self) -> Int[np.ndarray, " curve"]:
        return self.units[self.subject_level]

    @property
    def owners(self) -> int:
        return int(self.owner[-1]) + 1

    def constant_within(self, level: int) -> Bool[np.ndarray, " fixed"]:
        """Whether each column of the design is the same for all curves of a unit."""
        return np.r_[True, self.varies[: level + 1].any(0)]

    def without_endpoints(self) -> "Data":
        curves = tuple(x for x in self.outcomes if not x.model.is_endpoint)
        return self if len(curves) == len(self.outcomes) else replace(self, outcomes=curves)

    def with_dense(self, marks: Sequence[bool]) -> "Data":
        """With the cells that serial processes need in these outcomes, and in no others."""
        marks = [*marks, *[False] * len(self.outcomes)]
        pairs = zip(self.outcomes, marks, strict=False)
        return replace(self, outcomes=tuple(replace(x, is_dense=mark) for x, mark in pairs))

    def first(self, owners: int) -> "Data":
        """Of the first so many. Their order is that of a hash of their rows, so it is random."""
        curves = int(np.searchsorted(self.owner, owners))
        outcomes = (x.take(slice(np.searchsorted(x.curve, curves))) for x in self.outcomes)
        return replace(
            self,
            outcomes=tuple(outcomes),
            design=self.design[:curves],
            units=self.units[:, :curves],
        )

    @cached_property
    def point_slices(self) -> list[slice]:
        return consecutive([outcome.points for outcome in self.outcomes])

    @cached_property
    def cell_slices(self) -> list[slice]:
        return consecutive([outcome.cells[0].size for outcome in self.outcomes])

    @property
    def points(self) -> int:
        return self.point_slices[-1].stop

    @cached_property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        pairs = zip(self.outcomes, self.point_slices, strict=True)
        left, right = np.hstack([np.array(x.cells) + points.start for x, points in pairs])
        return left, right

    @cached_property
    def on_grid(self) -> Bool[np.ndarray, " point"]:
        """Whether each point is a grid's, and not a term's coefficient."""
        return np.concatenate([np.arange(x.points) < x.grid for x in self.outcomes])

    @cached_property
    def quadrature(self) -> Float[np.ndarray, " point"]:
        """The weights of an inner product of loadings; 0 for the terms' coefficients."""
        return np.concatenate([np.pad(x.quadrature, (0, x.points - x.grid)) for x in self.outcomes])

    def processes(self, number: int) -> list[Any]:
        """The priors of an outcome's mean, and of its loadings at each level."""
        model = self.outcomes[number].model
        return [model.prior.mean, *map(model.parent, range(len(self.units)))]

    def pairs(
        self, first: Float[np.ndarray, "point a"], second: Float[np.ndarray, "point b"]
    ) -> Float[np.ndarray, "cell a*b"]:
        """The matrix that takes a curve's cells, which stand for Q, to firstᵀ Q second."""
        left, right = self.cells
        products = (
            first[left, :, None] * second[right, None] + first[right, :, None] * second[left, None]
        )
        return products.reshape(left.size, -1) / 2

    def dense(self, cells: Float[np.ndarray, "*batch cell"]) -> Squares:
        return _dense(self.cells, self.points, cells)

    def times(
        self, cells: Float[np.ndarray, "curve cell"], functions: Float[np.ndarray, "point function"]
    ) -> Float[np.ndarray, "curve point function"]:
        """Each curve's Q times the functions."""
        if any(outcome.is_dense for outcome in self.outcomes):
            pieces = zip(self.outcomes, self.cell_slices, self.point_slices, strict=True)
            return np.hstack([x.dense(cells[:, own]) @ functions[rows] for x, own, rows in pieces])
        left, right = self.cells
        points, others = np.r_[left, right], np.r_[right, left]
        order = np.argsort(points, kind="stable")
        result = np.empty((self.points, len(cells), functions.shape[1]))
        for point, own in enumerate(np.split(order, np.bincount(points).cumsum()[:-1])):
            result[point] = cells[:, own % left.size] @ (functions[others[own]] / 2)
        return np.ascontiguousarray(result.swapaxes(0, 1))

    def chunks(self) -> Iterator[Chunk]:
        if sum(outcome.value.size for outcome in self.outcomes) > MOST_CACHED:
            return map(self._chunk, self._spans)
        return iter(self._cached)

    @cached_property
    def _cached(self) -> list[Chunk]:
        return [self._chunk(span) for span in self._spans]

    @cached_property
    def _spans(self) -> list[slice]:
        widest = max(self.points, self.design.shape[1])
        size = max(NUMBERS_IN_A_CHUNK // widest**2, LEAST_IN_A_CHUNK)
        starts = np.unique(np.searchsorted(self.owner, self.owner[::size]))
        return [slice(*ends) for ends in pairwise([*starts.tolist(), self.curves])]

    def _chunk(self, curves: slice) -> Chunk:
        readers = tuple(Reader(outcome, curves) for outcome in self.outcomes)
        return Chunk(curves, readers, self.units[:, curves] - self.units[:, [curves.start]])
