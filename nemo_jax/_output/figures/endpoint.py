"""How an endpoint goes with the curves."""

from textwrap import fill

from nemo_jax._answers.endpoint import scale_name
from nemo_jax._output.figures.canvas import Canvas
from nemo_jax._output.figures.marks import (
    GREY,
    curves_of,
    intervals,
    label,
    zero,
)
from nemo_jax._output.figures.scales import TimeAxis, link_name
from nemo_jax._output.figures.view import View

NO_ENDPOINT = "The model has no endpoint."


def association(
    view: View, canvas: Canvas, *, prob: float = 0.95, simultaneous: bool = False
) -> None:
    if (endpoint := view.posterior.setup.endpoint) is None:
        return canvas.nothing(NO_ENDPOINT)
    table = view.answers.association(prob=prob, simultaneous=simultaneous)
    if table.empty:
        return canvas.nothing("The model has no factors and no covariates.")
    [ax] = canvas.panels(1, tall=len(table) > 12)
    intervals(ax, table.iloc[:, -3:].to_numpy(), [fill(term, 24) for term in table["term"]])
    ax.axvline(0, color=GREY, linewidth=0.6, zorder=1)
    label(ax, x=f"Change in {scale_name(endpoint)}", title="Association, with the others fixed")


def weight_function(
    view: View, canvas: Canvas, *, prob: float = 0.95, simultaneous: bool = False
) -> None:
    posterior, axis = view.posterior, TimeAxis(view.posterior)
    if (endpoint := posterior.setup.endpoint) is None:
        return canvas.nothing(NO_ENDPOINT)
    time = axis.fine()
    table = view.answers.association(
        curve=True,
        time=axis.labels(time),
        prob=prob,
        simultaneous=simultaneous,
        outcome=view.outcome,
    )
    ax = canvas.panel()
    curves_of(ax, axis.place(time), table)
    zero(ax)
    label(ax, y=f"Weight of {link_name(posterior)}", title=f"Weight in {scale_name(endpoint)}")
    axis.dress(ax)
