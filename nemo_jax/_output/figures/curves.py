"""Fitted functions of time: the mean, the loadings and their modes."""

from typing import Any

import numpy as np

from nemo_jax._answers.answer import AMONG_FREE
from nemo_jax._answers.groups import Groups
from nemo_jax._answers.means import is_by_cluster
from nemo_jax._draws import bands
from nemo_jax._output.figures import choose
from nemo_jax._output.figures.canvas import Canvas
from nemo_jax._output.figures.factors import factor_names
from nemo_jax._output.figures.marks import (
    BLUE,
    INK,
    RED,
    SHADE,
    band,
    colours,
    curves_of,
    label,
    legend,
    zero,
)
from nemo_jax._output.figures.scales import (
    TimeAxis,
    dress_response,
    dress_slope,
    link_name,
    response_name,
)
from nemo_jax._output.figures.view import View
from nemo_jax._posterior.endpoint import edges_of
from nemo_jax._spec import checks

MODE_DRAWS = 1000
MOST_BANDED, MOST_NAMED = 6, 16  # clusters. More would hide one another, or look alike in colour.


def mean(
    view: View,
    canvas: Canvas,
    *,
    by: Any = None,
    at: Any = None,
    prob: float = 0.95,
    simultaneous: bool = False,
    derivative: int = 0,
    of: str = "population",
    among: str = "all",
    scale: str | None = None,
) -> None:
    posterior, axis = view.posterior, TimeAxis(view.posterior)
    time, scale = axis.fine(), scale or posterior.default_scale
    if among != "all" and posterior.setup.has_event:
        time = time[time <= edges_of(posterior)[-1]]
    table = view.answers.mean(
        time=axis.labels(time),
        by=by,
        at=at,
        prob=prob,
        simultaneous=simultaneous,
        derivative=derivative,
        of=of,
        among=among,
        scale=scale,
        outcome=view.outcome,
    )
    ax, name = canvas.panel(), (link_name if scale == "link" else response_name)(posterior)
    if among == "all":
        canvas.of_cohort(view)
    else:
        canvas.note(AMONG_FREE.rstrip("."))
    by_cluster = is_by_cluster(posterior, by)
    is_crowded = by_cluster and len(table) > MOST_BANDED * time.size
    lines = curves_of(ax, axis.place(time), table, 0 if is_crowded else SHADE)
    if is_crowded:
        canvas.note("Bands are left out")
        for line in lines if len(lines) > MOST_NAMED else ():
            line.set(color=BLUE, linewidth=0.7, alpha=0.6)
    groups = Groups.of(posterior.records, None if by_cluster else by, at)
    if groups.by:
        canvas.name_lines(ax, lines, groups.names)
    elif by_cluster and len(lines) <= MOST_NAMED:
        canvas.name_lines(
            ax, lines, [f"{table.columns[0]} {x}" for x in table.iloc[:: time.size, 0]]
        )
    if derivative:
        dress_slope(ax, name, axis)
    elif scale == "link":
        label(ax, y=name)
    else:
        dress_response(ax, posterior)
    title = "Slope of the mean" if derivative else "Mean"
    title += " of the event-free" * (among != "all")
    label(ax, title=", ".join([title, *groups.conditions]))
    axis.dress(ax)


def loadings(
    view: View,
    canvas: Canvas,
    *,
    factors: Any = None,
    prob: float = 0.95,
    simultaneous: bool = False,
) -> None:
    posterior, axis = view.posterior, TimeAxis(view.posterior)
    if not (chosen := choose.named_factors(view, factors)):
        return canvas.nothing(choose.no_factors(view))
    time, names = axis.fine(), factor_names(view, chosen)
    table = view.answers.loadings(
        time=axis.labels(time),
        prob=prob,
        simultaneous=simultaneous,
        level=view.level,
        outcome=view.outcome,
    )
    values = table.iloc[:, -3:].to_numpy().reshape(-1, time.size, 3)[chosen]
    axes = canvas.panels(1 if canvas.single else len(chosen), same_y=True)
    if len(axes) < len(chosen):
        lines = [
            band(axes[0], axis.place(time), each, colour)
            for each, colour in zip(values, colours(len(chosen)), strict=True)
        ]
        legend(axes[0], lines, names)
    else:
        for ax, each, name in zip(axes, values, names, strict=True):
            band(ax, axis.place(time), each)
            label(ax, title=name)
    for ax in axes:
        zero(ax)
        label(ax, y=f"Change in {link_name(posterior)}")
        axis.dress(ax)


def modes(
    view: View, canvas: Canvas, *, factors: Any = None, score: float = 1.0, prob: float = 0.95
) -> None:
    posterior, axis = view.posterior, TimeAxis(view.posterior)
    score, prob = checks.above("score", score), checks.probability(prob)
    if not (chosen := choose.named_factors(view, factors)):
        return canvas.nothing(choose.no_factors(view))
    time = axis.fine()
    curves = view.components.curves(MODE_DRAWS, time)
    reader, link = curves.mesh.reader(time).T, posterior.link_at(curves.link, time)
    centre, axes = curves.population @ reader, canvas.panels(len(chosen), same_y=True)
    for ax, k, name in zip(axes, chosen, factor_names(view, chosen), strict=True):
        shift, lines = score * curves.loadings[..., k] @ reader, []
        for sign, colour in ((1, RED), (0, INK), (-1, BLUE)):
            values = bands.pointwise(link.mean(centre + sign * shift), prob)
            lines.append(band(ax, axis.place(time), np.transpose(values), colour))
        lines[-1].set_linestyle("--")
        label(ax, title=name)
        dress_response(ax, posterior)
        axis.dress(ax)
    legend(axes[:3][-1], lines, [f"Score +{score:g}", "Score 0", f"Score −{score:g}"])
