"""Where a plot goes: the user's axes, a new pyplot figure, or one that pyplot never sees."""

from collections.abc import Callable, Sequence
from math import ceil
from typing import Any, cast

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from nemo_jax._answers.answer import UNENDED
from nemo_jax._output.figures.marks import GREY, label, legend, legend_below
from nemo_jax._output.figures.view import View

_ALONE, _PANEL = (6.0, 3.8), (3.3, 2.6)  # inches
_KEY = 1.5  # the inches across that an entry in the key takes
_TALL = 4.6  # a panel's height, where many lines must be told apart


class ShownOnce(Figure):
    """A notebook shows a cell's value and then every open figure, so being shown closes this."""

    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> None:
        if "inline" in matplotlib.get_backend():
            from matplotlib import pyplot

            pyplot.close(self)


def draw(
    plot: Callable[..., None],
    views: Sequence[View],
    ax: Any = None,
    *,
    pyplot: bool = True,
    **options: Any,
) -> Figure:
    """One figure with a plot of each view. Those with nothing to show are left out."""
    canvas = Canvas(ax, len(views), pyplot)
    for view in views:
        before = len(canvas.axes)
        plot(view, canvas, **options)
        for panel in canvas.axes[before:]:
            _head(panel, view.title)
    return canvas.finish()


def _head(ax: Axes, words: str) -> None:
    label(ax, title=f"{words}\n{ax.get_title('left')}".strip() if words else "")


def _columns(count: int) -> int:
    return 2 if count == 4 else min(count, 3)


class Canvas:
    """Hands each of a figure's `parts` its panels."""

    def __init__(self, ax: Any, parts: int, pyplot: bool):
        self._given = None if ax is None else list(np.ravel(np.array(ax, object)))
        if self._given is not None and not all(isinstance(a, Axes) for a in self._given):
            raise ValueError(f"ax must be a matplotlib Axes or a list of them, not {ax!r}.")
        self.parts, self._pyplot, self._reason = parts, pyplot, ""
        self._height = _PANEL[1]
        self._groups: list[list[Axes]] = []
        self._notes: dict[Axes, str] = {}
        self._keys: dict[str, Any] = {}
        self._legends: list[tuple[Axes, Sequence[Any], Sequence[str]]] = []

    @property
    def single(self) -> bool:
        """Whether the user gave exactly one Axes for each part."""
        return self._given is not None and len(self._given) == self.parts

    @property
    def axes(self) -> list[Axes]:
        return [ax for group in self._groups for ax in group]

    @property
    def figure(self) -> Figure:
        return cast(Figure, self.axes[0].figure.figure)

    @property
    def _alone(self) -> tuple[float, float]:
        return _ALONE[0], max(_ALONE[1], self._height)

    def panel(self) -> Axes:
        return self.panels(1)[0]

    def panels(self, count: int, *, same_y: bool = False, tall: bool = False) -> list[Axes]:
        if self._given is None:
            self._height = _TALL if tall else _PANEL[1]
            self._groups.append(self._new(count, same_y))
            self._arrange()
            return self._groups[-1]
        end = len(self.axes) + count
        if end > len(self._given) or (self.parts == 1 and end < len(self._given)):
            raise self._miscount(f"{'at least ' * (self.parts > 1)}{end}")
        self._groups.append(self._given[end - count : end])
        return self._groups[-1]

    def _miscount(self, needed: object) -> ValueError:
        hint = " Choose one outcome= or level= to draw less." * (self.parts > 1)
        return ValueError(
            f"This plot needs {needed} Axes, and ax has {len(self._given or ())}.{hint}"
        )

    def _new(self, count: int, same_y: bool) -> list[Axes]:
        if self._groups:
            figure = self.figure
        elif self._pyplot:
            from matplotlib import pyplot

            figure = pyplot.figure(layout="constrained", FigureClass=ShownOnce)
        else:
            figure = Figure(layout="constrained")
        axes: list[Axes] = []
        for _ in range(count):
            ax = figure.add_subplot(sharey=axes[0] if same_y and axes else None)
            ax.spines[["top", "right"]].set_visible(False)
            ax.tick_params(labelsize="small")
            axes.append(ax)
        return axes

    def _arrange(self) -> None:
        """Each part starts a row, unless all have one panel."""
        groups = [self.axes] if len(self.axes) == len(self._groups) else self._groups
        columns = max(_columns(len(group)) for group in groups)
        rows = [
            own[i * columns :][:columns] for own in groups for i in range(ceil(len(own) / columns))
        ]
        size = max(columns * _PANEL[0], 7.6), len(rows) * self._height + 0.3
        self.figure.set_size_inches(self._alone if len(self.axes) == self.parts == 1 else size)
        grid = self.figure.add_gridspec(len(rows), columns)
        for i, row in enumerate(rows):
            for j, ax in enumerate(row):
                ax.set_subplotspec(grid[i, j])

    def sampled(self, shown: int, total: int, unit: str) -> None:
        """Say so, if only some subjects or visits are drawn."""
        if shown < total:
            self.note(f"A random {shown:,} of {total:,} {unit}s")

    def of_cohort(self, view: View) -> None:
        """For a plot of a population's curves, say what an event means for it."""
        if view.posterior.setup.has_event:
            self.note(UNENDED)

    def note(self, text: str) -> None:
        """Of the latest part."""
        first = self._groups[-1][0]
        self._notes[first] = f"{self._notes[first]}. {text}" if first in self._notes else text

    def key(self, handles: list[Any]) -> None:
        """A legend of marks, set apart so that its own are not taken for data."""
        self._keys |= {handle.get_label(): handle for handle in handles}

    def name_lines(self, ax: Axes, lines: Sequence[Any], names: Sequence[str]) -> None:
        """A legend for one panel. In a figure of ours it goes below, and the figure grows."""
        if self._given is None:
            self._legends.append((ax, lines, names))
        else:
            legend(ax, lines, names)

    def _add_legends(self) -> None:
        by_row: dict[int, float] = {}
        for ax, lines, names in self._legends:
            row = cast(SubplotSpec, ax.get_subplotspec()).rowspan.start
            by_row[row] = max(by_row.get(row, 0), legend_below(ax, lines, names))
        if by_row:
            self.figure.set_figheight(self.figure.get_figheight() + sum(by_row.values()))

    def nothing(self, reason: str) -> None:
        """A sentence in place of the plot, should no part have one."""
        self._reason = reason

    def finish(self) -> Figure:
        if not self._groups:
            ax = self.panel()
            ax.text(
                0.5, 0.5, self._reason, ha="center", va="center", color=GREY, transform=ax.transAxes
            )
            ax.set_axis_off()
        if self._given is not None and len(self.axes) < len(self._given):
            raise self._miscount(len(self.axes))
        if self._given is None and len(self.axes) == 1:
            self.figure.set_size_inches(self._alone)
        self._add_legends()
        notes = {self._notes.get(group[0], "") for group in self._groups}
        if self._given is None and self._notes and len(notes) == 1:
            self.figure.suptitle(notes.pop(), x=0.99, ha="right", fontsize="small", color=GREY)
        else:
            for ax, note in self._notes.items():
                _head(ax, note)
        handles, names = list(self._keys.values()), list(self._keys)
        if handles and self._given is None:
            columns = int(self.figure.get_figwidth() / _KEY)
            place = {"loc": "outside lower right", "ncols": min(len(handles), columns)}
            legend(self.figure, handles, names, handletextpad=0.3, **place)
        elif handles:
            legend(self.axes[-1], handles, names, handletextpad=0.3, frameon=True)
        return self.figure
