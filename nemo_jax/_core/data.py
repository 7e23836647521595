"""A model's data and priors: outcomes and levels, as arrays in standardised units.

A *curve* belongs to a subject, or to one visit of a subject. Each *outcome* has its own family,
rows, grid, noise and priors. Each *level* groups the curves into *units*, which have scores. Any
number of levels may be nested, the outermost first, and the last level's units are the curves.

*Endpoints* are further outcomes, after those of the curves. They have no weight in the loadings'
inner product, so the factors stay the principal axes of the curves. Each belongs to the units of
one level, and has its rows on one curve of each. An event that reads the curves themselves, and
not the scores, is no outcome but a `Hazard`.

Curves lie along the last axis, so that small matrix operations vectorise across them. Grids are
padded, and for the sweep so are curves and rows, which lets nearby sizes share a compiled program.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from nemo_jax._core.arrays import Array, namespace
from nemo_jax._core.hazard import Hazard
from nemo_jax._core.likelihood import Likelihood
from nemo_jax._core.noise import NO_PARTS, NoiseDesign, Parts
from nemo_jax._core.priors import OutcomePrior, ProcessPrior, SigmaPrior
from nemo_jax._core.serial import SerialPrior
from nemo_jax._core.terms import RowTerm

STATIC = {"static": True}  # marks a field that selects the compiled program
Data = TypeVar("Data", bound="ModelData")  # or the sweep's `Problem`, which extends it
# An endpoint's loadings at the levels within its own get this share of the usual size. A share of
# zero would leave their amplitude without a log.
NEGLIGIBLE = 1e-4


class Rows(NamedTuple):
    """Observations. Each reads a few neighbouring grid points of its curve."""

    curve: Int[Array, "row"]
    start: Int[Array, "row"]  # the first of those points
    stencil: Float[Array, "band row"]  # their interpolation weights
    value: Float[Array, "row"]
    present: Float[Array, "row"]  # 0 for padding


class Following(NamedTuple):
    """While serial processes follow the curves, a curve's precision is not Q but BᵀQB + C."""

    kept: Float[Array, "grid grid"]  # B, the part of a change that the processes do not undo
    common: Float[Array, "grid grid"]  # C, from their prior
    counted: Float[Array, "curve"]


class Evidence(NamedTuple):
    """Sufficient statistics. Curve f_i has log likelihood -(squares - 2 f·linear + f·Qf) / 2σ²."""

    bands: Float[Array, "band grid curve"]  # bands[b, j, i] is Q_i[j, j + b]
    linear: Float[Array, "grid curve"]
    squares: Float[Array, "curve"]
    following: Following | None = None


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """One measured variable."""

    rows: Rows
    evidence: Evidence  # of the rows as they are, with unit weights
    prior: OutcomePrior
    terms: tuple[RowTerm, ...] = ()  # one for each of `ModelData.varying`
    noise: NoiseDesign | None = None  # None if all rows have the variance σ²
    side: Float[Array, "row"] | None = None  # -1 or 1 where the truth is below or above the value
    serial: SerialPrior | None = None  # None if the curves can have no serial process
    family: Likelihood = field(metadata=STATIC)
    parts: Parts[bool] = field(default=NO_PARTS, metadata=STATIC)  # of the noise, in use
    categories: int = field(default=0, metadata=STATIC)  # of binary or ordinal values
    endpoint_level: int | None = field(default=None, metadata=STATIC)  # None, unless an endpoint

    @property
    def is_endpoint(self) -> bool:
        return self.endpoint_level is not None

    @property
    def weight(self) -> float:
        """In the inner product of two loadings."""
        return 0.0 if self.is_endpoint else 1.0

    def loading_scale(self, level: int) -> float:
        """The size of its loadings at this level, as a share of what the prior states."""
        is_within = self.endpoint_level is not None and level > self.endpoint_level
        return NEGLIGIBLE if is_within else 1.0

    def parent(self, level: int) -> ProcessPrior:
        """Of the loadings at this level."""
        loadings = self.prior.loadings
        return replace(loadings, amplitude=self.loading_scale(level) * loadings.amplitude)

    def sigma_prior(self, serial: Float[Array, " parameter"]) -> SigmaPrior:
        """Given the parameters of its serial process, if it has one."""
        if self.serial is None or not (self.parts.serial and self.family.is_gaussian):
            return self.prior.sigma
        return self.prior.sigma._replace(wall=self.serial.wall(serial))

    @property
    def points(self) -> int:
        """The size of the grid, with its padding."""
        return self.prior.quadrature.shape[-1]

    @property
    def nuisance_size(self) -> int:
        """The number of the family's parameters."""
        frequencies: Any = np.ones(self.categories)
        return self.family.initial_nuisance(frequencies).size

    @property
    def is_latent(self) -> bool:
        """Whether the predictor is seen through a link or a limit of detection."""
        return self.side is not None or not self.family.is_gaussian


