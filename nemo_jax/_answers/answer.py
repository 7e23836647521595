"""An answer as users get it: a tidy table, or the joint draws behind its rows."""

from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from nemo_jax._draws.bands import Band
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.tables import Column, apart, band_of, time_table

AXES = ("chain", "draw", "row")
SUBJECT_SPECIFIC = (
    "This effect is subject-specific: it compares subjects who are otherwise alike, scores "
    "included. scale='response' gives the population's."
)
UNENDED = "This is of a cohort in which the event ended nobody's curve"
AMONG_FREE = "This is of those who are still free of the event at each time."


class Answer(NamedTuple):
    table: pd.DataFrame
    draws: np.ndarray | None  # (draw, row), with chains joined. Large ones are kept only if asked.
    numbers: np.ndarray | None = None  # of those draws in a chain, unless they are all of them


def curves_answer(
    posterior: Posterior,
    time: np.ndarray,
    draws: np.ndarray,
    prob: float,
    simultaneous: bool,
    groups: Sequence[Column],
    response: bool,
) -> Answer:
    """From (draw, time, group) draws. Without columns to name groups, there is one group."""
    band = band_on(posterior, response, draws, prob, simultaneous)
    return Answer(time_table(posterior, time, band, *groups), draws.mT.reshape(len(draws), -1))


def band_on(
    posterior: Posterior, response: bool, draws: np.ndarray, prob: float, simultaneous: bool
) -> Band:
    """On the response's scale, the estimate is the one that suits the link."""
    band = band_of(draws, prob, simultaneous)
    return band._replace(estimate=posterior.curves().link.estimate(draws)) if response else band


def labelled_draws(posterior: Posterior, answer: Answer) -> xr.DataArray:
    """With the table's index columns as coordinates along `row`, and the draws' own numbers."""
    table, draws, numbers = answer
    assert draws is not None
    chains = posterior.draws.sizes["chain"]
    index = table.columns[: table.columns.get_loc("estimate")]
    coordinates: dict[str, Any] = {
        "chain": posterior.draws["chain"].to_numpy(),
        "draw": posterior.draw_numbers(None) if numbers is None else numbers,
        "row": np.arange(len(table)),
    }
    for name in index:
        free = apart(name, [*AXES, *index]) if name in AXES else name
        coordinates[free] = ("row", table[name].to_numpy())
    return xr.DataArray(draws.reshape(chains, len(draws) // chains, len(table)), coordinates, AXES)


class Captioned(pd.DataFrame):
    """A table that is shown with `attrs["caption"]` below it. Its cells are a plain table's."""

    @property
    def _constructor(self) -> type["Captioned"]:
        return Captioned

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.attrs.get('caption', '')}".rstrip("\n")

    def _repr_html_(self) -> str | None:
        html = super()._repr_html_()  # None, if pandas is set to show tables as text
        return html and f"{html}<p>{escape(self.attrs.get('caption', ''))}</p>"


def captioned(answer: pd.DataFrame | xr.DataArray, caption: str) -> pd.DataFrame | xr.DataArray:
    shown = Captioned(answer) if isinstance(answer, pd.DataFrame) else answer
    shown.attrs["caption"] = f"{answer.attrs.get('caption', '')} {caption}".lstrip()
    return shown


def of_cohort(posterior: Posterior, answer: Any) -> Any:
    """An answer about a population's curves, with what an event means for it."""
    if not posterior.setup.has_event:
        return answer
    return captioned(answer, f"{UNENDED}. mean(among='event_free') is of those still free of it.")
