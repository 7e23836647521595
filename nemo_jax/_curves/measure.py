"""Looking at a data set to find its setup."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nemo_jax._core.noise import Parts
from nemo_jax._curves import clock, intervals, period, survey, ties
from nemo_jax._curves.bounds import bounds_of
from nemo_jax._curves.grid import MOST_MERGED, choose_grid
from nemo_jax._curves.level import log_scatter
from nemo_jax._curves.mesh import HAIR
from nemo_jax._curves.setup import EndpointSetup, Gather, Scale, Setup, alone, nearest, snap
from nemo_jax._curves.sketch import LEAST_AT_A_TIME, MOST_BINS, bins, sketch
from nemo_jax._curves.values import sides, transformed
from nemo_jax._errors import DataError
from nemo_jax._families import FAMILIES, WITH_EXTRA_ZEROS, zeros
from nemo_jax._spec import Prior, Spec
from nemo_jax._table import EndpointColumns, Endpoints, Records, owners_of

SKETCHED_ROWS, SKETCHED_SUBJECTS = 40_000, 100  # the sketch takes the more of the two
PILE = 0.1  # the share of values; heavy tails cannot collapse on fewer
LOCAL_PILE = 0.5  # of one time's values. With ν = 4 they collapse on 80%, and chains slow sooner.
# Grid points. An approximate fit with the serial process costs their cube for each curve.
MOST_FOR_SERIAL = 128
# Components of a smooth loading that a larger nugget dominates would pin its length scale.
# This one is for sparse curves; dense ones with next to no noise mix worse with it.
NUGGET = 1e-11
FEW_SUBJECTS = 20  # With so many, the effects' prior is twice as wide as it is with thousands.
LEAST_EFFECT_SCALE = 0.01  # for curves that are all but equal
FENCE = 8  # sds from the mean, beyond which a value does not widen the scale of heavy-tailed data


class Scales(NamedTuple):
    """Of one outcome's values and time, as approximate fits have chosen them."""

    transform: str | None
    log_clock: bool = False  # whatever the sketch says


def measure(
    spec: Spec,
    records: Sequence[Records],
    gather: Gather = alone,
    *,
    choose: bool = True,
    scales: Sequence[Scales] | None = None,
) -> tuple[Setup, ...]:
    """Each outcome's setup. The subjects may be spread over processes.

    Without `choose`, all that is "auto" is its simplest.
    Several outcomes share the finest of the grids that they would have alone, so that their results
    have one axis of time.
    """
    scales = scales or [Scales(x._named_transform) for x in spec._outcomes]
    outcomes = list(zip(spec._outcomes, records, scales, strict=True))
    setups = [_measure(*outcome, gather, choose) for outcome in outcomes]
    finest = max(setups, key=lambda setup: len(setup.grid))
    setups = [
        setup if setup.grid == finest.grid else _measure(*outcome, gather, choose, finest)
        for setup, outcome in zip(setups, outcomes, strict=True)
    ]
    if spec._endpoint is not None and records[0].endpoints is not None:
        endpoint = _measure_endpoint(spec._endpoint, records[0].endpoints, gather)
        setups = [replace(setup, endpoint=endpoint) for setup in setups]
    return tuple(map(_with_serial, setups))


def _measure_endpoint(columns: EndpointColumns, own: Endpoints, gather: Gather) -> EndpointSetup:
    known = Endpoints(*(np.concatenate(gather(column)) for column in own.known))
    name, family, subjects = columns.name, columns.family.name, known.value.size
    if columns.time is None:
        scale = _scale(name, known.value, alone)
        value = scale if FAMILIES[family].is_gaussian else Scale()
        return EndpointSetup(name, family, value, scale.centre, subjects)
    events = int(known.value.sum())
    rate = events / float(np.sort(known.exit - known.entry).sum())
    edges = tuple(intervals.edges(known).tolist())
    return EndpointSetup(name, family, Scale(float(np.log(rate))), rate, subjects, events, edges)


def _with_serial(setup: Setup) -> Setup:
    """A process does not repeat. A visit's own need not, but a subject's periodic curve must."""
    repeats = setup.period is not None and not setup.has_visits
    if setup.noise.serial == "auto" and (repeats or len(setup.grid) > MOST_FOR_SERIAL):
        return replace(setup, noise=setup.noise._replace(serial=False))
    return setup


