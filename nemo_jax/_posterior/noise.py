"""The noise's scale over time, and the rows that heavy tails discount."""

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from nemo_jax._posterior.posterior import Posterior, pooled
from nemo_jax._posterior.predictor import fitted_subjects, predictions
from nemo_jax._posterior.tables import frame_of
from nemo_jax._table import id_columns

DRAWS_A_CHAIN = 25  # an outlier's residual is many times its own error
FALSE_ALARM = 0.05  # the chance that normal noise would put any row on the list


def _check(posterior: Posterior) -> None:
    if not posterior.family.direct:
        raise ValueError(f"The family {posterior.spec.family!r} has no noise of its own.")


def scale_draws(posterior: Posterior, time: np.ndarray) -> np.ndarray:
    """(draw, time), for a typical subject."""
    _check(posterior)
    if "noise_scale" not in posterior.draws:
        return np.repeat(pooled(posterior.draws["sigma"])[:, None], time.size, 1)
    return np.exp(np.log(pooled(posterior.draws["noise_scale"])) @ posterior.frame.reader(time).T)


def outliers(posterior: Posterior) -> pd.DataFrame:
    """Rows further from their curve than normal noise with the same quartiles would put any.

    The index has their places in the records.
    """
    spec, records = posterior.spec, posterior.records
    fitted, distance, weight = np.zeros((3, records.time.size))
    if "noise_df" in posterior.draws:
        few = posterior.scored(DRAWS_A_CHAIN)
        df = pooled(few.draws["noise_df"])[:, None]
        for predictor, batch in predictions(few, fitted_subjects(few)):
            link, [latent] = predictor.latent(batch)
            rows, side = batch.rows.index, batch.rows["side"].to_numpy()
            z = link.standardise(batch.rows["value"].to_numpy() - latent)
            z[side * z < 0] = 0  # a curve beyond a limit agrees with it
            fitted[rows], weight[rows] = latent.mean(0), (df / (df + z**2)).mean(0)
            distance[rows] = np.median(z * ndtri(0.75) / stdtrit(df, 0.75), 0)
    far = np.flatnonzero(abs(distance) > -ndtri(FALSE_ALARM / 2 / posterior.frame.observations))
    far = far[np.argsort(-abs(distance[far]), kind="stable")]
    return frame_of(
        [
            *id_columns(records, spec._schema, records.subject[far]).items(),
            (spec.time, records.coding.decode_time(records.time[far])),
            ("value", records.value[far]),
            ("fitted", fitted[far]),
            ("z", distance[far]),
            ("weight", weight[far]),
        ]
    ).set_axis(far)
