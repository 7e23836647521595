"""Free effects at the grid points where a group, or everyone, has no value.

The engines draw them from the vague prior, under which a group's curve wanders between its visits.
Here they are drawn again as they are between grid points. No fitted value changes.
"""

from dataclasses import replace

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from nemo_jax._curves.rows import place
from nemo_jax._curves.setup import Setup
from nemo_jax._posterior.curves import filled_effects, learning_effect_process, pooled
from nemo_jax._posterior.distributions.partition import Partition, all_partitions
from nemo_jax._posterior.gaps import fill
from nemo_jax._posterior.posterior import OutcomeDraws

Points = Bool[np.ndarray, " grid"]


def with_unseen_effects(outcome: OutcomeDraws) -> OutcomeDraws:
    spec, setup, records = outcome.spec, outcome.setup, outcome.records
    if not (spec.covariates and setup.free_effects and setup.fills_gaps):
        return outcome
    if len(records.subjects) == setup.curves:  # Else other processes have some of a group's rows.
        eligible = np.ones(len(setup.covariates), bool)
        for partition in all_partitions(records.coding, records.covariates, eligible):
            outcome = _between_groups_visits(outcome, partition)
    given = (np.array(setup.counts) > 0) | setup.is_tied(setup.points)
    if given.all() or not setup.merged:
        return outcome
    old = outcome.draws["effects"]
    new = filled_effects(spec, setup, setup.readings, given, pooled(old)[:, given])
    return replace(outcome, draws=outcome.draws.assign(effects=_like(old, new)))


def _between_groups_visits(outcome: OutcomeDraws, partition: Partition) -> OutcomeDraws:
    """Each group's departure from the mean is filled in from the points that its own rows read."""
    setup, records, draws = outcome.setup, outcome.records, outcome.draws
    group, has_value = partition.groups(records.covariates), ~np.isnan(records.value)
    centred = setup.centred(records.covariates)
    effects, changes = pooled(draws["effects"]), []
    for number in range(len(partition.patterns)):
        times = np.unique(records.time[has_value & (group[records.subject] == number)])
        departure = effects @ centred[group == number].mean(0)
        changes.append(_filled(outcome, departure, _points_read(setup, times)) - departure)
    if not np.any(changes):
        return outcome
    of_mean, *of_columns = np.tensordot(np.linalg.inv(partition.design(setup)), changes, 1)
    effects = effects.copy()
    effects[..., partition.columns] += np.stack(of_columns, -1)
    changed = {x: draws[x] + _like(draws[x], of_mean) for x in ("mu", "population_mean")}
    changed["effects"] = _like(draws["effects"], effects)
    return replace(outcome, draws=draws.assign(changed))


def _points_read(setup: Setup, times: np.ndarray) -> Points:
    rows = place(setup, np.zeros(times.size), setup.standard_time(times), times)
    points = rows.start + np.arange(len(rows.stencil))[:, None]
    return np.isin(np.arange(len(setup.grid)), points[np.asarray(rows.stencil) != 0])


def _filled(
    outcome: OutcomeDraws, departure: Float[np.ndarray, "draw grid"], seen: Points
) -> Float[np.ndarray, "draw grid"]:
    """An end that is further from the group's visits than they are apart keeps the vague prior.

    Nothing says that a group which differed little until it was last seen goes on so.
    """
    setup = outcome.setup
    readings, seen = setup.readings, seen | setup.is_tied(setup.points)
    if seen.sum() < 2:
        return departure
    first, last, widest = readings[seen][0], readings[seen][-1], np.diff(readings[seen]).max()
    is_near = (readings >= first) | (first - readings[0] <= widest)
    is_near &= (readings <= last) | (readings[-1] - last <= widest)
    if seen[is_near].all():
        return departure
    process, unit = learning_effect_process(outcome.spec, setup, readings[seen]), setup.value.spread
    known, whole = departure[:, seen, None] / unit, departure.copy()
    whole[:, is_near] = unit * fill(process, readings[is_near], seen[is_near], known)[..., 0]
    return whole


def _like(array: xr.DataArray, values: np.ndarray) -> xr.DataArray:
    return array.copy(data=values.reshape(array.shape))
