"""An endpoint: how it goes with the curves, and the risks of an event."""

from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from nemo_jax._answers import survival as events
from nemo_jax._answers.endpoint import scale_name
from nemo_jax._answers.groups import Groups
from nemo_jax._output.figures.canvas import Canvas
from nemo_jax._output.figures.marks import (
    GREY,
    INK,
    band,
    colours,
    curves_of,
    intervals,
    label,
    zero,
)
from nemo_jax._output.figures.scales import TimeAxis, link_name
from nemo_jax._output.figures.subjects import chosen_subjects
from nemo_jax._output.figures.view import View
from nemo_jax._posterior.subjects import read_given
from nemo_jax._spec import checks
from nemo_jax._table import Records, owner_labels

NO_ENDPOINT, NO_EVENT = "The model has no endpoint.", "The model has no event."
TIMES = 100  # at which a curve is drawn
LANDMARKS = 3  # from which a subject's risk is drawn. More bands would hide one another.

_ESTIMATE: dict[str, Any] = {"color": GREY, "linewidth": 0.9, "label": "Kaplan-Meier"}
_ENDS = (
    {"color": GREY, "linestyle": ":", "label": "Follow-up ended"},
    {"color": INK, "linestyle": "--", "linewidth": 1, "label": "Event"},
)


def association(
    view: View, canvas: Canvas, *, prob: float = 0.95, simultaneous: bool = False
) -> None:
    if (endpoint := view.posterior.setup.endpoint) is None:
        return canvas.nothing(NO_ENDPOINT)
    table = view.answers.association(prob=prob, simultaneous=simultaneous)
    if table.empty:
        return canvas.nothing("The model has no factors and no covariates.")
    [ax] = canvas.panels(1, tall=len(table) > 12)
    intervals(ax, table.iloc[:, -3:].to_numpy(), [fill(term, 24) for term in table["term"]])
    ax.axvline(0, color=GREY, linewidth=0.6, zorder=1)
    label(ax, x=f"Change in {scale_name(endpoint)}", title="Association, with the others fixed")


def weight_function(
    view: View, canvas: Canvas, *, prob: float = 0.95, simultaneous: bool = False
) -> None:
    posterior, axis = view.posterior, TimeAxis(view.posterior)
    if (endpoint := posterior.setup.endpoint) is None:
        return canvas.nothing(NO_ENDPOINT)
    time = axis.fine()
    table = view.answers.association(
        curve=True,
        time=axis.labels(time),
        prob=prob,
        simultaneous=simultaneous,
        outcome=view.outcome,
    )
    ax = canvas.panel()
    curves_of(ax, axis.place(time), table)
    zero(ax)
    label(ax, y=f"Weight of {link_name(posterior)}", title=f"Weight in {scale_name(endpoint)}")
    axis.dress(ax)


def survival(
    view: View,
    canvas: Canvas,
    *,
    by: Any = None,
    at: Any = None,
    prob: float = 0.95,
    simultaneous: bool = False,
) -> None:
    posterior, axis = view.posterior, TimeAxis(view.posterior, linear=True)
    endpoint, known = posterior.setup.endpoint, posterior.records.endpoints
    if endpoint is None or known is None or not endpoint.is_event:
        return canvas.nothing(NO_EVENT)
    time = np.union1d(np.linspace(endpoint.edges[0], endpoint.edges[-1], TIMES), endpoint.edges)
    table = view.answers.survival(
        time=axis.labels(time), by=by, at=at, prob=prob, simultaneous=simultaneous
    )
    ax, groups = canvas.panel(), Groups.of(posterior.records, by, at)
    lines = curves_of(ax, axis.place(time), table)
    for line, members in zip(lines, groups.subjects() if at is None else (), strict=False):
        own = known.take(members[~np.isnan(known.value[members])])
        if own.value.size:
            steps, shares = events.product_limit(own)
            style: Any = _ESTIMATE | {"color": line.get_color()}
            ax.step(axis.place(steps), shares, where="post", **style)
            canvas.key([Line2D([], [], **_ESTIMATE)])
    if groups.by:
        canvas.name_lines(ax, lines, groups.names)
    ax.set_ylim(0, 1.02)
    label(ax, y=f"Share free of {endpoint.name}", title=", ".join(["Survival", *groups.conditions]))
    axis.dress(ax)


def risk(
    view: View,
    canvas: Canvas,
    *,
    ids: Any = None,
    given: Any = None,
    since: Any = None,
    prob: float = 0.95,
) -> None:
    posterior, axis = view.posterior, TimeAxis(view.posterior, linear=True)
    if (endpoint := posterior.setup.endpoint) is None or not endpoint.is_event:
        return canvas.nothing(NO_EVENT)
    known = posterior.data[0] if given is None else read_given(posterior, given)
    stated = None if since is None else events.follow_up_times(posterior, since, "since")
    groups, total = chosen_subjects(view, canvas, known[0], ids, given)
    schema, prob, end = posterior.spec._schema, checks.probability(prob), endpoint.edges[-1]
    for ax, curves in zip(canvas.panels(len(groups), same_y=True), groups, strict=True):
        own = [records.of_curves(curves) for records in known]
        starts = _landmarks(own, endpoint.edges[0], end) if stated is None else stated
        for start, colour in zip(starts, colours(starts.size), strict=True):
            time = np.linspace(start, end, TIMES)
            table = events.risk(posterior, own, time, start, prob).table
            band(ax, axis.place(time), table.iloc[:, -3:], colour)
        _mark_end(ax, canvas, axis, own[0])
        ax.set_ylim(0, 1.02)
        [subject] = owner_labels(own[0].subjects[:1], schema)
        label(ax, y=f"Risk of {endpoint.name}", title=f"{'/'.join(schema.subject_ids)} {subject}")
        axis.dress(ax)
    if ids is None:
        canvas.sampled(len(groups), total, "subject")
    canvas.note("Each curve starts at the last time that it knows of")


def _landmarks(known: list[Records], first: float, last: float) -> np.ndarray:
    """The times of a subject's first value, its last, and some between."""
    seen = np.any([~np.isnan(records.value) for records in known], 0)
    times = np.unique(known[0].time[seen].clip(max=last)) if seen.any() else np.array([first])
    return np.unique(times[np.linspace(0, times.size - 1, LANDMARKS).round().astype(int)])


def _mark_end(ax: Axes, canvas: Canvas, axis: TimeAxis, records: Records) -> None:
    """What became of a fitted subject."""
    if records.endpoints is not None and not np.isnan(records.endpoints.value[0]):
        style: Any = _ENDS[int(records.endpoints.value[0])]
        canvas.key([ax.axvline(axis.place(records.endpoints.exit)[0], **style)])
