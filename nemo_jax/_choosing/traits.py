"""The traits of a data set that the other rules go by."""

from collections.abc import Sequence

from nemo_jax._curves.setup import Setup
from nemo_jax._spec import Spec

LARGE = 10**5  # observations, beyond which default lengths shrink
# Curves are sparse if the average one is observed near less than this share of the grid.
SPARSE = 0.6


def observations(setups: Sequence[Setup]) -> int:
    return sum(setup.observations for setup in setups)


def is_plain(spec: Spec, setups: Sequence[Setup]) -> bool:
    """Whether every value is the predictor plus noise, with no link or limit in between."""
    return spec._is_gaussian and not any(setup.censored for setup in setups)


def is_sparse(setups: Sequence[Setup]) -> bool:
    return min(setup.coverage for setup in setups) < SPARSE
