"""The modes of a `Target`, by Newton's method.

Heavy tails and extra zeros can give a subject's scores several, and a search from many starts is
dear. It is made for a few *pilot* draws of the model alone. Every draw then starts from the curves
that one of those reached, and needs a step or two.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from nemo_jax._core.data import first_curves
from nemo_jax._posterior.conditioning.target import Normal, PerOwner, Scores, Target

MOST_STEPS = 30
# The gain in log density that a search may leave. Weights correct the rest, but a pilot must come
# close enough to tell whether two starts have met.
SETTLED, PILOT_SETTLED = 0.05, 0.005
RANDOM_STARTS, START_SD = 5, 2.0  # They are wider than the prior, to reach the lesser modes.
MOST_MODES = 4
SAME_MODE = 1.0  # the squared distance, in sds, within which two ends count as one
NEGLIGIBLE = 7.0  # the log of the factor by which a mode's mass may fall short of the best one's


class Mode(NamedTuple):
    """Where a search has come to, and the normal likelihood that matches the rows' there."""

    scores: Scores
    step: Scores  # the next
    height: PerOwner  # the log density
    promise: PerOwner  # the gain that the step would bring
    likelihood: Sequence[np.ndarray]

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return *self[:-1], *self.likelihood

    def take(self, draws: np.ndarray) -> "Mode":
        scores, step, height, promise, *likelihood = (x.take(draws, -1) for x in self.arrays)
        return Mode(scores, step, height, promise, likelihood)


def _expand(target: Target, scores: Scores) -> Mode:
    likelihood, log_likelihood = target.normal_at(target.predictors(scores))
    step = target.normal(likelihood).means() - scores
    promise = (target.informed(likelihood, step) + target.squares(step)) / 2
    excess = np.ones(scores.shape[1:])
    if any(outcome.link.longest_step < np.inf for outcome in target.outcomes):
        for outcome, change in zip(target.outcomes, target.changes(step), strict=True):
            excess = np.maximum(excess, abs(change).max(0, initial=0) / outcome.link.longest_step)
    step /= np.maximum.reduceat(excess, first_curves(target.owner))[target.owner]
    height = target.by_owner(log_likelihood) - target.squares(scores) / 2
    return Mode(scores.copy(), step, height, promise, likelihood)


def climb(target: Target, start: Scores, settled: float = SETTLED) -> Mode:
    """Take each owner's step, or shorten it if it overshoots, until little is left to gain."""
    best = _expand(target, start)
    for _ in range(MOST_STEPS):
        if not (draws := np.flatnonzero((best.promise > settled).any(0))).size:
            break
        old = best.take(draws)
        new = _expand(target.take(draws), old.scores + old.step)
        is_moving = old.promise > settled
        is_better, shortening = is_moving & (new.height > old.height), np.where(is_moving, 4, 1)
        old = old._replace(
            step=old.step / shortening[target.owner], promise=old.promise / shortening
        )
        for whole, after, before in zip(best.arrays, new.arrays, old.arrays, strict=True):
            chosen = is_better if whole.ndim == 2 else is_better[target.owner]
            whole[..., draws] = np.where(chosen, after, before)
    return best


def log_mass(mode: Mode, normal: Normal) -> PerOwner:
    """By Laplace's method."""
    return mode.height + mode.promise - normal.log_determinants() / 2


def search(
    target: Target,
) -> tuple[Float[np.ndarray, "mode factor curve draw"], Int[np.ndarray, " owner"]]:
    """Each pilot draw's modes, the heaviest first; and the most that any pilot gives an owner."""
    believed = [x.by_link(x.link.believed, x.value, x.expected) for x in target.outcomes]
    first = climb(
        target, target.normal(target.normal_at(believed).likelihood).means(), PILOT_SETTLED
    )
    if all(outcome.link.is_concave for outcome in target.outcomes):
        return first.scores[None], np.ones(len(first.height), int)

    # One further start believes no row, and one believes those that the first mode discounts.
    discounts = [
        (1 - x.by_link(x.link.row_precision, x.value - predictor)).clip(0)
        for x, predictor in zip(target.outcomes, target.predictors(first.scores), strict=True)
    ]
    dissenting = target.normal(target.normal_at(believed, discounts).likelihood).means()
    factors, _, pilots = target.shape
    random = np.random.default_rng(0).normal(0, START_SD, (RANDOM_STARTS, factors, 1, pilots))
    starts = np.broadcast_arrays(first.scores, 0 * dissenting, dissenting, *random)
    repeated = target.take(np.tile(np.arange(pilots), len(starts)))
    return _distinct(repeated, climb(repeated, np.concatenate(starts, -1), PILOT_SETTLED), pilots)


def _distinct(target: Target, ends: Mode, pilots: int) -> tuple[np.ndarray, np.ndarray]:
    """From the ends of all starts, which lie side by side along the axis of draws."""

    def by_start(array: np.ndarray) -> np.ndarray:
        return np.moveaxis(
            array.reshape(*array.shape[:-1], array.shape[-1] // pilots, pilots), -2, 0
        )

    masses, scores = by_start(log_mass(ends, target.normal(ends.likelihood))), by_start(ends.scores)
    kept = []
    least, counts = masses.max(0) - NEGLIGIBLE, np.zeros(masses.shape[1:], int)
    for _ in range(MOST_MODES):
        counts += masses.max(0) > least
        best = masses.argmax(0)[target.owner]
        kept.append(np.take_along_axis(scores, best[None, None], 0)[0])
        there = np.tile(best * pilots + np.arange(pilots), len(scores))
        likelihood = [
            np.take_along_axis(x, there[(None,) * (x.ndim - 2)], -1) for x in ends.likelihood
        ]
        gap = ends.scores - np.tile(kept[-1], len(scores))
        masses[
            by_start(target.informed(likelihood, gap) + target.squares(gap)) < SAME_MODE
        ] = -np.inf
    return np.array(kept), counts.max(1).clip(1)
