"""`Fit`, the answer, and `compare`."""

import os
import warnings
from collections.abc import Mapping
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from nemo_jax import _arviz
from nemo_jax._errors import ConvergenceWarning
from nemo_jax._output import text
from nemo_jax._output.approximation import rough_parts
from nemo_jax._output.card import card
from nemo_jax._output.classes import Classes
from nemo_jax._output.numbering import numbered
from nemo_jax._output.plots import Plots
from nemo_jax._posterior import criteria, groups
from nemo_jax._posterior.components import components
from nemo_jax._saving import fits as saved_fits
from nemo_jax._spec import Settings, checks

if TYPE_CHECKING:
    from nemo_jax._model import Model


class Fit(Plots):
    """A fitted model, in the user's units and labels. `Model.fit` and `load` make one.

    Tables are tidy: index columns, then the posterior mean `estimate`, `lower` and `upper`.
    Functions of time are given on the grid, or at `time=`. Their bands hold `prob` at each time
    or, with `simultaneous=True`, for the whole curve. A time up to half of the range beyond the
    grid gives a forecast, and a warning that it is one.

    `draws=True`, on `mean`, `effect`, `predict` and `derive`, gives the draws behind the table
    instead: an `xarray.DataArray` with axes chain, draw and row, joint over the rows.

    With several outcomes, `outcome=` picks one; left out, a table has all, and a column to tell
    them apart. `level="cluster"`, `"subject"` or `"visit"` does the same for the factors.

    Each plot returns its matplotlib figure. `ax` is an Axes to draw in, or a list with one for each
    panel. `factors` is a number or several, counted from 1. Without `outcome=` or `level=`, a plot
    has panels for each.
    """

    @cached_property
    def idata(self) -> Any:
        """A copy of the draws for ArviZ: `InferenceData`, or a `DataTree` on ArviZ 1.x.

        Beyond 10⁷ draws × observations, `log_likelihood` and `posterior_predictive` have fewer
        draws, and the first is left out if those are too few. `to_arviz` has no such limit.
        """
        return _arviz.inference_data(groups.bounded(self._result))

    def to_arviz(self, *, draws: int | None = None) -> Any:
        """As `idata` at any size, with at most `draws` a chain, the same ones in every group."""
        most = None if draws is None else checks.whole("draws", draws, 1)
        return _arviz.inference_data(groups.thinned(self._result, most))

    @property
    def model(self) -> "Model":
        return cast("Model", self._result.model)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know about how the data were read and fitted."""
        return tuple(text.notes(self._result))

    @property
    def n_factors(self) -> int:
        """Of all levels together."""
        return components(self._posterior).factors

    @property
    def converged(self) -> bool:
        """Whether bulk and tail ESS ≥ 400 and R-hat ≤ 1.01 wherever `summary` has `in_verdict`.

        For an approximate fit, whether its iteration settled.
        """
        return self._result.verdict.converged

    @property
    def approximate(self) -> bool:
        """Whether the draws come from `sampler="approximate"`, and not from the exact posterior."""
        return self._result.approximate

    @property
    def transform(self) -> str | dict[str, str | None] | None:
        """The one in use: "log", "sqrt" or None. With a list of outcomes, a dict by outcome."""
        names = {x: own.posterior.setup.transform for x, own in self._result.by_outcome.items()}
        return names if self.model._lists_outcomes else names[self.model.value]

    @property
    def smooth(self) -> tuple[str, ...]:
        """The numeric covariates whose effects bend."""
        return self._posterior.bending

    @property
    def seed(self) -> int:
        """The seed that repeats this run, whether it was given or drawn."""
        return int(self._result.settings.seed or 0)

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C cut the run short."""
        return self._result.ending.interrupted

    def classes(self, count: int | str = "auto") -> Classes:
        """Subgroups of subjects whose curves are distinct, found without fitting again.

        "auto" takes the number that fits best among those with distinct classes, which may be 1.

        Raises:
            DataError: The subjects cannot bear so many classes.
        """
        return Classes(self, count)

    def extend(self, draws: int, *, progress: bool = True) -> "Fit":
        """A new fit with this many more draws a chain. This one is left as it is."""
        count, result = checks.whole("draws", draws, 4), self._result
        result.posterior.require_model("extend")
        return announce(Fit(engine(result.settings).extend(result, count, progress)))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one netCDF file, which `load` restores and ArviZ opens. It includes the data.

        Raises:
            OSError: The file could not be written. Any old one is intact, and so is this fit.
        """
        saved_fits.save(self._result, path, overwrite)

    def report(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, ids: bool = False
    ) -> None:
        """Write one self-contained HTML page: the verdict, then each figure, explained.

        Subjects are numbered from 1 in the order of `scores()`, unless `ids` asks for their own.
        """
        from nemo_jax._output import report  # matplotlib is slow to import

        report.write(
            self._result if checks.flag("ids", ids) else numbered(self._result), path, overwrite
        )

    def __repr__(self) -> str:
        return text.describe(self._result)

    def _repr_html_(self) -> str:
        return card(self._result)


def engine(settings: Settings) -> Any:
    """The module with `fit_one`, `fit_batch` and `extend`. Only that of the chains imports JAX."""
    is_approximate = settings.sampler == "approximate"
    return import_module("nemo_jax._approximating" if is_approximate else "nemo_jax._sampling")


def announce(fit: Fit) -> Fit:
    """Warn the caller of `fit` or `extend` if the chains disagree or the approximation is rough."""
    if not fit.converged:
        warnings.warn(text.verdict(fit._result), ConvergenceWarning, stacklevel=3)
    for sentence in rough_parts(fit._result):
        warnings.warn(sentence, stacklevel=3)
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
