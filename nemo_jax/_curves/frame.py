"""The map between the user's units and the standardised ones that the sweep works in."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nemo_jax._curves import interpolation, period
from nemo_jax._curves.grid import MOST_MERGED, choose_grid
from nemo_jax._errors import DataError
from nemo_jax._families import WITH_EXTRA_ZEROS, Family, zeros
from nemo_jax._spec import Spec
from nemo_jax._table import Records

# Collects one array from each process that holds subjects.
Gather = Callable[[np.ndarray], list[np.ndarray]]

_RESOLUTION = 2.0**-30


def alone(array: np.ndarray) -> list[np.ndarray]:
    return [array]


def snap(standard: np.ndarray) -> np.ndarray:
    """Drop round-off, so that the same data in other units give the very same draws."""
    return np.round(standard / _RESOLUTION) * _RESOLUTION + 0.0


class Scale(NamedTuple):
    centre: float = 0.0
    spread: float = 1.0

    def standardise(self, values: np.ndarray) -> np.ndarray:
        return snap((values - self.centre) / self.spread)


@dataclass(frozen=True, kw_only=True)
class Frame:
    """What is common to all subjects: the grid, the scales and the size of the data."""

    grid: tuple[float, ...]  # in the user's units
    merged: bool  # whether every row's time is a grid point
    value: Scale
    covariates: tuple[Scale, ...]
    varying: dict[str, Scale]
    subjects: int
    observations: int
    level: float  # the mean of the response
    coverage: float  # the share of the grid that an average subject is observed near
    extra_zeros: bool = False  # whether counts have them
    period: float | None = None  # after which whole curves repeat

    def family(self, spec: Spec) -> Family:
        """The observation model that a model's family stands for on these data."""
        return WITH_EXTRA_ZEROS[spec.family] if self.extra_zeros else spec._family

    @property
    def time(self) -> Scale:
        return Scale(self.grid[0], self.grid[-1] - self.grid[0])

    @property
    def points(self) -> np.ndarray:
        """The grid in standardised time."""
        return self.time.standardise(np.array(self.grid))

    def wrap(self, time: np.ndarray) -> np.ndarray:
        """The user's times, those beyond the grid moved by whole periods if curves repeat."""
        if self.period is None:
            return time
        first, last = self.grid[0], self.grid[-1]
        beyond = np.abs(time - time.clip(first, last)) > _RESOLUTION * (last - first)
        return np.where(beyond, first + (time - first) % self.period, time)

    def reader(self, time: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The matrix that takes values on the grid to values, or slopes, at the user's times."""
        standard = self.time.standardise(self.wrap(time))
        weights = interpolation.matrix(self.points, standard, derivative)
        return weights / self.time.spread**derivative

    def design(self, covariates: np.ndarray) -> np.ndarray:
        """Subjects' covariates, standardised."""
        centre, spread = np.reshape(self.covariates, (-1, 2)).T
        return snap((covariates - centre) / spread)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Frame":
        restored: dict[str, Any] = {
            "grid": tuple(saved["grid"]),
            "value": Scale(*saved["value"]),
            "covariates": tuple(Scale(*scale) for scale in saved["covariates"]),
            "varying": {name: Scale(*scale) for name, scale in saved["varying"].items()},
        }
        return cls(**saved | restored)


def measure(spec: Spec, records: Records, gather: Gather = alone) -> Frame:
    """The frame of a data set, whose subjects may be spread over processes."""
    seen = ~np.isnan(records.value)
    counts = np.array([len(records.subjects), seen.sum()])
    subjects, observations = (int(count) for count in np.sum(gather(counts), 0))
    distinct = _distinct(np.concatenate(gather(np.unique(records.time))))
    wanted: Any = spec.grid
    if wanted is not None and not isinstance(wanted, int):
        wanted = records.coding.encode_time(list(wanted))
    cycle = None if spec.terms else spec.prior.period  # a term's covariate does not repeat
    reach = period.whole_cycle(distinct, None if isinstance(wanted, np.ndarray) else cycle)
    grid = _distinct(choose_grid(reach, observations / subjects, wanted))
    time = Scale(grid[0], grid[-1] - grid[0])
    nearest = np.searchsorted((grid[1:] + grid[:-1]) / 2, records.time[seen])
    visited = np.zeros((len(records.subjects), grid.size), bool)
    visited[records.subject[seen], nearest] = True
    value = _scale(spec.value, records.value, gather)
    covariates = [
        _scale(column.covariate, values, gather)
        for column, values in zip(records.coding.columns, records.covariates.T, strict=True)
    ]
    return Frame(
        grid=tuple(grid.tolist()),
        merged=bool(
            distinct.size <= max(grid.size, MOST_MERGED)
            and np.isin(time.standardise(distinct), time.standardise(grid)).all()
        ),
        value=value if spec._family.direct else Scale(),
        covariates=tuple(
            Scale(scale.centre) if column.indicator else scale
            for column, scale in zip(records.coding.columns, covariates, strict=True)
        ),
        varying={
            name: Scale() if records.coding.varying_levels[name] else _scale(name, values, gather)
            for name, values in records.varying.items()
        },
        subjects=subjects,
        observations=observations,
        level=value.centre,
        coverage=float(np.sum(gather(np.array([visited.sum()]))) / (subjects * grid.size)),
        extra_zeros=_extra_zeros(spec, nearest, records.value[seen], gather),
        period=cycle,
    )


def _extra_zeros(spec: Spec, place: np.ndarray, value: np.ndarray, gather: Gather) -> bool:
    if spec.family not in WITH_EXTRA_ZEROS or spec.extra_zeros != "auto":
        return spec.extra_zeros is True
    pairs, repeats = np.unique(place + 1j * value, return_counts=True)
    tally = pairs.real.astype(int), pairs.imag, repeats
    return zeros.are_extra(*(np.concatenate(gather(each)) for each in tally))


def _distinct(times: np.ndarray) -> np.ndarray:
    """Sorted, with times that differ only by round-off taken as one."""
    times = np.unique(times)
    return times[np.unique(Scale(times[0], np.ptp(times)).standardise(times), return_index=True)[1]]


def _scale(name: str, values: np.ndarray, gather: Gather) -> Scale:
    values = np.sort(values[~np.isnan(values)])  # sums then do not depend on the order of rows
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        count, total = np.sum(gather(np.array([values.size, values.sum()])), 0)
        squares = np.sum(gather(np.array([((values - total / count) ** 2).sum()])))
    if not 0 < squares < np.inf:
        raise DataError(f"{name!r} varies too little or too much to standardise. Change its units.")
    return Scale(float(total / count), float(np.sqrt(squares / count)))
