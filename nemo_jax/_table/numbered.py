"""Names that hold a time, such as `week_4` or `hba1c_12`, in a header or in a column."""

import re
from collections.abc import Sequence
from typing import Any

from nemo_jax._table.columns import key

_NUMBER = re.compile(r"\d{4}-\d\d-\d\d|-?\d+(?:[.,]\d+)?")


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
