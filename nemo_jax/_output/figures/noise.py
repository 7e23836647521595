"""The noise's scale, and the values that are too far out to be noise of that scale."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from nemo_jax._output.figures.canvas import Canvas
from nemo_jax._output.figures.curves import SUBJECTS, subject_panels
from nemo_jax._output.figures.marks import GREY, band, label, legend
from nemo_jax._output.figures.scales import TimeAxis
from nemo_jax._table.phrases import count

if TYPE_CHECKING:
    from nemo_jax._fit import Fit


def noise(fit: "Fit", canvas: Canvas, *, prob: float = 0.95, simultaneous: bool = False) -> Figure:
    posterior, axis = fit._posterior, TimeAxis(fit._posterior)
    if not posterior.family.direct:
        return canvas.nothing("The model has no noise of its own.")
    time = axis.fine()
    values = fit.noise(time=axis.labels(time), prob=prob, simultaneous=simultaneous).iloc[:, -3:]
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
    label(ax, y=f"{name}, in units of {posterior.spec.value}", title=title)
    axis.dress(ax)
    return canvas.figure


def outliers(fit: "Fit", canvas: Canvas, *, prob: float = 0.95) -> Figure:
    if not len(rows := fit._result.outliers.index):
        return canvas.nothing("The model has no outliers.")
    whose = pd.unique(fit._posterior.records.subject[rows])
    shown = whose[: 1 if canvas.single else SUBJECTS]
    subject_panels(fit, canvas, shown, "observation", prob)
    if shown.size < whose.size:
        canvas.note(f"The worst {shown.size} of {count(whose.size, 'subject')} with outliers")
    return canvas.figure
