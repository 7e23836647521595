"""Names that hold a time, such as `week_4` or `hba1c_12`, in a header or in a column."""

import re
from collections.abc import Collection, Sequence
from typing import Any

from nemo_jax._table.cells.columns import key

_NUMBER = re.compile(r"\d{4}-\d\d-\d\d|-?\d+(?:[.,]\d+)?")
_SPELLINGS = {
    "second": "s sec secs second seconds",
    "minute": "min mins minute minutes",
    "hour": "h hr hrs hour hours",
    "day": "d day days",
    "week": "w wk wks week weeks",
    "month": "mo mos mth mths month months",
    "year": "y yr yrs year years",
    "m": "m",
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_MULTIPLES: dict[str, dict[Any, int]] = {
    "second": {"second": 1, "minute": 60, "m": 60, "hour": 3600, "day": 86_400, "week": 604_800},
    "month": {"month": 1, "m": 1, "year": 12},
}
_BESIDE_M = {"second", "minute", "hour", "month", "year"}


def stem_of(name: Any) -> str:
    return key(name).strip(" .-:()")


def splits(name: str, known: str = "") -> list[tuple[str, str]]:
    """For each number in a name, the rest and the number. Digits of a `known` start are no time."""
    start = (
        len(known)
        if key(name[: len(known)]) == key(known) and not name[len(known) :][:1].isdigit()
        else 0
    )
    return [
        (stem_of(f"{name[: found.start()]} {name[found.end() :]}"), found[0])
        for found in _NUMBER.finditer(name, start)
    ]


def unhyphenated(names: Sequence[str], numbers: Sequence[str]) -> list[str]:
    """In `week-1`, `week-2` the dash is a hyphen, unless some of the names lack it."""
    hyphens = all(
        re.search(rf"[^\W_]{re.escape(x)}", name) and x[0] == "-"
        for name, x in zip(names, numbers, strict=True)
    )
    return [number[1:] for number in numbers] if hyphens else list(numbers)


def unit_of(stem: str) -> tuple[str, str | None]:
    """What a name holds besides its number, as the words that are no unit of time, and the unit."""
    words = re.split(r"[ .:()\[\]-]+", stem)
    units = [word for word in words if word in _UNITS]
    if len(units) != 1:
        return stem, None
    return " ".join(word for word in words if word not in ("", units[0])), _UNITS[units[0]]


def is_amount(name: str) -> bool:
    """Whether a unit follows a number. `3 days` is a length of time; `Day 3` may count from 1."""
    return any(word in _UNITS for word in re.findall(r"[0-9][ .-]*([a-z]+)", key(name)))


def conversion(units: Collection[str | None]) -> tuple[str, dict[Any, int]] | None:
    """A unit of which all these are whole multiples, and those multiples; None if there is none."""
    for base, multiples in _MULTIPLES.items():
        # A bare "m" is a minute beside hours and seconds, and a month beside years.
        if set(units) <= multiples.keys() and ("m" not in units or set(units) & _BESIDE_M):
            return base, multiples
    return None
