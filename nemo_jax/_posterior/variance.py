"""How the variance between curves divides, and their covariance."""

from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._curves.interpolation import trapezoid
from nemo_jax._draws import bands
from nemo_jax._families.gaussian import GaussianLink
from nemo_jax._posterior.limits import check_count
from nemo_jax._posterior.posterior import Posterior, end_to_end
from nemo_jax._posterior.tables import band_of, over_time, tidy

MOST_PAIRED = 1000  # times, which make a million rows


def variance_explained(posterior: Posterior, prob: float) -> pd.DataFrame:
    variances = trapezoid(posterior.setup.points) @ posterior.curves().loadings ** 2
    shares = variances / variances.sum(-1, keepdims=True)
    return tidy([("factor", posterior.draws["factor"].to_numpy())], band_of(shares, prob, False))


def outcome_shares(outcomes: list[Posterior], prob: float) -> pd.DataFrame:
    """Each standardised outcome's share of each factor."""
    loadings, quadrature = end_to_end([x.parts[x.selected] for x in outcomes])
    squares = quadrature[:, None] * np.concatenate(loadings) ** 2
    sizes = np.stack([piece.sum(1) for piece in np.split(squares, len(outcomes), 1)], -1)
    factors = outcomes[0].draws["factor"].to_numpy()
    names = [outcome.spec.value for outcome in outcomes]
    index = [
        ("factor", np.repeat(factors, len(names))),
        ("outcome", np.tile(np.array(names, object), factors.size)),
    ]
    return tidy(index, band_of(sizes / sizes.sum(-1, keepdims=True), prob, False))


def between_share(
    posterior: Posterior, time: Any, overall: bool, prob: float, simultaneous: bool
) -> pd.DataFrame:
    if posterior.spec.visit is None:
        raise ValueError("between_share needs a model with visit=.")
    if not posterior.factors:
        raise ValueError(
            "This fit has no factors, so there is no variance to share. Refit with factors='auto'."
        )
    if overall and time is not None:
        raise ValueError("overall=True is for the whole range, so it cannot go with time=.")
    times = posterior.times(time)
    squares = posterior.loadings_at(times) ** 2
    squares = (trapezoid(times) @ squares)[:, None] if overall else squares
    with np.errstate(invalid="ignore"):  # at a time when all values are tied, none varies
        shares = squares[..., posterior.levels["subject"]].sum(-1) / squares.sum(-1)
    if overall:
        return tidy([], band_of(shares, prob, False))
    table = over_time(posterior, times, shares, prob, simultaneous)
    table.iloc[:, 1:] = table.iloc[:, 1:].clip(0, 1)
    return table


def covariance(
    first: Posterior, second: Posterior, time: Any, correlation: bool, prob: float
) -> pd.DataFrame:
    """Between one outcome's curve and another's, or its own, net of noise and covariates."""
    times = first.times(time)
    check_count("times", times.size, MOST_PAIRED)
    left, right = (outcome.loadings_at(times) for outcome in (first, second))
    if correlation:
        with np.errstate(invalid="ignore"):
            left, right = (x / np.linalg.norm(x, axis=-1, keepdims=True) for x in (left, right))
    rows = [band_of((right @ left[:, j, :, None])[..., 0], prob, False) for j in range(times.size)]
    labels, name = first.records.coding.decode_time(times), first.spec.time
    pairs = np.divmod(np.arange(times.size**2), times.size)
    index = [(name, labels[pairs[0]]), (f"{name}_2", labels[pairs[1]])]
    return tidy(index, bands.Band(*map(np.concatenate, zip(*rows, strict=True))))


def share_of_values(posterior: Posterior) -> float:
    """The factors' share of the variance that they and the noise give the observed values."""
    grid, curves = posterior.times(), posterior.curves()
    link = posterior.link_at(curves.link, grid)
    assert isinstance(link, GaussianLink)
    counts = np.array(posterior.setup.counts or np.ones(grid.size))
    between, noise = (curves.loadings**2).sum(-1) @ counts, link.noise_variance() @ counts
    return float(np.median(between / (between + noise)))
