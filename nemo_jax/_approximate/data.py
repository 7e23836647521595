"""The rows of all outcomes, arranged so that sums over them are sparse matrix products.

The outcomes' grids are laid end to end as one axis of "points". The coefficients of time-varying
terms are further points, which a row reads through its regressors. A "cell" is a pair of points
that one row can read together, so a curve's precision matrix is one number for each cell.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

NUMBERS_IN_A_CHUNK = 4_000_000  # of its curves' precision matrices, were they dense
LEAST_IN_A_CHUNK = 32  # curves. With fewer, Python's overhead would outweigh the arithmetic.
MOST_CACHED = 2_000_000  # rows. The sparse matrices of more are made anew in each pass.


@dataclass(frozen=True)
class Outcome:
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
    earlier: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None  # linked, stencil and value
    # For coefficients, the variance that gaps in time-varying covariates add to each row.
    gap_variance: Callable[[np.ndarray], np.ndarray] | None = None

    @classmethod
    def of(cls, model: Any) -> "Outcome":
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
            noise and noise.previous and tuple(noise.previous[:3]),
        )

    @property
    def points(self) -> int:
        return self.grid + len(self.regressors)

    @property
    def quadrature(self) -> Float[np.ndarray, " grid"]:
        """Its part of an inner product's weights."""
        return self.model.weight * self.model.prior.quadrature[: self.grid]

    def take(self, rows: Any) -> "Outcome":
        names = "curve", "start", "stencil", "value", "regressors", "side", "nearest"
        taken = {name: x[..., rows] for name in names if (x := getattr(self, name)) is not None}
        earlier: Any = self.earlier and tuple(x[..., rows] for x in self.earlier)
        return replace(self, earlier=earlier, **taken)

    @cached_property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The two points of each cell."""
        left, right = np.triu_indices(self.points)
        used = (right - left < len(self.stencil)) | (right >= self.grid)
        return left[used], right[used]


class Reader:
    """The linear maps from some curves' points, and from their cells, to one outcome's rows."""

    def __init__(self, outcome: Outcome, curves: slice):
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


class Chunk(NamedTuple):
    """The curves of some whole subjects."""

    curves: slice
    readers: tuple[Reader, ...]  # one for each outcome
    owner: Int[np.ndarray, " curve"]  # counted from 0
    firsts: Int[np.ndarray, " owner"]  # each subject's first curve

    def by_owner(self, values: np.ndarray) -> np.ndarray:
        """Sums over each subject's curves."""
        return np.add.reduceat(values, self.firsts)


@dataclass(frozen=True)
class Data:
    outcomes: tuple[Outcome, ...]
    design: Float[np.ndarray, "curve fixed"]  # a column of ones, then the covariates
    owner: Int[np.ndarray, " curve"]  # ascending. Without visits, a curve is its own subject.
    shared: Bool[np.ndarray, " fixed"]  # whether a column is the same at all of a subject's visits
    free_effects: bool
    nested: bool  # whether curves are visits

    @classmethod
    def of(cls, problem: Any) -> "Data":
        curves, subjects = problem.counted.size, problem.levels[0]
        design = np.column_stack([np.ones(curves), problem.covariates.T])
        return cls(
            tuple(map(Outcome.of, problem.outcomes)),
            design,
            np.arange(curves) if subjects.unit is None else subjects.unit,
            np.r_[True, subjects.varies],
            problem.free_effects,
            len(problem.levels) > 1,
        )

    @property
    def curves(self) -> int:
        return len(self.design)

    @property
    def owners(self) -> int:
        return int(self.owner[-1]) + 1

    def without_endpoint(self) -> "Data":
        if not self.outcomes[-1].model.is_endpoint:
            return self
        return replace(self, outcomes=self.outcomes[:-1])

    def first(self, owners: int) -> "Data":
        """Of the first subjects. Their order is that of a hash of their rows, so it is random."""
        curves = int(np.searchsorted(self.owner, owners))
        outcomes = (x.take(slice(np.searchsorted(x.curve, curves))) for x in self.outcomes)
        return replace(
            self, outcomes=tuple(outcomes), design=self.design[:curves], owner=self.owner[:curves]
        )

    @cached_property
    def point_slices(self) -> list[slice]:
        return _end_to_end([outcome.points for outcome in self.outcomes])

    @cached_property
    def cell_slices(self) -> list[slice]:
        return _end_to_end([outcome.cells[0].size for outcome in self.outcomes])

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

    def processes(self, number: int) -> tuple[Any, Any, Any]:
        """The priors of an outcome's mean, of the subjects' loadings and of the curves' own."""
        model = self.outcomes[number].model
        return model.prior.mean, model.parent(0), model.parent(int(self.nested))

    def pairs(
        self, first: Float[np.ndarray, "point a"], second: Float[np.ndarray, "point b"]
    ) -> Float[np.ndarray, "cell a*b"]:
        """The matrix that takes a curve's cells, which stand for Q, to firstᵀ Q second."""
        left, right = self.cells
        products = (
            first[left, :, None] * second[right, None] + first[right, :, None] * second[left, None]
        )
        return products.reshape(left.size, -1) / 2

    def dense(
        self, cells: Float[np.ndarray, "*batch cell"]
    ) -> Float[np.ndarray, "*batch point point"]:
        left, right = self.cells
        matrix = np.zeros((*cells.shape[:-1], self.points, self.points))
        halves = cells * np.where(left == right, 1, 0.5)
        matrix[..., left, right] = matrix[..., right, left] = halves
        return matrix

    def times(
        self, cells: Float[np.ndarray, "curve cell"], functions: Float[np.ndarray, "point function"]
    ) -> Float[np.ndarray, "curve point function"]:
        """Each curve's Q times the functions."""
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
        owner = self.owner[curves] - self.owner[curves.start]
        readers = tuple(Reader(outcome, curves) for outcome in self.outcomes)
        return Chunk(curves, readers, owner, first_curves(owner))


def first_curves(owner: Int[np.ndarray, " curve"]) -> Int[np.ndarray, " owner"]:
    """Where each subject's curves begin."""
    return np.flatnonzero(np.diff(owner, prepend=-1))


def _end_to_end(sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]
