"""Which subjects and factors a plot shows."""

from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._output.figures.view import View
from nemo_jax._spec import checks
from nemo_jax._table import Records, Schema, match_subjects, owner_labels, owners_of


def sample(count: int, most: int) -> np.ndarray:
    """Sorted places among `count`: all, or `most` at random. They are the same every time."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


def listed(name: str, given: Any) -> list[Any]:
    several = hasattr(given, "__iter__") and not isinstance(given, str)
    if not (members := list(given) if several else [given]):
        raise ValueError(f"{name} is empty. Give at least one, or None.")
    return members


def named_subjects(records: Records, schema: Schema, given: Any, where: str) -> list[np.ndarray]:
    """Each one's curves. With visits, a label may also name one visit, as (subject, visit)."""
    labels, curves = listed("subjects", given), records.subjects
    groups = [own[own >= 0] for own in match_subjects(curves, labels)[:, None]]
    ids = schema.subject_ids
    if schema.visit is not None:
        known, of_curves = pd.unique(owner_labels(curves, schema)), owners_of(curves, schema)
        # In a curve's label the subject's is escaped, as the parts of a tuple are.
        owners = match_subjects(known, labels if ids[1:] else [(each,) for each in labels])
        groups = [
            np.flatnonzero(of_curves == owner) if owner >= 0 else own
            for owner, own in zip(owners, groups, strict=True)
        ]
    for label, own in zip(labels, groups, strict=True):
        if not own.size:
            raise DataError(f"{'/'.join(ids)} {label} is not in {where}.")
    return groups


def named_factors(view: View, given: Any, most: int | None = None) -> list[int]:
    """Places from 0, of factors that the user counts from 1."""
    count = view.components.factors
    if given is None:
        return list(range(count))[:most]
    numbers = [checks.whole("A factor", each, 1) for each in listed("factors", given)]
    if max(numbers) > count:
        raise ValueError(f"There is no factor {max(numbers)}: the fit has {count}{view.where}.")
    return [number - 1 for number in dict.fromkeys(numbers)]


def no_factors(view: View) -> str:
    return f"The model has no factors{view.where * bool(view.whole.posterior.factors)}."


def observations(records: Records, places: np.ndarray) -> list[np.ndarray]:
    """For each of these subjects, the rows that have a value, in order of time."""
    rows = np.flatnonzero(np.isin(records.subject, places) & ~np.isnan(records.value))
    rows = rows[np.argsort(records.time[rows], kind="stable")]
    return [rows[records.subject[rows] == place] for place in places]
