"""The probability of an event by a time: for single subjects, and in the population."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from nemo_jax._answers.answer import Answer
from nemo_jax._answers.contrast import Contrast
from nemo_jax._answers.endpoint import conditioner, predictors, subject_columns
from nemo_jax._answers.groups import Groups
from nemo_jax._curves.mesh import ROUND_OFF
from nemo_jax._draws import bands
from nemo_jax._errors import DataError
from nemo_jax._families.base import normal_nodes
from nemo_jax._posterior.endpoint import Endpoint, edges_of
from nemo_jax._posterior.limits import MOST_TIMES, check_count, check_memory, check_table
from nemo_jax._posterior.posterior import Posterior, units
from nemo_jax._posterior.predictor import CONDITIONED_DRAWS
from nemo_jax._posterior.subjects import given_subjects
from nemo_jax._posterior.tables import apart, band_of, tidy, time_table
from nemo_jax._table import Records

# Of the population's log hazards: strata of the covariates' part, and nodes within each. With an sd
# of 3, even from a lognormal covariate, survival is then within 0.004 of its true average.
STRATA, NODES = 16, 48


class Risks(NamedTuple):
    table: pd.DataFrame
    unused: int  # values that came after `since`


def follow_up_times(posterior: Posterior, time: Any, name: str = "time") -> np.ndarray:
    """The user's times as numbers, none after the end of follow-up; by default, the intervals'."""
    edges = edges_of(posterior)
    if time is None:
        return edges
    check_count("times", np.size(time), MOST_TIMES)
    asked = posterior.records.coding.encode_time(time)
    if not asked.size or np.isnan(asked).any():
        raise DataError(f"{name} must be one or more times, not {time!r}.")
    if (late := asked[asked > edges[-1] + ROUND_OFF * np.ptp(edges)]).size:
        raise DataError(
            f"{name} = {posterior.time_label(late[0])} is after the longest follow-up, which ended "
            f"at {posterior.time_label(edges[-1])}. Nothing is known of the hazard from then on."
        )
    return asked


def survival(
    posterior: Posterior,
    time: np.ndarray,
    groups: Groups,
    contrast: Contrast | None,
    prob: float,
    simultaneous: bool,
) -> Answer:
    check_table(time.size * len(groups.cells), CONDITIONED_DRAWS)
    check_memory(time.size, NODES * CONDITIONED_DRAWS)
    endpoint = Endpoint.of(posterior, CONDITIONED_DRAWS)
    subjects = units(posterior.owners, "subject")
    shares = [
        _share_free(endpoint, posterior.centred(covariates[subjects]), time)
        for covariates in groups.covariates()
    ]
    draws, columns, limits = np.stack(shares, -1), groups.columns, (0.0, 1.0)
    if contrast:
        draws, columns = contrast.between(draws, -1), contrast.columns
        limits = (0, np.inf) if contrast.is_ratio else (-1, 1)
    band = bands.Band(*np.clip(band_of(draws, prob, simultaneous), *limits))
    table, numbers = (
        time_table(posterior, time, band, *columns),
        posterior.draw_numbers(CONDITIONED_DRAWS),
    )
    return Answer(table, draws.mT.reshape(len(draws), -1), numbers)


def _share_free(
    endpoint: Endpoint, centred: Float[np.ndarray, "subject column"], time: np.ndarray
) -> Float[np.ndarray, "draw time"]:
    """Averaged over the scores, and over strata within which the covariates' part is normal."""
    rows, row = np.unique(centred, axis=0, return_inverse=True)
    strata = [np.flatnonzero(row == each) for each in range(min(len(rows), STRATA))]
    if len(rows) > STRATA:
        strata = np.array_split(np.argsort(centred @ endpoint.effects[:, 0].mean(0)), STRATA)
    (nodes, weights), total = normal_nodes(NODES), np.zeros((len(endpoint.mean), time.size))
    for subjects in strata:
        centre, variance = endpoint.about().moments(centred[subjects].T)
        predictor = centre[:, None] + nodes[:, None] * np.sqrt(variance)[:, None]
        total += subjects.size * weights @ np.exp(-endpoint.cumulative_hazard(predictor, time))
    return total / len(centred)


def risk(
    posterior: Posterior,
    known: Sequence[Records],
    time: np.ndarray,
    since: float | None,
    prob: float,
) -> Risks:
    """From each outcome's records up to `since`, whether or not their subjects are in the fit."""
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
    for batch in predictors(predictor, replace(subjects, endpoints=free)):
        for log_hazard in np.moveaxis(batch, -1, 0):
            hazard = predictor.endpoint.cumulative_hazard(
                log_hazard, np.r_[start[len(parts)], time]
            )
            parts.append(
                bands.pointwise(-np.expm1((hazard[:, :1] - hazard[:, 1:]).clip(max=0)), prob)
            )
    decode = posterior.records.coding.decode_time
    index = [
        *subject_columns(posterior, known[0], np.repeat(firsts, time.size)),
        ("since", decode(np.repeat(start, time.size))),
        (apart(posterior.spec.time, ["since"]), decode(np.tile(time, firsts.size))),
    ]
    return Risks(tidy(index, bands.Band(*np.concatenate(parts, -1))), unused)
