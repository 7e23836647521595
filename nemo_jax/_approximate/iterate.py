"""The steps of variational EM, repeated until the fitted values stop changing."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import count, islice
from typing import Any

import numpy as np

from nemo_jax._approximate import choices
from nemo_jax._approximate.choices import Request
from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.expansion import expand
from nemo_jax._approximate.functions import update_functions
from nemo_jax._approximate.noise import NoiseSites
from nemo_jax._approximate.scores import expect
from nemo_jax._approximate.seeding import seed
from nemo_jax._approximate.sites import Moments

Tick = Callable[[], Any]  # called after each step, for a progress bar

PERIOD = 3  # steps from one choice of the smoothness, the tails and the spread to the next
# Of a step's change in the fitted values, in sds of their noise. A fit that misses the first for
# so many steps is creeping along a ridge, on which its curves hardly differ, and gets the second.
TOLERANCE, PATIENCE, LATE_TOLERANCE = 3e-3, 45, 1e-2
# Beside a serial process, neighbouring rows take turns as outliers long after all else has settled.
PATIENCE_WITH_PROCESS = 12
# With an endpoint both are multiplied by this. Its association creeps on for long after the fitted
# values have all but stopped, and takes with it the mean at times when many have dropped out.
WITH_ENDPOINT = 0.1
# After that, each step that turns back on the one before damps the sites further. At the slowest
# pace the smoothness, which moves in jumps, is left as it is.
SLOWING, LEAST_PACE = 0.85, 0.125
RUNAWAY = 10.0  # times the smallest change so far. A fit that moves by more is diverging.


def no_tick() -> None:
    """For a fit that no progress bar follows."""


def iterate(estimate: Estimate, request: Request, most: int, forming: int, tick: Tick) -> Estimate:
    """At most `most` steps, which change `estimate`.

    For the first `forming` steps, a factor with no support is started anew and not dropped. If
    the steps diverge, as they can where binary values are nearly separable, the result is the
    estimate that changed least.
    """
    estimate.settled = False
    calmest, changes = estimate.copy(), [np.inf]
    with suppress(np.linalg.LinAlgError):
        for change in islice(_steps(estimate, request, forming), most + 1):
            tick()
            if change is None:
                continue
            if np.isnan(change):
                break
            calmest = estimate.copy() if change < min(changes) else calmest
            changes.append(change)
        else:
            if estimate.settled or changes[-1] <= RUNAWAY * min(changes):
                return estimate
    return replace(calmest, steps=estimate.steps)


def _steps(estimate: Estimate, request: Request, forming: int) -> Iterator[float | None]:
    """Yields each step's change, or None if it is not comparable, and ends once it is settled."""
    last, move, pace = None, 0.0, 1.0
    strictness = WITH_ENDPOINT if any(x.model.is_endpoint for x in estimate.data.outcomes) else 1
    patience = PATIENCE_WITH_PROCESS if any(estimate.processes) else PATIENCE
    for step in count():
        estimate.steps += 1
        thorough = step % PERIOD == PERIOD - 1
        sums, moments, slopes = expect(estimate)
        fitted = np.concatenate([x.mean for x in moments])
        weight = np.concatenate([sites.weight for sites in estimate.sites])
        earlier, move = move, np.sqrt(weight) * (fitted - (fitted if last is None else last))
        change = np.inf if last is None else float(np.sqrt(np.mean(move**2)))
        if step >= patience and np.sum(move * earlier) < 0:
            pace = max(pace * SLOWING, LEAST_PACE)
        last, judged = fitted, thorough and step >= forming
        yield change if judged else None
        if judged:
            still = change < strictness * (TOLERANCE if step < patience else LATE_TOLERANCE)
            still = still and all(sites.are_steady for sites in estimate.sites)
            kept = choices.supported(estimate, sums.support, request, still)
            if not kept.all():
                sums = sums.of_functions(estimate.keep_factors(kept), kept)
            elif still and choices.drop_noise(estimate, request):
                continue
            elif still:
                estimate.settled = True
                return

        before = [sites.weight.mean() for sites in estimate.sites]
        update_sites(estimate, moments, thorough, pace)
        factors = max(estimate.counts[-1], 1) / len(estimate.data.without_endpoints().outcomes)
        for number, process in enumerate(estimate.processes):
            if process is not None:
                estimate.processes[number] = process.improved(slopes[number], pace, factors)
        sums = expand(estimate, sums, with_prior=estimate.steps > 2 * PERIOD)
        update_functions(estimate, sums, learn=thorough and pace > LEAST_PACE)
        _follow_weights(estimate, before)
        if thorough and step < forming and (sums.support < 0).any():
            seed(estimate, sums.support < 0)


def _follow_weights(estimate: Estimate, before: list[float]) -> None:
    """The functions' variances are those of the old weights. Shrink them if the weights have grown.

    Otherwise each row would seem to fit itself, and σ would leap back up in every second step.
    """
    for cells, sites, old in zip(estimate.data.cell_slices, estimate.sites, before, strict=True):
        estimate.variances[:, cells] *= min(old / sites.weight.mean(), 1)


def update_sites(estimate: Estimate, moments: list[Moments], thorough: bool, pace: float) -> None:
    for number, sites in enumerate(estimate.sites):
        outcome = estimate.data.outcomes[number]
        if outcome.gap_variance is not None and isinstance(sites, NoiseSites):
            coefficients = estimate.functions[estimate.data.point_slices[number], 0][outcome.grid :]
            sites.extra = outcome.gap_variance(coefficients)[: outcome.value.size]
        # A link's working values serve until the first loadings have roughly their size.
        if isinstance(sites, NoiseSites) or estimate.steps > PERIOD:
            sites.update(moments[number], thorough, pace)
        process = estimate.processes[number]
        if process is not None and isinstance(sites, NoiseSites):
            sites.keep_above(float(np.sqrt(process.prior.least_variance(process.parameters))))
