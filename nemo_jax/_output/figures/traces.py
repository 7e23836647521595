"""Each chain's draws in order."""

from difflib import get_close_matches
from typing import Any

import numpy as np

from nemo_jax._draws.verdict import Verdict
from nemo_jax._output.figures import choose
from nemo_jax._output.figures.canvas import Canvas
from nemo_jax._output.figures.marks import colours, label, legend
from nemo_jax._output.figures.view import View
from nemo_jax._posterior import identified

PANELS = 6

# For each quantity, its elements' (chain, draw) arrays, under their names in `Fit.summary`.
Traces = dict[str, dict[str, np.ndarray]]


def trace(view: View, canvas: Canvas, *, quantities: Any = None) -> None:
    if quantities is None:
        shown = _doubtful(view, 1 if canvas.single else PANELS)
    else:
        shown = _named(view, choose.listed("quantities", quantities))
    axes = canvas.panels(len(shown))
    for ax, (name, draws) in zip(axes, shown.items(), strict=True):
        lines = [
            ax.plot(chain, color=colour, linewidth=0.5, alpha=0.7)[0]
            for chain, colour in zip(draws, colours(len(draws)), strict=True)
        ]
        label(ax, x="Draw", title=name)
    if len(lines) <= 4:
        axes[0].margins(y=0.2)
        names = [f"Chain {chain}" for chain in range(len(lines))]
        legend(axes[0], lines, names, loc="upper center", ncols=2, borderpad=0, labelspacing=0.1)


def _traces(view: View, leading: int | None) -> Traces:
    return {
        name: dict(zip(labels, np.moveaxis(draws, -1, 0), strict=True))
        for name, (labels, draws) in identified.labelled(view.posterior, leading).items()
    }


def _disagreement(draws: np.ndarray) -> float:
    """The share of the variance that lies between half-chains."""
    halves = draws[:, : draws.shape[1] // 2 * 2].reshape(2 * len(draws), -1)
    return float(halves.mean(1).var() / (draws.var() or 1))


def _worst(elements: dict[str, np.ndarray]) -> tuple[str, np.ndarray]:
    return max(elements.items(), key=lambda element: _disagreement(element[1]))


def _doubtful(view: View, count: int) -> dict[str, np.ndarray]:
    """The quantities that the verdict names, then those on which the chains differ most."""
    own = (f" of {view.outcome}", f" on {view.outcome}") if view.title else ("",)
    traces = _traces(view, identified.LEADING)
    worst = {name: _worst(each) for name, each in traces.items() if name.endswith(own)}
    verdict = view.result.verdict
    named = (verdict.furthest, verdict.slowest) if isinstance(verdict, Verdict) else ()
    order = sorted(worst, key=lambda name: (name not in named, -_disagreement(worst[name][1])))
    return dict(worst[name] for name in order[:count])


def _named(view: View, names: list[Any]) -> dict[str, np.ndarray]:
    traces, shown = _traces(view, None), []
    rows = {row: draws for elements in traces.values() for row, draws in elements.items()}
    for name in names:
        if name not in rows and name not in traces:
            hint = get_close_matches(str(name), [*traces, *rows], 1) or list(traces)
            raise ValueError(f"{name!r} is not in fit.summary(). Try {', '.join(map(repr, hint))}.")
        shown.append((name, rows[name]) if name in rows else _worst(traces[name]))
    return dict(shown)
