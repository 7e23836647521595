"""What covariates add to a curve."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.tri import Triangulation

from nemo_jax._answers.overview import (
    comparisons,
    effect_names,
    has_population_effect,
    is_historical,
)
from nemo_jax._output.figures.canvas import Canvas
from nemo_jax._output.figures.marks import VERBATIM, curves_of, label, legend, zero
from nemo_jax._output.figures.scales import TimeAxis, link_name, response_name
from nemo_jax._output.figures.view import View
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._spec import checks

SURFACE_POINTS, _HATCH = 31, "\\" * 3


def effect(view: View, canvas: Canvas, **asked: Any) -> None:
    """The arguments are those of `Fit.effect`."""
    draw = _panel(view, canvas, **asked)
    draw(canvas.panel())
    canvas.of_cohort(view)


def effects(
    view: View,
    canvas: Canvas,
    *,
    scale: str | None = None,
    prob: float = 0.95,
    simultaneous: bool = False,
) -> None:
    posterior, axis = view.posterior, TimeAxis(view.posterior)
    scale = checks.one_of("scale", scale or posterior.default_scale, ("link", "response"))
    wanted: list[dict[str, Any]] = []
    for name in effect_names(posterior):
        curves = {
            "name": name,
            "scale": scale if has_population_effect(posterior, name) else "link",
        }
        if is_historical(posterior, name):
            wanted += [{"name": name}, curves | {"until": axis.labels(_ends(axis.grid))}]
        else:
            wanted.append(curves)
    if not wanted:
        return canvas.nothing("The model has no covariates.")
    panels = [
        _panel(view, canvas, prob=prob, simultaneous=simultaneous, **asked) for asked in wanted
    ]
    for ax, draw in zip(canvas.panels(len(panels)), panels, strict=True):
        draw(ax)
    canvas.of_cohort(view)


def _ends(grid: np.ndarray) -> np.ndarray:
    """Round times near a quarter, a half and the whole of the range."""
    span = np.ptp(grid)
    step = 10 ** (np.floor(np.log10(span)) - 1)
    ends = np.floor((grid[0] + span * np.array([0.25, 0.5, 1])) / step + 1e-6) * step
    return ends.clip(max=grid[-1])


def _panel(view: View, canvas: Canvas, name: str, **asked: Any) -> Callable[[Axes], None]:
    """The numbers come first, so that a bad argument leaves no empty figure open."""
    posterior, axis = view.posterior, TimeAxis(view.posterior)
    until, reference = asked.get("until"), asked.get("reference")
    surface = is_historical(posterior, name) and until is None
    time = axis.even(SURFACE_POINTS) if surface else axis.fine()
    if asked.get("scale") is None:
        is_possible = has_population_effect(posterior, name) and not surface
        asked["scale"] = posterior.default_scale if is_possible else "link"
    table = view.answers.effect(name, time=axis.labels(time), outcome=view.outcome, **asked)
    if surface:
        return partial(_surface, posterior, name, time, table, asked["prob"])
    words = [str(level) for level in table["level"][:: time.size]] if "level" in table else []
    if until is not None:
        words = [f"Until {posterior.time_label(end)}" for end in posterior.times(until)]
    level = "each level" if words[1:] else "".join(words)
    title = f"{name}: {comparisons(posterior, name, level, reference)[0]}"
    per = f" per {axis.unit}" if asked.get("derivative") else ""
    change = _change(posterior, asked.get("scale") == "response", per)

    def draw(ax: Axes) -> None:
        lines = curves_of(ax, axis.place(time), table)
        if until is not None or words[1:]:
            canvas.name_lines(ax, lines, words)
        zero(ax)
        label(ax, y=change, title=title)
        axis.dress(ax)

    return draw


def _change(posterior: Posterior, response: bool, per: str) -> str:
    """An axis's label. With a link or a transform, it says whose change this is."""
    if posterior.is_linear:
        return f"Change in {link_name(posterior)}{per}"
    if response:
        return f"Change in {response_name(posterior)}{per},\nin the population"
    return f"Change in {link_name(posterior)}{per},\nsubject-specific"


def _surface(
    posterior: Posterior, name: str, time: np.ndarray, table: pd.DataFrame, prob: float, ax: Axes
) -> None:
    axis, (past, now) = TimeAxis(posterior), np.triu_indices(time.size)
    estimate, lower, upper = table.iloc[:, -3:].to_numpy().T
    triangles = Triangulation(now, past).triangles
    mesh = Triangulation(axis.place(time[now]), axis.place(time[past]), triangles)
    limit = np.abs(estimate).max()
    image = ax.tripcolor(
        mesh, estimate, shading="gouraud", cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True
    )
    if (doubt := np.minimum(upper, -lower)).max() > 0:
        hatched = ax.tricontourf(mesh, doubt, [0, 2 * doubt.max()], colors="none", hatches=[_HATCH])
        hatched.set(edgecolor="0.55", linewidth=0)
        key = Patch(facecolor="none", edgecolor="0.55", hatch=_HATCH)
        legend(ax, [key], [f"{100 * prob:g}% interval\nincludes 0"], loc="upper left")
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    bar.ax.tick_params(labelsize="small")
    unit = _change(posterior, False, f"\nper {axis.unit} exposed")
    bar.set_label(unit, fontsize="small", **VERBATIM)
    ax.margins(0)
    label(ax, title=f"{name}: {comparisons(posterior, name)[0]}")
    axis.dress(ax)
    axis.dress(ax, "y", "Exposure at ")
