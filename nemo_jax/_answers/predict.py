"""Predictions for rows that the user supplies."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from nemo_jax._answers.answer import Answer
from nemo_jax._curves.setup import Setup
from nemo_jax._draws import bands
from nemo_jax._families import Link
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.predictor import CONDITIONED_DRAWS, predictions
from nemo_jax._posterior.rows import observations
from nemo_jax._posterior.subjects import asked_rows, read_given, subjects_of
from nemo_jax._posterior.tables import like_rows, tidy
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
    keep_draws: bool,
) -> Answer:
    posterior = posterior.for_subjects()
    spec, coding = posterior.spec, posterior.records.coding
    known = None if given is None else read_given(posterior, given, [posterior.records])
    asked = asked_rows(posterior, rows, known)
    assert asked.stated_covariates is not None
    band = np.empty((3, asked.time.size))
    listed = coding.levels * (posterior.family.accepts.ordered and not derivative)
    shares = np.empty((len(listed), asked.time.size))
    subjects, setup = subjects_of(posterior, asked, known), posterior.setup
    # Joint draws must be of the same draws of the model, and new subjects have fewer.
    most = CONDITIONED_DRAWS if keep_draws and (subjects.fitted < 0).any() else None
    numbers = posterior.draw_numbers(most)
    kept = np.empty(
        (posterior.draws.sizes["chain"] * numbers.size if keep_draws else 0, asked.time.size)
    )
    rng = np.random.default_rng([1, posterior.selected])
    for predictor, batch in predictions(posterior, subjects, most, bool(derivative), keep_draws):
        place = batch.rows.index.to_numpy()
        link, (latent, *slope) = predictor.latent(
            batch, (0, 1) if derivative else (0,), asked.stated_covariates[place]
        )
        if noisy or not posterior.is_linear:
            link = predictor.shaped(link, batch)
        if derivative:
            draws = predictor.slope_of_mean(batch.rows, link, latent, slope[0])
        else:
            draws = link.mean(latent)
        estimate = link.estimate(draws)
        if noisy and (simultaneous or keep_draws):
            draws = observations(rng, link, latent)
        elif noisy:
            draws = evenly_spaced(link, latent)
        if keep_draws:
            kept[:, place] = draws
        if simultaneous:
            whole = partial(bands.simultaneous, prob=prob)
            for members in batch.rows.groupby("subject").indices.values():
                if derivative:
                    band[:, place[members]] = whole(draws[:, members])
                elif noisy or posterior.family.is_gaussian:
                    band[:, place[members]] = _whole_band(setup, whole, draws[:, members])
                else:
                    band[:, place[members]] = link.whole_band(whole, latent[:, members])
        else:
            discrete = noisy and not posterior.family.is_gaussian
            band[:, place] = bands.pointwise(draws, prob, discrete)
        band[0, place] = estimate
        shares[:, place] = category_shares(link, latent, len(listed))
    index = [
        *id_columns(asked, spec._schema, asked.subject).items(),
        (spec.time, asked.stated_time),
    ]
    table = tidy(index, bands.Band(*band))
    for label, share in zip(listed, shares, strict=True):
        table[f"p[{label}]"] = share
    return Answer(like_rows(table, rows), kept if keep_draws else None, numbers)


def _whole_band(setup: Setup, whole: Callable[[np.ndarray], Any], draws: np.ndarray) -> np.ndarray:
    """Made on the transform's scale, where draws are nearer to normal."""
    transform, bounds = setup.transformation, setup.bounds
    inside = bounds.limits(draws) if setup.transform else draws
    return setup.stated(np.array(whole(transform.forward(inside))))


def category_shares(link: Link, latent: np.ndarray, levels: int) -> np.ndarray:
    """The (level, row) probabilities of an ordinal value's first so many categories."""
    rows = latent.shape[1]
    shares = [np.exp(link.log_likelihood(np.full(rows, x), latent)).mean(0) for x in range(levels)]
    return np.reshape(shares, (levels, rows))


def evenly_spaced(link: Link, latent: np.ndarray) -> np.ndarray:
    """Observations whose noise is stratified. Rows share it, so they are not joint draws."""
    rng, count = np.random.default_rng(0), len(latent)
    normal = rng.permutation(ndtri((np.arange(count) + 0.5) / count))[:, None]
    return link.stated(link.simulate(rng, latent, normal))
