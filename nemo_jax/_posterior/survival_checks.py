"""Groups' Kaplan-Meier or Aalen-Johansen estimates, beside those of new subjects from the fit."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Float

from nemo_jax._curves import intervals
from nemo_jax._posterior.endpoint import edges_of
from nemo_jax._posterior.follow_up import numbers_at_risk, product_limit
from nemo_jax._posterior.group_checks import Group, as_unseen
from nemo_jax._posterior.hazard import TINY, AtRisk, Hazards
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.predictor import Predictor
from nemo_jax._posterior.subjects import Subjects
from nemo_jax._table import Endpoints

CELLS = ["covariate", "level", "cause", "time"]
TIMES = 8  # at most, with equally many events between them
LEAST_AT_RISK = 5  # of a group. With fewer, any estimate would pass.


def survival_by_group(
    posterior: Posterior,
    subjects: Subjects,
    curves: np.ndarray,
    groups: Iterable[Group],
    rng: np.random.Generator,
    draws: int,
) -> tuple[pd.DataFrame, Float[np.ndarray, "set statistic"]]:
    """What each share is of, and its value in the data and then in each simulation.

    The `subjects` are the fitted ones of these `curves`.
    """
    is_known = ~np.isnan(subjects.endpoints.value)
    known, curves = subjects.endpoints.known, curves[is_known]
    sets, followed = [known], product_limit(known._replace(value=1.0 * (known.value == 0)))
    for hazards in _hazards(posterior, subjects, draws, rng)[..., is_known]:
        times = np.array([_event_times(posterior, known, own.T, rng) for own in hazards])
        event, loss = times.min(0), _losses(known, followed, rng)
        cause = (1.0 + times.argmin(0)) * (event <= loss)
        sets.append(Endpoints(cause, known.entry, np.minimum(event, loss)))
    causes = posterior.records.coding.causes
    numbered = list(enumerate(causes, 1)) if causes[1:] else [(None, None)]
    events, shares = known.exit[known.value > 0], np.arange(1, TIMES + 1) / TIMES
    times = np.unique(np.quantile(events, shares, method="lower")) if events.size else events
    labels, found = [], [np.empty((len(sets), 0))]
    for covariate, level, members in groups:
        own = np.isin(curves, members)
        if (time := times[numbers_at_risk(known.take(own), times) >= LEAST_AT_RISK]).size:
            for number, label in numbered:
                labels += [(covariate, level, label, x) for x in time]
                found.append(np.array([_share(each.take(own), time, number) for each in sets]))
    return pd.DataFrame(labels, columns=CELLS, dtype=object), np.hstack(found)


def _share(known: Endpoints, time: np.ndarray, cause: int | None) -> np.ndarray:
    steps, shares = product_limit(known, cause)
    return shares[np.searchsorted(steps, time, "right") - 1]


def _hazards(
    posterior: Posterior, subjects: Subjects, draws: int, rng: np.random.Generator
) -> Hazards:
    """Of others who have these subjects' covariates, and who lived to their entries."""
    predictor, parts = Predictor(posterior, False, subjects.times, draws, independent=True), []
    for batch in predictor.batches(as_unseen(posterior, subjects), np.arange(subjects.owner.size)):
        deviations, centred = (
            predictor.scores(batch).deviations,
            posterior.centred(batch.covariates),
        )
        others = AtRisk(deviations, centred, batch.is_anchored, batch.known)
        parts.append(predictor.hazard.hazards(others, edges_of(posterior)[0], rng))
    return np.concatenate(parts, -1)


def _event_times(
    posterior: Posterior,
    known: Endpoints,
    steps: Float[np.ndarray, "subject interval"],
    rng: np.random.Generator,
) -> np.ndarray:
    """When each one's hazard since its entry reaches an exponential variate, if it does."""
    setup = posterior.setup.endpoint
    assert setup is not None
    edges, hazard = edges_of(posterior), np.pad(steps.cumsum(1), ((0, 0), (1, 0)))
    before = (steps * intervals.passed(setup, known.entry)).sum(1)
    needed = before + rng.exponential(size=before.size)
    passed = ((needed[:, None] - hazard[:, :-1]) / np.maximum(steps, TINY)).clip(0, 1)
    times = edges[(passed > 0).sum(1)] if setup.is_dated else edges[0] + passed @ np.diff(edges)
    return np.where(needed < hazard[:, -1], times, np.inf)


def _losses(known: Endpoints, followed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """When follow-up ended; or after an event, when it might have, as for those who stayed.

    `followed` is the `product_limit` of not yet being lost.
    """
    steps, staying = followed
    reached = staying[np.searchsorted(steps, known.exit).clip(1) - 1] * rng.random(known.exit.size)
    later = steps[np.searchsorted(-staying, -reached).clip(max=steps.size - 1)]
    return np.where(known.value > 0, np.maximum(later, known.exit), known.exit)
