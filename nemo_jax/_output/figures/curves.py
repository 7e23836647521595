"""Fitted functions of time: the mean, the loadings, their modes, and subjects' curves."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from nemo_jax._chains import bands
from nemo_jax._output.figures import choose
from nemo_jax._output.figures.canvas import Canvas
from nemo_jax._output.figures.factors import factor_names
from nemo_jax._output.figures.flags import Flags
from nemo_jax._output.figures.marks import BLUE, INK, RED, band, colours, label, legend, zero
from nemo_jax._output.figures.scales import TimeAxis, dress_response, link_name, response_name
from nemo_jax._spec import Concurrent, checks
from nemo_jax._table import id_columns

if TYPE_CHECKING:
    from nemo_jax._fit import Fit

SUBJECTS, MOST_SUBJECTS, MODE_DRAWS = 6, 60, 1000


def mean(
    fit: "Fit",
    canvas: Canvas,
    *,
    prob: float = 0.95,
    simultaneous: bool = False,
    derivative: int = 0,
    of: str = "population",
    scale: str = "link",
) -> Figure:
    posterior, axis = fit._posterior, TimeAxis(fit._posterior)
    time = axis.fine()
    table = fit.mean(
        time=axis.labels(time),
        prob=prob,
        simultaneous=simultaneous,
        derivative=derivative,
        of=of,
        scale=scale,
    )
    ax, name = canvas.panel(), (link_name if scale == "link" else response_name)(posterior)
    band(ax, axis.place(time), table.iloc[:, -3:])
    if derivative:
        zero(ax)
        label(ax, y=f"Change in {name} per {axis.unit}")
    elif scale == "link":
        label(ax, y=name)
    else:
        dress_response(ax, posterior)
    label(ax, title="Slope of the mean" if derivative else "Mean")
    axis.dress(ax)
    return canvas.figure


def loadings(
    fit: "Fit",
    canvas: Canvas,
    *,
    factors: Any = None,
    prob: float = 0.95,
    simultaneous: bool = False,
) -> Figure:
    posterior, axis = fit._posterior, TimeAxis(fit._posterior)
    if not (chosen := choose.named_factors(posterior, factors)):
        return canvas.nothing(choose.NO_FACTORS)
    time, names = axis.fine(), factor_names(fit, chosen)
    table = fit.loadings(time=axis.labels(time), prob=prob, simultaneous=simultaneous)
    values = table.iloc[:, -3:].to_numpy().reshape(-1, time.size, 3)[chosen]
    axes = canvas.panels(1 if canvas.single else len(chosen), same_y=True)
    if len(axes) < len(chosen):
        lines = [
            band(axes[0], axis.place(time), each, colour)
            for each, colour in zip(values, colours(len(chosen)), strict=True)
        ]
        legend(axes[0], lines, names)
    else:
        for ax, each, name in zip(axes, values, names, strict=True):
            band(ax, axis.place(time), each)
            label(ax, title=name)
    for ax in axes:
        zero(ax)
        label(ax, y=f"Change in {link_name(posterior)}")
        axis.dress(ax)
    return canvas.figure


def modes(
    fit: "Fit", canvas: Canvas, *, factors: Any = None, score: float = 1.0, prob: float = 0.95
) -> Figure:
    posterior, axis = fit._posterior, TimeAxis(fit._posterior)
    score, prob = checks.above("score", score), checks.probability(prob)
    if not (chosen := choose.named_factors(posterior, factors)):
        return canvas.nothing(choose.NO_FACTORS)
    time, curves = axis.fine(), posterior.curves(MODE_DRAWS)
    reader = posterior.frame.reader(time).T
    centre, axes = curves.population @ reader, canvas.panels(len(chosen), same_y=True)
    for ax, k, name in zip(axes, chosen, factor_names(fit, chosen), strict=True):
        shift, lines = score * curves.loadings[..., k] @ reader, []
        for sign, colour in ((1, RED), (0, INK), (-1, BLUE)):
            values = bands.pointwise(curves.link.mean(centre + sign * shift), prob)
            lines.append(band(ax, axis.place(time), np.transpose(values), colour))
        lines[-1].set_linestyle("--")
        label(ax, title=name)
        dress_response(ax, posterior)
        axis.dress(ax)
    legend(axes[:3][-1], lines, [f"Score +{score:g}", "Score 0", f"Score −{score:g}"])
    return canvas.figure


def subjects(
    fit: "Fit", canvas: Canvas, *, subjects: Any = None, kind: str = "curve", prob: float = 0.95
) -> Figure:
    posterior, records = fit._posterior, fit._posterior.records
    if subjects is None:
        chosen = choose.sample(len(records.subjects), 1 if canvas.single else SUBJECTS)
    else:
        chosen = choose.named_subjects(posterior, subjects)
    if chosen.size > MOST_SUBJECTS:
        raise ValueError(f"One figure holds at most {MOST_SUBJECTS} subjects, not {chosen.size}.")
    subject_panels(fit, canvas, chosen, kind, prob)
    if subjects is None:
        canvas.sampled(chosen.size, len(records.subjects))
    return canvas.figure


def subject_panels(fit: "Fit", canvas: Canvas, chosen: np.ndarray, kind: str, prob: float) -> None:
    """For each of these subjects, the fitted curve over the observations."""
    posterior, spec, records = fit._posterior, fit._posterior.spec, fit._posterior.records
    axis, rows = TimeAxis(posterior), choose.observations(posterior, chosen)
    # A concurrent covariate is known only where it was recorded, so the curve goes through there.
    jumps = any(isinstance(term, Concurrent) for term in spec.terms)
    times = [np.union1d(axis.grid, records.time[own]) if jumps else axis.fine() for own in rows]
    sizes = [time.size for time in times]
    asked = {
        **id_columns(records, spec._schema, np.repeat(chosen, sizes)),
        spec.time: axis.labels(np.concatenate(times)),
    }
    table = fit.predict(pd.DataFrame(asked), kind=kind, prob=prob)
    fitted = np.split(table.iloc[:, len(asked) : len(asked) + 3].to_numpy(), np.cumsum(sizes)[:-1])
    axes, flags, every = canvas.panels(chosen.size, same_y=True), Flags(fit), np.concatenate(rows)
    heights = np.append(np.concatenate(fitted), records.value[every[flags.believed(every)]])
    for ax, place, own, time, values in zip(axes, chosen, rows, times, fitted, strict=True):
        band(ax, axis.place(time), values)
        dots: dict[str, Any] = {"ms": 5} if own.size <= 100 else {"ms": 2, "alpha": 0.35}
        x, y, exact = axis.place(records.time[own]), records.value[own], flags.exact(own)
        ax.plot(x[exact], y[exact], ".", color=INK, **dots)
        flags.draw(ax, own, x, y, heights)
        label(ax, title=f"{spec._schema.subject_name} {records.subjects[place]}")
        dress_response(ax, posterior)
        axis.dress(ax)
    canvas.key(flags.drawn)
