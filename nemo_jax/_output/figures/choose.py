"""Which subjects and factors a plot shows."""

from typing import Any

import numpy as np

from nemo_jax._errors import DataError
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._spec import checks
from nemo_jax._table import match_subjects

NO_FACTORS = "The model has no factors."


def sample(count: int, most: int) -> np.ndarray:
    """Sorted places among `count`: all, or `most` at random. They are the same every time."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


def listed(name: str, given: Any) -> list[Any]:
    several = hasattr(given, "__iter__") and not isinstance(given, str)
    if not (members := list(given) if several else [given]):
        raise ValueError(f"{name} is empty. Give at least one, or None.")
    return members


def named_subjects(posterior: Posterior, given: Any) -> np.ndarray:
    labels = listed("subjects", given)
    places = match_subjects(posterior.records.subjects, labels)
    if (places < 0).any():
        name = posterior.spec._schema.subject_name
        raise DataError(f"{name} {labels[places.argmin()]} is not in the fit.")
    return places


def named_factors(posterior: Posterior, given: Any, most: int | None = None) -> list[int]:
    """Places from 0, of factors that the user counts from 1."""
    if given is None:
        return list(range(posterior.factors))[:most]
    numbers = [checks.whole("A factor", each, 1) for each in listed("factors", given)]
    if max(numbers) > posterior.factors:
        raise ValueError(f"There is no factor {max(numbers)}: the fit has {posterior.factors}.")
    return [number - 1 for number in dict.fromkeys(numbers)]


def observations(posterior: Posterior, places: np.ndarray) -> list[np.ndarray]:
    """For each of these subjects, the rows that have a value, in order of time."""
    records = posterior.records
    rows = np.flatnonzero(np.isin(records.subject, places) & ~np.isnan(records.value))
    rows = rows[np.argsort(records.time[rows], kind="stable")]
    return [rows[records.subject[rows] == place] for place in places]
