"""How the variance between curves divides, and their covariance."""

from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._curves.interpolation import trapezoid
from nemo_jax._draws import bands
from nemo_jax._families.gaussian import GaussianLink
from nemo_jax._posterior.curves import pooled
from nemo_jax._posterior.limits import check_count, check_table
from nemo_jax._posterior.posterior import Posterior, end_to_end
from nemo_jax._posterior.tables import band_of, over_time, tidy

MOST_PAIRED = 1000  # times, which make a million rows


def variance_explained(posterior: Posterior, prob: float) -> pd.DataFrame:
    """Of one level's components."""
    variances = trapezoid(posterior.setup.points) @ pooled(posterior.draws["loadings"]) ** 2
    shares = variances / (variances.sum(-1) + remaining_variance(posterior))[:, None]
    return tidy([("factor", posterior.draws["factor"].to_numpy())], band_of(shares, prob, False))


def remaining_variance(posterior: Posterior) -> np.ndarray | float:
    """What a serial process has beyond the components."""
    draws = posterior.draws
    return pooled(draws["remaining_variance"]) if "remaining_variance" in draws else 0.0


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


def shared_levels(posterior: Posterior) -> list[str]:
    """Those whose shares are given unasked. With visits alone, the subjects' says all."""
    return list(posterior.levels) if posterior.setup.has_clusters else ["subject"]


def between_share(
    posterior: Posterior, level: str, time: Any, overall: bool, prob: float, simultaneous: bool
) -> pd.DataFrame:
    if len(posterior.levels) == 1:
        raise ValueError("between_share needs a model with visit= or cluster=.")
    if not posterior.factors:
        raise ValueError(
            "This fit has no factors, so there is no variance to share. Refit with factors='auto'."
        )
    if overall and time is not None:
        raise ValueError("overall=True is for the whole range, so it cannot go with time=.")
    times = posterior.times(time)
    check_table(times.size * posterior.factors, posterior.size)
    curves = posterior.curves(time=times)
    reader = curves.mesh.reader(times)
    between = ((reader @ curves.loadings[..., posterior.levels[level]]) ** 2).sum(-1)
    if curves.serial and level == list(posterior.levels)[-1]:
        between += curves.serial.variance(reader)
    both = np.stack([between, curves.variance(reader)])
    with np.errstate(invalid="ignore"):  # at a time when all values are tied, none varies
        shares = np.divide(*(both @ trapezoid(times)[:, None] if overall else both))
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
    curves, others = first.curves(time=times), second.curves(time=times)
    reader, rows = curves.mesh.reader(times), []
    sds = np.sqrt([curves.variance(reader), others.variance(others.mesh.reader(times))])
    for j in range(times.size):
        row = (right @ left[:, j, :, None])[..., 0]
        if curves.serial and first.selected == second.selected:
            row += curves.serial.covariance(reader, j)
        with np.errstate(invalid="ignore"):
            rows.append(
                band_of(row / (sds[0, :, [j]].T * sds[1]) if correlation else row, prob, False)
            )
    labels, name = first.records.coding.decode_time(times), first.spec.time
    pairs = np.divmod(np.arange(times.size**2), times.size)
    index = [(name, labels[pairs[0]]), (f"{name}_2", labels[pairs[1]])]
    return tidy(index, bands.Band(*map(np.concatenate, zip(*rows, strict=True))))


def share_of_values(posterior: Posterior) -> float:
    """The curves' share of the variance that they and the noise give the observed values."""
    grid, curves = posterior.times(), posterior.curves()
    link = posterior.link_at(curves.link, grid)
    assert isinstance(link, GaussianLink)
    counts = np.array(posterior.setup.counts or np.ones(grid.size))
    between, noise = curves.variance(np.eye(grid.size)) @ counts, link.noise_variance() @ counts
    return float(np.median(between / (between + noise)))
