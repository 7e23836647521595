"""The bounds of an outcome: those that the user gives, or those at which its values pile up."""

import numpy as np
from scipy.special import ndtr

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
# Values have a floor at zero if none is negative where a normal would put so many.
LEAST_MISSED, BINS = 5.0, 10
# Values. In denser curves a pile that was found only holds the answers in, and is not fitted as
# limits: long stretches of those slowed the chains thirtyfold, and predicted no better.
MOST_A_CURVE = 15
# Of the values in some stretch of time. A smaller pile bends nothing, and as limits it would bias
# the mean wherever the values crowd below a bound that few reach.
LEAST_AS_LIMITS = 0.08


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
    stretch, is_piled = _stretches(time), np.isin(value, ends)
    is_large = (np.bincount(stretch, is_piled) >= LEAST_AS_LIMITS * np.bincount(stretch)).any()
    bounds = _with_edges(*ends, value[side == 0]) if is_sparse and is_large else Bounds(*ends)
    # A transform has that floor already.
    if transform is None and np.isinf(bounds.low) and _avoid_negatives(time, value):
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


def _stretches(time: np.ndarray) -> np.ndarray:
    """Each row's, of some that have about as many rows each."""
    edges = np.quantile(time, np.arange(1, BINS) / BINS) if time.size else time
    return np.unique(np.searchsorted(edges, time), return_inverse=True)[1]


def _avoid_negatives(time: np.ndarray, value: np.ndarray) -> bool:
    """Whether none is negative, as some would be if those of each stretch of time were normal."""
    if value.min(initial=0) < 0 or not value.size:
        return False
    value = value.clip(max=np.quantile(value, 0.99))  # A slip would widen its stretch.
    stretch = _stretches(time)
    sizes = np.bincount(stretch)
    mean = np.bincount(stretch, value) / sizes
    sd = np.sqrt(np.bincount(stretch, (value - mean[stretch]) ** 2) / sizes)
    return bool(sizes[sd > 0] @ ndtr(-mean[sd > 0] / sd[sd > 0]) >= LEAST_MISSED)