@dataclass(frozen=True, kw_only=True)
class Nesting:
    """A grouping of the curves. All curves of a unit share its scores."""

    counted: Float[Array, "unit"]  # 0 for padding
    outer: Int[Array, "unit"] | None = None  # each one's unit at the level before, if there is one
    factors: int = field(default=0, metadata=STATIC)

    @property
    def units(self) -> int:
        return self.counted.shape[-1]


def nestings(units: Int[np.ndarray, "level curve"], factors: Sequence[int]) -> list[Nesting]:
    """From each curve's unit at each level. Those count from 0, and ascend."""
    levels = []
    for number, (unit, count) in enumerate(zip(units, factors, strict=True)):
        firsts = first_curves(unit)
        counted = np.ones(firsts.size)
        outer = units[number - 1, firsts] if number else None
        levels.append(Nesting(counted=counted, outer=outer, factors=count))
    return levels


def first_curves(unit: Int[np.ndarray, " curve"]) -> Int[np.ndarray, " unit"]:
    """Where each unit's curves begin."""
    return np.flatnonzero(np.diff(unit, prepend=-1))


def units_at(levels: Sequence[Nesting]) -> Int[Array, "unit"]:
    """For each unit of the last of these levels, the unit of the first that it lies in."""
    units = namespace(levels[-1].counted).arange(levels[-1].units, dtype=np.int32)
    for level in reversed(levels[1:]):
        assert level.outer is not None
        units = level.outer[units]
    return units


@dataclass(frozen=True, kw_only=True)
class Level(Nesting):
    """With its priors. Only the outermost level's scores may be held to their sum."""

    varies: Bool[Array, "covariate"]  # whether this is the level at which a covariate varies
    nu_scores: Float[Array, ""]  # the prior variance of the scores' sum
    nu_loadings: Float[Array, ""]  # the variance in NeMO's penalty on inner products


@dataclass(frozen=True, kw_only=True)
class VaryingCovariate(Generic[Data]):
    """A covariate that varies with time, and the model that fills its gaps.

    Its *cells* are the rows of that model: the times when it was recorded, and those when a term
    needs it.
    """

    model: Data
    missing: Bool[Array, "cell"]
    feedback: bool = field(metadata=STATIC)  # whether the outcomes inform the missing cells


@dataclass(frozen=True, kw_only=True)
class ModelData:
    """What either engine fits."""

    outcomes: tuple[Outcome, ...]
    levels: tuple[Level, ...]
    covariates: Float[Array, "covariate curve"]
    varying: tuple[VaryingCovariate[Self], ...] = ()
    hazard: Hazard | None = None  # of an event that reads the curves
    subject_level: int = field(
        default=0, metadata=STATIC
    )  # whose units may have a noise scale each
    # Whether a level's loadings have one length scale and one amplitude in each outcome.
    shared: bool = field(default=True, metadata=STATIC)
    # Whether the covariates' effects may leave the span of the loadings.
    free_effects: bool = field(default=False, metadata=STATIC)

    @property
    def counted(self) -> Float[Array, "curve"]:
        """1 for a curve, and 0 for padding."""
        return self.levels[-1].counted

    @property
    def factors(self) -> int:
        """Of all levels together."""
        return sum(level.factors for level in self.levels)

    @property
    def endpoints(self) -> tuple[int, ...]:
        """The numbers of the outcomes that are endpoints."""
        return tuple(number for number, x in enumerate(self.outcomes) if x.is_endpoint)

    @property
    def with_processes(self) -> tuple[int, ...]:
        """The numbers of the outcomes whose curves have a serial process."""
        return tuple(number for number, x in enumerate(self.outcomes) if x.parts.serial)

    @property
    def needs_centring(self) -> bool:
        """Whether the scores' sum is free, although draws are to be about the subjects' mean."""
        return self.hazard is not None and len(self.levels) == 1 and not self.hazard.has_late_entry

    def without_endpoints(self) -> Self:
        return replace(self, outcomes=tuple(x for x in self.outcomes if not x.is_endpoint))

    @property
    def dtype(self) -> Any:
        return self.counted.dtype
