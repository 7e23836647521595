"""What is kept of a draw, and how many draws are kept."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from nemo_jax._core.arrays import Array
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
    correlation: Float[Array, ""]


class Draw(NamedTuple):
    """`shared` and `scores` end with those of the time-varying covariates' models."""

    shared: tuple[Shared, ...]  # one for each outcome
    divergences: Float[Array, ""]  # of trajectories since the last draw; NaN if not recorded
    scores: tuple[Float[Array, "factor curve"], ...] = ()  # of all levels
    imputed: tuple[Float[Array, "cell"], ...] = ()
    # Of each outcome's noise. An array is empty unless that noise differs by subject.
    scales: tuple[Float[Array, "curve"], ...] = ()


def score_stride(settings: Settings, setup: Setup, factors: int) -> int:
    """Keep the scores of every so many draws; at least two a chain."""
    draws = settings.draws or DRAWS
    stride = -(-settings.chains * draws * setup.curves * factors // MOST_SCORES)
    return int(np.clip(stride, 1, draws // 2))


def trajectories(kernels: Iterable[str]) -> list[str]:
    """Of kernels with these names, those whose failures are divergences."""
    return [name for name in kernels if name.startswith(("trajectory", "endpoint"))]
