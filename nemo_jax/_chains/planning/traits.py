"""The traits of a data set that the other rules go by."""

from nemo_jax._curves.frame import Frame
from nemo_jax._spec import Spec

LARGE = 10**5  # observations, beyond which default lengths shrink


def observations(frame: Frame) -> int:
    return sum(each.observations for each in frame.outcomes)


def is_plain(spec: Spec, frame: Frame) -> bool:
    """Whether every value is the predictor plus noise, with no link or limit in between."""
    return spec._direct and not any(each.censored for each in frame.outcomes)


def is_sparse(frame: Frame) -> bool:
    return min(each.coverage for each in frame.outcomes) < 0.6
