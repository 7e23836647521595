"""Factor scores as a scikit-learn transformer. It needs the extra `sklearn`."""

import warnings
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from nemo_jax._model import Model
from nemo_jax._spec import Noise, Prior, checks
from nemo_jax._table import from_matrix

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


class FactorScores(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """From curves, a row each with NaN or a mask where a value is missing, to their mean scores.

    Args:
        factors: The number of scores, or "auto" to choose it from the training curves.
        time: The time of each column. None spaces them evenly.
        family, noise, grid, prior: As in `Model`. A prior of None is the default one.
        sampler, chains, draws, tune: As in `Model.fit`.
        random_state: A seed, a `numpy.random.RandomState`, or None.

    Attributes:
        fit_: The `Fit`, with its verdict, tables and plots.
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
        time = np.arange(values.shape[1]) if self.time is None else self.time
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
        self.mean_ = fit.mean(time=times)["estimate"].to_numpy()
        loadings = fit.loadings(time=times)["estimate"].to_numpy()
        self.components_ = loadings.reshape(fit.n_factors, len(times))
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Each row's scores from its own values alone. A row with none gets the prior's mean, 0."""
        check_is_fitted(self, "fit_")
        values = self._checked(X, reset=False)
        scores = np.zeros((len(values), self.n_components_))
        if (seen := ~np.isnan(values).all(1)).any():
            found = self.fit_.scores(given=from_matrix(values[seen], self.time_))
            scores[seen] = found.pivot(index="id", columns="factor", values="estimate")
        return scores

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The whole curves that have these scores; for a family with a link, on its scale."""
        check_is_fitted(self, "fit_")
        scores = check_array(X, dtype=np.float64)
        if scores.shape[1] != self.n_components_:
            raise ValueError(
                f"X has {scores.shape[1]} columns, but there are {self.n_components_} factors."
            )
        return self.mean_ + scores @ self.components_

    def _checked(self, X: Any, **options: Any) -> np.ndarray:
        if np.ma.isMaskedArray(X):
            X = np.ma.filled(X.astype(np.float64), np.nan)
        return validate_data(self, X, dtype=np.float64, ensure_all_finite="allow-nan", **options)

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
