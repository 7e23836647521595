"""Subjects' fitted curves over their observations."""

from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._output.figures import choose
from nemo_jax._output.figures.canvas import Canvas
from nemo_jax._output.figures.flags import Flags
from nemo_jax._output.figures.marks import INK, band, colours, label, legend
from nemo_jax._output.figures.scales import (
    TimeAxis,
    dress_response,
    dress_slope,
    heights,
    response_name,
)
from nemo_jax._output.figures.view import View
from nemo_jax._posterior.subjects import read_given, require_subjects
from nemo_jax._spec import Concurrent
from nemo_jax._table import Records, as_in_rows, as_labels, id_columns, owner_labels, owners_of

SUBJECTS, MOST_SUBJECTS = 6, 60
MOST_VISITS = 4  # in a panel; more bands would hide one another


def how_many(canvas: Canvas) -> int:
    """The subjects to show unasked. Several outcomes get a row each."""
    return 1 if canvas.single else SUBJECTS // min(canvas.parts, 2)


def subjects(
    view: View,
    canvas: Canvas,
    *,
    subjects: Any = None,
    given: Any = None,
    kind: str = "curve",
    prob: float = 0.95,
    derivative: int = 0,
) -> None:
    groups, total = chosen_subjects(view, canvas, _records(view, given), subjects, given)
    shown = [own[choose.sample(own.size, MOST_VISITS)] for own in groups]
    subject_panels(view, canvas, shown, kind, prob, given, derivative)
    if subjects is None:
        canvas.sampled(len(groups), total, "subject")
    if max(map(len, groups)) > MOST_VISITS:
        canvas.note(f"At most {MOST_VISITS} visits of each, at random")


def chosen_subjects(
    view: View, canvas: Canvas, records: Records, subjects: Any, given: Any
) -> tuple[list[np.ndarray], int]:
    """The curves of each of those that are named, or else of a few; and how many there are."""
    require_subjects(records)
    schema = view.posterior.spec._schema
    owners = owners_of(records.subjects, schema)
    if subjects is None:
        chosen = choose.sample(owners.max() + 1, how_many(canvas))
        groups = [np.flatnonzero(owners == each) for each in chosen]
    else:
        where = "the fit" if given is None else "given="
        groups = choose.named_subjects(records, schema, subjects, where)
    if len(groups) > MOST_SUBJECTS:
        raise ValueError(f"One figure holds at most {MOST_SUBJECTS} subjects, not {len(groups)}.")
    return groups, owners.max() + 1


def _records(view: View, given: Any) -> Records:
    posterior = view.posterior
    if given is None:
        return posterior.records
    return read_given(posterior, given, [posterior.records])[posterior.selected]


def subject_panels(
    view: View,
    canvas: Canvas,
    groups: list[np.ndarray],
    kind: str,
    prob: float,
    given: Any = None,
    derivative: int = 0,
) -> None:
    """A panel for each group of curves, which are of one subject."""
    posterior, spec, records = view.posterior, view.posterior.spec, _records(view, given)
    chosen, schema = np.concatenate(groups), spec._schema
    axis, rows = TimeAxis(posterior), choose.observations(records, chosen)
    # A concurrent covariate is known only where it was recorded, so the curve goes through there.
    jumps = any(isinstance(term, Concurrent) for term in spec.terms)
    times = [np.union1d(axis.grid, records.time[own]) if jumps else axis.fine() for own in rows]
    sizes = [time.size for time in times]
    members = np.repeat(chosen, sizes)
    asked = {
        **id_columns(records, schema, members),
        spec.time: axis.labels(as_in_rows(records, members, np.concatenate(times))),
    }
    table = view.answers.predict(
        pd.DataFrame(asked),
        given=given,
        kind=kind,
        prob=prob,
        derivative=derivative,
        outcome=view.outcome,
    )
    fitted = np.split(table.iloc[:, len(asked) : len(asked) + 3].to_numpy(), np.cumsum(sizes)[:-1])
    axes, every = canvas.panels(len(groups), same_y=True), np.concatenate(rows)
    flags = Flags(view, None if given is None else records)
    values_seen = heights(posterior, records.value)
    scale = np.append(np.concatenate(fitted), values_seen[every[flags.believed(every)]])
    curves = zip(rows, times, fitted, strict=True)
    for ax, group in zip(axes, groups, strict=True):
        lines = []
        if given is not None and not derivative:
            _fitted_values(view, ax, axis, records.subjects[group])
        for colour, (own, time, values) in zip(colours(group.size), curves, strict=False):
            lines.append(band(ax, axis.place(time), values, colour))
            if derivative:
                foot = ax.get_xaxis_transform()
                ax.plot(axis.place(records.time[own]), 0 * own, "|", color=colour, transform=foot)
                continue
            dots: dict[str, Any] = {"ms": 5} if own.size <= 100 else {"ms": 2, "alpha": 0.35}
            x, y, exact = axis.place(records.time[own]), values_seen[own], flags.exact(own)
            ax.plot(x[exact], y[exact], ".", color=colour if group.size > 1 else INK, **dots)
            flags.draw(ax, own, x, y, scale)
        name, subject = schema.subject_name, records.subjects[group[0]]
        if spec.visit is not None:
            name, [subject] = (
                "/".join(schema.subject_ids),
                owner_labels(np.array([subject]), schema),
            )
            ids = id_columns(records, schema, group)
            visits = [
                ", ".join(f"{column} {ids[column][i]}" for column in schema.visit_ids)
                for i in range(group.size)
            ]
            legend(ax, lines, visits, ncols=2, columnspacing=1)
        label(ax, title=f"{name} {subject}")
        if derivative:
            dress_slope(ax, response_name(posterior), axis)
        else:
            dress_response(ax, posterior)
        axis.dress(ax)
    canvas.key(flags.drawn)


def _fitted_values(view: View, ax: Any, axis: TimeAxis, labels: np.ndarray) -> None:
    """Faintly, any that the fit has of these curves, since a prediction rests on those too."""
    records = view.posterior.records
    rows = np.isin(as_labels(records.subjects), as_labels(labels))[records.subject]
    if rows.any():
        seen = heights(view.posterior, records.value)[rows]
        ax.plot(axis.place(records.time[rows]), seen, ".", color=INK, ms=5, alpha=0.3)
