"""Matérn correlations: paths with one derivative (3/2) or two (5/2)."""

from typing import Any


def matern32(distance: Any, length_scale: Any, period: Any) -> Any:
    """(1 + r) exp(-r), with r = √3 d / l."""
    r = 3**0.5 * distance / length_scale
    return (1 + r) * r.__array_namespace__().exp(-r)


def matern52(distance: Any, length_scale: Any, period: Any) -> Any:
    """(1 + r + r²/3) exp(-r), with r = √5 d / l."""
    r = 5**0.5 * distance / length_scale
    return (1 + r + r * r / 3) * r.__array_namespace__().exp(-r)
