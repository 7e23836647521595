"""The data as they were read, and their gaps."""

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from nemo_jax._output.figures import choose
from nemo_jax._output.figures.canvas import Canvas
from nemo_jax._output.figures.marks import BLUE, colours, label, legend
from nemo_jax._output.figures.scales import TimeAxis
from nemo_jax._posterior.posterior import Posterior

if TYPE_CHECKING:
    from nemo_jax._fit import Fit

MOST_CURVES, MOST_STRIPS, MOST_POINTS, BINS = 500, 100, 60_000, 20


def data(fit: "Fit", canvas: Canvas) -> Figure:
    posterior, frame = fit._posterior, fit._posterior.frame
    categories, total = bool(posterior.records.coding.levels), len(posterior.records.subjects)
    affordable = max(10, MOST_POINTS * frame.subjects // frame.observations)
    chosen = choose.sample(total, min(MOST_STRIPS if categories else MOST_CURVES, affordable))
    ax, axis = canvas.panel(), TimeAxis(posterior)
    (_strips if categories else _curves)(
        ax, posterior, axis, choose.observations(posterior, chosen)
    )
    ax.autoscale_view()
    axis.dress(ax)
    canvas.sampled(chosen.size, total)
    return canvas.figure


def _curves(ax: Axes, posterior: Posterior, axis: TimeAxis, rows: list[np.ndarray]) -> None:
    records = posterior.records
    curves = [np.c_[axis.place(records.time[own]), records.value[own]] for own in rows]
    alpha = float(np.clip(3 / np.sqrt(len(rows)), 0.2, 0.8))
    ax.add_collection(LineCollection(curves, colors=BLUE, linewidths=0.6, alpha=alpha))
    if dotted := [curve for curve in curves if len(curve) <= 15]:
        ax.plot(*np.concatenate(dotted).T, ".", color=BLUE, markersize=2.5, alpha=alpha)
    label(ax, y=posterior.spec.value)


def _strips(ax: Axes, posterior: Posterior, axis: TimeAxis, rows: list[np.ndarray]) -> None:
    """A row for each subject and a tile for each value, since lines between categories overlap."""
    records, levels = posterior.records, posterior.records.coding.levels
    rows = sorted(rows, key=lambda own: records.value[own].mean() if own.size else -1)
    every = np.concatenate(rows)
    times = [axis.grid] if posterior.frame.merged else [records.time[own] for own in rows]
    gaps = np.concatenate([np.diff(np.unique(each)) for each in times])
    width = min(np.median(gaps) if gaps.size else np.inf, np.ptp(axis.grid) / 25)
    x = axis.place(records.time[every, None] + width * np.array([-0.5, 0.5, 0.5, -0.5]))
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


def missing(fit: "Fit", canvas: Canvas) -> Figure:
    posterior, records = fit._posterior, fit._posterior.records
    ax, axis = canvas.panel(), TimeAxis(posterior)
    if posterior.frame.merged:
        centres, where = axis.grid, "at each time"
    else:
        edges = np.linspace(axis.grid[0], axis.grid[-1], BINS + 1)
        centres, where = (edges[1:] + edges[:-1]) / 2, "in each period"
    nearest = np.searchsorted((centres[1:] + centres[:-1]) / 2, records.time)
    # The grid may have points of its own, at which nothing was meant to be measured.
    shown = np.unique(nearest) if posterior.frame.merged else np.arange(BINS)
    columns, lines = {posterior.spec.value: records.value, **records.varying}, []
    for values, colour, marker in zip(columns.values(), colours(len(columns)), cycle("osD^v")):
        seen, present = np.zeros((len(records.subjects), centres.size), bool), ~np.isnan(values)
        seen[records.subject[present], nearest[present]] = True
        share = 1 - seen.mean(0)[shown]
        lines += ax.plot(
            axis.place(centres[shown]), share, color=colour, lw=1, marker=marker, ms=4, mfc="none"
        )
    ax.set_ylim(-0.03, 1.03)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    label(ax, y=f"Subjects with no value {where}")
    legend(ax, lines, list(columns))
    axis.dress(ax)
    return canvas.figure
