"""Where the model and the data part: residuals and posterior predictive checks."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from nemo_jax._answers.overview import grouping
from nemo_jax._output.figures import choose
from nemo_jax._output.figures.canvas import Canvas
from nemo_jax._output.figures.flags import Flags
from nemo_jax._output.figures.marks import BLUE, GREY, INK, RED, band, colours, label, legend, zero
from nemo_jax._output.figures.scales import TimeAxis, link_name, response_name, whole_numbers
from nemo_jax._output.figures.view import View
from nemo_jax._posterior.checks import MOST_SUBJECTS, checked_rows, is_inside
from nemo_jax._posterior.group_checks import CENTILES, EVERYONE, LEAST_VALUES
from nemo_jax._spec.checks import one_of
from nemo_jax._table.cells.text import as_text

MOST_POINTS, GROUPS = 5000, 12


def residuals(view: View, canvas: Canvas) -> None:
    found = view.checks(0.95)
    posterior, axis = view.posterior, TimeAxis(view.posterior)
    fitted, residual = found.residuals.iloc[:, -2:].to_numpy().T
    by_time, by_fit = canvas.panels(2, same_y=True)
    flags, rows = Flags(view), checked_rows(posterior)
    believed = np.flatnonzero(flags.believed(rows))
    bins = axis.place_labels(found.residuals["bin"])
    spread = pd.Series(residual[believed]).groupby(bins[believed])
    table = spread.quantile(np.array([0.05, 0.25, 0.5, 0.75, 0.95])).unstack()
    x, (lowest, low, median, high, highest) = table.index.to_numpy(), table.to_numpy().T
    by_time.vlines(x, lowest, highest, color=BLUE, linewidth=0.8)
    by_time.vlines(x, low, high, color=BLUE, linewidth=min(5, 110 / x.size))
    by_time.plot(x, median, ".", color=INK, markersize=4)
    label(by_time, title="Median, middle 50% and 90%")
    axis.dress(by_time)

    shown = choose.sample(residual.size, MOST_POINTS)
    dots = shown[flags.exact(rows[shown])]
    by_fit.scatter(fitted[dots], residual[dots], 5, color=BLUE, alpha=0.3, linewidths=0)
    marked = np.union1d(shown, np.flatnonzero(~flags.believed(rows)))
    flags.draw(by_fit, rows[marked], fitted[marked], residual[marked], residual[believed])
    canvas.key(flags.drawn)
    groups = np.array_split(believed[np.argsort(fitted[believed])], min(GROUPS, believed.size))
    trend = np.array([(fitted[own].mean(), residual[own].mean()) for own in groups])
    by_fit.plot(*trend.T, ".-", color=INK, linewidth=1, markersize=4, zorder=3)
    points = f"A random {shown.size:,}" if shown.size < residual.size else "Each observation"
    transformed = link_name(posterior) if posterior.setup.scale_title else None
    label(
        by_fit,
        x=f"Fitted {transformed or response_name(posterior)}",
        title=f"{points}, and local means",
    )
    for ax in (by_time, by_fit):
        zero(ax)
        label(ax, y=f"Residual of {transformed or posterior.spec.value}")
    _say_sampled(view, canvas)


def checks(view: View, canvas: Canvas, *, prob: float = 0.95) -> None:
    found = view.checks(prob)
    name, axis = view.posterior.spec.value, TimeAxis(view.posterior)
    magnitude, mean, eigenvalues = canvas.panels(3)
    simulated = found.magnitude.iloc[:, 2].to_numpy()
    _compare(magnitude, simulated, found.magnitude, f"{view.unit.title()}s", centred=True)
    label(magnitude, x="Expected root mean square", y="Difference from expected")
    _compare(mean, axis.place_labels(found.mean.iloc[:, 0]), found.mean, "Means", centred=True)
    label(mean, y=f"Mean of {name}, less expected")
    axis.dress(mean)
    _compare(eigenvalues, found.eigenvalues.iloc[:, 0].to_numpy(), found.eigenvalues, "Eigenvalues")
    label(eigenvalues, x="Rank", y="Eigenvalue of the covariance")
    eigenvalues.set_xlim(0.5, len(found.eigenvalues) + 0.5)
    whole_numbers(eigenvalues)
    keys = [Line2D([], [], color=BLUE, alpha=0.4, linewidth=4)]
    keys += [Line2D([], [], color=c, marker=m, ms=4, ls="") for c, m in ((INK, "o"), (RED, "D"))]
    legend(eigenvalues, keys, ["Simulated", "Observed, inside", "Observed, outside"])
    _say_sampled(view, canvas)


def group_checks(view: View, canvas: Canvas, *, by: str, prob: float = 0.95) -> None:
    one_of("by", by, (EVERYONE, *grouping(view.posterior)))
    table, axis = view.checks(prob).groups, TimeAxis(view.posterior)
    table = table[table["covariate"] == by]
    if table.empty:
        return canvas.nothing(f"No group has {LEAST_VALUES} values at a time.")
    levels, axes = table.groupby("level", sort=False), canvas.panels(3)
    palette, panel = colours(len(levels)), {"mean": 0, "sd": 1}
    for (_, of_level), colour in zip(levels, palette, strict=True):
        for statistic, own in of_level.groupby("statistic"):
            ax, x = axes[panel.get(str(statistic), 2)], axis.place_labels(own.iloc[:, 0])
            band(ax, x, own[["estimate", "lower", "upper"]], colour).set_linewidth(0.9)
            inside, observed = is_inside(own).to_numpy(), own["observed"].to_numpy()
            size = 3.5 if x.size <= 40 else 1.5
            ax.plot(x[inside], observed[inside], "o", color=colour, ms=size)
            ax.plot(x[~inside], observed[~inside], "D", color=colour, mec=INK, ms=size + 1.5)
    counts = is_inside(table).groupby(table["statistic"].map(panel).fillna(2))
    titles = "Means", "Sds", "Centiles"
    names = "Mean", "Sd", f"Centiles {', '.join(map(str, CENTILES))}"
    for ax, title, name, (_, inside) in zip(axes, titles, names, counts, strict=True):
        found = f"{title}: {inside.sum()} of {inside.size} inside"
        label(ax, y=f"{name} of {view.posterior.spec.value}", title=found)
        axis.dress(ax)
    if by != EVERYONE:
        keys = [Line2D([], [], color=colour) for colour in palette]
        canvas.name_lines(axes[0], keys, [f"{by} {as_text(level)}" for level, _ in levels])
    _say_sampled(view, canvas)


def _compare(
    ax: Axes, x: np.ndarray, table: pd.DataFrame, title: str, centred: bool = False
) -> None:
    observed, expected, lower, upper = table.iloc[:, 1:5].to_numpy().T
    inside, crowded = is_inside(table).to_numpy(), x.size > 70
    if centred:  # or the trend would dwarf the intervals
        observed, lower, upper = observed - expected, lower - expected, upper - expected
        zero(ax)
    width, size = (1, 1.5) if crowded else (min(6, 110 / x.size), 3.5)
    ax.vlines(x, lower, upper, color=BLUE, alpha=0.2 if crowded else 0.4, linewidth=width)
    ax.plot(x[inside], observed[inside], "o", color=GREY if crowded else INK, markersize=size)
    ax.plot(x[~inside], observed[~inside], "D", color=RED, markersize=size + 1)
    label(ax, title=f"{title}: {inside.sum():,} of {x.size:,} inside")


def _say_sampled(view: View, canvas: Canvas) -> None:
    canvas.sampled(MOST_SUBJECTS, len(view.posterior.records.subjects), view.unit)
