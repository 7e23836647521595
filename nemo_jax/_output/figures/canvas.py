"""Where a plot goes: the user's axes, a new pyplot figure, or one that pyplot never sees."""

from math import ceil
from typing import Any, cast

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nemo_jax._output.figures.marks import GREY, label, legend

_ALONE, _PANEL = (6.0, 3.8), (3.3, 2.6)  # inches


class ShownOnce(Figure):
    """A notebook shows a cell's value and then every open figure, so being shown closes this."""

    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> None:
        if "inline" in matplotlib.get_backend():
            from matplotlib import pyplot

            pyplot.close(self)


class Canvas:
    """Hands one plot its panels."""

    def __init__(self, ax: Any = None, *, pyplot: bool = True):
        self._given = None if ax is None else list(np.ravel(np.array(ax, object)))
        if self._given is not None and not all(isinstance(a, Axes) for a in self._given):
            raise ValueError(f"ax must be a matplotlib Axes or a list of them, not {ax!r}.")
        self._pyplot = pyplot
        self._axes: list[Axes] = []

    @property
    def single(self) -> bool:
        """Whether the user gave exactly one Axes."""
        return self._given is not None and len(self._given) == 1

    @property
    def figure(self) -> Figure:
        return cast(Figure, self._axes[0].figure.figure)

    def panel(self) -> Axes:
        return self.panels(1)[0]

    def panels(self, count: int, *, same_y: bool = False) -> list[Axes]:
        if self._given is None:
            self._axes = self._new(count, same_y)
        elif len(self._given) == count:
            self._axes = self._given
        else:
            raise ValueError(f"This plot needs {count} Axes, and ax has {len(self._given)}.")
        return self._axes

    def _new(self, count: int, same_y: bool) -> list[Axes]:
        columns = 2 if count == 4 else min(count, 3)
        rows = ceil(count / columns)
        size = _ALONE if count == 1 else (max(columns * _PANEL[0], 7.6), rows * _PANEL[1] + 0.3)
        if self._pyplot:
            from matplotlib import pyplot

            figure = pyplot.figure(figsize=size, layout="constrained", FigureClass=ShownOnce)
        else:
            figure = Figure(size, layout="constrained")
        axes: list[Axes] = []
        for place in range(1, count + 1):
            ax = figure.add_subplot(
                rows, columns, place, sharey=axes[0] if same_y and axes else None
            )
            ax.spines[["top", "right"]].set_visible(False)
            ax.tick_params(labelsize="small")
            axes.append(ax)
        return axes

    def sampled(self, shown: int, total: int) -> None:
        """Say so, if only some subjects are drawn."""
        if shown < total:
            self.note(f"A random {shown:,} of {total:,} subjects")

    def note(self, text: str) -> None:
        if self._given is None:
            self.figure.suptitle(text, x=0.99, ha="right", fontsize="small", color=GREY)
        else:
            first = self._axes[0]
            label(first, title=f"{text}\n{first.get_title('left')}".strip())

    def key(self, handles: list[Any]) -> None:
        """A legend of marks, set apart so that its own are not taken for data."""
        names = [handle.get_label() for handle in handles]
        if handles and self._given is None:
            place = {"loc": "outside lower right", "ncols": len(handles)}
            legend(self.figure, handles, names, handletextpad=0.3, **place)
        elif handles:
            legend(self._axes[-1], handles, names, handletextpad=0.3, frameon=True)

    def nothing(self, reason: str) -> Figure:
        """A sentence in place of a plot."""
        ax = self.panel()
        ax.text(0.5, 0.5, reason, ha="center", va="center", color=GREY, transform=ax.transAxes)
        ax.set_axis_off()
        return self.figure
