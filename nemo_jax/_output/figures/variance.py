"""How the curves' variance divides between levels, and their covariance."""

from typing import Any

import numpy as np
from matplotlib.ticker import PercentFormatter

from nemo_jax._output.figures import choose
from nemo_jax._output.figures.canvas import Canvas
from nemo_jax._output.figures.marks import curves_of, label
from nemo_jax._output.figures.scales import TimeAxis
from nemo_jax._output.figures.view import View
from nemo_jax._posterior.variance import shared_levels

POINTS = 41  # a side: the cost goes with its square, and shading hides the steps


def between_share(
    view: View, canvas: Canvas, *, prob: float = 0.95, simultaneous: bool = False
) -> None:
    if not view.nested:
        return canvas.nothing("The model has no visits or clusters.")
    if not view.result.posterior.factors:
        return canvas.nothing(choose.no_factors(view))
    axis = TimeAxis(view.posterior)
    time = axis.fine()
    table = view.answers.between_share(
        time=axis.labels(time),
        prob=prob,
        simultaneous=simultaneous,
        level=view.level,
        outcome=view.outcome,
    )
    ax, levels = canvas.panel(), [view.level] if view.level else shared_levels(view.posterior)
    lines = curves_of(ax, axis.place(time), table)
    if levels[1:]:
        canvas.name_lines(ax, lines, [f"Between {level}s" for level in levels])
    ax.set_ylim(-0.03, 1.03)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    label(ax, y="Share of the variance" + f" between {levels[0]}s" * (len(levels) == 1))
    axis.dress(ax)


def covariance(view: View, canvas: Canvas, *, correlation: bool = False) -> None:
    if not (view.posterior.factors or "serial_scale" in view.posterior.draws):
        return canvas.nothing(choose.no_factors(view))
    axis = TimeAxis(view.posterior)
    time = axis.even(POINTS)
    pair: Any = view.outcome, view.other or view.outcome
    table = view.answers.covariance(
        time=axis.labels(time), correlation=correlation, level=view.level, outcome=pair
    )
    values = table.iloc[:, -3].to_numpy().reshape(POINTS, POINTS)
    ax, places, limit = canvas.panel(), axis.place(time), 1 if correlation else np.abs(values).max()
    image = ax.pcolormesh(
        places,
        places,
        values.T,
        shading="gouraud",
        cmap="RdBu_r",
        vmin=-limit,
        vmax=limit,
        rasterized=True,
    )
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    bar.ax.tick_params(labelsize="small")
    label(ax, title="Correlation" if correlation else "Covariance")
    for side, name in zip("xy", pair, strict=True):
        axis.dress(ax, side, f"{name} at " * (pair[0] != pair[1]))
