"""The order of the work: the outer levels and then the curves' own, in blocks of like subjects."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from jaxtyping import Int

from nemo_jax._core.data import first_curves
from nemo_jax._posterior.conditioning import draws as ways
from nemo_jax._posterior.conditioning import modes
from nemo_jax._posterior.conditioning.draws import Conditioned, ModeAndScales
from nemo_jax._posterior.conditioning.numbers import Numbers, Seed
from nemo_jax._posterior.conditioning.serial import SerialTarget
from nemo_jax._posterior.conditioning.target import (
    Known,
    Scores,
    Target,
    renumbered,
)

DRAWS_A_PILOT = 250
TRIALS = 4  # sets of candidates at each pilot, which show whether the modes' miss much
# The relative variance of the sum of a draw's weights is about the share of the candidates' own
# error that is left after the choice. A subject with more gets so many times as many candidates.
MOST_VARIANCE, MORE = 0.07, 4
NUMBERS_IN_A_BLOCK = 500_000  # of rows × factors × draws, which then stay in the processor's cache


def condition(
    known: Sequence[Known],
    units: Int[np.ndarray, "level curve"],
    counts: tuple[int, ...],
    seeds: Sequence[Seed],
    effort: int = 1,
) -> Conditioned:
    """For curves that lie in these units, which ascend, under a prior of N(0, I) at each level.

    Args:
        counts: Of the factors at each level.
        seeds: For each curve, that of its owner.
        effort: Multiplies the number of candidates, for a closer `log_marginal`.
    """
    units = renumbered(units)
    within_owner = units - units[:, first_curves(units[0])][:, units[0]]
    by_level = [
        [(*seed, level, place) for seed, place in zip(seeds, places.tolist(), strict=True)]
        for level, places in enumerate(within_owner)
    ]
    found = _in_blocks(known, units, counts, by_level, effort)
    if len(counts) > 1:
        outer = found.deviations[: sum(counts[:-1])]
        found.deviations[len(outer) :] = given_outer(known, outer, found.log_scales, by_level[-1])
    return found


def in_any_order(
    known: Sequence[Known],
    units: Int[np.ndarray, "level curve"],
    counts: tuple[int, ...],
    seeds: Sequence[Seed],
) -> Conditioned:
    """As `condition`, where a unit's curves need not lie together, as a cluster's do not."""
    order = np.lexsort(units[::-1])
    own = [x.of_curves(order) for x in known]
    found = condition(own, units[:, order], counts, [seeds[curve] for curve in order])
    return Conditioned(*(array[..., order.argsort(), :] for array in found))


def given_outer(
    known: Sequence[Known], outer: Scores, log_scales: np.ndarray, seeds: Sequence[Seed]
) -> Scores:
    """Each curve's own scores and paths, given its outer levels' and its noise's scales."""
    inner = [
        x.given(outer)._replace(scale=np.exp(log_scale[x.curve]).T)
        for x, log_scale in zip(known, log_scales, strict=True)
    ]
    units = np.arange(outer.shape[1])[None]
    return _in_blocks(inner, units, (inner[0].loadings.shape[-1],), [list(seeds)], 1).deviations


