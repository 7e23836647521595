"""Gaussian noise: how it varies over time and by subject.

A row's variance is σ² v(t) / (u w). The rows' precisions w are Gamma(ν/2, ν/2), which makes the
noise a Student t (Geweke 1993). The subjects' precisions u are Gamma(a, a), with
a = 1/(2 × spread)². The priors of 1/ν and of the spread are uniform.
"""

from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np
from jaxtyping import Float, Int

from nemo_jax._core.arrays import Array, computed_once, log1p, log_rising, namespace

T = TypeVar("T")

# The least 1/ν and spread. With less, the noise cannot be told from plain normal.
LEAST = 0.005
# ν = 4 discounts any outlier, and with fewer the posterior splits by which rows to believe.
MOST_TAILS = 0.25
MOST_SPREAD = 0.5  # With more, a < 1, and a subject's scale could collapse to zero.
WAVES = 4  # cosines in the log scale. With more, the noise at a few times trades with a factor.
# The least scale that the cosines can give, as a share of their root mean square. Without a floor
# the noise collapses where many values are tied or factors fit them exactly, and chains crawl.
FLOOR = 0.2


class Parts(NamedTuple, Generic[T]):
    """A value for each part of a `Noise`."""

    over_time: T
    heavy_tails: T  # As a fit has chosen it, a number below 1 allows only lighter ones.
    by_subject: T
    serial: T

    @property
    def most_tails(self) -> float:
        """The largest 1/ν."""
        return MOST_TAILS * cast(float, self.heavy_tails)

    @property
    def is_uneven(self) -> bool:
        """Whether rows differ in their noise. The serial process is part of the curves."""
        return bool(self.over_time or self.heavy_tails or self.by_subject)


NO_PARTS: Parts[Any] = Parts(False, False, False, False)


class NoiseDesign(NamedTuple):
    """Where each row lies in time and among the subjects, as far as the noise depends on that."""

    basis: Float[Array, "wave grid"]  # of the log scale over time; its coefficients are N(0, 1)
    rows_at_point: Float[Array, "grid"]  # the number nearest to each grid point, on all shards
    nearest: Int[Array, "row"]  # grid point
    subject: Int[Array, "row"]
    rows_of_subject: Float[Array, "subject"]

    def at_rows(self, on_grid: Float[Array, "grid"]) -> Float[Array, "row"]:
        return computed_once(on_grid)[self.nearest]


class NoiseParameters(NamedTuple):
    """The unknowns of the noise. A part that is not in use stays at a value with no effect."""

    sigma: Float[Array, ""]  # 1, except in the Gaussian family
    profile: Float[Array, "wave"]  # the coefficients of log v
    tails: Float[Array, ""]  # 1/ν; 0 is normal
    spread: Float[Array, ""]  # about the sd of the subjects' log scales
    subject_precisions: Float[Array, "subject"]
    row_precisions: Float[Array, "row"]


def variance_over_time(profile: Any, basis: Any, rows_at_point: Any) -> Any:
    """v at each grid point. It takes batches of profiles.

    A row of the basis after the cosines is the log of the values' level, whose power has no floor.
    """
    exp = namespace(profile).exp
    waves = exp(2 * profile[..., :WAVES] @ basis[:WAVES])
    average = waves @ rows_at_point / rows_at_point.sum()
    floored = (waves + FLOOR**2 * average[..., None]) / (1 + FLOOR**2)
    return floored * exp(2 * profile[..., WAVES:] @ basis[WAVES:])


def row_weights(
    noise: NoiseParameters, design: NoiseDesign | None, parts: Parts[bool]
) -> Float[Array, "row"] | None:
    """Each row's precision, in units of 1/σ². None stands for all ones."""
    if design is None:
        return None
    weight = noise.row_precisions
    if not parts.heavy_tails:
        weight = namespace(weight).ones_like(weight)
    if parts.over_time:
        variance = variance_over_time(noise.profile, design.basis, design.rows_at_point)
        weight = weight * design.at_rows(1 / variance)
    if parts.by_subject:
        weight = weight * noise.subject_precisions[design.subject]
    return weight


def subject_shape(spread: Any) -> Any:
    """The a of the subjects' precisions."""
    return (2 * spread) ** -2


def log_subject_marginal(spread: Any, half_count: Any, half_squares: Any) -> Any:
    """What a subject's squared residuals say of the spread, with its precision integrated out."""
    xp, a = namespace(half_squares), subject_shape(spread)
    constant = log_rising(a, half_count) - half_count * xp.log(a)
    return constant - (a + half_count) * xp.log1p(half_squares / a)


def log_student_kernel(tails: Any, squares: Any) -> Any:
    """Of a squared residual in units of the scale, with its row's precision integrated out."""
    return -(1 + 1 / tails) / 2 * log1p(tails * squares)


def log_student_constant(tails: Any) -> Any:
    """What makes that a log density."""
    return log_rising(1 / (2 * tails), 0.5) + namespace(tails).log(tails / np.pi) / 2


def row_precision(tails: Any, squares: Any) -> Any:
    """Its expected value, given that squared residual."""
    return (1 + tails) / (1 + tails * squares)
