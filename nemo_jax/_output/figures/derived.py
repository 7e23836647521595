"""The quantities of `derive`, with their intervals."""

from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from nemo_jax._answers.groups import Groups
from nemo_jax._answers.quantities import Quantity, quantities
from nemo_jax._output.figures.canvas import Canvas
from nemo_jax._output.figures.marks import BLUE, GREY, VERBATIM, intervals, label
from nemo_jax._output.figures.scales import TimeAxis, response_name
from nemo_jax._output.figures.view import View
from nemo_jax._table.cells.text import as_text

MOST_CURVES = 300  # More intervals would merge into a block.
MOST_NAMED = 15


def derived(view: View, canvas: Canvas, *, what: Any, **asked: Any) -> None:
    """The other arguments are those of `Fit.derive`."""
    table, wanted = view.answers.derive(what, outcome=view.outcome, **asked), quantities(what)
    contrast, axis = asked["contrast"], TimeAxis(view.posterior)
    is_amount = bool(contrast) or asked["summary"] == "sd"
    of_groups = asked["by"] is not None or asked["at"] is not None
    for number, ax in enumerate(canvas.panels(len(wanted))):
        quantity, rows = wanted[number], table[number :: len(wanted)]
        band, unit = _placed(view, rows, quantity, contrast, is_amount)
        if of_groups:
            _groups(ax, band, _group_names(view, asked), contrast)
        else:
            _curves(ax, band, rows, view.unit)
        if quantity.is_time and not is_amount:
            axis.dress(ax, "x")
        else:
            label(ax, x=unit)
        label(
            ax,
            title="sd of " * (asked["summary"] == "sd")
            + quantity.name
            + _where_it_exists(rows, contrast),
        )
    if of_groups:
        canvas.of_cohort(view)


def _placed(
    view: View, rows: pd.DataFrame, quantity: Quantity, contrast: bool | str, is_amount: bool
) -> tuple[np.ndarray, str]:
    """The (row, 3) estimates and ends as places on an axis, and that axis's label."""
    band, axis = rows[["estimate", "lower", "upper"]], TimeAxis(view.posterior)
    unit = quantity.unit.format(value=response_name(view.posterior), time=axis.step)
    if contrast == "ratio":
        return band.to_numpy(float), "Ratio"
    if quantity.is_time and not is_amount:
        return np.column_stack([axis.place_labels(list(band[end])) for end in band]), ""
    if quantity.is_time and view.posterior.records.coding.time_kind != "number":
        band = band.apply(pd.to_timedelta) / pd.Timedelta(days=1)
    return band.to_numpy(float), f"Difference in {unit or quantity.name}" if contrast else unit


def _group_names(view: View, asked: dict[str, Any]) -> list[str]:
    groups = Groups.of(view.posterior.records, asked["by"], asked["at"])
    if not asked["contrast"]:
        return [name or ", ".join(groups.conditions) or "Population" for name in groups.names]
    compared, base = groups.pairs(asked["reference"])
    reference = as_text(groups.columns[0][1][base[0]])
    return [f"{groups.names[place]} against {reference}" for place in compared]


def _groups(ax: Axes, band: np.ndarray, names: list[str], contrast: bool | str) -> None:
    intervals(ax, band, [fill(name, 18) for name in names])
    if contrast:
        ax.axvline(1 if contrast == "ratio" else 0, color=GREY, linewidth=0.6, zorder=1)


def _curves(ax: Axes, band: np.ndarray, rows: pd.DataFrame, unit: str) -> None:
    """In order of their estimates. Of very many, evenly spaced ones stand for the rest."""
    order = np.argsort(band[:, 0])[: np.isfinite(band[:, 0]).sum()]
    shown = order[:: -(-order.size // MOST_CURVES) or 1]
    heights = np.arange(shown.size)
    ax.hlines(heights, band[shown, 1], band[shown, 2], color=BLUE, linewidth=0.8, alpha=0.5)
    ax.plot(band[shown, 0], heights, ".", color=BLUE, markersize=4)
    ax.locator_params("x", nbins=4)
    if shown.size <= MOST_NAMED:
        ids = rows.iloc[shown, : rows.columns.get_loc("quantity")].itertuples(index=False)
        ax.set_yticks(heights, ["/".join(map(as_text, parts)) for parts in ids], **VERBATIM)
    else:
        ax.set_yticks([])
    some = f"{shown.size:,} of {len(band):,} {unit}s" if shown.size < len(band) else f"{unit}s"
    label(ax, y=f"{some.capitalize()}, in order")


def _where_it_exists(rows: pd.DataFrame, contrast: bool | str) -> str:
    if "probability" not in rows or (rows["probability"] == (0 if contrast else 1)).all():
        return ""
    return ", where it exists" + ("" if contrast else f" ({rows['probability'].mean():.0%})")
