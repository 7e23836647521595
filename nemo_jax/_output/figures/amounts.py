"""The mean against a numeric covariate."""

from typing import Any

import numpy as np

from nemo_jax._answers.groups import Groups
from nemo_jax._answers.overview import across, amounts
from nemo_jax._errors import DataError
from nemo_jax._output.figures import choose
from nemo_jax._output.figures.canvas import Canvas
from nemo_jax._output.figures.marks import GREY, band, colours, label
from nemo_jax._output.figures.scales import TimeAxis, dress_response, link_name
from nemo_jax._output.figures.view import View
from nemo_jax._table.phrases import some

MOST_TICKS, MOST_TIMES = 500, 12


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
    times = _usual_times(axis.grid, canvas) if time is None else posterior.times(time)
    if times.size > MOST_TIMES:
        raise ValueError(f"Each time has a panel, and a figure at most {MOST_TIMES}. Give fewer.")
    values, kind = across(posterior, name), posterior.records.coding.covariate_kinds.get(name)
    table = view.answers.mean(
        time=axis.labels(times),
        by=list(groups.by),
        at={**(at or {}), name: groups.labels(name, values)},
        prob=prob,
        scale=scale,
        outcome=view.outcome,
    )
    bands = table.iloc[:, -3:].to_numpy().reshape(-1, values.size, times.size, 3)
    own = np.unique(groups.variables[name][0])
    x, ticks = values, own[choose.sample(own.size, MOST_TICKS)]
    if kind == "date":
        x, ticks = groups.labels(name, x), groups.labels(name, ticks)
    axes = canvas.panels(times.size, same_y=True)
    for ax, when, curves in zip(axes, times, np.moveaxis(bands, 2, 0), strict=True):
        lines = [band(ax, x, *pair) for pair in zip(curves, colours(len(curves)), strict=True)]
        ax.plot(
            ticks, np.zeros(ticks.size), "|", color=GREY, ms=12, transform=ax.get_xaxis_transform()
        )
        title = ", ".join(
            [f"{posterior.spec.time} {posterior.time_label(when)}", *groups.conditions]
        )
        label(ax, x=name + " (days)" * (kind == "duration"), title=f"Mean at {title}")
        if scale == "link":
            label(ax, y=link_name(posterior))
        else:
            dress_response(ax, posterior)
        if kind == "date":
            ax.tick_params("x", rotation=30)
    if groups.by:
        canvas.name_lines(axes[0], lines, groups.names)


def _usual_times(grid: np.ndarray, canvas: Canvas) -> np.ndarray:
    """The first, the middle and the last; or the last alone, in the user's one Axes."""
    return grid[-1:] if canvas.single else np.unique(grid[[0, grid.size // 2, -1]])
