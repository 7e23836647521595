"""The choice of a transform, by how well approximate fits predict values that are left out."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nemo_jax._approximate.iterate import no_tick
from nemo_jax._approximate.noise import NoiseSites
from nemo_jax._approximate.scores import expect
from nemo_jax._choosing import ceilings
from nemo_jax._curves.bounds import bounds_of
from nemo_jax._curves.measure import Scales, may_bend, measure
from nemo_jax._curves.pool import pooled_records
from nemo_jax._curves.problem import split
from nemo_jax._curves.rows import tied_part
from nemo_jax._curves.setup import Gather, Setup, alone
from nemo_jax._families.transforms import TRANSFORMS
from nemo_jax._spec import Spec
from nemo_jax._spec.model import IF_NEEDED
from nemo_jax._table import Records

MOST_ROWS, LEAST_SUBJECTS = 30_000, 100  # The choice is made on the more of the two.
LEAST_ERRORS = 2.0  # standard errors, by which one scale must predict better to beat another
LEAST_RANGE = 2.5  # of the level. Over less, any transform is nearly a straight line.
GROUPS, LEAST_IN_A_GROUP = 10, 8  # of the rows, by their fitted values
# The least power of the level that the noise must follow for a transform to be needed. A square
# root suits 1/2 and a log 1.
LEAST_POWER = 0.3
# With fewer rows that power is never clear, and a gain seldom is. So the scales are compared in any
# case, by a lower bar: twelve lognormal subjects nearly always clear it, and normal ones seldom.
FEW_ROWS, ERRORS_OF_FEW = 200, 1.0
CROWDED = 0.2  # of the range. With half of the rows so early, a log clock is tried too.
MOST_EXTREME = 0.02  # of the subjects. One far value can outweigh all that the rest say of a clock.


class _Trial(NamedTuple):
    """An approximate fit on one scale."""

    scores: np.ndarray  # each subject's sum of leave-one-out log densities, in the user's units
    size: int  # the factors and the parts of the noise that it needs
    follows_level: bool  # whether its noise does, over time
    grows: bool  # whether its errors do, with the fitted values
    bend: float  # of its clock

    def is_beaten_by(self, other: "_Trial", errors: float, pulled_in: float = 0.0) -> bool:
        """By so many standard errors.

        With that share of the largest gains and losses taken as no larger than the next.
        """
        gains = other.scores - self.scores
        most = np.quantile(abs(gains), 1 - pulled_in)
        gains = gains.clip(-most, most)
        return gains.sum() > errors * np.sqrt(gains.size * gains.var())


def measured(spec: Spec, records: tuple[Records, ...], gather: Gather = alone) -> tuple[Setup, ...]:
    """Each outcome's setup, with its transform chosen if the user has left that open."""
    scales = [
        _choose(outcome, values, gather) if _is_open(outcome) else Scales(outcome._named_transform)
        for outcome, values in zip(spec._outcomes, records, strict=True)
    ]
    return measure(spec, records, gather, scales=scales)


def _is_open(spec: Spec) -> bool:
    by_default = spec.transform == IF_NEEDED and not spec.prior.paper_model
    return spec._family.is_gaussian and (by_default or spec.transform == "auto")


