"""Subgroups: their curves, their members, and the evidence for them."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.ticker import FuncFormatter, NullFormatter, PercentFormatter

from nemo_jax._answers.classes import Subgroups
from nemo_jax._output.figures import choose
from nemo_jax._output.figures.canvas import Canvas
from nemo_jax._output.figures.flags import Flags
from nemo_jax._output.figures.marks import BLUE, GREY, INK, colours, curves_of, intervals, label
from nemo_jax._output.figures.observed import MOST_POINTS
from nemo_jax._output.figures.scales import TimeAxis, dress_response, whole_numbers
from nemo_jax._output.figures.view import View

MOST_CURVES = 200  # More would hide the classes' own.


def curves(view: View, canvas: Canvas, *, classes: Subgroups, prob: float = 0.95) -> None:
    posterior, axis = view.posterior, TimeAxis(view.posterior)
    time, records, setup = axis.fine(), posterior.records, posterior.setup
    table = classes.mean(time=axis.labels(time), prob=prob, scale="response", outcome=view.outcome)
    ax, palette = canvas.panel(), colours(classes.count)
    canvas.of_cohort(view)
    if not records.coding.levels:  # Lines between categories would only overlap.
        affordable = max(10, MOST_POINTS * setup.curves // setup.observations)
        shown, flags = choose.sample(setup.curves, min(MOST_CURVES, affordable)), Flags(view)
        rows = [own[flags.believed(own)] for own in choose.observations(records, shown)]
        likeliest = classes.likeliest()["class"].to_numpy()[posterior.owners[shown]]
        paths = [np.c_[axis.place(records.time[own]), records.value[own]] for own in rows]
        tints = [palette[number - 1] for number in likeliest]
        ax.add_collection(LineCollection(paths, colors=tints, linewidths=0.5, alpha=0.22, zorder=1))
        canvas.sampled(shown.size, setup.curves, view.unit)
    lines = curves_of(ax, axis.place(time), table)
    for line in lines:
        line.set_linewidth(2.6)
    if not records.coding.levels:  # A band far beyond all the values would flatten the curves.
        low, high = np.nanmin(records.value), np.nanmax(records.value)
        ax.set_ylim(*np.clip(ax.get_ylim(), low - (high - low) / 4, high + (high - low) / 4))
    shares = classes.shares()["estimate"]
    canvas.name_lines(ax, lines, [f"Class {k} ({x:.0%})" for k, x in enumerate(shares, 1)])
    dress_response(ax, posterior)
    axis.dress(ax)


def shares(view: View, canvas: Canvas, *, classes: Subgroups, prob: float = 0.95) -> None:
    table, ax = classes.shares(prob=prob), canvas.panel()
    intervals(ax, table.iloc[:, -3:].to_numpy(), [f"Class {k}" for k in table["class"]])
    ax.set_xlim(0, 1.02)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    label(ax, x="Share of the population")


def membership(view: View, canvas: Canvas, *, classes: Subgroups, given: Any = None) -> None:
    chances = classes.membership(given=given)["estimate"].to_numpy().reshape(-1, classes.count)
    ax = canvas.panel()
    chances = chances[np.lexsort([chances @ np.arange(classes.count), chances.argmax(1)])]
    heights, edges = np.vstack([chances, chances[-1]]).T, np.arange(len(chances) + 1)
    areas = ax.stackplot(edges, heights, colors=colours(classes.count), step="post", linewidth=0)
    ax.set(xlim=(0, len(chances)), ylim=(0, 1))
    whole_numbers(ax)
    label(ax, x="Subjects, in order of their likeliest class", y="Probability")
    canvas.name_lines(ax, areas, [f"Class {k + 1}" for k in range(classes.count)])


def predictors(view: View, canvas: Canvas, *, classes: Subgroups, **asked: Any) -> None:
    table, ax = classes.predictors(**asked), canvas.panel()
    names = [f"Class {k}: {term}" for k, term in zip(table["class"], table["term"], strict=True)]
    intervals(ax, table.iloc[:, -3:].to_numpy(), names)
    ax.axvline(1, color=GREY, linewidth=0.6, zorder=1)
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    plain = FuncFormatter(lambda x, _: f"{x:g}")
    ax.xaxis.set_major_formatter(plain)
    ax.xaxis.set_minor_formatter(plain if high < 10 * low else NullFormatter())
    label(ax, x="Odds ratio against class 1")


def evidence(view: View, canvas: Canvas, *, classes: Subgroups) -> None:
    table, ax = classes.evidence(), canvas.panel()
    ax.plot(table["count"], table["bic"], color=GREY, linewidth=0.8)
    kinds: dict[str, tuple[Any, dict[str, Any]]] = {
        "Distinct": (table["distinct"], {"color": BLUE}),
        "Not distinct": (~table["distinct"], {"color": GREY, "mfc": "white"}),
        "Chosen": (table["chosen"], {"color": INK, "mfc": "none", "ms": 13}),
    }
    marks = [
        ax.plot(table["count"][rows], table["bic"][rows], "o", **style)[0]
        for rows, style in kinds.values()
    ]
    whole_numbers(ax)
    label(ax, x="Classes", y="BIC, less that of one class (lower is better)")
    canvas.name_lines(ax, marks, list(kinds))
