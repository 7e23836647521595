"""How one outcome is set up for fitting: its grid, and the map to standardised units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nemo_jax._core.noise import NO_PARTS, Parts
from nemo_jax._curves import clock, interpolation
from nemo_jax._curves.splines import Spline
from nemo_jax._families import WITH_EXTRA_ZEROS, Family, family_named
from nemo_jax._families.bounds import UNBOUNDED, Bounds
from nemo_jax._families.transforms import IDENTITY, TRANSFORMS, Transform
from nemo_jax._spec import ASSOCIATIONS, Spec

# Collects one array from each process that holds subjects.
Gather = Callable[[np.ndarray], list[np.ndarray]]

_RESOLUTION = 2.0**-30
# For each subject. If late entry hides more, the whole population is mostly extrapolation, and
# chains that draw the hidden subjects take tens of thousands of sweeps to agree.
MOST_HIDDEN = 3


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


class EndpointSetup(NamedTuple):
    """Files hold the fields by position."""

    name: str  # of its column, or of an event's status
    family_name: str
    value: Scale
    level: float  # the mean of the values; for an event, the events in a unit of time at risk
    subjects: int  # for whom it is known
    events: int = 0
    edges: tuple[float, ...] = ()  # of an event's intervals, in the user's units
    association: str = "scores"  # what the endpoint reads of a subject, as in `Event`
    hidden: float = 0.0  # about how many had the event too early to enter, if that could matter
    # The rest are of a hazard that reads the curves. See `_core.hazard`.
    causes: int = 1
    steps: int = 1  # in an interval

    @property
    def kinds(self) -> int:
        """The number of things that the hazard reads of each curve: its value, and its slope."""
        return ASSOCIATIONS.index(self.association)

    @property
    def is_dated(self) -> bool:
        """Whether the events come on a few dates, each one step at an interval's end."""
        return self.kinds > 0 and self.steps == 1

    @property
    def has_late_entry(self) -> bool:
        """Whether the fit allows for those whom late entry hides."""
        return self.kinds > 0 and 0 < self.hidden <= MOST_HIDDEN * self.subjects

    @property
    def family(self) -> Family:
        return family_named(self.family_name)

    @property
    def is_event(self) -> bool:
        return bool(self.edges)

    @property
    def points(self) -> int:
        """The size of its grid, which has a point for each interval."""
        return max(len(self.edges) - 1, 1)

    @classmethod
    def from_list(cls, saved: list[Any]) -> "EndpointSetup":
        plain = cls(*saved)
        return plain._replace(value=Scale(*plain.value), edges=tuple(plain.edges))


