"""A forest plot of an event's hazard ratios."""

from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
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
    values = table.iloc[:, -3:].to_numpy(float)
    names = [_name(view, row, time is not None) for _, row in table.iterrows()]
    shown = values.clip(1 / WIDEST, WIDEST)
    [ax] = canvas.panels(1, tall=len(table) > 10)
    intervals(ax, shown, names)
    for end, marker in ((1, "<"), (2, ">")):
        cut = np.flatnonzero(shown[:, end] != values[:, end])
        ax.plot(shown[cut, end], cut, marker, color=BLUE, markersize=9)
    ax.axvline(1, color=GREY, linewidth=0.6, zorder=1)
    if "cause" in table:
        for row in np.flatnonzero(~table["cause"].duplicated())[1:]:
            ax.axhline(row - 0.5, color=GREY, linewidth=0.6)
    _log_axis(ax, min(shown.min(), 0.8) / 1.1, max(shown.max(), 1.25) * 1.1)
    right = ax.secondary_yaxis("right")
    numbers = ["{} ({}, {})".format(*map(_number, row)) for row in values]
    right.set_yticks(range(len(table)), numbers, fontsize="small")
    right.tick_params(length=0)
    right.spines["right"].set_visible(False)
    x = f"Hazard ratio, with its {100 * prob:g}% interval"
    label(ax, x=x, title=f"Hazard of {event_name(posterior)}")
    terms = list(ratios.terms(posterior, list(view.whole.by_outcome)))
    sentences = [
        "Each is with the others held fixed.",
        *ratios.caveats(posterior, terms, time is None),
    ]
    canvas.note(fill(" ".join(sentences), 80))


def _log_axis(ax: Axes, low: float, high: float) -> None:
    between = (1,) if high / low > 100 else (1, 2, 5) if high / low > 4 else np.arange(1, 10, 0.5)
    ax.set(xscale="log", xlim=(low, high))
    ax.xaxis.set_major_locator(LogLocator(subs=tuple(between), numticks=5))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))


def _name(view: View, row: Any, has_time: bool) -> str:
    """Such as "death: slope of albumin (per 0.1)"."""
    outcome = row.get("outcome")
    name = f"{row['term']} of {outcome}" if isinstance(outcome, str) else str(row["term"])
    name += f" (per {row['per']:g})" if row["per"] != 1 else ""
    if has_time:
        [time] = view.posterior.records.coding.encode_time([row.iloc[-4]])
        name += f", at {view.posterior.time_label(time)}"
    return fill(f"{row['cause']}: {name}" if "cause" in row else name, 40)


def _number(ratio: float) -> str:
    if 10 <= ratio < 1e6:
        return f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.1f}"
    return f"{ratio:.2f}" if 0.095 <= ratio < 10 else f"{ratio:.2g}"
