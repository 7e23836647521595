"""The values as the model sees them: bounded, transformed, and without the rows at tied times."""

import numpy as np

from nemo_jax._curves.setup import Setup
from nemo_jax._errors import DataError
from nemo_jax._families.bounds import Bounds
from nemo_jax._families.transforms import TRANSFORMS
from nemo_jax._spec import Spec
from nemo_jax._table import Records
from nemo_jax._table.phrases import count, quote


def modelled(spec: Spec, records: Records, setup: Setup) -> np.ndarray:
    """For each row, not yet standardised; NaN if the row is not in the likelihood."""
    value = transformed(spec, records, setup.transform, setup.bounds)
    if not setup.tied:
        return value
    return np.where(setup.is_tied(setup.standard_time(records.time)), np.nan, value)


def sides(records: Records, bounds: Bounds) -> np.ndarray | None:
    """As `Records.censored`, with the values at a bound as limits too."""
    if not bounds.are_met:
        return records.censored
    own = bounds.sides(records.value)
    return own if records.censored is None else np.where(records.censored, records.censored, own)


def transformed(spec: Spec, records: Records, name: str | None, bounds: Bounds) -> np.ndarray:
    """Limits are transformed as values are."""
    value = bounds.limits(records.value) if bounds.are_met else records.value
    if name is None:
        return value
    transform = TRANSFORMS[name]
    if (refused := np.flatnonzero(~transform.takes(value) & ~np.isnan(value))).size:
        if (value[refused] == 0).all():
            remedy = "If they are below a detection limit, write them so, as <0.1; or use 'sqrt'."
        else:
            remedy = "Correct them, or leave transform= out."
        raise DataError(
            f"transform={name!r} cannot take {count(refused.size, 'value')} of {spec.value!r} that "
            f"{'are' if refused.size > 1 else 'is'} {transform.refused} "
            f"({first_of(spec, records, refused)}). {remedy}"
        )
    return transform.forward(value)


def first_of(spec: Spec, records: Records, rows: np.ndarray) -> str:
    """Where a user can find the first of these rows."""
    row = rows[0]
    return (
        f"the first is {quote(records.value[row])}, for {spec._schema.subject_name} "
        f"{quote(records.subjects[records.subject[row]])} at {spec.time} "
        f"{records.coding.time_text(records.time[row])}"
    )


def log_slopes(records: Records, setup: Setup) -> np.ndarray:
    """What takes each row's log likelihood to the user's units; 0 for a limit.

    A square root is infinitely steep at zero, which is taken as the stretch up to half of the next
    value. The average slope over that stretch is the slope a quarter of the way along it.
    """
    value = records.value
    if setup.transform is None:
        return np.zeros(value.size)
    slopes = setup.transformation.log_slope(np.maximum(value, value[value > 0].min() / 8))
    side = sides(records, setup.bounds)
    return slopes if side is None else np.where(side == 0, slopes, 0)