def _measure(
    spec: Spec,
    records: Records,
    scales: Scales,
    gather: Gather,
    choose: bool,
    like: Setup | None = None,
) -> Setup:
    transform, is_log = scales.transform, scales.log_clock or spec.prior.clock == "log"
    adapts = not spec.prior.paper_model  # the grid, the clock and the priors to the data
    bounds = bounds_of(spec, records, gather, choose, transform)
    side = sides(records, bounds)
    records = replace(records, value=transformed(spec, records, transform, bounds))
    seen = ~np.isnan(records.value)
    counts = np.array([len(records.subjects), seen.sum()])
    subjects, observations = (int(count) for count in np.sum(gather(counts), 0))
    distinct = _distinct(np.concatenate(gather(np.unique(records.time))))
    wanted: Any = spec.grid
    if wanted is not None and not isinstance(wanted, int):
        wanted = records.coding.encode_time(list(wanted))
    cycle = None if spec.terms else spec.prior.period  # a term's covariate does not repeat
    covered = period.whole_cycle(distinct, None if isinstance(wanted, np.ndarray) else cycle)
    grid = _distinct(choose_grid(covered, observations / subjects, wanted))
    time = Scale(grid[0], grid[-1] - grid[0])
    tied, tied_values = np.empty((2, 0))
    if spec._family.is_gaussian and choose and adapts:
        tied, tied_values = ties.tied_times(records, time, gather)
    fitted = ~np.isin(time.standardise(records.time), tied) if tied.size else np.True_
    informative = replace(records, value=np.where(fitted, records.value, np.nan))
    noise = _noise_on_offer(spec, informative, grid, gather, choose)
    telling = replace(records, value=_without_loose_limits(informative, gather))
    value = _scale(spec.value, telling.value, gather, fenced=bool(noise.heavy_tails))
    bend, dense, added, sample = 0.0, False, np.empty(0), None
    if choose or is_log:
        share = max(SKETCHED_ROWS / observations, SKETCHED_SUBJECTS / subjects)
        sample = _sample(spec, telling, time, value, share, gather)
        rough = sketch(*sample, spec._family.is_gaussian)
        if is_log or may_bend(spec.prior):
            bend = survey.choose_bend(rough, spec.prior, is_log)
        dense = rough.dense
        grid = _distinct(choose_grid(covered, observations / subjects, wanted, bend))
        if choose and adapts and wanted is None and covered.size > MOST_MERGED:
            added = survey.refine(time.standardise(grid), rough, bend)
            grid = _distinct(np.append(grid, time.centre + time.spread * added))
    if like is not None:
        grid = np.array(like.grid)
    if not np.isin(tied, time.standardise(grid)).all() and like is None:
        grid = time.centre + time.spread * ties.with_times(time.standardise(grid), tied)
    points, scatter = time.standardise(grid), np.empty(0)
    if sample is not None and noise.over_time and adapts and transform != "log":
        on_clock = clock.reading(points, bend), clock.reading(sample[1], bend)
        scatter = snap(log_scatter(*on_clock, sample[2] + value.centre / value.spread))
    effect_scale = 1.0
    if sample is not None and spec._family.is_gaussian and choose and adapts:
        effect_scale = _effect_scale(*sample[1:], subjects)
    place = nearest(points, time.standardise(records.time[seen]))
    visited = np.zeros((len(records.subjects), grid.size), bool)
    visited[records.subject[seen], place] = True
    on_grid = np.isin(tied, points)  # Another outcome's grid may lack a tied time.
    left_out = np.isin(time.standardise(records.time[seen]), tied[on_grid])
    counts = np.sum(gather(np.bincount(place[~left_out], minlength=grid.size)), 0)
    covariates = [
        _scale(column.covariate, values, gather)
        for column, values in zip(records.coding.columns, records.covariates.T, strict=True)
    ]
    setup = Setup(
        grid=tuple(grid.tolist()),
        merged=bool(
            distinct.size <= max(grid.size, MOST_MERGED)
            and np.isin(time.standardise(distinct), points).all()
        ),
        value=value if spec._family.is_gaussian else Scale(),
        covariates=tuple(
            Scale(scale.centre) if column.indicator else scale
            for column, scale in zip(records.coding.columns, covariates, strict=True)
        ),
        varying={
            name: Scale() if records.coding.varying_levels[name] else _scale(name, values, gather)
            for name, values in records.varying.items()
        },
        units=(subjects,),
        observations=observations,
        level=value.centre,
        coverage=float(np.sum(gather(np.array([visited.sum()]))) / (subjects * grid.size)),
        extra_zeros=_extra_zeros(spec, place, records.value[seen], gather),
        period=cycle,
        bend=bend,
        refined=bool(added.size) if like is None else like.refined,
        noise=noise,
        counts=tuple(counts.tolist()),
        free_effects=spec._free_effects(),
        censored=side is not None,
        nugget=NUGGET if choose and not dense else Setup.nugget,
        trend=adapts and (spec._family.is_gaussian or _has_forecasts(points, counts)),
        fills_gaps=True,
        smooth_effects=True,
        holds_length=choose and adapts and spec.prior.shared and not spec.prior.sample_length_scale,
        tied=tuple(np.searchsorted(points, tied[on_grid]).tolist()),
        tied_values=tuple(tied_values[on_grid].tolist()),
        log_scatter=tuple(scatter.tolist()),
        effect_scale=effect_scale,
        transform=transform,
        bounds=bounds,
        learns_population=choose and adapts,
    )
    if spec.visit is not None:
        owner = owners_of(records.subjects, spec._schema)
        first = np.unique(owner, return_index=True)[1]
        fixed = (records.covariates == records.covariates[first[owner]]).all(0)
        units = int(np.sum(gather(np.array([first.size])))), setup.curves
        setup = replace(setup, units=units, fixed=tuple(np.all(gather(1 * fixed), 0).tolist()))
    return replace(setup, mixing=_mixing(records, setup.design(records.covariates), gather))


