"""Tidy tables of the mean, loadings, scores and effects: index columns, then a band."""

from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from nemo_jax._chains import bands
from nemo_jax._curves import bases
from nemo_jax._curves.interpolation import trapezoid
from nemo_jax._errors import DataError
from nemo_jax._posterior.convert import coefficients_name
from nemo_jax._posterior.posterior import Posterior, pooled
from nemo_jax._spec import Concurrent, Historical, checks
from nemo_jax._table import id_columns

FEW_DRAWS = 200  # below which intervals for thinned scores use the normal approximation
_SUBJECTS_AT_ONCE = 2000


def tidy(index: list[tuple[str, Any]], band: bands.Band) -> pd.DataFrame:
    columns = [*index, *((name, np.ravel(values)) for name, values in band._asdict().items())]
    table = pd.DataFrame({i: values for i, (_, values) in enumerate(columns)})
    return table.set_axis([name for name, _ in columns], axis=1)


def _band(draws: np.ndarray, prob: float, simultaneous: bool) -> bands.Band:
    return (bands.simultaneous if simultaneous else bands.pointwise)(
        draws, checks.probability(prob)
    )


def over_time(
    posterior: Posterior,
    time: np.ndarray,
    draws: np.ndarray,
    prob: float,
    simultaneous: bool,
    groups: tuple[str, Any] | None = None,
) -> pd.DataFrame:
    """From draws with axes (draw, time) or (draw, time, group), one group after another."""
    band, labels = _band(draws, prob, simultaneous), posterior.records.coding.decode_time(time)
    if groups is None:
        return tidy([(posterior.spec.time, labels)], band)
    name, members = groups
    index = [
        (name, np.repeat(members, time.size)),
        (posterior.spec.time, np.tile(labels, len(members))),
    ]
    return tidy(index, bands.Band(*(each.T for each in band)))


def check_derivative(derivative: Any) -> int:
    if derivative not in (0, 1):
        raise ValueError(f"derivative must be 0 or 1, not {derivative!r}.")
    return int(derivative)


def mean_draws(
    posterior: Posterior, time: np.ndarray, population: bool, response: bool, derivative: int
) -> np.ndarray:
    curves, frame = posterior.curves(), posterior.frame
    mean = curves.population if population else curves.mean
    if not response or posterior.spec._family.direct:
        return mean @ frame.reader(time, derivative).T
    # The average over subjects of the response, whose predictor is normal at each time.
    spread = curves.loadings
    if posterior.spec.covariates:
        covariance = np.atleast_2d(np.cov(posterior.records.covariates.T))
        values, vectors = np.linalg.eigh(covariance)
        spread = np.concatenate(
            [spread, pooled(posterior.draws["effects"]) @ (vectors * np.sqrt(values.clip(0)))], -1
        )
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)

    def average(time: np.ndarray) -> np.ndarray:
        reader = frame.reader(time)
        centre, sd = mean @ reader.T, np.linalg.norm(reader @ spread, axis=-1)
        total = np.zeros_like(centre)
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            total += weight * curves.link.mean(centre + node * sd)
        return total

    if not derivative:
        return average(time)
    step = 1e-4 * frame.time.spread
    return (average(time + step) - average(time - step)) / (2 * step)


def loadings(
    posterior: Posterior, time: np.ndarray, prob: float, simultaneous: bool
) -> pd.DataFrame:
    draws = posterior.frame.reader(time) @ posterior.curves().loadings
    return over_time(
        posterior, time, draws, prob, simultaneous, ("factor", posterior.draws["factor"].to_numpy())
    )


def scores(posterior: Posterior, prob: float) -> pd.DataFrame:
    subjects, factors = posterior.records.subjects, posterior.draws["factor"].to_numpy()
    parts = []
    for first in range(0, len(subjects), _SUBJECTS_AT_ONCE):
        draws = pooled(posterior.scores[:, :, first : first + _SUBJECTS_AT_ONCE])
        if posterior.thinned and len(draws) < FEW_DRAWS:
            mean, width = (
                draws.mean(0, dtype=float),
                ndtri((1 + checks.probability(prob)) / 2) * draws.std(0, ddof=1),
            )
            parts.append(bands.Band(mean, mean - width, mean + width))
        else:
            parts.append(_band(draws, prob, False))
    each = np.repeat(np.arange(len(subjects)), factors.size)
    index = [
        *id_columns(posterior.records, posterior.spec._schema, each).items(),
        ("factor", np.tile(factors, len(subjects))),
    ]
    return tidy(index, bands.Band(*map(np.concatenate, zip(*parts, strict=True))))


def variance_explained(posterior: Posterior, prob: float) -> pd.DataFrame:
    variances = trapezoid(posterior.frame.points) @ posterior.curves().loadings ** 2
    shares = variances / variances.sum(-1, keepdims=True)
    return tidy([("factor", posterior.draws["factor"].to_numpy())], _band(shares, prob, False))


def effect(
    posterior: Posterior, name: str, time: np.ndarray, until: Any, prob: float, simultaneous: bool
) -> pd.DataFrame:
    spec, frame = posterior.spec, posterior.frame
    terms = {term.name: (term, coefficients_name(i)) for i, term in enumerate(spec.terms)}
    if name not in (known := [*spec.covariates, *terms]):
        hint = get_close_matches(str(name), known, 1) or known
        raise DataError(
            f"{name!r} is not a covariate of this model. It has "
            f"{', '.join(map(repr, hint)) or 'none'}."
        )
    term, variable = terms.get(name, (None, "effects"))
    if until is not None and not isinstance(term, Historical):
        raise ValueError(f"until= applies to Historical terms, and {name!r} is not one.")
    draws, standard = pooled(posterior.draws[variable]), frame.time.standardise(time)
    if isinstance(term, Concurrent):
        return over_time(
            posterior, time, draws @ bases.splines(term.splines, standard).T, prob, simultaneous
        )
    if isinstance(term, Historical) and until is not None:
        ends = posterior.times(until)
        histories = [
            bases.history(term.nodes, frame.points, end).sum(0)
            for end in frame.time.standardise(ends)
        ]
        curves = np.einsum(
            "tg,ugc,dc->dtu",
            frame.reader(time),
            np.stack(histories) * frame.time.spread,
            draws,
            optimize=True,
        )
        return over_time(
            posterior,
            time,
            curves,
            prob,
            simultaneous,
            ("until", posterior.records.coding.decode_time(ends)),
        )
    if isinstance(term, Historical):
        past, now = np.nonzero(time[:, None] <= time)
        surface = draws @ bases.tents(term.nodes, standard[past], standard[now]).T
        labels = posterior.records.coding.decode_time(time)
        return tidy(
            [("exposure_time", labels[past]), (spec.time, labels[now])],
            _band(surface, prob, simultaneous),
        )
    columns = {
        i: c.level for i, c in enumerate(posterior.records.coding.columns) if c.covariate == name
    }
    curves, levels = frame.reader(time) @ draws[..., list(columns)], list(columns.values())
    if levels == [None]:
        return over_time(posterior, time, curves[..., 0], prob, simultaneous)
    return over_time(
        posterior, time, curves, prob, simultaneous, ("level", np.array(levels, object))
    )
