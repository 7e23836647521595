"""Predictions for rows that the user supplies."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from nemo_jax._chains import bands
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.predictor import predictions
from nemo_jax._posterior.subjects import asked_rows, read_given, subjects_of
from nemo_jax._posterior.tables import tidy
from nemo_jax._table import id_columns


def predict(
    posterior: Posterior,
    rows: Any,
    given: Any,
    *,
    noisy: bool,
    prob: float,
    derivative: int,
    simultaneous: bool,
) -> pd.DataFrame:
    spec, coding = posterior.spec, posterior.records.coding
    known = None if given is None else read_given(posterior, given, [posterior.records])
    asked = asked_rows(posterior, rows, known)
    assert asked.stated_covariates is not None
    band = np.empty((3, asked.time.size))
    listed = coding.levels * (posterior.family.accepts.ordered and not derivative)
    shares = np.empty((len(listed), asked.time.size))
    subjects, transform = subjects_of(posterior, asked, known), posterior.setup.transformation
    for predictor, batch in predictions(posterior, subjects, slopes=bool(derivative)):
        place = batch.rows.index.to_numpy()
        link, (latent, *slope) = predictor.latent(
            batch, (0, 1) if derivative else (0,), noisy, asked.stated_covariates[place]
        )
        if derivative:
            draws = predictor.slope_of_mean(batch.rows, link, latent, slope[0])
        else:
            draws = link.mean(latent)
        estimate = link.estimate(draws)
        if noisy:
            rng, count = np.random.default_rng(0), len(latent)
            normal = rng.permutation(ndtri((np.arange(count) + 0.5) / count))[:, None]
            draws = transform.back(link.simulate(rng, latent, normal))
        if simultaneous:
            whole = partial(bands.simultaneous, prob=prob)
            for members in batch.rows.groupby("subject").indices.values():
                if derivative:
                    band[:, place[members]] = whole(draws[:, members])
                elif noisy or posterior.family.direct:
                    band[:, place[members]] = transform.back(
                        np.array(whole(transform.forward(draws[:, members])))
                    )
                else:
                    band[:, place[members]] = link.whole_band(whole, latent[:, members])
        else:
            discrete = noisy and not posterior.family.direct
            band[:, place] = bands.pointwise(draws, prob, discrete)
        band[0, place] = estimate
        for level, share in enumerate(shares):
            share[place] = np.exp(link.log_likelihood(np.full(place.size, level), latent)).mean(0)
    index = [
        *id_columns(asked, spec._schema, asked.subject).items(),
        (spec.time, asked.stated_time),
    ]
    table = tidy(index, bands.Band(*band))
    for label, share in zip(listed, shares, strict=True):
        table[f"p[{label}]"] = share
    return (
        table.set_axis(rows.index)
        if isinstance(rows, pd.DataFrame) and len(rows) == len(table)
        else table
    )
