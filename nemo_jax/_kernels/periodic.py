"""The periodic correlation: smooth paths that repeat."""

from math import pi
from typing import Any

from nemo_jax._kernels.squared_exponential import squared_exponential


def periodic(distance: Any, length_scale: Any, period: Any) -> Any:
    """The squared exponential of the chord between two times on a circle of length `period`.

    Measuring by the chord keeps the length scale in units of time, as for the other kernels.
    """
    angle = pi * distance / period
    chord = period / pi * angle.__array_namespace__().sin(angle)
    return squared_exponential(chord, length_scale, period)
