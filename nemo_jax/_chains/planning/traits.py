"""The traits of a data set that the other rules go by."""

from collections.abc import Sequence

from nemo_jax._curves.frame import Frame
from nemo_jax._spec import Spec

LARGE = 10**5  # observations, beyond which default lengths shrink
SPARSE = (
    0.6  # Curves are sparse if the average one is observed near less than this share of the grid.
)


def observations(frames: Sequence[Frame]) -> int:
    return sum(frame.observations for frame in frames)


def is_plain(spec: Spec, frames: Sequence[Frame]) -> bool:
    """Whether every value is the predictor plus noise, with no link or limit in between."""
    return spec._direct and not any(frame.censored for frame in frames)


def is_sparse(frames: Sequence[Frame]) -> bool:
    return min(frame.coverage for frame in frames) < SPARSE