@dataclass(frozen=True, kw_only=True)
class Setup:
    """What all of one outcome's curves have in common: the grid, the scales and the data's size."""

    grid: tuple[float, ...]  # in the user's units
    merged: bool  # whether every row's time is a grid point
    value: Scale
    covariates: tuple[Scale, ...]
    varying: dict[str, Scale]
    units: tuple[int, ...]  # at each level: any clusters, the subjects, and any visits
    observations: int
    level: float  # the mean of the response
    coverage: float  # the share of the grid that an average subject is observed near
    extra_zeros: bool = False  # whether counts have them
    period: float | None = None  # after which whole curves repeat
    bend: float = 0.0  # of the clock
    refined: bool = False  # whether the grid has further points where the curves bend sharply
    noise: Parts[bool | str] = NO_PARTS  # that are on offer
    counts: tuple[int, ...] = ()  # of the observations nearest to each grid point
    censored: bool = False
    free_effects: bool = False
    nugget: float = 1e-9  # a Matérn kernel's, unless the prior sets it
    mixing: tuple[tuple[float, ...], ...] = ()  # from standardised covariates to the design's
    fixed: tuple[bool, ...] = ()  # with visits, the covariates that no subject has two values of
    has_clusters: bool = False
    fixed_in_clusters: tuple[bool, ...] = ()  # likewise
    splines: tuple[Spline, ...] = ()  # whose functions follow the user's columns in the design
    trend: bool = False  # whether the functions' priors include a straight line
    fills_gaps: bool = False  # whether functions are random between grid points, not interpolated
    smooth_effects: bool = False  # whether effects then have no wiggles finer than the visits
    holds_length: bool = False  # whether chains keep the approximate fit's, for the loadings
    # The grid points at which all values are equal, and those values. See `ties`.
    tied: tuple[int, ...] = ()
    tied_values: tuple[float, ...] = ()
    log_scatter: tuple[float, ...] = ()  # at each grid point, if it follows the values' level
    effect_scale: float = 1.0  # of the free effects' amplitude, unless the prior sets that
    transform: str | None = None  # `value` and `tied_values` are on its scale
    bounds: Bounds = UNBOUNDED
    learns_population: bool = False  # whether answers go through the population step
    endpoint: EndpointSetup | None = None  # the same in all outcomes' setups
    # For a hazard that reads the curves: a rough mean on the grid, and the values' sd about it.
    typical: tuple[float, ...] = ()
    scatter: float = 1.0
    gap: float = 0.0  # and the usual time between a subject's values

    @property
    def subject_level(self) -> int:
        return int(self.has_clusters)

    @property
    def subjects(self) -> int:
        return self.units[self.subject_level]

    @property
    def curves(self) -> int:
        return self.units[-1]

    @property
    def level_names(self) -> tuple[str, ...]:
        return ("cluster",) * self.has_clusters + ("subject",) + ("visit",) * self.has_visits

    @property
    def has_visits(self) -> bool:
        return len(self.units) > self.subject_level + 1

    @property
    def varies(self) -> Bool[np.ndarray, "level column"]:
        """For each column of the design, the outermost level within whose units it is fixed."""
        outer = [self.fixed_in_clusters] * self.has_clusters + [self.fixed] * self.has_visits
        is_fixed = np.array([*outer, [True] * len(self.covariates)], bool)
        return np.diff(is_fixed, axis=0, prepend=False)[:, self.sources]

    @property
    def fixed_for_subjects(self) -> Bool[np.ndarray, " column"]:
        return self.varies.argmax(0) <= self.subject_level

    def family(self, spec: Spec) -> Family:
        """The observation model that a model's family stands for on these data."""
        return WITH_EXTRA_ZEROS[spec.family] if self.extra_zeros else spec._family

    @property
    def transformation(self) -> Transform:
        return IDENTITY if self.transform is None else TRANSFORMS[self.transform]

    @property
    def scale_title(self) -> str | None:
        """What the predictor's scale is called, if Gaussian values are not on it."""
        return self.transformation.title or ("unbounded" if self.bounds.are_met else None)

    def stated(self, value: np.ndarray) -> np.ndarray:
        """In the user's units and within the bounds, from the predictor's scale."""
        return self.bounds._replace(is_whole=False).recorded(self.transformation.back(value))

    @property
    def time(self) -> Scale:
        return Scale(self.grid[0], self.grid[-1] - self.grid[0])

    @property
    def points(self) -> np.ndarray:
        """The grid in standardised time."""
        return self.time.standardise(np.array(self.grid))

    @property
    def has_event(self) -> bool:
        return self.endpoint is not None and self.endpoint.is_event

    @property
    def has_hazard(self) -> bool:
        """Whether an event reads the curves. Any other endpoint is an outcome of the sweep."""
        return self.endpoint is not None and self.endpoint.kinds > 0

    @property
    def is_centred(self) -> bool:
        """Whether draws of the outermost scores sum to zero. Late entrants are no fair sample."""
        return self.has_clusters or self.endpoint is None or not self.endpoint.has_late_entry

    @property
    def readings(self) -> np.ndarray:
        """The grid on the clock."""
        return clock.reading(self.points, self.bend)

    @property
    def free_points(self) -> int:
        """The number of grid points at which curves can differ."""
        return len(self.grid) - len(self.tied)

    def is_tied(self, time: np.ndarray) -> np.ndarray:
        """Whether all values are equal at each of these standardised times."""
        return np.isin(time, self.points[list(self.tied)])

    def stencils(self, time: np.ndarray, derivative: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """How standardised times read values, or slopes in standardised time, off the grid."""
        read = clock.reading(time, self.bend)
        start, weights = interpolation.stencils(self.readings, read, derivative)
        return start, weights * clock.rate(time, self.bend) if derivative else weights

    def matrix(self, time: np.ndarray, derivative: int = 0) -> np.ndarray:
        return interpolation.matrix(len(self.grid), *self.stencils(time, derivative))

    def wrap(self, time: np.ndarray) -> np.ndarray:
        """The user's times, those beyond the grid moved by whole periods if curves repeat."""
        if self.period is None:
            return time
        first, last = self.grid[0], self.grid[-1]
        beyond = np.abs(time - time.clip(first, last)) > _RESOLUTION * (last - first)
        return np.where(beyond, first + (time - first) % self.period, time)

    def standard_time(self, time: np.ndarray) -> np.ndarray:
        """The user's times, wrapped and standardised."""
        return self.time.standardise(self.wrap(time))

    def reader(self, time: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The matrix that takes values on the grid to values, or slopes, at the user's times."""
        return self.matrix(self.standard_time(time), derivative) / self.time.spread**derivative

    @property
    def sources(self) -> Int[np.ndarray, " column"]:
        """For each column of the design, the user's column that it is a function of."""
        bends = (spline.column for spline in self.splines for _ in range(spline.size))
        return np.array([*range(len(self.covariates)), *bends], int)

    def centred(self, covariates: np.ndarray) -> Float[np.ndarray, "curve column"]:
        """The user's columns less their averages, and then the splines' functions of them."""
        centred = covariates - [scale.centre for scale in self.covariates]
        bends = [
            x.at(self.covariates[x.column].standardise(covariates[:, x.column]))
            for x in self.splines
        ]
        return np.hstack([centred, *bends]) if bends else centred

    def design(self, covariates: np.ndarray) -> np.ndarray:
        """Subjects' covariates, standardised."""
        return snap(self.centred(covariates) @ self.to_design)

    @property
    def spreads(self) -> Float[np.ndarray, " column"]:
        """By which the `centred` columns are divided. A spline's have their size already."""
        own = [scale.spread for scale in self.covariates]
        return np.r_[own, np.ones(self.sources.size - len(own))]

    @property
    def to_design(self) -> np.ndarray:
        """The matrix that takes `centred` covariates to the design."""
        matrix, own = np.diag(1 / self.spreads), slice(len(self.mixing))
        if self.mixing:
            matrix[own, own] = matrix[own, own] @ np.array(self.mixing)
        return matrix

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Setup":
        lists = (
            "units",
            "fixed",
            "fixed_in_clusters",
            "counts",
            "tied",
            "tied_values",
            "log_scatter",
            "typical",
        )
        restored: dict[str, Any] = {
            "grid": tuple(saved["grid"]),
            "noise": Parts(*saved.get("noise", cls.noise)),
            "mixing": tuple(map(tuple, saved.get("mixing", ()))),
            **{name: tuple(saved.get(name, ())) for name in lists},
            "splines": tuple(map(Spline.from_list, saved.get("splines", ()))),
            "value": Scale(*saved["value"]),
            "bounds": Bounds(*saved.get("bounds", ())),
            "covariates": tuple(Scale(*scale) for scale in saved["covariates"]),
            "varying": {name: Scale(*scale) for name, scale in saved["varying"].items()},
            "endpoint": saved.get("endpoint") and EndpointSetup.from_list(saved["endpoint"]),
        }
        return cls(**saved | restored)


def noise_on_offer(setups: Sequence[Setup]) -> tuple[Parts[Any], ...]:
    """For each outcome of the sweep. An endpoint's noise is even."""
    has_outcome = setups[0].endpoint is not None and not setups[0].has_hazard
    return *(setup.noise for setup in setups), *[NO_PARTS] * has_outcome


def nearest(points: np.ndarray, time: np.ndarray) -> np.ndarray:
    return np.searchsorted((points[1:] + points[:-1]) / 2, time)
