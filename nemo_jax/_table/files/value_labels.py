"""The value labels of Stata, SPSS and R's haven: codes that stand for words."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._table.cells.columns import key
from nemo_jax._table.cells.scales import is_no_answer
from nemo_jax._table.cells.text import as_text
from nemo_jax._table.cells.times import states_a_time
from nemo_jax._table.coding import Label
from nemo_jax._table.phrases import Doubt, count, quote, some
from nemo_jax._table.records import Schema
from nemo_jax._table.table import Table

Labels = Mapping[Any, str]


def apply_labels(table: Table, labelled: Mapping[str, Labels], schema: Schema) -> None:
    """Make categories of each column whose codes all have a label."""
    for name, labels in labelled.items():
        column = table.frame[name]
        used = set(column.dropna().unique().tolist())
        if key(name) == key(schema.time):
            if used <= labels.keys() and any(states_a_time(labels[code]) for code in used):
                table.frame[name] = column.map(labels).astype("string[pyarrow]")
        elif used and used <= labels.keys():
            table.labels[key(name)] = {as_text(code): label for code, label in labels.items()}
            # A refusal goes last, so that it is not the reference of a covariate.
            codes = sorted(labels, key=lambda code: (is_no_answer(labels[code]), code))
            levels = list(dict.fromkeys(labels[code] for code in codes))
            table.frame[name] = pd.Categorical(column.map(labels), levels, ordered=True)
            _question(table, name, {code: labels[code] for code in sorted(used)})
        elif used & labels.keys() and key(name) not in map(key, schema.ids):
            _keep_numbers(table, name, {code: labels[code] for code in labels if code in used})


def without_refusals(table: Table, name: str, levels: tuple[Label, ...] = ()) -> Table:
    """The table without categories such as "Refused", unless they are declared amid the others."""
    column = table.frame[name]
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return table
    labels = column.cat.categories
    odd = np.array([is_no_answer(label) and label not in levels for label in labels], bool)
    if column.cat.ordered:
        odd = np.minimum.accumulate(odd) | np.minimum.accumulate(odd[::-1])[::-1]
    if not odd.any() or (~odd).sum() < 2:
        return table
    refused = column[column.isin(labels[odd])]
    if len(refused):
        used, rows = some(refused.unique().tolist()), count(len(refused), "row")
        table.notes.append(Doubt(f"In {name!r}, {used} read as missing ({rows})."))
    return table.with_column(name, column.cat.remove_categories(labels[odd]).array)


def _question(table: Table, name: str, labels: Labels) -> None:
    """Negative codes beside positive ones, with no zero between, are refusals in any language."""
    if any(isinstance(code, str) for code in labels) or not 0 < max(labels) < -min(labels):
        return
    if odd := {code: x for code, x in labels.items() if code < 0 and not is_no_answer(x)}:
        note = (
            f"{name!r} has levels with negative codes ({_listed(odd)}). If they are no answers, "
            f"pass missing={list(odd.values())} to nemo.read (--missing)."
        )
        table.notes.append(Doubt.about(name, note))


def _keep_numbers(table: Table, name: str, labels: Labels) -> None:
    column = table.frame[name]
    refusals = {code: label for code, label in labels.items() if is_no_answer(label)}
    if refusals:
        refused = column.isin(list(refusals))
        table.frame[name] = column.mask(refused)
        cells = count(int(refused.sum()), "cell")
        note = f"In {name!r}, {_listed(refusals)} read as missing ({cells})."
        table.notes.append(Doubt.about(name, note))
    if rest := {code: label for code, label in labels.items() if code not in refusals}:
        bare = sorted(set(column.dropna().unique().tolist()) - labels.keys())
        note = (
            f"{name!r} keeps its codes, since some have labels ({_listed(rest)}) and others have "
            f"none ({some(bare)}). For categories, label every code; for a label that means "
            "missing, pass its code in missing= to nemo.read (--missing)."
        )
        table.notes.append(Doubt.about(name, note))


def _listed(labels: Labels) -> str:
    return ", ".join(f"{quote(code)} {quote(label)}" for code, label in list(labels.items())[:8])
