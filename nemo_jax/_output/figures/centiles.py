"""A centile chart."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from nemo_jax._answers.centiles import check_centiles
from nemo_jax._answers.groups import Groups
from nemo_jax._errors import DataError
from nemo_jax._output.figures import choose
from nemo_jax._output.figures.canvas import Canvas
from nemo_jax._output.figures.marks import BLUE, GREY, RED, SHADE, band, label
from nemo_jax._output.figures.scales import (
    TimeAxis,
    dress_response,
    dress_slope,
    heights,
    response_name,
)
from nemo_jax._output.figures.view import View
from nemo_jax._posterior.subjects import read_given
from nemo_jax._table import Records

TIMES = 40  # at the least. Each costs a search for every centile.
MOST_DOTS = 3000
_LINE_OF_TEXT = 0.14  # inches


def centiles(
    view: View,
    canvas: Canvas,
    *,
    percents: Any,
    by: Any,
    at: Any,
    rows: Any,
    prob: float,
    derivative: int,
) -> None:
    posterior, records, axis = view.posterior, view.posterior.records, TimeAxis(view.posterior)
    levels, groups = np.unique(check_centiles(percents)), Groups.of(records, by, at)
    time = axis.fine(TIMES)
    table = view.answers.centiles(
        levels,
        time=axis.labels(time),
        by=by,
        at=at,
        prob=prob,
        derivative=derivative,
        outcome=view.outcome,
    )
    charts = table.iloc[:, -3:].to_numpy().reshape(-1, levels.size, time.size, 3)
    new = None if rows is None else read_given(posterior, rows, [records])[posterior.selected]
    marked = [np.arange(0)] * len(charts) if new is None else _in_groups(groups, new)
    axes = canvas.panels(len(charts), same_y=True, tall=True)
    canvas.of_cohort(view)
    panels = zip(axes, charts, groups.names, groups.subjects(), marked, strict=True)
    for ax, chart, name, fitted, curves in panels:
        if not (groups.fixed or derivative):  # The fitted values are of other conditions.
            _dots(ax, axis, records, heights(posterior, records.value), fitted)
        for level, values in zip(levels, chart, strict=True):
            # Slopes' bands are wide, and many of them on top of each other would hide the lines.
            line = band(
                ax, axis.place(time), values, shade=SHADE / (1 + derivative * levels.size / 4)
            )
            line.set_linewidth(1.8 if level == 50 else 0.9)
        if new is not None:
            for places in choose.observations(new, curves):
                points = new.time[places], heights(posterior, new.value[places])
                x, y = _slopes(*points) if derivative else points
                ax.plot(axis.place(x), y, "o-", c=RED, ms=3.5, lw=1)
        if derivative:
            dress_slope(ax, response_name(posterior), axis)
        else:
            dress_response(ax, posterior)
            label(ax, y=posterior.spec.value)
        label(ax, title=", ".join(filter(None, [name, *groups.conditions])))
        axis.dress(ax)
    for ax, chart in zip(axes, charts, strict=True):
        _name_lines(ax, levels, chart[:, -1, 0])


def _slopes(time: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The midpoints of successive measurements, and the slopes there, which have their noise."""
    means = pd.Series(value).groupby(time).mean()
    time = means.index.to_numpy()
    return (time[1:] + time[:-1]) / 2, np.diff(means) / np.diff(time)


def _in_groups(groups: Groups, new: Records) -> list[np.ndarray]:
    members = groups.subjects(new)
    if (lost := np.setdiff1d(np.arange(len(new.subjects)), np.concatenate(members))).size:
        raise DataError(
            f"Subject {new.subjects[lost[0]]} of rows= belongs to no panel. Give it one of the "
            f"charts' values of {', '.join(map(repr, groups.by))}."
        )
    return members


def _dots(ax: Axes, axis: TimeAxis, records: Records, y: np.ndarray, curves: np.ndarray) -> None:
    rows = np.flatnonzero(np.isin(records.subject, curves) & ~np.isnan(records.value))
    rows = rows[choose.sample(rows.size, MOST_DOTS)]
    ax.plot(axis.place(records.time[rows]), y[rows], ".", c=GREY, ms=2, alpha=0.35)


def _name_lines(ax: Axes, levels: np.ndarray, ends: np.ndarray) -> None:
    """Beside the lines' ends, moved apart where those are close."""
    gap = _LINE_OF_TEXT * ax.figure.dpi / ax.bbox.height * np.ptp(ax.get_ylim())
    steps = gap * np.arange(levels.size)
    pushed_up = np.maximum.accumulate(ends - steps)
    pushed_down = np.minimum.accumulate((ends - steps)[::-1])[::-1]
    edge = ax.get_yaxis_transform()
    low, high = ax.get_ylim()
    places = ((pushed_up + pushed_down) / 2).clip(low + gap / 2, high - gap / 2 - steps[-1])
    for level, height in zip(levels, steps + places, strict=True):
        ax.text(0.97, height, f"{level:g}", size="small", color=BLUE, transform=edge, va="center")
