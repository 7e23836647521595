"""An event: survival in the population, subjects' risks, and how well those come true."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from nemo_jax._answers import survival as events
from nemo_jax._answers import validation
from nemo_jax._answers.groups import Groups
from nemo_jax._output.figures.canvas import Canvas
from nemo_jax._output.figures.marks import (
    BLUE,
    GREY,
    INK,
    VERBATIM,
    band,
    colours,
    curves_of,
    label,
    legend,
)
from nemo_jax._output.figures.scales import TimeAxis, heights
from nemo_jax._output.figures.subjects import chosen_subjects
from nemo_jax._output.figures.view import View
from nemo_jax._posterior.follow_up import numbers_at_risk, product_limit
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.subjects import read_given
from nemo_jax._spec import checks
from nemo_jax._table import Endpoints, Records, owner_labels
from nemo_jax._table.cells.text import as_text
from nemo_jax._table.phrases import count

NO_EVENT = "The model has no event."
MOST_COUNTED = 6  # groups with numbers at risk, which then take a quarter of the figure
FIRST_ROW, ROW = 38, 11  # of those numbers, in points: below the axis's label, and from each other
MARGIN = 0.05  # of the axis of risk, above and below the values
TIMES = 100  # at which a curve is drawn

Landmarks = dict[str, float | None]  # from which risks are drawn, by name. A subject may lack some.

_ESTIMATE: dict[str, Any] = {"color": GREY, "linewidth": 0.9, "label": "Kaplan-Meier"}
_ENDS = (
    {"color": GREY, "linestyle": ":", "label": "Follow-up ended"},
    {"color": INK, "linestyle": "--", "linewidth": 1, "label": "Event"},
)
_VALUES: dict[str, Any] = {
    "color": INK,
    "marker": ".",
    "markersize": 5,
    "linestyle": "",
    "label": "Values (right axis)",
}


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
    groups = Groups.of(posterior.records, by, at)
    followed = [known.take(members).known for members in groups.subjects()] if at is None else []
    is_counted = 0 < len(followed) <= MOST_COUNTED
    [ax] = canvas.panels(1, tall=is_counted)
    lines = curves_of(ax, axis.place(time), table)
    for line, own in zip(lines, followed, strict=False):
        if own.value.size:
            steps, shares = product_limit(own)
            style: Any = _ESTIMATE | {"color": line.get_color()}
            ax.step(axis.place(steps), shares, where="post", **style)
            canvas.key([Line2D([], [], **_ESTIMATE)])
    ax.set_ylim(0, 1.02)
    label(ax, y=f"Share free of {endpoint.name}", title=", ".join(["Survival", *groups.conditions]))
    axis.dress(ax)
    if groups.by:
        (legend if is_counted else canvas.name_lines)(ax, lines, groups.names)
    if is_counted:
        _count_at_risk(ax, axis, groups, followed)


def _count_at_risk(ax: Axes, axis: TimeAxis, groups: Groups, followed: list[Endpoints]) -> None:
    """Under each tick, in a row for each group."""
    left, right = ax.get_xlim()
    ticks = np.array([x for x in ax.get_xticks() if left <= x <= right])

    def write(text: str, row: int, x: float | None, colour: Any = INK) -> None:
        """Without a place, the text goes before the row."""
        where: dict[str, Any] = {"xycoords": ax.get_xaxis_transform(), "ha": "center"}
        if x is None:
            where = {"xycoords": "axes fraction", "ha": "right"}
        offset = -8 * (x is None), -FIRST_ROW - ROW * row
        style = {"textcoords": "offset points", "va": "top", "color": colour, "fontsize": "small"}
        ax.annotate(text, (x or 0, 0), offset, annotation_clip=False, **where, **style, **VERBATIM)

    write("At risk", 0, None)
    for number, (own, colour) in enumerate(zip(followed, colours(len(followed)), strict=True)):
        row, name = (
            number + bool(groups.by),
            ", ".join(as_text(x[number]) for _, x in groups.columns),
        )
        write(name if len(name) <= 18 else name[:17] + "…", row, None, colour)
        placed = own._replace(entry=axis.place(own.entry), exit=axis.place(own.exit))
        for x, at_risk in zip(ticks, numbers_at_risk(placed, ticks), strict=True):
            write(f"{at_risk:,}", row, x, colour)


def risk(
    view: View,
    canvas: Canvas,
    *,
    ids: Any = None,
    given: Any = None,
    since: Any = None,
    prob: float = 0.95,
    outcome: str | None = None,
) -> None:
    posterior, axis = view.posterior, TimeAxis(view.posterior, linear=True)
    if (endpoint := posterior.setup.endpoint) is None or not endpoint.is_event:
        return canvas.nothing(NO_EVENT)
    known = posterior.data[0] if given is None else read_given(posterior, given)
    stated = () if since is None else events.follow_up_times(posterior, since, "since")
    named: Landmarks = {posterior.time_label(start): start for start in stated}
    groups, total = chosen_subjects(view, canvas, known[0], ids, given)
    schema, prob, end = posterior.spec._schema, checks.probability(prob), endpoint.edges[-1]
    marker = view.whole.by_outcome[outcome or next(iter(view.whole.by_outcome))].posterior
    values = heights(marker, known[marker.selected].of_curves(np.concatenate(groups)).value)
    limits = np.r_[values, np.nanquantile(heights(marker, marker.records.value), [0.05, 0.95])]
    for ax, curves in zip(canvas.panels(len(groups), same_y=True), groups, strict=True):
        own = [records.of_curves(curves) for records in known]
        starts = named or _landmarks(own, endpoint.edges[0], end)
        for (name, start), colour in zip(starts.items(), colours(len(starts)), strict=True):
            if start is not None:
                time = np.linspace(start, end, TIMES)
                table = risks(posterior, own, time, start, causes, prob).table
                line = band(ax, axis.place(time), table.iloc[:, -3:], colour)
                line.set_label(f"From {name}")
                canvas.key([line])
        canvas.key([_marker_values(ax, axis, marker, own[marker.selected], limits)])
        _mark_end(ax, canvas, axis, own[0])
        ax.set_ylim(0, 1.02)
        [subject] = owner_labels(own[0].subjects[:1], schema)
        label(ax, y=f"Risk of {endpoint.name}", title=f"{'/'.join(schema.subject_ids)} {subject}")
        axis.dress(ax)
    if ids is None:
        canvas.sampled(len(groups), total, "subject")
    canvas.note("Each curve uses the values until it starts")


def _marker_values(
    ax: Axes, axis: TimeAxis, marker: Posterior, records: Records, limits: np.ndarray
) -> Line2D:
    """On an axis of their own at the right, which holds all of `limits`."""
    least, name = np.nanmin(limits), str(marker.spec.value)
    step = (np.nanmax(limits) - least or 1) / (1 - 2 * MARGIN)

    def as_risk(value: Any) -> Any:
        return MARGIN + (value - least) / step

    def as_value(risk: Any) -> Any:
        return least + (risk - MARGIN) * step

    right = ax.secondary_yaxis("right", functions=(as_value, as_risk))
    right.set_ylabel(name, **VERBATIM)
    right.tick_params(labelsize="small")
    placed = axis.place(records.time), as_risk(heights(marker, records.value))
    return ax.plot(*placed, **_VALUES)[0]


def _landmarks(known: list[Records], first: float, last: float) -> Landmarks:
    """Three at most, since more bands would hide one another."""
    seen = np.any([~np.isnan(records.value) for records in known], 0)
    times = np.unique(known[0].time[seen].clip(max=last)) if seen.any() else np.array([first])
    return {
        "the first value": times[0],
        "the middle one": times[times.size // 2] if times.size > 2 else None,
        "the last": times[-1] if times.size > 1 else None,
    }


def _mark_end(ax: Axes, canvas: Canvas, axis: TimeAxis, records: Records) -> None:
    """What became of a fitted subject."""
    if records.endpoints is not None and not np.isnan(records.endpoints.value[0]):
        style: Any = _ENDS[int(records.endpoints.value[0])]
        canvas.key([ax.axvline(axis.place(records.endpoints.exit)[0], **style)])


def calibration(
    view: View, canvas: Canvas, *, table: Any, since: Any, time: Any, prob: float = 0.95
) -> None:
    posterior, prob = view.posterior, checks.probability(prob)
    if (endpoint := posterior.setup.endpoint) is None or not endpoint.is_event:
        return canvas.nothing(NO_EVENT)
    asked = list(validation.forecasts(view.whole, table, since, time))
    for ax, own in zip(canvas.panels(len(asked), same_y=True), asked, strict=True):
        predicted, observed = validation.calibration(own, prob)
        ax.vlines(predicted, observed.lower, observed.upper, color=BLUE, linewidth=1.2)
        dots = ax.plot(predicted, observed.estimate, "o", color=BLUE, label="Subjects of like risk")
        ideal = ax.plot(
            [0, 1],
            [0, 1],
            color=GREY,
            linewidth=0.8,
            zorder=1,
            label="Ideal",
            scalex=False,
            scaley=False,
        )
        ax.plot(
            own.risk, 0 * own.risk, "|", color=GREY, alpha=0.4, transform=ax.get_xaxis_transform()
        )
        canvas.key(dots + ideal)
        start, end = map(posterior.time_label, (own.since, own.time))
        title = f"{posterior.spec.time} {start} to {end}: {count(own.risk.size, 'subject')}"
        label(ax, x=f"Predicted risk of {endpoint.name}", y="Observed (Kaplan-Meier)", title=title)
    most = min(1.02, max(max(ax.get_xlim()[1], ax.get_ylim()[1]) for ax in canvas.axes))
    for ax in canvas.axes:
        ax.set(xlim=(0, most), ylim=(0, most))
