"""How large the factors are, and where the subjects lie on them."""

from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from nemo_jax._answers.groups import Groups
from nemo_jax._output.figures import choose
from nemo_jax._output.figures.canvas import Canvas
from nemo_jax._output.figures.marks import BLUE, GREY, INK, colours, label, percent, zero
from nemo_jax._output.figures.view import View
from nemo_jax._posterior.curves import pooled

MOST_POINTS, PAIRED = 3000, 4
_SHARE_WIDTH, _NUMBER_WIDTH = 0.5, 0.18  # inches that a label such as 12.3% or 12 needs


def factor_names(view: View, chosen: list[int]) -> list[str]:
    shares = view.answers.variance_explained(level=view.level, outcome=view.outcome)["estimate"]
    if np.isclose(shares[0], 1):  # whose 100% would say nothing, and look like a perfect fit
        return ["Factor 1"]
    return [f"Factor {k + 1} ({percent(shares[k])})" for k in chosen]


def scree(view: View, canvas: Canvas, *, prob: float = 0.95) -> None:
    if not view.posterior.factors:
        return canvas.nothing(choose.no_factors(view))
    table = view.answers.variance_explained(prob=prob, level=view.level, outcome=view.outcome)
    factor, estimate, lower, upper = table.to_numpy().T
    ax = canvas.panel()
    ax.bar(factor, estimate, width=0.7, color=BLUE, alpha=0.6)
    ax.vlines(factor, lower, upper, color=INK, linewidth=1.2)
    inches = ax.bbox.width / ax.figure.dpi / factor.size  # that each bar has
    upright = inches < _SHARE_WIDTH
    words: dict[str, Any] = {"ha": "center", "size": "small", "rotation": 90 if upright else 0}
    step = int(np.ceil(_NUMBER_WIDTH / inches))
    for k, share, top in zip(factor[::step], estimate[::step], upper[::step], strict=True):
        ax.annotate(percent(share), (k, top), (0, 3), textcoords="offset points", **words)
    ax.set_xticks(factor[::step], [f"{k:.0f}" for k in factor[::step]])
    ax.set(xlim=(0.3, factor.size + 0.7), ylim=(0, (1.25 if upright else 1.1) * upper.max()))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    label(ax, x="Factor", y=f"Share of the variance{view.where or ' between curves'}")


def scores(view: View, canvas: Canvas, *, factors: Any = None, by: Any = None) -> None:
    groups = Groups.of(view.posterior.records, by)
    posterior, curves = view.components, view.posterior.curves_for(view.unit)
    if not (chosen := choose.named_factors(view, factors, 2 if canvas.single else PAIRED)):
        return canvas.nothing(choose.no_factors(view))
    shown = curves[choose.sample(curves.size, MOST_POINTS)]
    some = (
        posterior.scores if shown.size == posterior.owners.size else posterior.scores[:, :, shown]
    )
    means = pooled(some).mean(0, dtype=float)
    by_group = [means[np.isin(shown, members)] for members in groups.subjects()]
    palette = colours(len(by_group))
    if len(chosen) == 1:
        axes, edges = [canvas.panel()], np.histogram_bin_edges(means[:, chosen[0]], "sturges")
        values = [own[:, chosen[0]] for own in by_group]
        axes[0].hist(values, edges.tolist(), color=palette, alpha=0.6, edgecolor="white")
        label(axes[0], x=f"Score on factor {chosen[0] + 1}", y=f"{view.unit.title()}s")
    else:
        pairs, size = list(combinations(chosen, 2)), np.clip(3000 / shown.size, 3, 16)
        axes = canvas.panels(len(pairs))
        for ax, (j, k) in zip(axes, pairs, strict=True):
            for own, colour in zip(by_group, palette, strict=True):
                ax.scatter(own[:, j], own[:, k], size, color=colour, alpha=0.6, linewidths=0)
            zero(ax)
            ax.axvline(0, color=GREY, linewidth=0.6, zorder=1)
            label(ax, x=f"Score on factor {j + 1}", y=f"Score on factor {k + 1}")
    if groups.by:
        keys = [Line2D([], [], color=colour, alpha=0.6, marker="o", ls="") for colour in palette]
        canvas.name_lines(axes[0], keys, groups.names)
    canvas.sampled(shown.size, curves.size, view.unit)
