"""The squared exponential correlation: infinitely smooth paths."""

from typing import Any


def squared_exponential(distance: Any, length_scale: Any, period: Any) -> Any:
    """exp(-d² / 2l²)."""
    r = distance / length_scale
    return r.__array_namespace__().exp(-r * r / 2)
