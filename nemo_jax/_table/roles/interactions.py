"""Interactions such as "sex:arm", coded as R's `lm` codes them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import prod
from typing import Any

import numpy as np
from scipy.linalg import orth

from nemo_jax._errors import DataError
from nemo_jax._table.cells.columns import find, unknown
from nemo_jax._table.coding import CovariateColumn, Label, Levels
from nemo_jax._table.phrases import some
from nemo_jax._table.records import Schema

Variables = Mapping[str, tuple[np.ndarray, Levels]]
"""By name, each subject's number or index of a category, and the categories."""

_ALIASED = 1e-7  # R's tolerance for a column that earlier ones determine
# Each combination with subjects gets a curve of its own, drawn in every sweep.
MOST_OCCUPIED = 200
MOST_COMBINATIONS = 10_000  # each is listed, to say which have no effect


def parts_of(header: Sequence[Any], name: str, schema: Schema) -> tuple[str, ...]:
    """The columns that a covariate multiplies: itself alone, if the table has it."""
    pieces, parts = name.split(":"), []
    while pieces:
        # The longest run first, since a column's own name may hold a colon.
        for size in range(len(pieces), 0, -1):
            position = find(header, ":".join(pieces[:size]))
            if position is not None:
                break
        else:
            raise unknown(header, pieces[0].strip(), f"interaction {name!r}")
        parts.append(header[position])
        del pieces[:size]
    if schema.time in parts:
        raise DataError(f"Every effect already changes with {schema.time!r}. Remove {name!r}.")
    if len(set(parts)) < len(parts) or {schema.value, *schema.varying} & set(parts):
        raise DataError(f"The parts of {name!r} must be different columns, fixed for a subject.")
    return tuple(parts)


def interaction_columns(
    terms: Mapping[str, tuple[str, ...]], variables: Variables, main: np.ndarray, notes: list[str]
) -> dict[str, list[CovariateColumn]]:
    """The columns of each interaction, less those that `main` and earlier ones determine."""
    names = sorted((x for x in terms if len(terms[x]) > 1), key=lambda x: len(terms[x]))
    if not names:
        return {}
    occupied = {name: _occupied(name, terms[name], variables) for name in names}
    span = np.column_stack([np.ones(len(main)), main])
    basis = orth(span / np.linalg.norm(span, axis=0)).T
    earlier = [set(parts) for parts in terms.values() if len(parts) == 1]
    found = {}
    for name in names:
        kept, dropped = [], []
        for column in _candidates(name, terms[name], variables, earlier):
            present = tuple(level for _, level in column.parts) in occupied[name]
            direction = _new_direction(multiply(column, variables), basis) if present else None
            if direction is None:
                dropped.append(column)
            else:
                basis = np.vstack([basis, direction])
                kept.append(column)
        if not kept:
            raise DataError(f"The interaction {name!r} adds nothing to the others. Remove it.")
        if dropped:
            notes.append(
                f"{name!r} has no effect of its own at {some([c.level for c in dropped])}: no "
                "subject is there, or the mean and the other effects already cover it."
            )
        if dropped and kept[0].indicator and kept[0].reference is None:
            kept = [replace(column, reference=dropped[-1].level) for column in kept]
        found[name] = kept
        earlier.append(set(terms[name]))
    return found


def _occupied(name: str, parts: tuple[str, ...], variables: Variables) -> set[tuple[Any, ...]]:
    """The combinations of levels that some subject has. Too many of them are an error."""
    labels = []
    for values, levels in (variables[part] for part in parts):
        labels.append([None] * len(values) if levels is None else [levels[int(x)] for x in values])
    occupied = set(zip(*labels, strict=True))
    sizes = [len(levels) for part in parts if (levels := variables[part][1])]
    if len(occupied) > MOST_OCCUPIED or prod(sizes) > MOST_COMBINATIONS:
        raise DataError(
            f"The interaction {name!r} has {' × '.join(map(str, sizes))} combinations of levels, "
            f"with subjects in {len(occupied):,}. The limit is {MOST_OCCUPIED} with subjects, and "
            f"{MOST_COMBINATIONS:,} in all. Group the levels, or remove the interaction."
        )
    return occupied


def _new_direction(values: np.ndarray, basis: np.ndarray) -> np.ndarray | None:
    """The part of `values` outside the orthonormal rows of `basis`, of unit length, if any."""
    values = values / (np.linalg.norm(values) or 1)
    for _ in range(2):  # Gram-Schmidt needs a second pass to reach round-off.
        values = values - (basis @ values) @ basis
    length = np.linalg.norm(values)
    return values / length if length > _ALIASED else None


def multiply(column: CovariateColumn, variables: Variables) -> np.ndarray:
    """A column's value for each subject, NaN where a part is missing."""
    factors = []
    for name, level in column.parts or [(column.covariate, column.level)]:
        values, levels = variables[name]
        if levels is not None and level is not None:
            values = np.where(np.isnan(values), np.nan, values == levels.index(level))
        factors.append(values)
    return np.prod(factors, axis=0)


def _candidates(
    name: str, parts: tuple[str, ...], variables: Variables, earlier: list[set[str]]
) -> list[CovariateColumn]:
    """A part loses its reference level only if an earlier term holds all the other parts."""
    choices: list[Sequence[Label | None]] = []
    references = []
    for part in parts:
        levels = variables[part][1]
        contrasted = any(set(parts) - {part} <= term for term in earlier)
        choices.append([None] if levels is None else levels[contrasted:])
        references.append(levels[0] if levels and contrasted else None)
    combinations = (levels[::-1] for levels in product(*choices[::-1]))  # the first part fastest
    return [
        CovariateColumn(
            name, _joined(levels), _joined(references), tuple(zip(parts, levels, strict=True))
        )
        for levels in combinations
    ]


def _joined(levels: Sequence[Label | None]) -> Label | None:
    named = [level for level in levels if level is not None]
    return ":".join(map(str, named)) if len(named) > 1 else next(iter(named), None)
