"""The mean against a numeric covariate."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from nemo_jax._answers.groups import MOST_VALUES, Groups
from nemo_jax._answers.overview import across, amounts
from nemo_jax._curves.mesh import ROUND_OFF
from nemo_jax._curves.setup import Setup
from nemo_jax._errors import DataError
from nemo_jax._output.figures import choose
from nemo_jax._output.figures.canvas import Canvas
from nemo_jax._output.figures.marks import GREY, INK, band, colours, label
from nemo_jax._output.figures.scales import TimeAxis, dress_response, heights, link_name
from nemo_jax._output.figures.view import View
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._table.phrases import some

MOST_TICKS, MOST_TIMES = 500, 12
NEAR = 0.04  # of the range, within which values count as those of a time, unless times are shared
PLAIN_MEANS = "Plain means of the values then"


def mean_against(
    view: View,
    canvas: Canvas,
    *,
    name: str,
    time: Any = None,
    by: Any = None,
    at: Any = None,
    prob: float = 0.95,
    scale: str | None = None,
) -> None:
    posterior, axis = view.posterior, TimeAxis(view.posterior)
    groups, scale = Groups.of(posterior.records, by, at), scale or posterior.default_scale
    if name not in (known := amounts(posterior)) or name in groups.by | groups.fixed:
        raise DataError(
            "The mean can be drawn against a covariate that is a number with three values or more, "
            f"and not in by= or at=. {name!r} is not; this model has {some(known) or 'none'}."
        )
    times = _usual_times(posterior.setup, canvas) if time is None else posterior.times(time)
    if times.size > MOST_TIMES:
        raise ValueError(f"Each time has a panel, and a figure at most {MOST_TIMES}. Give fewer.")
    values = across(posterior, name)
    table = view.answers.mean(
        time=axis.labels(times),
        by=list(groups.by),
        at={**(at or {}), name: groups.labels(name, values)},
        prob=prob,
        scale=scale,
        outcome=view.outcome,
    )
    bands = table.iloc[:, -3:].to_numpy().reshape(-1, values.size, times.size, 3)
    own, kind = groups.variables[name][0], posterior.records.coding.covariate_kinds.get(name)
    ticks, is_response = np.unique(own), scale == "response" or posterior.is_linear

    def place(numbers: np.ndarray) -> np.ndarray:
        return groups.labels(name, numbers) if kind == "date" else numbers

    axes = canvas.panels(times.size, same_y=True)
    canvas.of_cohort(view)
    for ax, when, curves in zip(axes, times, np.moveaxis(bands, 2, 0), strict=True):
        pairs = zip(curves, colours(len(curves)), strict=True)
        lines = [band(ax, place(values), *pair) for pair in pairs]
        shown, foot = place(ticks[choose.sample(ticks.size, MOST_TICKS)]), ax.get_xaxis_transform()
        ax.plot(shown, np.zeros(shown.size), "|", color=GREY, ms=12, transform=foot)
        if is_response and not (groups.by or groups.fixed):
            x, y = _plain_means(posterior, own, when)
            canvas.key(ax.plot(place(x), y, "o", color=INK, ms=4, label=PLAIN_MEANS))
        words = [f"{posterior.spec.time} {posterior.time_label(when)}", *groups.conditions]
        label(ax, x=name + " (days)" * (kind == "duration"), title=f"Mean at {', '.join(words)}")
        if is_response:
            dress_response(ax, posterior)
        else:
            label(ax, y=link_name(posterior))
        if kind == "date":
            ax.tick_params("x", rotation=30)
        elif not (ticks % 1).any():
            ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    if name not in posterior.bending:
        canvas.note(
            f"The effect of {name} is straight" + " on the link's scale" * (not posterior.is_linear)
        )
    if groups.by:
        canvas.name_lines(axes[0], lines, groups.names)


def _plain_means(posterior: Posterior, own: np.ndarray, time: float) -> np.ndarray:
    """Of the covariate and of the values near a time: at each of its own, or in equal parts."""
    records = posterior.records
    distance = abs(records.time - time) / posterior.setup.time.spread
    near = distance <= (ROUND_OFF if posterior.setup.merged else NEAR)
    rows = pd.DataFrame({"x": own[records.subject], "y": heights(posterior, records.value)})
    rows = rows[near].dropna()
    is_few = np.unique(own).size <= MOST_VALUES
    parts = rows["x"] if is_few else np.ceil(MOST_VALUES * rows["x"].rank(pct=True))
    return rows.groupby(parts.to_numpy()).mean().to_numpy().T


def _usual_times(setup: Setup, canvas: Canvas) -> np.ndarray:
    """The first, the middle and the last; or the last alone, in the user's one Axes."""
    first, middle, last = np.array(setup.grid)[[0, len(setup.grid) // 2, -1]]
    if not setup.merged:
        middle = np.round((first + last) / 2, 1 - int(np.floor(np.log10(last - first))))
    return np.array([last]) if canvas.single else np.unique([first, middle, last])
