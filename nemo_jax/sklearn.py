"""Factor scores as a scikit-learn transformer. It needs the extra `sklearn`."""

import warnings
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._model import Model
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.scores import given_scores
from nemo_jax._saving.migrations import restore_pickled_names
from nemo_jax._spec import Noise, Prior, checks
from nemo_jax._table import from_matrix
from nemo_jax._table.cells.times import times as read_times
from nemo_jax._table.table import Table
from nemo_jax._threads import serial_blas

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils.validation import (
        check_array,
        check_is_fitted,
        check_random_state,
        validate_data,
    )
except ImportError as error:
    raise ImportError(
        "nemo_jax.sklearn needs scikit-learn 1.6 or later: pip install --upgrade scikit-learn."
    ) from error

__all__ = ["FactorScores"]

restore_pickled_names()  # A pickle names this module before any of the others.


class FactorScores(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """From curves, a row each with NaN or a mask where a value is missing, to their mean scores.

    Args:
        factors: The number of scores, or "auto" to choose it from the training curves.
        time: The time of each column. None takes a data frame's column names if they are numbers,
            dates or durations, and otherwise spaces the columns evenly.
        family, noise, grid, prior: As in `Model`. A prior of None is the default one.
        sampler, chains, draws, tune: As in `Model.fit`.
        random_state: A seed, a `numpy.random.RandomState`, or None.

    Attributes:
        fit_: The `Fit`, with its verdict, tables and plots. It holds the training curves, so a
            pickle or a copy lacks it.
        time_: The time of each column.
        mean_: The mean curve at those times.
        components_: The loadings there, (factor, time).
        n_components_: The number of scores.
    """

    def __init__(
        self,
        factors: int | str = "auto",
        *,
        time: Any = None,
        family: str = "gaussian",
        noise: str | Noise = "auto",
        grid: Any = None,
        prior: Prior | None = None,
        sampler: str = "blocked",
        chains: int = 4,
        draws: int | None = None,
        tune: int | None = None,
        random_state: int | np.random.RandomState | None = None,
    ):
        self.factors = factors
        self.time = time
        self.family = family
        self.noise = noise
        self.grid = grid
        self.prior = prior
        self.sampler = sampler
        self.chains = chains
        self.draws = draws
        self.tune = tune
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Sample the posterior of the curves in X. `y` is ignored."""
        values = self._checked(X, ensure_min_samples=2, ensure_min_features=2)
        time = _column_times(X, values.shape[1]) if self.time is None else self.time
        table = from_matrix(values, time)
        times = table["time"][: values.shape[1]].array
        if not pd.Index(times).is_unique:
            raise ValueError("time gives two columns the same time. Give each its own.")
        if not isinstance(self.factors, str):
            checks.whole("factors", self.factors, 1)
        model = Model(
            factors=self.factors,
            family=self.family,
            noise=self.noise,
            grid=self.grid,
            transform=None,  # The components and the mean are in X's units.
            bounds=None,
            prior=Prior() if self.prior is None else self.prior,
        )
        seed: Any = self.random_state
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        run: dict[str, Any] = {"chains": self.chains, "draws": self.draws, "tune": self.tune}
        run["sampler"] = self.sampler
        fit = model.fit(table, seed=int(seed), progress=False, **run)
        if not fit.n_factors:
            warnings.warn(
                "The curves show no factor. One is fitted all the same, since later steps need a "
                "column, and its scores will be near 0.",
                stacklevel=2,
            )
            fit = replace(model, factors=1).fit(table, seed=int(seed), progress=False, **run)
        self.fit_, self.time_, self.n_components_ = fit, np.asarray(times), fit.n_factors
        self._population = _without_subjects(fit._posterior)
        self.mean_ = fit.mean(time=times)["estimate"].to_numpy()
        loadings = fit.loadings(time=times)["estimate"].to_numpy()
        self.components_ = loadings.reshape(fit.n_factors, len(times))
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Each row's scores from its own values alone. A row with none gets the prior's mean, 0."""
        check_is_fitted(self, "components_")
        values = self._checked(X, reset=False)
        scores = np.zeros((len(values), self.n_components_))
        if (seen := ~np.isnan(values).all(1)).any():
            rows = from_matrix(values[seen], self.time_)
            with serial_blas():
                found = given_scores(self._population, rows, ["subject"], 0.95)["subject"]
            scores[seen] = found.pivot(index="id", columns="factor", values="estimate")
        return scores

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The whole curves that have these scores; for a family with a link, on its scale."""
        check_is_fitted(self, "components_")
        scores = check_array(X, dtype=np.float64)
        if scores.shape[1] != self.n_components_:
            raise ValueError(
                f"X has {scores.shape[1]} columns, but there are {self.n_components_} factors."
            )
        return self.mean_ + scores @ self.components_

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "fit_"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "fit_" in state:  # Release 0.3 pickled the whole fit.
            self._population = _without_subjects(state["fit_"]._posterior)

    def _checked(self, X: Any, **options: Any) -> np.ndarray:
        if np.ma.isMaskedArray(X):
            X = np.ma.filled(X.astype(np.float64), np.nan)
        values = validate_data(self, X, dtype=np.float64, ensure_all_finite="allow-nan", **options)
        names = list(getattr(X, "columns", ()))  # scikit-learn compares them only if they are text
        if options.get("reset", True):
            self._names = names
        elif names and getattr(self, "_names", None) not in (None, [], names):
            raise ValueError("X has other column names than it had in fit, or in another order.")
        return values

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _column_times(X: Any, count: int) -> Any:
    """Names such as 850, "852.5" or "Week 4" are times, as they are in a wide table."""
    names = pd.Series(list(getattr(X, "columns", range(count))))
    with suppress(DataError):
        found = read_times(Table(names.to_frame("time")), "time")
        if found.is_unique and found.notna().all():
            return found
    return np.arange(count)


def _without_subjects(posterior: Posterior) -> Posterior:
    """All that scoring needs: the population's functions, and nobody's values or scores."""
    [part], nobody = posterior.parts, np.arange(0)
    records = replace(part.records.of_curves(nobody), notes=())
    paths = None if part.paths is None else part.paths[..., nobody]
    setup_only = replace(part, records=records, scales=None, paths=paths)
    return replace(
        posterior.as_modelled, parts=(setup_only,), scores=posterior.scores[:, :, nobody]
    )
