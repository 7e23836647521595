"""Bayesian functional factor analysis with nearly mutually orthogonal (NeMO) process priors.

Names load on first use, so that importing the package, and `nemo-jax --help`, stay instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nemo_jax._errors import ConvergenceWarning, DataError, DataWarning, SamplingError

if TYPE_CHECKING:
    from nemo_jax._answers.quantities import Crossing, TimeIn
    from nemo_jax._fit import Fit, compare
    from nemo_jax._model import Model, load
    from nemo_jax._output.classes import Classes
    from nemo_jax._spec import Concurrent, Event, Historical, Noise, Prior
    from nemo_jax._table import from_matrix, read

__version__ = "0.4.0"
__all__ = [
    "Classes",
    "Concurrent",
    "ConvergenceWarning",
    "Crossing",
    "DataError",
    "DataWarning",
    "Event",
    "Fit",
    "Historical",
    "Model",
    "Noise",
    "Prior",
    "SamplingError",
    "TimeIn",
    "compare",
    "from_matrix",
    "load",
    "read",
]

_HOMES = {
    "Classes": "_output.classes",
    "Concurrent": "_spec",
    "Crossing": "_answers.quantities",
    "Event": "_spec",
    "Fit": "_fit",
    "Historical": "_spec",
    "Model": "_model",
    "Noise": "_spec",
    "Prior": "_spec",
    "TimeIn": "_answers.quantities",
    "compare": "_fit",
    "from_matrix": "_table",
    "load": "_model",
    "read": "_table",
}
_MODULES = ("gibbs", "numpyro", "process", "simulate")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"nemo_jax.{_HOMES[name]}"), name)
    if name in _MODULES or name == "sklearn":  # an extra, so `dir` leaves it out
        return import_module(f"nemo_jax.{name}")
    raise AttributeError(f"module 'nemo_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
