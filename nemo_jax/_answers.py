"""The methods of `Fit` that return numbers and tables."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax import _arviz
from nemo_jax._posterior import criteria, identified, tables
from nemo_jax._posterior.checks import Checks, check
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.predict import predict
from nemo_jax._posterior.result import Result
from nemo_jax._spec import checks


class Answers:
    """Tables are tidy: index columns, then the posterior mean `estimate`, `lower` and `upper`.

    Functions of time are given on the grid, or at `time=`. Their bands hold `prob` at each time
    or, with `simultaneous=True`, for the whole curve.
    """

    def __init__(self, result: Result):
        self._result = result

    @property
    def _posterior(self) -> Posterior:
        return self._result.posterior

    @cached_property
    def idata(self) -> Any:
        """A copy of the draws for ArviZ: `InferenceData`, or a `DataTree` on ArviZ 1.x."""
        return _arviz.inference_data(self._result.for_arviz())

    @property
    def n_factors(self) -> int:
        return self._posterior.factors

    @property
    def converged(self) -> bool:
        """Whether ESS ≥ 400 and R-hat ≤ 1.01 for all that `summary` marks `in_verdict`."""
        return self._result.verdict.converged

    @property
    def seed(self) -> int:
        """The seed that repeats this run, whether it was given or drawn."""
        return int(self._result.settings.seed or 0)

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C cut the run short."""
        return self._result.ending.interrupted

    def summary(self, *, prob: float = 0.95) -> pd.DataFrame:
        """The quantities that do not depend on how factors are labelled, with R-hat and ESS."""
        return identified.summary(self._posterior, checks.probability(prob))

    def mean(
        self,
        *,
        time: Any = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        derivative: int = 0,
        of: str = "population",
        scale: str = "link",
    ) -> pd.DataFrame:
        """The mean curve, at average covariates and without exposure to time-varying ones.

        Args:
            derivative: 1 gives the slope, per unit of time (per day, for dates).
            of: The "population" that the subjects came from, or the "sample" of them.
            scale: For families other than Gaussian, "link" is the linear predictor's scale, and
                "response" is the average over subjects of the probability, count or category.
        """
        population = checks.one_of("of", of, ("population", "sample")) == "population"
        response = checks.one_of("scale", scale, ("link", "response")) == "response"
        times = self._posterior.times(time)
        draws = tables.mean_draws(
            self._posterior, times, population, response, tables.check_derivative(derivative)
        )
        return tables.over_time(self._posterior, times, draws, prob, simultaneous)

    def loadings(
        self, *, time: Any = None, prob: float = 0.95, simultaneous: bool = False
    ) -> pd.DataFrame:
        """What a score of 1 on each factor adds to a curve. Factors count from 1, largest first."""
        return tables.loadings(self._posterior, self._posterior.times(time), prob, simultaneous)

    def scores(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Each subject's scores. They have variance 1 about what covariates explain."""
        return tables.scores(self._posterior, prob)

    def variance_explained(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Each factor's share of the variance between curves, net of noise and covariates."""
        return tables.variance_explained(self._posterior, prob)

    def effect(
        self,
        name: str,
        *,
        time: Any = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        until: Any = None,
    ) -> pd.DataFrame:
        """What a covariate adds to the curve: per unit, or for each `level` against the first.

        A `Historical` term gives its surface, by `exposure_time` and time. With `until=`, one or
        more times, it gives the effect of exposure from the start of the range until then.
        """
        return tables.effect(
            self._posterior, name, self._posterior.times(time), until, prob, simultaneous
        )

    def predict(
        self,
        rows: Any,
        *,
        given: Any = None,
        kind: str = "curve",
        prob: float = 0.95,
        simultaneous: bool = False,
        derivative: int = 0,
    ) -> pd.DataFrame:
        """One prediction for each row, in order, on the response's scale.

        Args:
            rows: A table of subjects and times, and for new subjects their covariates.
            given: Observations of subjects who are not in the fit. They are conditioned on without
                refitting. A new subject with none is a random member of the population.
            kind: "curve" for the subject's expected value, "observation" to add noise.
            simultaneous: Whether a band holds all of a subject's rows at once.
            derivative: 1 gives the curve's slope, per unit of time (per day, for dates).
        """
        noisy = checks.one_of("kind", kind, ("curve", "observation")) == "observation"
        if tables.check_derivative(derivative) and noisy:
            raise ValueError("Noise has no derivative. Use kind='curve' with derivative=1.")
        prob = checks.probability(prob)
        return predict(
            self._posterior,
            rows,
            given,
            noisy=noisy,
            prob=prob,
            derivative=derivative,
            simultaneous=simultaneous,
        )

    def log_likelihood(self, *, by: str = "observation") -> np.ndarray:
        """A (draw, unit) array, with chains joined and units as in `waic(by=by).pointwise`."""
        units, draws = zip(*criteria.log_likelihood(self._posterior, by), strict=True)
        return np.concatenate(draws, 1)[:, np.argsort(np.concatenate(units))]

    def waic(self, *, by: str = "observation") -> criteria.Criterion:
        """Predictive accuracy for a new "observation" of these subjects, or a new "subject"."""
        return criteria.criterion(self._posterior, "waic", by)

    def loo(self, *, by: str = "observation") -> criteria.Criterion:
        """As `waic`, by Pareto-smoothed leave-one-out cross-validation."""
        return criteria.criterion(self._posterior, "loo", by)

    def check(self, *, prob: float = 0.95) -> Checks:
        """Residuals and posterior predictive checks, on at most 3,000 subjects and 200,000 rows."""
        return check(self._posterior, checks.probability(prob))

    def tables(self) -> dict[str, pd.DataFrame]:
        """The tidy tables by name, as `nemo-jax fit` writes them."""
        spec = self._posterior.spec
        found = {
            "summary": self.summary().reset_index(),
            "mean": self.mean(),
            "loadings": self.loadings(),
            "scores": self.scores(),
            "variance_explained": self.variance_explained(),
        }
        names = [*spec.covariates, *(term.name for term in spec.terms)]
        return found | {f"effect_{name}": self.effect(name) for name in names}
