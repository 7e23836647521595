"""The drawing behind `Fit.plot_*`. Importing this imports matplotlib.

Tables are read by position, because a user's column may be called `factor` or `estimate`.
"""

from nemo_jax._output.figures.canvas import Canvas
from nemo_jax._output.figures.curves import loadings, mean, modes, subjects
from nemo_jax._output.figures.effects import effect, effects
from nemo_jax._output.figures.factors import scores, scree
from nemo_jax._output.figures.misfit import checks, residuals
from nemo_jax._output.figures.noise import noise, outliers
from nemo_jax._output.figures.observed import data, missing
from nemo_jax._output.figures.traces import trace

__all__ = [
    "Canvas",
    "checks",
    "data",
    "effect",
    "effects",
    "loadings",
    "mean",
    "missing",
    "modes",
    "noise",
    "outliers",
    "residuals",
    "scores",
    "scree",
    "subjects",
    "trace",
]
