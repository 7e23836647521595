"""The bounds of an outcome: those that the user gives, or those at which its values pile up."""

import numpy as np
import pandas as pd

from nemo_jax._curves import ties
from nemo_jax._curves.setup import Gather, Scale
from nemo_jax._curves.values import first_of
from nemo_jax._errors import DataError
from nemo_jax._families.bounds import UNBOUNDED, Bounds
from nemo_jax._families.transforms import IDENTITY, TRANSFORMS
from nemo_jax._spec import Spec
from nemo_jax._table import Records
from nemo_jax._table.phrases import count

# An extreme that so many values have, with none beyond it, is no chance of rounding.
LEAST_PILE, LEAST_SHARE = 10, 0.02
LEAST_INSIDE, LEAST_DISTINCT = 0.1, 3  # of the other values, which alone show the noise's scale
LEAST_POSITIVE = 20  # values. Fewer may all be positive by chance.
# Values. In denser curves a pile that was found only holds the answers in, and is not fitted as
# limits: long stretches of those slowed the chains thirtyfold, and predicted no better.
MOST_A_CURVE = 15
# Of the values in some stretch of time. A smaller pile bends nothing, and as limits it would bias
# the mean wherever the values crowd below a bound that few reach.
LEAST_AS_LIMITS, STRETCHES = 0.08, 10


def bounds_of(
    spec: Spec, records: Records, gather: Gather, choose: bool, transform: str | None = None
) -> Bounds:
    may_find = choose and spec._family.is_gaussian and not spec.prior.paper_model
    if spec.bounds is None or (spec.bounds == "auto" and not may_find):
        return UNBOUNDED
    time, value, side = _informative(records, gather)
    if spec.bounds != "auto":
        _refuse_values_beyond(spec, records)
        return _with_edges(*_ends(spec.bounds), value[side == 0])
    curves, ends = np.sum(gather(np.array([len(records.subjects)]))), _piles(spec, value, side)
    is_sparse = value.size <= MOST_A_CURVE * curves
    as_limits = is_sparse and _largest_share(time, np.isin(value, ends)) >= LEAST_AS_LIMITS
    bounds = _with_edges(*ends, value[side == 0]) if as_limits else Bounds(*ends)
    # A transform has that floor already.
    if transform is None and np.isinf(bounds.low) and _comes_near_zero(value):
        return bounds._replace(low=0.0)
    return bounds


def _with_edges(low: float, high: float, exact: np.ndarray) -> Bounds:
    inside = exact[(low < exact) & (exact < high)]
    is_enough = (
        np.unique(inside).size >= LEAST_DISTINCT and inside.size >= LEAST_INSIDE * exact.size
    )
    if inside.size == exact.size or not is_enough:
        return Bounds(low, high)
    return Bounds(
        low,
        high,
        float(low + inside.min()) / 2 if exact.min() == low else -np.inf,
        float(high + inside.max()) / 2 if exact.max() == high else np.inf,
        is_whole=not (exact % 1).any(),
    )


def _ends(given: tuple[float | None, float | None]) -> tuple[float, float]:
    low, high = given
    return -np.inf if low is None else float(low), np.inf if high is None else float(high)


def _refuse_values_beyond(spec: Spec, records: Records) -> None:
    (low, high), value = _ends(spec.bounds), records.value
    if (beyond := np.flatnonzero((value < low) | (value > high))).size:
        raise DataError(
            f"{count(beyond.size, 'value')} of {spec.value!r} "
            f"{'are' if beyond.size > 1 else 'is'} outside bounds={spec.bounds} "
            f"({first_of(spec, records, beyond)}). Correct them, or the bounds."
        )


def _informative(records: Records, gather: Gather) -> list[np.ndarray]:
    """The times, values and sides of all processes' rows, less those at a tied time."""
    ends = np.concatenate(gather(np.array([records.time.min(), records.time.max()])))
    scale = Scale(ends.min(), np.ptp(ends) or 1.0)
    time = scale.standardise(records.time)
    rows = ~np.isnan(records.value) & ~np.isin(time, ties.tied_times(records, scale, gather)[0])
    side = np.zeros(time.size, np.int8) if records.censored is None else records.censored
    return [np.concatenate(gather(column[rows])) for column in (time, records.value, side)]


def _piles(spec: Spec, value: np.ndarray, side: np.ndarray) -> tuple[float, float]:
    """Where the user has marked limits on a side, the values go on beyond them."""
    least, ends = max(LEAST_PILE, LEAST_SHARE * value.size), []
    for sign, extreme in ((-1, value.min(initial=np.inf)), (1, value.max(initial=-np.inf))):
        is_pile = (value == extreme).sum() >= least and not (side == sign).any()
        ends.append(float(extreme) if is_pile else sign * np.inf)
    low, high = ends
    named = TRANSFORMS.get(spec.transform, IDENTITY)
    return low if named.takes(np.array(low)) else -np.inf, high


def _largest_share(time: np.ndarray, is_piled: np.ndarray) -> float:
    """In any of some stretches of time that have about as many rows each."""
    if not is_piled.any():
        return 0.0
    edges = np.quantile(time, np.arange(1, STRETCHES) / STRETCHES)
    return pd.Series(is_piled).groupby(np.searchsorted(edges, time)).mean().max()


def _comes_near_zero(value: np.ndarray) -> bool:
    """Whether none is negative, though the smallest is within an sd of zero."""
    if value.size < LEAST_POSITIVE or value.min() < 0:
        return False
    return bool(value.min() < value.clip(max=np.quantile(value, 0.99)).std())  # less any slips
