"""How many factors, and which parts of the noise, the data call for."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from nemo_jax._approximate import discounting
from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.noise import NoiseSites
from nemo_jax._core.noise import Parts

# The log likelihood that a factor must add. One fitted to pure noise does so in 1 data set in 50.
LEAST_SUPPORT = 4.5
# Beside a serial process, which has some of every direction. A weaker factor predicts no better,
# and roams: one with a support of 10 cut the ESS of the components eightfold.
LEAST_SUPPORT_BESIDE_PROCESS = 12.0
# Of the values' sd. Noise this small is the error of the grid. More factors would fit it, and
# change no curve visibly. An endpoint may depend on them all the same.
NEGLIGIBLE_NOISE = 1e-3

# Curves that need more factors than these are tried with a serial process in place of the rest.
BESIDE_PROCESS = 4  # with one outcome. On real data, more predict no better and mix worse.
MANY_FACTORS = 6  # with several, which their factors alone link
# A process that is "auto" is kept if its variance is so many standard errors above zero.
CLEAR_PROCESS = 4.0

Counts = tuple[int, ...]  # of the factors at each level


class Request(NamedTuple):
    """What is given, and what is to be chosen. A number that is given is all three counts."""

    first: Counts  # to begin with
    least: Counts
    most: Counts  # to go on with, if all of the first are needed
    noise: Sequence[Parts[Any]]  # for each outcome, True, False or "auto"
    most_with_process: int  # at the last level
    negligible_noise: float = NEGLIGIBLE_NOISE  # below which no further factor is offered
    # An endpoint depends on the scores alone, so a process must then take no factor's place.
    holds_factors: bool = False
    hazard: tuple[float, ...] | None = None  # the sizes of its options, unless they are open

    @classmethod
    def given(cls, counts: Counts, noise: Sequence[Parts[Any]]) -> "Request":
        """To choose nothing but the smoothness."""
        return cls(counts, counts, counts, noise, counts[-1])

    def beside_process(self) -> "Request":
        """With a factor to spare, since the first component is seldom a stationary process's."""
        least = max(self.least[-1], min(self.most_with_process, 1))
        return self._replace(least=(*self.least[:-1], least))


def supported(
    estimate: Estimate, support: Float[np.ndarray, " factor"], request: Request, settled: bool
) -> Bool[np.ndarray, " factor"]:
    """The factors to keep. One that adds anything at all may yet grow, until the fit settles."""
    kept = np.ones(estimate.factors, bool)
    if has_skewed_noise(estimate):
        return kept
    needed = LEAST_SUPPORT_BESIDE_PROCESS if any(estimate.processes) else LEAST_SUPPORT
    for level, least in enumerate(request.least):
        factors = np.flatnonzero(estimate.level_of_factor == level)
        # At most a third go at once, since those that stay take over some of their support.
        most = min(factors.size - least, max(factors.size // 3, 1))
        weakest = factors[np.argsort(support[factors], kind="stable")[:most]]
        kept[weakest[support[weakest] < (needed if settled else 0)]] = False
    return kept


def has_skewed_noise(estimate: Estimate) -> bool:
    """If so, the factors stay as they were while its far rows were discounted.

    In full, those rows would hide real factors, and make false ones of their own.
    """
    return any(isinstance(sites, NoiseSites) and sites.is_skewed for sites in estimate.sites)


def room(estimate: Estimate, request: Request) -> Counts:
    """The number of factors that each level may still be given."""
    sites = estimate.sites[0]
    if isinstance(sites, NoiseSites) and sites.sigma < request.negligible_noise:
        return (0,) * len(estimate.counts)
    return tuple(most - count for most, count in zip(request.most, estimate.counts, strict=True))


def room_if_all_needed(estimate: Estimate, request: Request) -> Counts:
    """The same, at the levels where none of the first factors was dropped."""
    levels = zip(estimate.counts, request.first, room(estimate, request), strict=True)
    return tuple(spare if count == first else 0 for count, first, spare in levels)


def drop_noise(estimate: Estimate, request: Request) -> bool:
    """Drop the parts of the noise that are "auto" and not clearly there. Whether there were any."""
    dropped = False
    for sites, asked in zip(estimate.sites, request.noise, strict=True):
        if isinstance(sites, NoiseSites):
            shown = _justified(sites, estimate)
            parts = Parts(
                *(x if wanted == "auto" else wanted for wanted, x in zip(asked, shown, strict=True))
            )
            before = sites.parts
            sites.use(parts)
            dropped = dropped or sites.parts != before
    processes = [
        x if x is not None and (asked.serial is True or x.clarity > CLEAR_PROCESS) else None
        for x, asked in zip(estimate.processes, request.noise, strict=True)
    ]
    if processes != estimate.processes:
        estimate.set_processes(processes)
        return True
    return dropped


def _justified(sites: NoiseSites, estimate: Estimate) -> Parts[Any]:
    """The parts that the data show, less those that would discount real values."""
    shown: Parts[Any] = sites.shown()
    if 0 < sites.parts.heavy_tails < 1:
        return shown._replace(heavy_tails=sites.parts.heavy_tails)
    if shown.heavy_tails and discounting.has_bursts(sites):
        return shown._replace(heavy_tails=False)
    discounts = shown.heavy_tails or shown.by_subject
    if discounts and any(biases := discounting.biases(sites, estimate.data.design)):
        sites.is_skewed |= biases.throughout  # Far values in places are for factors to describe.
        tails = shown.heavy_tails and discounting.tails_for_slips(sites)
        return shown._replace(heavy_tails=tails, by_subject=False)
    return shown
