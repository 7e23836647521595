"""What covariates add to a curve."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.tri import Triangulation

from nemo_jax._output.figures.canvas import Canvas
from nemo_jax._output.figures.marks import VERBATIM, band, colours, label, legend, zero
from nemo_jax._output.figures.scales import TimeAxis, link_name
from nemo_jax._output.figures.view import View
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._spec import Historical

SURFACE_POINTS, _HATCH = 31, "\\" * 3


def effect(
    view: View,
    canvas: Canvas,
    *,
    name: str,
    until: Any = None,
    prob: float = 0.95,
    simultaneous: bool = False,
) -> None:
    draw = _panel(view, name, until, prob, simultaneous)
    draw(canvas.panel())


def effects(view: View, canvas: Canvas, *, prob: float = 0.95, simultaneous: bool = False) -> None:
    spec, axis = view.posterior.spec, TimeAxis(view.posterior)
    wanted: list[tuple[str, Any]] = [(name, None) for name in spec.covariates]
    for term in spec.terms:
        wanted.append((term.name, None))
        if isinstance(term, Historical):
            wanted.append((term.name, axis.labels(_ends(axis.grid))))
    if not wanted:
        return canvas.nothing("The model has no covariates.")
    panels = [_panel(view, name, until, prob, simultaneous) for name, until in wanted]
    for ax, draw in zip(canvas.panels(len(panels)), panels, strict=True):
        draw(ax)


def _ends(grid: np.ndarray) -> np.ndarray:
    """Round times near a quarter, a half and the whole of the range."""
    span = np.ptp(grid)
    step = 10 ** (np.floor(np.log10(span)) - 1)
    ends = np.floor((grid[0] + span * np.array([0.25, 0.5, 1])) / step + 1e-6) * step
    return ends.clip(max=grid[-1])


def _panel(
    view: View, name: str, until: Any, prob: float, simultaneous: bool
) -> Callable[[Axes], None]:
    """The numbers come first, so that a bad argument leaves no empty figure open."""
    posterior, axis = view.posterior, TimeAxis(view.posterior)
    historical = any(isinstance(t, Historical) and t.name == name for t in posterior.spec.terms)
    surface = historical and until is None
    time = axis.even(SURFACE_POINTS) if surface else axis.fine()
    table = view.answers.effect(
        name,
        time=axis.labels(time),
        until=until,
        prob=prob,
        simultaneous=simultaneous,
        outcome=view.outcome,
    )
    if surface:
        return partial(_surface, posterior, name, time, table, prob)
    if historical:
        groups = [f"Until {posterior.time_label(end)}" for end in posterior.times(until)]
    else:
        groups = [str(c.level) for c in posterior.records.coding.columns if c.covariate == name]
    return partial(
        _curves, posterior, name, time, table, groups if historical or groups[1:] else []
    )


def _contrast(posterior: Posterior, name: str) -> str:
    """What is compared with what."""
    coding = posterior.records.coding
    columns = [column for column in coding.columns if column.covariate == name]
    if levels := coding.varying_levels.get(name):
        return f"{name}: {levels[1]} against {levels[0]}"
    if not columns or columns[0].level is None:
        return f"{name}: per unit"
    level = "each level" if columns[1:] else columns[0].level
    unit = "" if columns[0].indicator else "per unit, "
    against = "" if columns[0].reference is None else f" against {columns[0].reference}"
    return f"{name}: {unit}{level}{against}"


def _curves(
    posterior: Posterior,
    name: str,
    time: np.ndarray,
    table: pd.DataFrame,
    groups: list[str],
    ax: Axes,
) -> None:
    axis, values = TimeAxis(posterior), table.iloc[:, -3:].to_numpy().reshape(-1, time.size, 3)
    lines = [
        band(ax, axis.place(time), each, colour)
        for each, colour in zip(values, colours(len(values)), strict=True)
    ]
    if groups:
        legend(ax, lines, groups)
    zero(ax)
    label(ax, y=f"Change in {link_name(posterior)}", title=_contrast(posterior, name))
    axis.dress(ax)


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
    unit = f"Change in {link_name(posterior)}\nper {axis.unit} exposed"
    bar.set_label(unit, fontsize="small", **VERBATIM)
    ax.margins(0)
    label(ax, title=_contrast(posterior, name))
    axis.dress(ax)
    axis.dress(ax, "y", "Exposure at ")