def _in_blocks(
    known: Sequence[Known],
    units: np.ndarray,
    counts: tuple[int, ...],
    seeds: list[list[Seed]],
    effort: int,
) -> Conditioned:
    owner, draws, factors = units[0], len(known[0].expected), sum(counts)
    rows = np.sum([np.bincount(x.curve, minlength=owner.size) for x in known], 0)
    points = sum(x.process.is_free.size for x in known if x.process)
    sizes = np.bincount(owner, (rows + factors + 3 * points + 1) * (factors + 1))
    target_of = partial((SerialTarget if points else Target).of, known, units, counts)
    is_large = len(counts) > 1 or points > 0  # too large for importance weights
    pilots, pilot_of_draw = np.arange(0, draws, DRAWS_A_PILOT), np.arange(draws) // DRAWS_A_PILOT
    starts = np.zeros((modes.MOST_MODES, factors + points, owner.size, pilots.size))
    mode_counts = np.zeros(sizes.size, int)  # none, if the density is normal
    searched = sizes * pilots.size * modes.RANDOM_STARTS
    for block in _blocks(owner, ~_is_normal(known, owner), mode_counts, searched):
        ends, found = modes.search(target_of(block, pilots))
        starts[: len(ends), :, block] = ends
        mode_counts[np.unique(owner[block])] = 1 if is_large else found

    def near_modes(block: np.ndarray, target: Target, of_draw: np.ndarray) -> list[ModeAndScales]:
        """Each of the target's draws starts from the curves that its pilot reached."""
        reached = map(
            target_of(block, pilots).predictors, starts[: mode_counts[owner[block[0]]], :, block]
        )
        return [ModeAndScales.of(target, [x.take(of_draw, -1) for x in near]) for near in reached]

    def numbers_for(block: np.ndarray, draws: int) -> list[Numbers]:
        return [Numbers([level[curve] for curve in block], draws) for level in seeds]

    needs_prior, trials = np.zeros(sizes.size, bool), np.arange(pilots.size).repeat(TRIALS)
    may_doubt = not is_large and any(
        x.link.spread is not None or not x.link.is_concave for x in known
    )
    for block in _blocks(owner, may_doubt & (mode_counts > 0), mode_counts, sizes * trials.size):
        target, [numbers] = target_of(block, pilots[trials]), numbers_for(block, trials.size)
        needs_prior[block] = ways.needs_prior(target, near_modes(block, target, trials), numbers)

    def draw(block: np.ndarray, effort: int) -> tuple[Conditioned, np.ndarray | float]:
        """With the relative variance of any weights' sum."""
        target, numbers = target_of(block), numbers_for(block, draws)
        at_modes = near_modes(block, target, pilot_of_draw)
        if needs_prior[owner[block[0]]]:
            at_modes.append(ModeAndScales.of_prior(target))
        if not at_modes:
            return ways.exactly(target, numbers), 0.0
        if is_large:
            return ways.by_laplace(target, at_modes[0], numbers, effort), 0.0
        return ways.by_weights(target, at_modes, numbers[0], effort)

    shapes = (factors + points,), (len(known),), (), (factors + points,), (factors, factors)
    whole = Conditioned._make(np.empty((*shape, owner.size, draws)) for shape in shapes)
    variances, kinds = np.full(sizes.size, np.inf), 2 * mode_counts + needs_prior
    for multiple in (effort, MORE * effort):
        for block in _blocks(owner, variances > MOST_VARIANCE, kinds, sizes * draws):
            part, variances[owner[block]] = draw(block, multiple)
            for array, piece in zip(whole, part, strict=True):
                array[..., block, :] = piece
    return whole


def _is_normal(known: Sequence[Known], owner: np.ndarray) -> np.ndarray:
    """Whether each owner's scores are exactly so, with no scale left to draw."""
    are_scales_known = all(x.link.spread is None or x.scale is not None for x in known)
    is_normal = np.full(owner[-1] + 1, are_scales_known)
    for x in known:
        is_normal[owner[x.curve[~x.link.is_normal(x.side)]]] = False
    return is_normal


def _blocks(
    owner: np.ndarray, wanted: np.ndarray, kinds: np.ndarray, sizes: np.ndarray
) -> Iterator[np.ndarray]:
    """The curves of the wanted owners, a few of one kind and of like size at a time."""
    curves = np.split(np.arange(owner.size), first_curves(owner)[1:])
    for kind in np.unique(kinds[wanted]):
        owners = np.flatnonzero(wanted & (kinds == kind))
        owners = owners[np.argsort(sizes[owners], kind="stable")]
        block = np.cumsum(sizes[owners]) // NUMBERS_IN_A_BLOCK
        for members in np.split(owners, np.flatnonzero(np.diff(block)) + 1):
            yield np.concatenate([curves[member] for member in np.sort(members)])
