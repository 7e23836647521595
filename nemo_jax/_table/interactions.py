"""Interactions such as "sex:arm", coded as R's `lm` codes them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from nemo_jax._errors import DataError
from nemo_jax._table.coding import CovariateColumn, Label, Levels
from nemo_jax._table.columns import find, unknown
from nemo_jax._table.phrases import some
from nemo_jax._table.records import Schema

Variables = Mapping[str, tuple[np.ndarray, Levels]]
"""By name, each subject's number or index of a category, and the categories."""

_ALIASED = 1e-7  # R's tolerance for a column that earlier ones determine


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
    span = np.column_stack([np.ones(len(main)), main])
    span /= np.linalg.norm(span, axis=0)
    earlier = [set(parts) for parts in terms.values() if len(parts) == 1]
    found = {}
    for name in sorted((x for x in terms if len(terms[x]) > 1), key=lambda x: len(terms[x])):
        kept, dropped = [], []
        for column in _candidates(name, terms[name], variables, earlier):
            values = multiply(column, variables)
            values = values / (np.linalg.norm(values) or 1)
            if np.linalg.norm(values - span @ np.linalg.lstsq(span, values)[0]) > _ALIASED:
                span = np.column_stack([span, values])
                kept.append(column)
            else:
                dropped.append(column)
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
