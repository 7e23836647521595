"""Checks of arguments, each failing with one line that names the argument."""

from collections.abc import Collection
from math import isfinite
from numbers import Integral, Real
from typing import Any


def whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def above(name: str, value: Any, bound: float = 0.0) -> float:
    number = isinstance(value, Real) and not isinstance(value, bool)
    if not number or not isfinite(value) or value <= bound:
        raise ValueError(f"{name} must be a finite number above {bound:g}, not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return value


def probability(value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"prob must lie between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)


def column(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise ValueError(f"{name} must be the name of a column, not {value!r}.")
    return value


def flag_or_auto(name: str, value: Any) -> bool | str:
    if isinstance(value, str) and value == "auto":
        return value
    return flag(f"{name}, unless 'auto',", value)
