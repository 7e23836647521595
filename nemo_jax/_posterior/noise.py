"""The noise's scale over time, and the rows that heavy tails discount."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from nemo_jax._curves.noise import noise_reader
from nemo_jax._posterior.curves import pooled
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.predictor import predictions
from nemo_jax._posterior.subjects import fitted_subjects
from nemo_jax._posterior.tables import frame_of
from nemo_jax._table import id_columns

DRAWS_A_CHAIN = 25  # an outlier's residual is many times its own error
FALSE_ALARM = 0.05  # the chance that normal noise would put any row on the list
PASSES = 3  # between the ordinary rows and their sd, each of which depends on the other


def _check(posterior: Posterior) -> None:
    if not posterior.family.is_gaussian:
        raise ValueError(f"The family {posterior.spec.family!r} has no noise of its own.")


def scale_draws(posterior: Posterior, time: np.ndarray) -> np.ndarray:
    """(draw, time), for a typical subject."""
    _check(posterior)
    setup, standard = posterior.setup, posterior.standard_times(time)
    scale = pooled(posterior.draws["sigma"])[:, None]
    if "noise_scale" in posterior.draws:
        scale = np.exp(
            np.log(pooled(posterior.draws["noise_scale"])) @ noise_reader(setup, standard).T
        )
    return np.where(setup.is_tied(standard), 0, scale)


def _distances(posterior: Posterior, fence: float) -> np.ndarray:
    """Each row's fitted value, distance from it in sds, and weight.

    One gross outlier shrinks a t's scale, so the sd is that of the exact rows inside the fence. A
    discounted row does not pull its curve along, so the curve's own error counts too.
    """
    few, size = posterior.scored(DRAWS_A_CHAIN), posterior.records.time.size
    df, exact = pooled(few.draws["noise_df"])[:, None], np.zeros(size, bool)
    fitted, weight, residual, variance = np.zeros((4, size))  # the last two in units of the scale
    for predictor, batch in predictions(few, fitted_subjects(few)):
        link, [latent] = predictor.latent(batch)
        rows, side = batch.rows.index, batch.rows["side"].to_numpy()
        gap = batch.rows["value"].to_numpy() - latent
        gap[side * gap < 0] = 0  # a curve beyond a limit agrees with it
        weight[rows] = (df / (df + link.standardise(gap) ** 2)).mean(0)
        gap *= link.standardise(np.ones_like(gap)).mean(0)
        fitted[rows], residual[rows], variance[rows] = latent.mean(0), gap.mean(0), gap.var(0)
        exact[rows] = side == 0
    distance = residual / np.sqrt(1 + variance)
    for _ in range(PASSES):
        ordinary = (residual**2 + variance)[exact & (abs(distance) < fence)]
        distance = residual / np.sqrt((ordinary.mean() if ordinary.size else 1) + variance)
    return np.stack([fitted, distance, weight])


def outliers(posterior: Posterior) -> pd.DataFrame:
    """Rows further from their curve than normal noise would put any, by place in the records."""
    spec, records = posterior.spec, posterior.records
    fence = -ndtri(FALSE_ALARM / 2 / posterior.setup.observations)
    heavy = "noise_df" in posterior.draws
    fitted, distance, weight = _distances(posterior, fence) if heavy else np.zeros((3, 0))
    far = np.flatnonzero(abs(distance) > fence)
    far = far[np.argsort(-abs(distance[far]), kind="stable")]
    return frame_of(
        [
            *id_columns(records, spec._schema, records.subject[far]).items(),
            (spec.time, records.coding.decode_time(records.time[far])),
            ("value", records.value[far]),
            ("fitted", posterior.setup.stated(fitted[far])),
            ("z", distance[far]),
            ("weight", weight[far]),
        ]
    ).set_axis(far)