def _choose(spec: Spec, records: Records, gather: Gather) -> Scales:
    """For one outcome, by itself."""
    values = np.concatenate(gather(records.value[~np.isnan(records.value)]))
    low, high = np.quantile(values, [0.05, 0.95])
    if values.min() < 0 or (spec.transform == IF_NEEDED and high < LEAST_RANGE * low):
        return Scales(None)
    values = bounds_of(spec, records, gather, True).limits(values)
    possible = [name for name, transform in TRANSFORMS.items() if transform.takes(values).all()]

    def setup_for(name: str | None, log_clock: bool = False) -> Setup:
        return measure(spec, [records], gather, scales=[Scales(name, log_clock)])[0]

    def agreed(number: int) -> int:
        """All processes follow the first, whose round-off may differ from theirs."""
        return int(gather(np.array([number]))[0][0])

    plain = setup_for(None)
    share = max(MOST_ROWS / plain.observations, LEAST_SUBJECTS / plain.subjects)
    [sample], subject = pooled_records(spec, [records], share, gather)
    trials: dict[str | None, _Trial] = {None: _try(spec, sample, subject, plain)}
    is_few = plain.observations < FEW_ROWS
    if spec.transform == IF_NEEDED and not (is_few or agreed(trials[None].grows)):
        return Scales(None)
    trials |= {name: _try(spec, sample, subject, setup_for(name)) for name in possible}
    name = _winner(trials, spec.transform == "auto", is_few)
    name = list(trials)[agreed(list(trials).index(name))]
    is_crowded = np.median(plain.time.standardise(sample.time)) < CROWDED
    if name is None or trials[name].bend or not (is_crowded and may_bend(spec.prior)):
        return Scales(name)
    # The sketch heeds the mean on this scale alone. That in the user's units depends on the spread.
    bent = _try(spec, sample, subject, setup_for(name, log_clock=True))
    return Scales(name, bool(agreed(trials[name].is_beaten_by(bent, LEAST_ERRORS, MOST_EXTREME))))


def _winner(trials: dict[str | None, _Trial], is_asked: bool, is_few: bool) -> str | None:
    """Of the scales that predict about as well as the best, the one with the smallest model.

    Results are plainest in the user's units, so those win a draw, unless the user asked for a
    comparison and their noise follows the level. With few rows, they lose one to a scale that
    predicts better with a smaller model.
    """
    errors = ERRORS_OF_FEW if is_few else LEAST_ERRORS
    best = max(trials.values(), key=lambda trial: trial.scores.sum())
    good = {name: trial for name, trial in trials.items() if not trial.is_beaten_by(best, errors)}
    is_outdone = is_few and best.size < trials[None].size
    if None in good and not (is_outdone or (is_asked and good[None].follows_level)):
        return None
    return min(good, key=lambda name: (good[name].size, -good[name].scores.sum()))


def _try(spec: Spec, records: Records, subject: np.ndarray, setup: Setup) -> _Trial:
    setup = replace(setup, noise=setup.noise._replace(serial=False))  # It would take far longer.
    [block] = split(spec, [records], [setup], subject=subject)
    estimate = ceilings.chosen(spec, [setup], block, no_tick).estimate
    [sites], [moments], transform = estimate.sites, expect(estimate).moments, setup.transformation
    assert isinstance(sites, NoiseSites)
    rows: Any = block.problem.outcomes[0].rows
    (centre, spread), shift = setup.value, tied_part(setup, rows)
    value = transform.back(centre + spread * (rows.value + shift))
    # A zero has no density on the root's scale, so all scales score it as below the next value.
    limit = records.value[records.value > 0].min() / 2
    side = np.where(value < limit, -1, 0 if sites.outcome.side is None else sites.outcome.side)
    value = np.maximum(value, limit)
    standard = (transform.forward(value) - centre) / spread - shift
    scores = sites.log_predictive(moments, standard, side)
    scores += np.where(side == 0, transform.log_slope(value) - np.log(spread), 0)
    by_subject = np.bincount(subject[block.curves[rows.curve]], scores, subject.max() + 1)
    fitted = (centre + spread * (sites.cavity(moments).mean + shift))[side == 0]
    grows = setup.transform is None and _grows(fitted, abs(value[side == 0] - fitted))
    size = estimate.factors + sum(sites.parts)
    return _Trial(by_subject, size, sites.follows_level, grows, setup.bend)


def _grows(fitted: np.ndarray, error: np.ndarray) -> bool:
    """Whether the errors clearly follow a power of the fitted values (Box and Cox 1964)."""
    fitted, error = fitted[fitted > 0], error[fitted > 0]
    if fitted.size < GROUPS * LEAST_IN_A_GROUP:
        return False
    groups = np.array_split(np.argsort(fitted), GROUPS)
    level, size = (
        np.log([np.median(x[rows]) + 1e-300 for rows in groups]) for x in (fitted, error)
    )
    if np.ptp(level) < np.log(LEAST_RANGE):
        return False
    (power, _), covariance = np.polyfit(level, size, 1, cov=True)
    return bool(power - LEAST_ERRORS * np.sqrt(covariance[0, 0]) > LEAST_POWER)
