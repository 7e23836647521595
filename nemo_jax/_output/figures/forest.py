"""A forest plot of an event's hazard ratios."""

from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter

from nemo_jax._answers import hazard_ratios as ratios
from nemo_jax._answers.survival import event_name
from nemo_jax._output.figures.canvas import Canvas
from nemo_jax._output.figures.events import NO_EVENT
from nemo_jax._output.figures.marks import BLUE, GREY, intervals, label
from nemo_jax._output.figures.view import View

WIDEST = 1e3  # An interval that goes beyond this ratio, or its inverse, ends in an arrow.


def hazard_ratios(
    view: View, canvas: Canvas, *, time: Any = None, per: Any = None, prob: float = 0.95
) -> None:
    posterior = view.posterior
    if not posterior.setup.has_event:
        return canvas.nothing(NO_EVENT)
    table = view.answers.hazard_ratios(time=time, per=per, prob=prob)
    if table.empty:
        return canvas.nothing("The model has no factors and no covariates.")
    causes = len(posterior.records.coding.causes)
    each, values = len(table) // causes, table.iloc[:, -3:].to_numpy(float)
    names = [_name(view, row, time is not None) for _, row in table[:each].iterrows()]
    shown = values.clip(1 / WIDEST, WIDEST)
    low, high = min(shown.min(), 0.8) / 1.1, max(shown.max(), 1.25) * 1.1
    for cause, ax in enumerate(canvas.panels(causes, tall=each > 10)):
        rows = slice(cause * each, (cause + 1) * each)
        intervals(ax, shown[rows], names)
        for end, marker in ((1, "<"), (2, ">")):
            cut = np.flatnonzero(shown[rows, end] != values[rows, end])
            ax.plot(shown[rows, end][cut], cut, marker, color=BLUE, markersize=9)
        ax.axvline(1, color=GREY, linewidth=0.6, zorder=1)
        ax.set(xscale="log", xlim=(low, high))
        between = (
            (1,) if high / low > 100 else (1, 2, 5) if high / low > 4 else np.arange(1, 10, 0.5)
        )
        ax.xaxis.set_major_locator(LogLocator(subs=tuple(between), numticks=7))
        ax.xaxis.set_minor_locator(NullLocator())
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        numbers = ["{} ({}, {})".format(*map(_number, row)) for row in values[rows]]
        right = ax.secondary_yaxis("right")
        right.set_yticks(range(each), numbers, fontsize="small")
        right.tick_params(length=0)
        right.spines["right"].set_visible(False)
        x = f"Hazard ratio, with its {100 * prob:g}% interval"
        label(ax, x=x, title=f"Hazard of {event_name(posterior, [cause])}")
    terms = list(ratios.terms(posterior, list(view.whole.by_outcome)))
    sentences = [
        "Each is with the others held fixed.",
        *ratios.caveats(posterior, terms, time is None),
    ]
    canvas.note(fill(" ".join(sentences), 80))


def _name(view: View, row: Any, has_time: bool) -> str:
    """Such as "slope of albumin (per 0.1)"."""
    outcome = row.get("outcome")
    name = f"{row['term']} of {outcome}" if isinstance(outcome, str) else str(row["term"])
    name += f" (per {row['per']:g})" if row["per"] != 1 else ""
    if has_time:
        [time] = view.posterior.records.coding.encode_time([row.iloc[-4]])
        name += f", at {view.posterior.time_label(time)}"
    return fill(name, 28)


def _number(ratio: float) -> str:
    if 10 <= ratio < 1e6:
        return f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.1f}"
    return f"{ratio:.2f}" if 0.095 <= ratio < 10 else f"{ratio:.2g}"
