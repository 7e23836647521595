"""The probability of an event by a time, for single subjects."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from nemo_jax._answers.endpoint import conditioner, subject_columns
from nemo_jax._curves.mesh import ROUND_OFF
from nemo_jax._draws import bands
from nemo_jax._posterior.endpoint import edges_of
from nemo_jax._posterior.hazard import AtRisk
from nemo_jax._posterior.limits import check_memory
from nemo_jax._posterior.posterior import Posterior, units
from nemo_jax._posterior.predictor import CONDITIONED_DRAWS, Predictor
from nemo_jax._posterior.subjects import Subjects, given_subjects
from nemo_jax._posterior.tables import apart, tidy
from nemo_jax._table import Records

FUTURES = 8  # of a subject's recorded values in each draw, if the hazard reads those


class Risks(NamedTuple):
    table: pd.DataFrame
    unused: int  # values that came after `since`


def risks(
    posterior: Posterior,
    known: Sequence[Records],
    time: np.ndarray,
    since: float | None,
    causes: list[int],
    prob: float,
) -> Risks:
    """Of any of these causes, from each outcome's records up to `since`.

    The subjects need not be in the fit.
    """
    check_memory(time.size, CONDITIONED_DRAWS + 4 * len(known[0].subjects))
    late = known[0].time > (
        np.inf if since is None else since + ROUND_OFF * np.ptp(edges_of(posterior))
    )
    unused = sum(int((late & ~np.isnan(records.value)).sum()) for records in known)
    subjects = given_subjects(posterior, [records.at_rows(~late) for records in known])
    firsts, free = units(subjects.owner, "subject"), subjects.endpoints
    if since is not None:
        free = free._replace(exit=np.where(np.isnan(free.exit), np.nan, since))
    start = np.nan_to_num(free.exit[firsts], nan=edges_of(posterior)[0] if since is None else since)

    predictor = conditioner(posterior, subjects)
    parts: list[bands.Band] = []
    for batch in predictor.batches(replace(subjects, endpoints=free), np.arange(free.exit.size)):
        deviations = predictor.scores(batch).deviations
        for curve in units(batch.owner, "subject"):
            chances = _chances(predictor, batch, deviations, curve, start[len(parts)], time)
            parts.append(bands.pointwise(chances[:, causes].sum(1).clip(max=1), prob))
    decode = posterior.records.coding.decode_time
    index = [
        *subject_columns(posterior, known[0], np.repeat(firsts, time.size)),
        ("since", decode(np.repeat(start, time.size))),
        (apart(posterior.spec.time, ["since"]), decode(np.tile(time, firsts.size))),
    ]
    return Risks(tidy(index, bands.Band(*np.concatenate(parts, -1))), unused)


def _chances(
    predictor: Predictor,
    batch: Subjects,
    deviations: np.ndarray,
    curve: int,
    start: float,
    time: np.ndarray,
) -> np.ndarray:
    """(draw, cause, time), for one of the batch's curves."""
    hazard = predictor.hazard
    own, rows = np.full(FUTURES if hazard.records else 1, curve), batch.known
    if hazard.records:
        rows = rows[rows["subject"] == curve].dropna(subset="value")
        rows = rows.drop(columns="subject").merge(
            pd.Series(range(FUTURES), name="subject"), "cross"
        )
    centred = predictor.posterior.centred(batch.covariates[own])
    futures = AtRisk(deviations[..., own], centred, batch.is_anchored[own], rows)
    hazards = hazard.hazards(futures, start, np.random.default_rng(0))
    return hazard.incidence(hazards.astype(float), start, time).mean(-1)
