"""The colours, bands and lettering that all plots share."""

from collections.abc import Sequence
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

# Okabe and Ito's colours, which stay distinct under colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, RED, INK, GREY = *_COLOURS[:2], "#222222", "#666666"
SHADE = 0.2  # the opacity of a band
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
_BELOW_THE_LABEL = 0.5  # inches under a panel, for its ticks and a line of text
_LEGEND_LINE, _HANDLE = 0.18, 5  # a line's inches, and the letters that its mark takes up


def colours(count: int) -> list[Any]:
    if count <= len(_COLOURS):
        return list(_COLOURS[:count])
    return list(colormaps["turbo"](np.linspace(0.05, 0.95, count)))


def _letters(ax: Axes) -> list[int]:
    """How many fit across a panel, and up it."""
    return [max(32, int(13 * side / ax.figure.dpi)) for side in ax.bbox.size]


def label(ax: Axes, *, x: str = "", y: str = "", title: str = "") -> None:
    wide, high = _letters(ax)
    if x:
        ax.set_xlabel(fill(x, wide), **VERBATIM)
    if y:
        ax.set_ylabel("\n".join(fill(line, high) for line in y.splitlines()), **VERBATIM)
    if title:
        wrapped = "\n".join(fill(line, wide) for line in title.splitlines())
        ax.set_title(wrapped, loc="left", fontsize="medium", **VERBATIM)


def legend(ax: Axes | Figure, handles: Sequence[Any], names: Sequence[Any], **options: Any) -> None:
    # Names go in afterwards: matplotlib drops an entry that begins with an underscore.
    options = {"ncols": 1 + len(handles) // 7, "handlelength": 1.3, "frameon": False} | options
    box = ax.legend(handles, ["-"] * len(handles), fontsize="small", **options)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=str(name), **VERBATIM)
    for line in box.get_lines():
        line.set_linewidth(max(line.get_linewidth(), 1.6))
    box.get_title().set(fontsize="small", **VERBATIM)


def legend_below(ax: Axes, lines: Sequence[Any], names: Sequence[str]) -> float:
    """Under the panel, where it hides nothing. Returns the inches of height that it needs."""
    across = _letters(ax)[0]
    wrapped = [fill(name, across - _HANDLE) for name in names]
    columns = int(np.clip(across // (max(map(len, names)) + _HANDLE), 1, len(names)))
    below = ax.transAxes + ScaledTranslation(0, -_BELOW_THE_LABEL, ax.figure.dpi_scale_trans)
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    legend(ax, lines, wrapped, ncols=columns, columnspacing=1, borderaxespad=0, **place)
    return _LEGEND_LINE * -(-sum(name.count("\n") + 1 for name in wrapped) // columns)


def band(ax: Axes, x: np.ndarray, values: Any, colour: Any = BLUE, shade: float = SHADE) -> Line2D:
    """A line in its band, from the columns (estimate, lower, upper)."""
    estimate, lower, upper = np.asarray(values, float).T
    ax.fill_between(x, lower, upper, color=colour, alpha=shade, linewidth=0)
    return ax.plot(x, estimate, color=colour, linewidth=1.6)[0]


def curves_of(ax: Axes, x: np.ndarray, table: pd.DataFrame, shade: float = SHADE) -> list[Line2D]:
    """A band in a colour of its own for each of a tidy table's curves."""
    values = table.iloc[:, -3:].to_numpy().reshape(-1, x.size, 3)
    return [
        band(ax, x, own, colour, shade)
        for own, colour in zip(values, colours(len(values)), strict=True)
    ]


def intervals(ax: Axes, values: np.ndarray, names: Sequence[str]) -> None:
    """A named row for each (estimate, lower, upper), the first at the top."""
    heights = np.arange(len(values))
    ax.hlines(heights, values[:, 1], values[:, 2], color=BLUE, linewidth=1.6)
    ax.plot(values[:, 0], heights, "o", color=BLUE)
    ax.set_yticks(heights, names, **VERBATIM)
    ax.set_ylim(len(values) - 0.5, -0.5)
    ax.locator_params("x", nbins=4)


def zero(ax: Axes) -> None:
    ax.axhline(0, color=GREY, linewidth=0.6, zorder=1)


def percent(share: float) -> str:
    return f"{share:.1%}" if share >= 5e-4 else "<0.1%"
