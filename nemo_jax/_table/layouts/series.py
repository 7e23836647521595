"""The sets of columns in a wide table's header, each of one measurement at several times."""

from collections import defaultdict
from typing import Any

import pandas as pd

from nemo_jax._table.cells.columns import key
from nemo_jax._table.cells.numbered import (
    conversion,
    is_amount,
    splits,
    stem_of,
    unhyphenated,
    unit_of,
)
from nemo_jax._table.cells.text import as_text, matches
from nemo_jax._table.cells.times import look_like_times
from nemo_jax._table.records import Schema

Series = dict[int, str]
"""The columns of one measurement: their positions, and the time that each name gives."""


def find_series(header: list[Any], schema: Schema, decimal: str | None) -> dict[str, Series]:
    """Columns grouped by what their names hold besides a time; "" if they hold nothing else."""
    names = pd.Index([as_text(label, decimal) for label in header], dtype="string[pyarrow]")
    bare = look_like_times(names)
    if any(is_amount(x) and not unit_of(splits(x)[0][0])[0] for x in names[~bare]):
        bare = bare & ~matches(names, "[0-9]+ days?")  # Beside `6 hours`, it has a unit like any.
    reserved = {key(name) for name in (*schema.ids, *schema.parts)}

    def known(name: str) -> str:
        fitting = (each for each in schema.values if key(name).startswith(key(each)))
        return max(fitting, key=len, default=schema.value)

    readings = {
        position: [("", name)] if bare[position] else splits(name, known(name))
        for position, name in enumerate(names)
        if key(name) not in reserved and not name.startswith("Unnamed: ")
    }

    def grouped(place: int) -> dict[str, Series]:
        groups: dict[str, Series] = defaultdict(dict)
        for position, options in readings.items():
            if options:
                stem, time = options[-min(place, len(options))]
                groups[stem][position] = time
        plain = {
            stem: dict(zip(own, unhyphenated(names[list(own)], list(own.values())), strict=True))
            for stem, own in groups.items()
        }
        return {
            stem: own for stem, own in _across_units(plain, names, schema).items() if len(own) > 1
        }

    # Of several numbers in a name, as in hba1c_12, the time is the one that makes a series.
    return max(
        map(grouped, range(1, max([1, *map(len, readings.values())]) + 1)),
        key=lambda groups: (
            sum(stem_of(name) in groups for name in schema.values),
            sum(map(len, groups.values())),
        ),
    )


def _across_units(groups: dict[str, Series], names: pd.Index, schema: Schema) -> dict[str, Series]:
    """With `score.2m` as a column of `score`, and `30 min` in one set with `1 h`."""
    wanted = {stem_of(name) for name in (*schema.values, *schema.varying)}
    families: dict[str, dict[str, str]] = defaultdict(dict)
    for stem in groups:
        words, unit = unit_of(stem)
        if unit is not None and stem not in wanted and len(groups.get(words, ())) < 2:
            families[words][stem] = unit
    merged = dict(groups)
    for words, units in families.items():
        several = len(set(units.values())) > 1
        amounts = all(is_amount(names[position]) for stem in units for position in groups[stem])
        if (amounts and conversion(units.values())) if several else words in wanted:
            columns = {
                position: f"{number} {unit}" if several else number
                for stem, unit in units.items()
                for position, number in merged.pop(stem).items()
            }
            merged[words] = dict(sorted(columns.items()))
    return merged
