"""Stationary correlation functions. They take NumPy or JAX arrays alike."""

from collections.abc import Callable
from math import pi
from typing import Any


def squared_exponential(distance: Any, length_scale: Any, period: Any) -> Any:
    """exp(-d² / 2l²)."""
    r = distance / length_scale
    return r.__array_namespace__().exp(-r * r / 2)


def matern32(distance: Any, length_scale: Any, period: Any) -> Any:
    """Paths with one derivative: (1 + r) exp(-r), with r = √3 d / l."""
    r = 3**0.5 * distance / length_scale
    return (1 + r) * r.__array_namespace__().exp(-r)


def matern52(distance: Any, length_scale: Any, period: Any) -> Any:
    """Paths with two derivatives: (1 + r + r²/3) exp(-r), with r = √5 d / l."""
    r = 5**0.5 * distance / length_scale
    return (1 + r + r * r / 3) * r.__array_namespace__().exp(-r)


def periodic(distance: Any, length_scale: Any, period: Any) -> Any:
    """The squared exponential of the chord between two times on a circle of length `period`.

    Measuring by the chord keeps the length scale in units of time, as for the other kernels.
    """
    angle = pi * distance / period
    chord = period / pi * angle.__array_namespace__().sin(angle)
    return squared_exponential(chord, length_scale, period)


# (distance, length scale, period) -> correlation
Kernel = Callable[[Any, Any, Any], Any]

KERNELS: dict[str, Kernel] = {
    "matern32": matern32,
    "matern52": matern52,
    "periodic": periodic,
    "squared_exponential": squared_exponential,
}


def kernel_named(name: str) -> Kernel:
    """The correlation function called `name`."""
    if name not in KERNELS:
        raise ValueError(f"Unknown kernel {name!r}: choose from {', '.join(KERNELS)}.")
    return KERNELS[name]
