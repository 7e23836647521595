"""Tables of what covariates and time-varying terms add to the curve."""

from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._curves import bases
from nemo_jax._curves.interpolation import trapezoid
from nemo_jax._errors import DataError
from nemo_jax._posterior.convert import coefficients_name
from nemo_jax._posterior.curves import pooled
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.tables import apart, band_of, over_time, tidy
from nemo_jax._spec import Concurrent, Historical

WINDOW_POINTS = 257  # even steps for averaging over a window, besides the grid's own points

Groups = tuple[str, Any] | None


def effect(
    posterior: Posterior,
    name: str,
    time: Any,
    until: Any,
    over: Any,
    prob: float,
    simultaneous: bool,
) -> pd.DataFrame:
    spec = posterior.spec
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
    if over is not None and time is not None:
        raise ValueError("over= averages over time, so it cannot go with time=.")
    draws = pooled(posterior.draws[variable])
    times = posterior.times(time) if over is None else _window(posterior, over)
    groups: Groups = None
    if isinstance(term, Concurrent):
        curves = draws @ bases.splines(term.splines, posterior.setup.time.standardise(times)).T
    elif term is None:
        curves, groups = _by_level(posterior, name, times)
    elif until is None and over is None:
        return _surface(posterior, term, draws, times, prob, simultaneous)
    else:
        curves, groups = _exposures(posterior, term, draws, times, until)
    if over is None:
        return over_time(posterior, times, curves, prob, simultaneous, groups)
    weights = trapezoid(times) / np.ptp(times)
    means = np.tensordot(curves, weights, (1, 0)).reshape(len(curves), -1)
    return tidy([groups] if groups else [], band_of(means, prob, simultaneous))


def _window(posterior: Posterior, over: Any) -> np.ndarray:
    if np.shape(over) != (2,):
        raise ValueError(f"over must be a first and a last time, not {over!r}.")
    first, last = posterior.times(list(over))
    if not first < last:
        raise ValueError(f"over must end after it starts, and {over!r} does not.")
    grid = np.array(posterior.setup.grid)
    return np.union1d(np.linspace(first, last, WINDOW_POINTS), grid[(first < grid) & (grid < last)])


def _by_level(posterior: Posterior, name: str, time: np.ndarray) -> tuple[np.ndarray, Groups]:
    columns = posterior.records.coding.columns
    levels = {i: column.level for i, column in enumerate(columns) if column.covariate == name}
    functions = posterior.curves(time=time)
    curves = functions.mesh.reader(time) @ functions.effects[..., list(levels)]
    if list(levels.values()) == [None]:
        return curves[..., 0], None
    return curves, ("level", np.array(list(levels.values()), object))


def _exposures(
    posterior: Posterior, term: Any, draws: np.ndarray, time: np.ndarray, until: Any
) -> tuple[np.ndarray, Groups]:
    """From the start of the range until each time; by default, throughout."""
    setup = posterior.setup
    ends = np.array(setup.grid[-1:]) if until is None else posterior.times(until)
    histories = [
        bases.history(term.nodes, setup.points, end).sum(0) * setup.time.spread
        for end in setup.time.standardise(ends)
    ]
    curves = np.einsum("tg,ugc,dc->dtu", setup.reader(time), histories, draws, optimize=True)
    return curves, ("until", posterior.records.coding.decode_time(ends))


def _surface(
    posterior: Posterior,
    term: Any,
    draws: np.ndarray,
    time: np.ndarray,
    prob: float,
    simultaneous: bool,
) -> pd.DataFrame:
    past, present = np.nonzero(time[:, None] <= time)
    standard = posterior.setup.time.standardise(time)
    labels = posterior.records.coding.decode_time(time)
    surface = draws @ bases.tents(term.nodes, standard[past], standard[present]).T
    index = [
        ("exposure_time", labels[past]),
        (apart(posterior.spec.time, ["exposure_time"]), labels[present]),
    ]
    return tidy(index, band_of(surface, prob, simultaneous))
