"""Looking at a data set to find its setup."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nemo_jax._curves import clock, events, period, survey, ties
from nemo_jax._curves.bounds import bounds_of
from nemo_jax._curves.design import covariate_scales, with_levels, with_mixing
from nemo_jax._curves.grid import MOST_MERGED, choose_grid
from nemo_jax._curves.level import log_scatter
from nemo_jax._curves.mesh import HAIR
from nemo_jax._curves.offer import has_extra_zeros, parts_on_offer, with_serial
from nemo_jax._curves.scales import scale_of, scale_of_effects, without_loose_limits
from nemo_jax._curves.setup import EndpointSetup, Gather, Scale, Setup, alone, nearest, snap
from nemo_jax._curves.signatures import signatures
from nemo_jax._curves.sketch import sketch
from nemo_jax._curves.values import sides, transformed
from nemo_jax._families import FAMILIES
from nemo_jax._spec import Prior, Spec
from nemo_jax._table import Endpoints, Records

SKETCHED_ROWS, SKETCHED_SUBJECTS = 40_000, 100  # the sketch takes the more of the two
# Components of a smooth loading that a larger nugget dominates would pin its length scale.
# This one is for sparse curves; dense ones with next to no noise mix worse with it.
NUGGET = 1e-11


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
        endpoint = _measure_endpoint(spec, setups, records[0].endpoints, gather)
        setups = [replace(setup, endpoint=endpoint) for setup in setups]
    if setups[0].has_hazard:
        triples = zip(spec._outcomes, records, setups, strict=True)
        setups = [events.for_hazard(*outcome, gather) for outcome in triples]
    return tuple(map(with_serial, setups))


def _measure_endpoint(
    spec: Spec, setups: list[Setup], own: Endpoints, gather: Gather
) -> EndpointSetup:
    known, columns = Endpoints(*map(np.concatenate, map(gather, own.known))), spec._endpoint
    assert columns is not None
    if columns.time is not None:
        return events.measure_event(spec, setups, known)
    scale, family = scale_of(columns.name, known.value, alone), columns.family.name
    value = scale if FAMILIES[family].is_gaussian else Scale()
    return EndpointSetup(columns.name, family, value, scale.centre, known.value.size)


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
    noise = parts_on_offer(spec, informative, grid, gather, choose)
    telling = replace(records, value=without_loose_limits(informative, gather))
    value = scale_of(spec.value, telling.value, gather, fenced=bool(noise.heavy_tails))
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
        effect_scale = scale_of_effects(*sample[1:], subjects)
    place = nearest(points, time.standardise(records.time[seen]))
    visited = np.zeros((len(records.subjects), grid.size), bool)
    visited[records.subject[seen], place] = True
    on_grid = np.isin(tied, points)  # Another outcome's grid may lack a tied time.
    left_out = np.isin(time.standardise(records.time[seen]), tied[on_grid])
    counts = np.sum(gather(np.bincount(place[~left_out], minlength=grid.size)), 0)
    setup = Setup(
        grid=tuple(grid.tolist()),
        merged=bool(
            distinct.size <= max(grid.size, MOST_MERGED)
            and np.isin(time.standardise(distinct), points).all()
        ),
        value=value if spec._family.is_gaussian else Scale(),
        covariates=covariate_scales(records, gather),
        varying={
            name: Scale() if records.coding.varying_levels[name] else scale_of(name, values, gather)
            for name, values in records.varying.items()
        },
        units=(subjects,),
        observations=observations,
        level=value.centre,
        coverage=float(np.sum(gather(np.array([visited.sum()]))) / (subjects * grid.size)),
        extra_zeros=has_extra_zeros(spec, place, records.value[seen], gather),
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
    return with_mixing(with_levels(setup, spec, records, gather), records, gather)


def _has_forecasts(points: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the grid goes on beyond the values, which alone is worth a trend under a link.

    Where an outcome is rare at an end of the range, a trend gives the mean a long, slow tail there.
    """
    seen = points[counts > 0]
    return bool(seen[0] > HAIR or seen[-1] < 1 - HAIR)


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


def _distinct(times: np.ndarray) -> np.ndarray:
    """Sorted, with times that differ only by round-off taken as one."""
    times = np.unique(times)
    return times[np.unique(Scale(times[0], np.ptp(times)).standardise(times), return_index=True)[1]]
