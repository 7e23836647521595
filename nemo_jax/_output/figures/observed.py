"""The data as they were read, and their gaps."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from nemo_jax._answers.groups import Groups
from nemo_jax._output.figures import choose
from nemo_jax._output.figures.canvas import Canvas
from nemo_jax._output.figures.flags import Flags
from nemo_jax._output.figures.marks import colours, label, legend
from nemo_jax._output.figures.scales import TimeAxis
from nemo_jax._output.figures.view import View
from nemo_jax._posterior.posterior import Posterior

MOST_CURVES, MOST_STRIPS, MOST_POINTS, BINS = 500, 100, 60_000, 20


def data(view: View, canvas: Canvas, *, by: Any = None) -> None:
    posterior, setup = view.posterior, view.posterior.setup
    categories, axis = bool(posterior.records.coding.levels), TimeAxis(posterior)
    affordable = max(10, MOST_POINTS * setup.curves // setup.observations)
    most, groups = min(MOST_STRIPS if categories else MOST_CURVES, affordable), _groups(view, by)
    axes, flags, shown = canvas.panels(len(groups), same_y=not categories), Flags(view), 0
    for ax, (name, curves), colour in zip(axes, groups, colours(len(groups)), strict=True):
        rows = choose.observations(posterior.records, curves[choose.sample(curves.size, most)])
        if categories:
            _strips(ax, posterior, axis, rows)
        else:
            _curves(ax, posterior, axis, rows, flags, colour)
        ax.autoscale_view()
        label(ax, title=name)
        axis.dress(ax)
        shown += len(rows)
    canvas.key(flags.drawn)
    canvas.sampled(shown, len(posterior.records.subjects), view.unit)


def _groups(view: View, by: Any) -> list[tuple[str, np.ndarray]]:
    """The name and the curves of each group that has some."""
    groups = Groups.of(view.posterior.records, by)
    return [pair for pair in zip(groups.names, groups.subjects(), strict=True) if pair[1].size]


def _curves(
    ax: Axes,
    posterior: Posterior,
    axis: TimeAxis,
    rows: list[np.ndarray],
    flags: Flags,
    colour: Any,
) -> None:
    records, every = posterior.records, np.concatenate(rows)
    rows = [own[flags.believed(own)] for own in rows]
    curves = [np.c_[axis.place(records.time[own]), records.value[own]] for own in rows]
    alpha = float(np.clip(3 / np.sqrt(len(rows)), 0.2, 0.8))
    ax.add_collection(LineCollection(curves, colors=colour, linewidths=0.6, alpha=alpha))
    if dotted := [curve for curve in curves if len(curve) <= 15]:
        ax.plot(*np.concatenate(dotted).T, ".", color=colour, markersize=2.5, alpha=alpha)
    values = records.value[every]
    flags.draw(ax, every, axis.place(records.time[every]), values, values[flags.believed(every)])
    label(ax, y=posterior.spec.value)


def _strips(ax: Axes, posterior: Posterior, axis: TimeAxis, rows: list[np.ndarray]) -> None:
    """A row for each subject and a tile for each value, since lines between categories overlap."""
    records, levels = posterior.records, posterior.records.coding.levels
    rows = sorted(rows, key=lambda own: records.value[own].mean() if own.size else -1)
    every = np.concatenate(rows)
    times = [axis.grid] if posterior.setup.merged else [records.time[own] for own in rows]
    gaps = np.concatenate([np.diff(axis.share(np.unique(each))) for each in times])
    width = min(np.median(gaps) if gaps.size else np.inf, 1 / 25)
    sides = axis.share(records.time[every, None]) + width * np.array([-0.5, 0.5, 0.5, -0.5])
    x = axis.place(axis.time_at(sides))
    height = np.repeat(np.arange(1, len(rows) + 1), [own.size for own in rows])
    y = height[:, None] + np.array([-0.5, -0.5, 0.5, 0.5])
    shades = colormaps["YlGnBu"](np.linspace(0.25, 0.95, len(levels)))
    tiles = PolyCollection(
        list(np.stack([x, y], -1)),
        facecolors=shades[records.value[every].astype(int)],
        linewidths=0,
        antialiaseds=False,
        rasterized=True,
    )
    ax.add_collection(tiles)
    label(ax, y=f"{posterior.spec._schema.subject_name}, sorted by mean")
    ax.set_yticks([])
    keys = [Patch(color=shade) for shade in shades[::-1]]
    legend(
        ax, keys, levels[::-1], title=posterior.spec.value, loc="upper left", bbox_to_anchor=(1, 1)
    )


def missing(view: View, canvas: Canvas, *, by: Any = None) -> None:
    posterior, records, groups = view.posterior, view.posterior.records, _groups(view, by)
    ax, axis = canvas.panel(), TimeAxis(posterior)
    if posterior.setup.merged:
        centres, where = axis.grid, "at each time"
    else:
        centres, where = axis.even(2 * BINS + 1)[1::2], "in each period"
    along = axis.share(centres)
    nearest = np.searchsorted((along[1:] + along[:-1]) / 2, axis.share(records.time))
    # The grid may have points of its own, at which nothing was meant to be measured.
    shown = np.unique(nearest) if posterior.setup.merged else np.arange(BINS)
    if by is None:
        columns = {posterior.spec.value: records.value, **records.varying}
        series = [(name, values, groups[0][1]) for name, values in columns.items()]
    else:
        series = [(name, records.value, curves) for name, curves in groups]
    lines = []
    for (_, values, curves), colour, marker in zip(series, colours(len(series)), cycle("osD^v")):
        seen, present = np.zeros((len(records.subjects), centres.size), bool), ~np.isnan(values)
        seen[records.subject[present], nearest[present]] = True
        share = 1 - seen[curves].mean(0)[shown]
        lines += ax.plot(
            axis.place(centres[shown]), share, color=colour, lw=1, marker=marker, ms=4, mfc="none"
        )
    ax.set_ylim(-0.03, 1.03)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    label(ax, y=f"{view.unit.title()}s with no value {where}")
    canvas.name_lines(ax, lines, [name for name, _, _ in series])
    axis.dress(ax)
