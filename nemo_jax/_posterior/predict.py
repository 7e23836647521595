"""Predictions for rows that the user supplies."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from nemo_jax._chains import bands
from nemo_jax._errors import DataError
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.predictor import Subjects, predictions, table_of
from nemo_jax._posterior.tables import tidy
from nemo_jax._table import Records, id_columns, match_subjects, new_records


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
    asked = new_records(rows, spec._schema, coding, need_value=False)
    known = None if given is None else new_records(given, spec._schema, coding, need_value=True)
    band = np.empty((3, asked.time.size))
    listed = coding.levels * (posterior.family.accepts.ordered and not derivative)
    shares = np.empty((len(listed), asked.time.size))
    for predictor, batch in predictions(posterior, subjects_of(posterior, asked, known)):
        place = batch.rows.index.to_numpy()
        link, (latent, *slope) = predictor.latent(batch, (0, 1) if derivative else (0,))
        draws = slope[0] * link.slope(latent) if derivative else link.mean(latent)
        estimate = link.estimate(draws)
        if noisy:
            rng, count = np.random.default_rng(0), len(latent)
            draws = link.simulate(
                rng, latent, rng.permutation(ndtri((np.arange(count) + 0.5) / count))[:, None]
            )
        if simultaneous:
            for own in batch.rows.groupby("subject").indices.values():
                band[:, place[own]] = (
                    bands.simultaneous(draws[:, own], prob)
                    if noisy or derivative
                    else link.whole_band(partial(bands.simultaneous, prob=prob), latent[:, own])
                )
        else:
            discrete = noisy and not posterior.family.direct
            band[:, place] = bands.pointwise(draws, prob, discrete)
        band[0, place] = estimate
        for level, share in enumerate(shares):
            share[place] = np.exp(link.log_likelihood(np.full(place.size, level), latent)).mean(0)
    index = [
        *id_columns(asked, spec._schema, asked.subject).items(),
        (spec.time, coding.decode_time(asked.time)),
    ]
    table = tidy(index, bands.Band(*band))
    for label, share in zip(listed, shares, strict=True):
        table[f"p[{label}]"] = share
    return (
        table.set_axis(rows.index)
        if isinstance(rows, pd.DataFrame) and len(rows) == len(table)
        else table
    )


def subjects_of(posterior: Posterior, asked: Records, given: Records | None) -> Subjects:
    """Gather what the fit and `given` know of the subjects in the rows."""
    records, count = posterior.records, len(asked.subjects)
    fitted = match_subjects(records.subjects, asked.subjects)
    sources = [(records, fitted)]
    if given is not None:
        place = match_subjects(given.subjects, asked.subjects)
        if (ignored := (place >= 0) & (fitted >= 0)).any():
            warnings.warn(
                f"given= has rows for {ignored.sum()} subjects who are in the fit, such as "
                f"{asked.subjects[ignored][0]}. They are predicted from the fitted data instead; "
                "give them new ids to use those rows.",
                stacklevel=4,
            )
        if count and (place < 0).all() and len(given.subjects):
            raise DataError(
                f"No subject of given= (such as {given.subjects[0]}) is in the rows to predict. "
                "Use the same ids."
            )
        sources.append((given, np.where(ignored, -1, place)))
    known, covariates = [], asked.covariates.copy()
    for source, place in sources:
        number = np.full(len(source.subjects), -1)
        number[place[place >= 0]] = np.flatnonzero(place >= 0)
        table = table_of(posterior, source, number[source.subject] >= 0)
        known.append(table.assign(subject=number[table["subject"]]))
        covariates[place >= 0] = np.where(
            np.isnan(source.covariates[place[place >= 0]]),
            covariates[place >= 0],
            source.covariates[place[place >= 0]],
        )
    for column, values in zip(records.coding.columns, covariates.T, strict=True):
        if np.isnan(values).any():
            raise DataError(
                f"New subject {asked.subjects[np.isnan(values)][0]} has no {column.covariate!r}. "
                "Add it to the rows or to given=."
            )
    stored = np.full(count, -1) if posterior.thinned else fitted
    return Subjects(table_of(posterior, asked), pd.concat(known), covariates, stored)
