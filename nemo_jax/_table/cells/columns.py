"""Finding the columns that a user names."""

import re
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

from nemo_jax._errors import DataError
from nemo_jax._table.cells.text import fold
from nemo_jax._table.phrases import quote, some


def key(name: Any) -> str:
    """A column name without regard to case, or to spaces against underscores."""
    return re.sub(r"[\s_]+", " ", fold(name))


def find(header: Sequence[Any], name: str) -> int | None:
    """The position of a column: by its exact name, or failing that by its key."""
    hits = [index for index, label in enumerate(header) if label == name]
    hits = hits or [index for index, label in enumerate(header) if key(label) == key(name)]
    if len(hits) > 1:
        labels = some([header[index] for index in hits])
        raise DataError(f"{len(hits)} columns could be {name!r}: {labels}. Rename all but one.")
    return hits[0] if hits else None


def unknown(header: Sequence[Any], name: str, role: str) -> DataError:
    labels = {key(label): label for label in header}
    near = get_close_matches(key(name), labels, n=1)
    hint = f"Did you mean {quote(labels[near[0]])}?" if near else f"Name the {role} column."
    return DataError(
        f"There is no column {name!r} for the {role}; the columns are {some(header, 12)}. {hint}"
    )
