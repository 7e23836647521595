"""`Fit`, the answer, and `compare`."""

import os
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, cast

import pandas as pd

from nemo_jax import _fitting
from nemo_jax._errors import ConvergenceWarning
from nemo_jax._output import text
from nemo_jax._output.card import card
from nemo_jax._output.plots import Plots
from nemo_jax._posterior import criteria, result
from nemo_jax._spec import checks

if TYPE_CHECKING:
    from nemo_jax._model import Model


class Fit(Plots):
    """A fitted model, in the user's units and labels. `Model.fit` and `load` make one."""

    @property
    def model(self) -> "Model":
        return cast("Model", self._posterior.spec)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know about how the data were read and fitted."""
        return tuple(text.notes(self._result))

    def extend(self, draws: int, *, progress: bool = True) -> "Fit":
        """A new fit with this many more draws a chain. This one is left as it is."""
        return announce(
            Fit(_fitting.extend(self._result, checks.whole("draws", draws, 4), progress))
        )

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one netCDF file, which `load` restores and ArviZ opens. It includes the data."""
        result.save(self._result, path, overwrite)

    def report(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one self-contained HTML page: the verdict, then each figure, explained."""
        from nemo_jax._output import report  # matplotlib is slow to import

        report.write(self, path, overwrite)

    def __repr__(self) -> str:
        return text.describe(self._result)

    def _repr_html_(self) -> str:
        return card(self._result)


def announce(fit: Fit) -> Fit:
    """Warn the caller of `fit` or `extend` if the chains do not agree."""
    if not fit.converged:
        warnings.warn(text.verdict(fit._result), ConvergenceWarning, stacklevel=3)
    return fit


def compare(
    fits: Mapping[str, Fit], *, method: str = "loo", by: str = "observation"
) -> pd.DataFrame:
    """Rank fits to the same observations by predictive accuracy, best first.

    Args:
        fits: Fits by name.
        method: "loo" or "waic".
        by: Whether a new "observation" or a new "subject" is to be predicted.

    Returns:
        Each fit's `elpd`, `se` and effective `parameters`, and its `difference` from the best with
        the standard error of that, `difference_se`.
    """
    if not isinstance(fits, Mapping) or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise ValueError("compare takes fits by name, as in compare({'full': a, 'reduced': b}).")
    posteriors = {name: fit._posterior for name, fit in fits.items()}
    return criteria.compare(posteriors, checks.one_of("method", method, ("loo", "waic")), by)
