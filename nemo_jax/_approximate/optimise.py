"""The way to an optimum: a fixed start, the choice of a model, and then all of the subjects."""

from dataclasses import replace
from typing import Any

import numpy as np

from nemo_jax._approximate import choices, weighing
from nemo_jax._approximate.choices import Request
from nemo_jax._approximate.data import Data
from nemo_jax._approximate.estimate import Estimate, Smoothness
from nemo_jax._approximate.functions import update_functions
from nemo_jax._approximate.iterate import PERIOD, Tick, iterate, update_sites
from nemo_jax._approximate.links import LinkSites
from nemo_jax._approximate.noise import NoiseSites
from nemo_jax._approximate.scores import expect
from nemo_jax._approximate.seeding import seed
from nemo_jax._approximate.sites import Sites
from nemo_jax._core.noise import NO_PARTS, Parts

MOST_STEPS = 450  # most fits settle within 60, and counts with extra zeros take the longest
MEAN_STEPS = 3  # with no factors, which show the gross outliers before a factor forms around one
FIRST_NOISE = 0.2  # of the sd about the mean. From large noise, weak factors are lost for good.
FORMING = 12  # steps that new factors are given to take shape, before any is dropped
TRIAL_STEPS = 12  # with a serial process, by which it predicts as well as it ever will
CLOSING = (
    0.25  # of its lead. If a few steps with further factors leave less, they are seen through.
)
# One more factor is offered at most so often, and only beside so few that one could matter.
MOST_OFFERS, FEW_FACTORS = 2, 12
# Choices are made on at most so many subjects and rows, and a few steps on all of them follow.
MOST_CHOOSING, MOST_CHOOSING_ROWS = 3000, 200_000
LEAST_ROWS = 200  # of each outcome among those. Fewer would say little of its noise or smoothness.
LEAST_STEPS, ROWS_VISITED = 9, 1e8  # of those further steps
SITE_STEPS = 5  # in which new rows' weights come near their values


def optimise(data: Data, request: Request, tick: Tick) -> Estimate:
    """`tick` is called after each step."""
    rows = sum(outcome.value.size for outcome in data.outcomes)
    sample = _sample(data, rows)
    curves = sample.without_endpoints()
    if curves is not sample:
        noise = request.noise[: len(curves.outcomes)]
        levels = [x.model.endpoint_level for x in sample.outcomes]
        holds = len(sample.units) - 1 in levels
        request = request._replace(noise=noise, negligible_noise=0.0, holds_factors=holds)
    estimate = _choose(_start(curves, request), request, tick)
    if curves is not sample:
        estimate = _with_endpoints(estimate, sample)
        request = Request.given(estimate.counts, estimate.noise)
        estimate = iterate(estimate, request, MOST_STEPS, 0, tick)
    if sample is not data:
        estimate = for_rows(estimate, data, tick)
        estimate.variances = estimate.variances * sample.curves / data.curves
        most = int(np.clip(ROWS_VISITED / rows, LEAST_STEPS, MOST_STEPS))
        estimate = iterate(estimate, request, most, 0, tick)
    return estimate