def _effect_scale(time: np.ndarray, value: np.ndarray, subjects: int) -> float:
    """The sd of standardised values about their mean curve, which includes the effects.

    Where the mean's rise is most of the values' spread, a prior as wide as that would let effects
    follow the noise. With few subjects the sd is little known and the prior counts for more, so
    it is widened.
    """
    by_time = pd.Series(value).groupby(bins(time, LEAST_AT_A_TIME, MOST_BINS))
    sd = (value - by_time.transform("mean")).std()
    return float(snap(np.clip(sd * (1 + FEW_SUBJECTS / subjects), LEAST_EFFECT_SCALE, 1)))


def _has_forecasts(points: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the grid goes on beyond the values, which alone is worth a trend under a link.

    Where an outcome is rare at an end of the range, a trend gives the mean a long, slow tail there.
    """
    seen = points[counts > 0]
    return bool(seen[0] > HAIR or seen[-1] < 1 - HAIR)


def _noise_on_offer(
    spec: Spec, records: Records, grid: np.ndarray, gather: Gather, choose: bool
) -> Parts[bool | str]:
    noise = Parts(*(part if choose else part is True for part in spec._noise_parts()))
    tails, by_subject = noise.heavy_tails, noise.by_subject
    if "auto" in (tails, by_subject) and _piles_up(records, grid, gather):
        return noise._replace(heavy_tails=tails is True, by_subject=by_subject is True)
    return noise


def _mixing(records: Records, design: np.ndarray, gather: Gather) -> tuple[tuple[float, ...], ...]:
    """Rid each interaction of what the columns of lower order explain.

    A raw product is nearly one of its parts, and independent priors would shrink the two wrongly.
    """
    columns = records.coding.columns
    orders = np.array([max(len(column.parts), 1) for column in columns])
    if not (orders > 1).any():
        return ()
    gram = np.sum(gather((design.T @ design).ravel()), 0).reshape(orders.size, -1)
    mixing = np.eye(orders.size)
    for j in np.flatnonzero(orders > 1):
        lower = orders < orders[j]
        weights = np.eye(orders.size)[j]
        weights[lower] = -np.linalg.lstsq(gram[np.ix_(lower, lower)], gram[lower, j])[0]
        if (left := weights @ gram @ weights / gram[j, j]) > 1e-9:  # else the others explain it all
            mixing[:, j] = weights if columns[j].indicator else weights / np.sqrt(left)
    return tuple(map(tuple, snap(mixing).tolist()))


def _without_loose_limits(records: Records, gather: Gather) -> np.ndarray:
    """The values, less limits such as `<1000000` among values near 12, which say nothing of them.

    A limit that puts the truth out in a tail stays, since the truth is at least that far out.
    """
    if records.censored is None:
        return records.value
    exact = np.sort(records.value[(records.censored == 0) & ~np.isnan(records.value)])
    count, total = np.sum(gather(np.array([exact.size, exact.sum()])), 0)
    ends = gather(np.array([exact.min(initial=np.inf), -exact.max(initial=-np.inf)]))
    if np.min(ends, 0).sum() >= 0:  # The exact values are all equal, and give no scale.
        return records.value
    loose = records.censored * (records.value - total / count) < 0
    return np.where(loose, np.nan, records.value)


def _piles_up(records: Records, grid: np.ndarray, gather: Gather) -> bool:
    """Whether many values equal the smallest or the largest, as at a floor or a ceiling.

    A fit could explain those exactly, and call all the others outliers. Noise that varies over time
    lets it do so at one time alone, or towards an end, as where a drug has washed out.
    """
    exact = ~np.isnan(records.value) & (True if records.censored is None else records.censored == 0)
    values = records.value[exact]
    ends = np.concatenate(
        gather(np.array([values.min(initial=np.inf), values.max(initial=-np.inf)]))
    )
    at_an_end = np.isin(values, [ends[::2].min(), ends[1::2].max()])
    place = nearest(grid, records.time[exact])
    piled, total = (
        np.sum(gather(np.bincount(rows, minlength=grid.size)), 0)
        for rows in (place[at_an_end], place)
    )
    excess = piled - LOCAL_PILE * total
    local = max(excess.max(), excess.cumsum().max(), excess[::-1].cumsum().max())
    return bool(piled.sum() > 10 + PILE * total.sum() or local > 2)


def may_bend(prior: Prior) -> bool:
    """A period or a length scale in the user's units is one on the linear clock."""
    return prior.clock == "auto" and not (
        prior.paper_model or prior.period or prior.length_scale or prior.mean_length_scale
    )


def _sample(
    spec: Spec, records: Records, time: Scale, value: Scale, share: float, gather: Gather
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The subject, time and rough value of the rows of a share of the subjects.

    They are picked by their data, so that labels and order do not matter.
    """
    seen, family = ~np.isnan(records.value), spec._family
    subject, at = records.subject[seen], time.standardise(records.time[seen])
    values = family.rough(records.value[seen], value.standardise)
    if share < 1:
        rows = pd.DataFrame({"time": at, "value": values}, copy=False)
        kept = (signatures(subject, rows, len(records.subjects)) < share * 2.0**64)[subject]
        subject, at, values = subject[kept], at[kept], values[kept]
    parts = gather(subject)
    subject = np.concatenate([part * len(parts) + i for i, part in enumerate(parts)])
    at, values = (np.concatenate(gather(column)) for column in (at, values))
    return subject, at, values


def signatures(subject: np.ndarray, rows: pd.DataFrame, subjects: int) -> np.ndarray:
    """For each subject, a hash of its rows that does not depend on their order."""
    sums = np.zeros(subjects, np.uint64)
    np.add.at(sums, subject, pd.util.hash_pandas_object(rows, index=False).to_numpy())
    return sums


def _extra_zeros(spec: Spec, place: np.ndarray, value: np.ndarray, gather: Gather) -> bool:
    if spec.family not in WITH_EXTRA_ZEROS or spec.extra_zeros != "auto":
        return spec.extra_zeros is True
    pairs, repeats = np.unique(place + 1j * value, return_counts=True)
    tally = pairs.real.astype(int), pairs.imag, repeats
    return zeros.are_extra(*(np.concatenate(gather(column)) for column in tally))


def _distinct(times: np.ndarray) -> np.ndarray:
    """Sorted, with times that differ only by round-off taken as one."""
    times = np.unique(times)
    return times[np.unique(Scale(times[0], np.ptp(times)).standardise(times), return_index=True)[1]]


def _scale(name: str, values: np.ndarray, gather: Gather, fenced: bool = False) -> Scale:
    """The mean and sd; with `fenced`, of the values that are not gross outliers."""
    values = np.sort(values[~np.isnan(values)])  # sums then do not depend on the order of rows
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        count, total = np.sum(gather(np.array([values.size, values.sum()])), 0)
        squares = np.sum(gather(np.array([((values - total / count) ** 2).sum()])))
    if not 0 < squares < np.inf:
        raise DataError(f"{name!r} varies too little or too much to standardise. Change its units.")
    scale = Scale(float(total / count), float(np.sqrt(squares / count)))
    inside = abs(values - scale.centre) < FENCE * scale.spread if fenced else None
    if inside is not None and not np.all(gather(np.array([inside.all()], int))):
        with suppress(DataError):  # nothing varies but the outliers
            return _scale(name, values[inside], gather, fenced)
    return scale
