"""What is kept of a draw, and how many draws are kept."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from nemo_jax._core.arrays import Array
from nemo_jax._core.noise import Parts
from nemo_jax._curves.setup import Setup
from nemo_jax._spec import Settings

DRAWS = 1000  # a default run thins its draws once it has twice as many a chain
FIRST_DRAWS = 250  # a chain; they fix a 95% band
MOST_SCORES = 10**8  # numbers kept of the subjects' scores; beyond, they are thinned
SINGLE_PRECISION_BEYOND = 10**7  # numbers kept of the scores


class Shared(NamedTuple):
    """The part of one outcome's draw that is common to all subjects."""

    functions: Float[Array, "grid function"]  # the mean, and then each level's loadings
    slopes: Float[Array, "factor covariate"]
    coefficients: Float[Array, "coefficient"]
    length_index: Int[Array, "function"]
    amplitude: Float[Array, "function"]
    sigma: Float[Array, ""]
    nuisance: Float[Array, "nuisance"]
    effects: Float[Array, "grid covariate"]
    profile: Float[Array, "wave"]
    tails: Float[Array, ""]
    spread: Float[Array, ""]
    serial: Float[Array, "parameter"]  # of the serial process. Both are empty without one.
    mean_path: Float[Array, "grid"]  # the average of the curves' serial processes
    # The coefficients of each cause of a hazard. All outcomes have them, as they have the slopes.
    hazard: tuple[Float[Array, "interval term"], ...] = ()


class Draw(NamedTuple):
    """`shared` and `scores` end with those of the time-varying covariates' models."""

    shared: tuple[Shared, ...]  # one for each outcome
    divergences: Float[Array, ""]  # of trajectories since the last draw; NaN if not recorded
    scores: tuple[Float[Array, "factor curve"], ...] = ()  # of all levels
    imputed: tuple[Float[Array, "cell"], ...] = ()
    # Of each outcome's noise. An array is empty unless that noise differs by subject.
    scales: tuple[Float[Array, "curve"], ...] = ()
    paths: tuple[Float[Array, "grid curve"], ...] = ()  # of each outcome's serial process, if any

    @property
    def of_subjects(self) -> tuple:
        """The fields that may be kept for some draws only."""
        return self[2:]


def numbers_a_curve(setup: Setup, factors: Iterable[int], noise: Iterable[Parts[Any]]) -> int:
    """Its scores, and its serial processes."""
    return sum(factors) + len(setup.grid) * sum(parts.serial is True for parts in noise)


def score_stride(settings: Settings, setup: Setup, numbers: int) -> int:
    """Keep each curve's so many numbers for every so many draws; at least two a chain."""
    draws = settings.draws or DRAWS
    stride = -(-settings.chains * draws * setup.curves * numbers // MOST_SCORES)
    return int(np.clip(stride, 1, draws // 2))


def trajectories(kernels: Iterable[str]) -> list[str]:
    """Of kernels with these names, those whose failures are divergences."""
    return [name for name in kernels if name.startswith(("trajectory", "endpoint"))]