def _sample(data: Data, rows: int) -> Data:
    """The subjects to choose on: all, unless they are far more than needed for every outcome."""
    owners = min(MOST_CHOOSING, max(data.owners * MOST_CHOOSING_ROWS // rows, 100))
    if data.owners <= 1.5 * owners:
        return data
    sample = data.first(owners)
    return data if min(x.value.size for x in sample.outcomes) < LEAST_ROWS else sample


def _choose(estimate: Estimate, request: Request, tick: Tick) -> Estimate:
    """Prune from too many factors, and then try a serial process or further factors."""
    estimate = iterate(estimate, request, FORMING + PERIOD, FORMING, tick)
    if any(parts.serial is True for parts in request.noise):
        return _with_processes(estimate, request, [bool(x.serial) for x in request.noise], tick)
    if not estimate.settled:
        estimate = iterate(estimate, request, MOST_STEPS, 0, tick)
    if any(parts.serial for parts in request.noise):
        estimate = _better(estimate, request, tick)
    return estimate if any(estimate.processes) else _with_more_factors(estimate, request, tick)


def _with_processes(
    plain: Estimate, request: Request, marks: list[bool], tick: Tick, steps: int = MOST_STEPS
) -> Estimate:
    start = weighing.with_processes(plain, request, marks)
    return iterate(start, request.beside_process(), steps, PERIOD, tick)


def _better(plain: Estimate, request: Request, tick: Tick) -> Estimate:
    """The fit without processes; or one with them, if there is a reason to try and it wins."""
    without = weighing.Evaluation(plain)
    if request.holds_factors:
        if plain.counts[-1] > max(request.most_with_process, choices.MANY_FACTORS):
            return plain
        request = request._replace(least=plain.counts, most_with_process=plain.counts[-1])
    too_many = plain.counts[-1] > request.most_with_process  # They may have taken up the runs.
    marks = [
        bool(parts.serial) and (too_many or without.shows_runs(number))
        for number, parts in enumerate(request.noise)
    ]
    if not any(marks):
        return plain
    trial = _with_processes(plain, request, marks, tick, TRIAL_STEPS)
    found = weighing.Evaluation(trial)
    if not (any(trial.processes) and without.is_beaten_by(found)):
        return plain
    spare = choices.room_if_all_needed(plain, request)[-1]
    if spare:  # The curves may have just a few more factors.
        more = plain.copy()
        seed(more, more.add_factors((*[0] * len(plain.counts[1:]), spare)))
        more = iterate(more, request, 2 * PERIOD, PERIOD, tick)
        if found.lead_over(weighing.Evaluation(more)) < CLOSING * found.lead_over(without):
            more = iterate(more, request, MOST_STEPS, 0, tick)
            if not weighing.Evaluation(more).is_beaten_by(found):
                return more
    return trial if trial.settled else iterate(trial, request.beside_process(), MOST_STEPS, 0, tick)


def _with_more_factors(estimate: Estimate, request: Request, tick: Tick) -> Estimate:
    """All that may be, if none of the first was dropped; then one at a time, until one is refused.

    A weak factor can be lost among its spare neighbours, and hold its own once they have gone.
    """
    if any(more := choices.room_if_all_needed(estimate, request)):
        seed(estimate, estimate.add_factors(more))
        estimate = iterate(estimate, request, MOST_STEPS, PERIOD, tick)
    for _ in range(0 if choices.has_skewed_noise(estimate) else MOST_OFFERS):
        before, room = estimate.factors, choices.room(estimate, request)
        if estimate.settled and any(room) and before < FEW_FACTORS:
            trial = estimate.copy()
            seed(trial, trial.add_factors(tuple(min(spare, 1) for spare in room)))
            trial = iterate(trial, request, MOST_STEPS, FORMING - PERIOD, tick)
            estimate = trial if trial.settled else estimate
        if estimate.factors <= before:
            break
    return estimate


def for_rows(estimate: Estimate, data: Data, tick: Tick) -> Estimate:
    """The same functions, with sites for other subjects' rows."""
    pairs = zip(estimate.sites, data.outcomes, strict=True)
    sites = [old.for_rows(outcome, data.subject) for old, outcome in pairs]
    data = data.with_dense([x.is_dense for x in estimate.data.outcomes])
    result = replace(estimate, data=data, sites=sites)
    for _ in range(0 if all(new.are_fixed for new in sites) else SITE_STEPS):
        update_sites(result, expect(result).moments, thorough=False, pace=1)
        tick()
    return result


def _with_endpoints(estimate: Estimate, data: Data) -> Estimate:
    """The curves' fit, and endpoints that do not yet depend on their scores.

    The curves alone choose the factors. Or else one could form that acts on an endpoint only, and
    takes the place of its noise.
    """
    data = data.with_dense([x.is_dense for x in estimate.data.outcomes])
    added = range(len(estimate.sites), len(data.outcomes))
    points, cells = (
        data.points - estimate.data.points,
        data.cells[0].size - estimate.data.cells[0].size,
    )
    return replace(
        estimate,
        data=data,
        sites=[*estimate.sites, *(_first_sites(data, number, NO_PARTS) for number in added)],
        processes=[*estimate.processes, *[None] * len(added)],
        functions=np.pad(estimate.functions, ((0, points), (0, 0))),
        smoothness=[*estimate.smoothness, *(_first_smoothness(data, number) for number in added)],
        variances=np.pad(estimate.variances, ((0, 0), (0, cells))),
        roughness=estimate.roughness + points * np.eye(len(estimate.roughness)),
    )


def _first_sites(data: Data, number: int, asked: Parts[Any]) -> Sites:
    outcome = data.outcomes[number]
    is_gaussian = outcome.model.family.is_gaussian
    return NoiseSites(outcome, data.subject, asked) if is_gaussian else LinkSites(outcome)


def _first_smoothness(data: Data, number: int) -> list[Smoothness]:
    return [
        Smoothness(int(x.log_mass.argmax()), float(x.amplitude)) for x in data.processes(number)
    ]


def _start(data: Data, request: Request) -> Estimate:
    """The mean and the effects alone, and then loadings for what those leave."""
    fixed = data.design.shape[1]
    sites = [_first_sites(data, number, asked) for number, asked in enumerate(request.noise)]
    estimate = Estimate(
        data,
        sites,
        functions=np.zeros((data.points, fixed)),
        counts=(0,) * len(data.units),
        smoothness=[_first_smoothness(data, number) for number in range(len(sites))],
        variances=np.zeros((fixed, data.cells[0].size)),
        determined=np.zeros(fixed),
        roughness=np.zeros((fixed, fixed)),
        slopes=np.zeros((0, fixed - 1)),
        processes=[None] * len(sites),
    )
    gaussian = {i: x for i, x in enumerate(sites) if isinstance(x, NoiseSites)}
    parts = {i: noise.parts for i, noise in gaussian.items()}
    # These two parts would take up what factors should explain. But where the scatter follows the
    # level, even noise would give the first factors to the times when it is highest.
    for noise in gaussian.values():
        noise.parts = noise.parts._replace(over_time=noise.follows_level, by_subject=False)
    for step in range(MEAN_STEPS):
        if step:
            moments = expect(estimate).moments
            for i, noise in gaussian.items():
                noise.update(moments[i], thorough=False, pace=1)
        update_functions(estimate, expect(estimate).sums, learn=step == 1)
    for i, noise in gaussian.items():
        noise.parts = parts[i]
    if any(request.first):
        for noise in gaussian.values():
            noise.rescale(FIRST_NOISE)
        seed(estimate, estimate.add_factors(request.first))
    return estimate
