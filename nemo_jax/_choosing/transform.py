"""`transform="auto"`: the scale on which approximate fits best predict values that are left out."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nemo_jax._approximate.fit import fit
from nemo_jax._approximate.iterate import no_tick
from nemo_jax._approximate.noise import NoiseSites
from nemo_jax._approximate.scores import expect
from nemo_jax._choosing import ceilings
from nemo_jax._choosing.size import request_to_choose
from nemo_jax._curves.measure import measure
from nemo_jax._curves.pool import pooled_records
from nemo_jax._curves.problem import split
from nemo_jax._curves.rows import tied_part
from nemo_jax._curves.setup import Gather, Setup, alone
from nemo_jax._families.transforms import TRANSFORMS
from nemo_jax._spec import Spec
from nemo_jax._table import Records

MOST_ROWS, LEAST_SUBJECTS = 30_000, 100  # The choice is made on the more of the two.
LEAST_ERRORS = 2.0  # standard errors, by which one scale must predict better to beat another


class _Trial(NamedTuple):
    """An approximate fit on one scale."""

    scores: np.ndarray  # each subject's sum of leave-one-out log densities, in the user's units
    size: int  # the factors and the parts of the noise that it needs
    follows_level: bool  # whether its noise does

    def is_beaten_by(self, other: "_Trial") -> bool:
        gains = other.scores - self.scores
        return gains.sum() > LEAST_ERRORS * np.sqrt(gains.size * gains.var())


def measured(spec: Spec, records: tuple[Records, ...], gather: Gather = alone) -> tuple[Setup, ...]:
    """Each outcome's setup, with its transform chosen if that is "auto"."""
    transforms = [
        _choose(outcome, values, gather) if outcome.transform == "auto" else outcome.transform
        for outcome, values in zip(spec._outcomes, records, strict=True)
    ]
    return measure(spec, records, gather, transforms=transforms)


def _choose(spec: Spec, records: Records, gather: Gather) -> str | None:
    """For one outcome, by itself."""
    values = records.value[~np.isnan(records.value)]
    possible = [
        name
        for name, transform in TRANSFORMS.items()
        if np.all(gather(np.array([transform.takes(values).all()], int)))
    ]
    if not possible:
        return None
    setups = {
        name: measure(spec, [records], gather, transforms=[name])[0] for name in (None, *possible)
    }
    share = max(
        MOST_ROWS / setups[None].observations,
        LEAST_SUBJECTS / setups[None].subjects,
    )
    [sample], subject = pooled_records(spec, [records], share, gather)
    trials = {name: _try(spec, sample, subject, setup) for name, setup in setups.items()}
    # All processes follow the first, whose round-off may differ from theirs.
    return list(trials)[gather(np.array([list(trials).index(_winner(trials))]))[0][0]]


def _winner(trials: dict[str | None, _Trial]) -> str | None:
    """Of the scales that predict about as well as the best, the one with the smallest model.

    Results are plainest in the user's units, so those win a draw unless their noise follows the
    level.
    """
    best = max(trials.values(), key=lambda trial: trial.scores.sum())
    good = {name: trial for name, trial in trials.items() if not trial.is_beaten_by(best)}
    if None in good and not good[None].follows_level:
        return None
    return min(good, key=lambda name: (good[name].size, -good[name].scores.sum()))


def _try(spec: Spec, records: Records, subject: np.ndarray, setup: Setup) -> _Trial:
    setup = replace(setup, noise=setup.noise._replace(serial=False))  # It would take far longer.
    [block] = split(spec, [records], [setup], subject=subject)
    request = request_to_choose(spec, [setup], ceilings.most_factors(spec, [setup]))
    estimate = fit(block.problem, request, no_tick).estimate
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
    return _Trial(by_subject, estimate.factors + sum(sites.parts), sites.follows_level)
