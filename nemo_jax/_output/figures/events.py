"""An event: survival in the population, subjects' risks, and how well those come true."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator

from nemo_jax._answers import survival as events
from nemo_jax._answers import validation
from nemo_jax._answers.groups import Groups
from nemo_jax._answers.risk import risks
from nemo_jax._answers.survival import event_name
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
from nemo_jax._posterior.endpoint import edges_of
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
TIMES = 60  # at which a curve is drawn

Landmarks = dict[str, float | None]  # from which risks are drawn, by name. A subject may lack some.

_ESTIMATE: dict[str, Any] = {"color": GREY, "linewidth": 0.9}
_ENDS = (
    {"color": GREY, "linestyle": ":", "label": "Follow-up ended"},
    {"color": INK, "linestyle": "--", "linewidth": 1, "label": "Event"},
)
_DASHES = ("--", "-", "-.")  # of competing causes
_VALUES: dict[str, Any] = {
    "color": INK,
    "marker": ".",
    "markersize": 5,
    "linestyle": "",
    "label": "Values (right axis)",
}


def survival(view: View, canvas: Canvas, *, by: Any = None, at: Any = None, **options: Any) -> None:
    if not view.posterior.setup.has_event:
        return canvas.nothing(NO_EVENT)
    _shares(view, canvas, [None], by, at, options)


def incidence(
    view: View, canvas: Canvas, *, cause: Any = None, by: Any = None, at: Any = None, **options: Any
) -> None:
    if not view.posterior.setup.has_event:
        return canvas.nothing(NO_EVENT)
    _shares(view, canvas, events.cause_numbers(view.posterior, cause), by, at, options)


def _shares(
    view: View, canvas: Canvas, causes: Sequence[int | None], by: Any, at: Any, options: Any
) -> None:
    """A panel for each cause's incidence. None stands for survival."""
    posterior, axis = view.posterior, TimeAxis(view.posterior, linear=True)
    time, known = _fine_times(posterior, edges_of(posterior)[0]), posterior.records.endpoints
    assert known is not None
    options = options | {"time": axis.labels(time), "by": by, "at": at}
    if causes[0] is None:
        table = view.answers.survival(**options)
    else:
        labels = [posterior.records.coding.causes[number or 0] for number in causes]
        table = view.answers.incidence(cause=None if labels == [None] else labels, **options)
    groups, each = Groups.of(posterior.records, by, at), len(table) // len(causes)
    followed = [known.take(members).known for members in groups.subjects()] if at is None else []
    is_counted = 0 < len(followed) <= MOST_COUNTED
    axes = canvas.panels(len(causes), tall=is_counted, same_y=True)
    for number, (ax, cause) in enumerate(zip(axes, causes, strict=True)):
        lines = curves_of(ax, axis.place(time), table[number * each :][:each])
        estimate: Any = _ESTIMATE | {"label": estimator(posterior, cause is not None)}
        for line, own in zip(lines, followed, strict=False):
            if own.value.size:
                steps, shares = product_limit(own, None if cause is None else cause + 1)
                style: Any = estimate | {"color": line.get_color()}
                ax.step(axis.place(steps), shares, where="post", **style)
                canvas.key([Line2D([], [], **estimate)])
        name = event_name(posterior, None if cause is None else [cause])
        y, title = f"Share free of {name}", "Survival"
        if cause is not None:
            y, title = "Cumulative incidence", f"Incidence of {name}"
        ax.set_ylim(0, 1.02 if cause is None else min(1.02, 1.2 * table.iloc[:, -1].max()))
        label(ax, y=y, title=", ".join([title, *groups.conditions]))
        axis.dress(ax)
        if groups.by and not number:
            (legend if is_counted else canvas.name_lines)(ax, lines, groups.names)
        if is_counted:
            _count_at_risk(ax, axis, groups, followed)


def estimator(posterior: Posterior, of_cause: bool) -> str:
    is_competing = of_cause and len(posterior.records.coding.causes) > 1
    return "Aalen-Johansen" if is_competing else "Kaplan-Meier"


def _fine_times(posterior: Posterior, start: float) -> np.ndarray:
    """With each edge and a time just before it, since events on a few dates make steps."""
    edges = edges_of(posterior)
    times = np.r_[np.linspace(start, edges[-1], TIMES), edges, edges - 1e-4 * np.ptp(edges)]
    return np.unique(times[times >= start])


def _count_at_risk(ax: Axes, axis: TimeAxis, groups: Groups, followed: list[Endpoints]) -> None:
    """Under each tick, in a row for each group."""
    left, right = ax.get_xlim()
    ticks = np.array([x for x in ax.get_xticks() if left <= x <= right])
    ax.xaxis.set_major_locator(
        FixedLocator(ticks.tolist())
    )  # or a later layout would choose others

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
    cause: Any = None,
    prob: float = 0.95,
    outcome: str | None = None,
) -> None:
    posterior, axis = view.posterior, TimeAxis(view.posterior, linear=True)
    if (endpoint := posterior.setup.endpoint) is None or not endpoint.is_event:
        return canvas.nothing(NO_EVENT)
    known = posterior.data[0] if given is None else read_given(posterior, given)
    stated = () if since is None else events.follow_up_times(posterior, since, "since")
    named: Landmarks = {posterior.time_label(start): start for start in stated}
    causes = events.cause_numbers(posterior, cause)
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
                time = _fine_times(posterior, start)
                table = risks(posterior, own, time, start, causes, prob).table
                line = band(ax, axis.place(time), table.iloc[:, -3:], colour)
                line.set_label(f"From {name}")
                canvas.key([line])
        canvas.key([_marker_values(ax, axis, marker, own[marker.selected], limits)])
        _mark_end(ax, canvas, axis, own[0])
        ax.set_ylim(0, 1.02)
        [subject] = owner_labels(own[0].subjects[:1], schema)
        label(
            ax,
            y=f"Risk of {event_name(posterior, causes)}",
            title=f"{'/'.join(schema.subject_ids)} {subject}",
        )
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
        cause, causes = int(records.endpoints.value[0]), records.coding.causes
        style: Any = _ENDS[min(cause, 1)]
        if cause and causes[1:]:
            dashes = _DASHES[(cause - 1) % len(_DASHES)]
            style = style | {"label": f"Event: {as_text(causes[cause - 1])}", "linestyle": dashes}
        canvas.key([ax.axvline(axis.place(records.endpoints.exit)[0], **style)])


def calibration(
    view: View,
    canvas: Canvas,
    *,
    table: Any,
    since: Any,
    time: Any,
    cause: Any = None,
    prob: float = 0.95,
) -> None:
    posterior, prob = view.posterior, checks.probability(prob)
    if not posterior.setup.has_event:
        return canvas.nothing(NO_EVENT)
    asked = list(validation.forecasts(view.whole, table, since, time, cause))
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
        x = f"Predicted risk of {event_name(posterior, own.causes)}"
        label(ax, x=x, y=f"Observed ({estimator(posterior, cause is not None)})", title=title)
    most = min(1.02, max(max(ax.get_xlim()[1], ax.get_ylim()[1]) for ax in canvas.axes))
    for ax in canvas.axes:
        ax.set(xlim=(0, most), ylim=(0, most))
