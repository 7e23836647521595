"""Each group's own means, spreads and centiles, beside those of new subjects from the fit.

The other checks simulate about each subject's fitted curve, so they cannot see a wrong population.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.predictor import predictions
from nemo_jax._posterior.rows import observations
from nemo_jax._posterior.subjects import Subjects
from nemo_jax._table import Endpoints

CENTILES = (10, 50, 90)
STATISTICS = ("mean", "sd", *(f"centile {x}" for x in CENTILES))
LEAST_VALUES = 5  # of a group in a bin of time. Fewer have no centiles to speak of.
EVERYONE = "all"


class Group(NamedTuple):
    covariate: str
    level: Any
    curves: Int[np.ndarray, " member"]


def as_unseen(posterior: Posterior, subjects: Subjects) -> Subjects:
    """Others with their covariates and times, known only to have lived to any late entry."""
    endpoint, own = posterior.setup.endpoint, subjects.endpoints
    entered = Endpoints.unknown(subjects.fitted.size)
    if endpoint is not None and endpoint.has_late_entry:
        entered = Endpoints(0 * own.value, own.entry, own.entry)
    return replace(subjects.as_new(), known=subjects.known.assign(value=np.nan), endpoints=entered)


def of_new_subjects(
    posterior: Posterior, subjects: Subjects, rng: np.random.Generator, draws: int
) -> pd.DataFrame:
    """Values of others who have these subjects' covariates and times, with a column a draw."""
    if not posterior.is_retired:  # which has no model for a new subject
        subjects = as_unseen(posterior, subjects)
    parts = []
    for predictor, batch in predictions(posterior, subjects, draws, independent=True):
        link, [latent] = predictor.latent(batch)
        values = observations(rng, predictor.shaped(link, batch), latent)
        parts.append(pd.DataFrame(values.T, batch.rows.index))
    return pd.concat(parts)


def by_group(
    values: Float[np.ndarray, "set row"],
    curve: np.ndarray,
    bins: np.ndarray,
    groups: Iterable[Group],
) -> tuple[pd.DataFrame, Float[np.ndarray, "set statistic"]]:
    """What each statistic is of, and its value in each data set."""
    labels, found = [], [np.empty((0, len(values)))]
    for covariate, level, members in groups:
        is_member = np.isin(curve, members)
        for place in np.flatnonzero(np.bincount(bins[is_member]) >= LEAST_VALUES):
            own = values[:, is_member & (bins == place)]
            found.append(
                np.array([own.mean(1), own.std(1, ddof=1), *np.percentile(own, CENTILES, 1)])
            )
            labels += [(covariate, level, place, name) for name in STATISTICS]
    columns = ["covariate", "level", "bin", "statistic"]
    return pd.DataFrame(labels, columns=columns, dtype=object), np.concatenate(found).T
