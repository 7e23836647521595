"""The noise's scale, and the values that are too far out to be noise of that scale."""

import numpy as np
import pandas as pd

from nemo_jax._output.figures.canvas import Canvas
from nemo_jax._output.figures.marks import GREY, band, label, legend
from nemo_jax._output.figures.scales import TimeAxis, link_name
from nemo_jax._output.figures.subjects import how_many, subject_panels
from nemo_jax._output.figures.view import View
from nemo_jax._table.phrases import count


def noise(view: View, canvas: Canvas, *, prob: float = 0.95, simultaneous: bool = False) -> None:
    posterior, axis = view.posterior, TimeAxis(view.posterior)
    if not posterior.family.is_gaussian:
        return canvas.nothing("The model has no noise of its own.")
    time = axis.fine()
    values = view.answers.noise(
        time=axis.labels(time), prob=prob, simultaneous=simultaneous, outcome=view.outcome
    ).iloc[:, -3:]
    ax = canvas.panel()
    typical = band(ax, axis.place(time), values)
    if posterior.scales is not None:
        ends = np.quantile(posterior.scales, [0.05, 0.95])
        others = ax.plot(axis.place(time), np.outer(values.iloc[:, 0], ends), "--", c=GREY, lw=1)
        legend(ax, [typical, others[0]], ["A typical subject", "Middle 90% of subjects"])
    ax.set_ylim(0, 1.1 * ax.dataLim.y1)
    if "noise_df" in posterior.draws:
        df = float(posterior.draws["noise_df"].median())
        title, name = f"Noise, with heavy tails ({df:.1f} degrees of freedom)", "Scale"
    else:
        title, name = "Noise", "Standard deviation"
    label(ax, y=f"{name}, in units of {link_name(posterior)}", title=title)
    axis.dress(ax)


def outliers(view: View, canvas: Canvas, *, prob: float = 0.95) -> None:
    if not len(rows := view.result.outliers.index):
        return canvas.nothing("The model has no outliers.")
    whose = pd.unique(view.posterior.records.subject[rows])
    shown = whose[: how_many(canvas)]
    subject_panels(view, canvas, list(shown[:, None]), "observation", prob)
    if shown.size < whose.size:
        canvas.note(f"The worst {shown.size} of {count(whose.size, view.unit)} with outliers")
