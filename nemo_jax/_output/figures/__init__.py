"""The drawing behind `Fit.plot_*`. Importing this imports matplotlib.

A plot draws one `View`, an outcome and a level; `draw` puts several in one figure.
Tables are read by position, because a user's column may be called `factor` or `estimate`.
"""

from nemo_jax._output.figures import classes
from nemo_jax._output.figures.amounts import mean_against
from nemo_jax._output.figures.canvas import draw
from nemo_jax._output.figures.centiles import centiles
from nemo_jax._output.figures.curves import loadings, mean, modes
from nemo_jax._output.figures.derived import derived
from nemo_jax._output.figures.effects import effect, effects
from nemo_jax._output.figures.endpoint import association, weight_function
from nemo_jax._output.figures.events import calibration, incidence, risk, survival
from nemo_jax._output.figures.factors import scores, scree
from nemo_jax._output.figures.forest import hazard_ratios
from nemo_jax._output.figures.misfit import checks, group_checks, residuals
from nemo_jax._output.figures.noise import noise, outliers
from nemo_jax._output.figures.observed import data, missing
from nemo_jax._output.figures.subjects import subjects
from nemo_jax._output.figures.traces import trace
from nemo_jax._output.figures.variance import between_share, covariance
from nemo_jax._output.figures.view import View

__all__ = [
    "View",
    "association",
    "between_share",
    "calibration",
    "centiles",
    "checks",
    "classes",
    "covariance",
    "data",
    "derived",
    "draw",
    "effect",
    "effects",
    "group_checks",
    "hazard_ratios",
    "incidence",
    "loadings",
    "mean",
    "mean_against",
    "missing",
    "modes",
    "noise",
    "outliers",
    "residuals",
    "risk",
    "scores",
    "scree",
    "subjects",
    "survival",
    "trace",
    "weight_function",
]
