"""`Fit`, the answer, and `compare`."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from nemo_jax import _arviz, _fitting
from nemo_jax._errors import ConvergenceWarning
from nemo_jax._output import text
from nemo_jax._output.approximation import rough_parts
from nemo_jax._output.card import card
from nemo_jax._posterior import (
    criteria,
    effects,
    groups,
    identified,
    noise,
    result,
    scores,
    tables,
    variance,
)
from nemo_jax._posterior.checks import Checks, check
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.predict import predict
from nemo_jax._posterior.result import Result
from nemo_jax._spec import checks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from nemo_jax._model import Model


class Fit:
    """A fitted model, in the user's units and labels. `Model.fit` and `load` make one.

    Tables are tidy: index columns, then the posterior mean `estimate`, `lower` and `upper`.
    Functions of time are given on the grid, or at `time=`. Their bands hold `prob` at each time
    or, with `simultaneous=True`, for the whole curve. A time up to half of the range beyond the
    grid gives a forecast, and a warning that it is one.

    With several outcomes, `outcome=` picks one; left out, a table has all, and a column to tell
    them apart. With visits, `level="subject"` or `"visit"` does the same for the factors.

    Each plot returns its matplotlib figure. `ax` is an Axes to draw in, or a list with one for each
    panel. `factors` is a number or several, counted from 1. Without `outcome=` or `level=`, a plot
    has panels for each.
    """

    def __init__(self, result: Result):
        self._result = result

    @property
    def _posterior(self) -> Posterior:
        return self._result.posterior

    @cached_property
    def idata(self) -> Any:
        """A copy of the draws for ArviZ: `InferenceData`, or a `DataTree` on ArviZ 1.x.

        Beyond 10⁷ draws × observations, `log_likelihood` and `posterior_predictive` have fewer
        draws, and are left out if those would be too few. `to_arviz` has no such limit.
        """
        return _arviz.inference_data(groups.bounded(self._result))

    def to_arviz(self, *, draws: int | None = None) -> Any:
        """As `idata` at any size, with at most `draws` a chain, the same ones in every group.

        Its `observed_data` holds the values alone, so predictive checks need no `var_names`.
        """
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
        """With visits, of both levels together."""
        return self._posterior.factors

    @property
    def converged(self) -> bool:
        """Whether ESS ≥ 400 and R-hat ≤ 1.01 for all that `summary` marks `in_verdict`.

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
        names = {x: own.posterior.frame.transform for x, own in self._result.by_outcome.items()}
        return names if self.model._joint else names[self.model.value]

    @property
    def seed(self) -> int:
        """The seed that repeats this run, whether it was given or drawn."""
        return int(self._result.settings.seed or 0)

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C cut the run short."""
        return self._result.ending.interrupted

    # Tables and predictions

    def _outcomes(self, outcome: str | None) -> dict[str, Result]:
        known = self._result.by_outcome
        return (
            known if outcome is None else {outcome: known[checks.one_of("outcome", outcome, known)]}
        )

    def _by_outcome(
        self, outcome: str | None, make: Callable[[Posterior], pd.DataFrame]
    ) -> pd.DataFrame:
        found = {name: make(own.posterior) for name, own in self._outcomes(outcome).items()}
        return tables.gathered("outcome", found, self.model._joint and outcome is None)

    def _levels(self, level: str | None) -> list[str]:
        known = self._posterior.levels
        return list(known) if level is None else [checks.one_of("level", level, known)]

    def _by_level(self, level: str | None, make: Callable[[str], pd.DataFrame]) -> pd.DataFrame:
        found = {name: make(name) for name in self._levels(level)}
        return tables.gathered("level", found, len(found) > 1)

    def summary(self, *, prob: float = 0.95) -> pd.DataFrame:
        """The quantities that do not depend on how factors are labelled, with R-hat and ESS."""
        table = identified.summary(self._posterior, checks.probability(prob))
        # Independent draws would pass any check of mixing, which says nothing of the approximation.
        return table.assign(r_hat=np.nan, in_verdict=False) if self.approximate else table

    def mean(
        self,
        *,
        time: Any = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        derivative: int = 0,
        of: str = "population",
        scale: str = "link",
        outcome: str | None = None,
    ) -> pd.DataFrame:
        """The mean curve, at average covariates and without exposure to time-varying ones.

        Args:
            derivative: 1 gives the slope, per unit of time (per day, for dates).
            of: The "population" that the subjects came from, or the "sample" of them.
            scale: With a link or a transform, "link" is the linear predictor's scale, and
                "response" is the average over subjects of the value, probability, count or
                category.
        """
        population = checks.one_of("of", of, ("population", "sample")) == "population"
        response = checks.one_of("scale", scale, ("link", "response")) == "response"
        times, derivative = self._posterior.times(time), tables.check_derivative(derivative)

        def table(own: Posterior) -> pd.DataFrame:
            draws = tables.mean_draws(own, times, population, response, derivative)
            return tables.over_time(own, times, draws, prob, simultaneous)

        return self._by_outcome(outcome, table)

    def loadings(
        self,
        *,
        time: Any = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        level: str | None = None,
        outcome: str | None = None,
    ) -> pd.DataFrame:
        """What a score of 1 on each factor adds to a curve. Factors count from 1, largest first."""
        table = partial(
            tables.loadings, time=self._posterior.times(time), prob=prob, simultaneous=simultaneous
        )
        return self._by_outcome(
            outcome, lambda own: self._by_level(level, lambda x: table(own.level(x)))
        )

    def scores(
        self,
        *,
        prob: float = 0.95,
        given: Any = None,
        level: str | None = None,
        outcome: str | None = None,
    ) -> pd.DataFrame:
        """Each subject's scores. They have variance 1 about what covariates explain.

        With `given`, a table of observations, they are those of its subjects, found from its rows
        without refitting. Outcomes share their scores, so `outcome` changes nothing.
        """
        self._outcomes(outcome)
        if given is None:
            return self._by_level(level, lambda x: scores.fitted_scores(self._posterior, x, prob))
        found = scores.given_scores(self._posterior, given, self._levels(level), prob)
        return self._by_level(level, found.__getitem__)

    def variance_explained(
        self, *, prob: float = 0.95, level: str | None = None, outcome: str | None = None
    ) -> pd.DataFrame:
        """Each factor's share of the variance between curves, net of noise and covariates.

        The shares add up to 1 within each level and outcome.
        """
        table = partial(variance.variance_explained, prob=prob)
        return self._by_outcome(
            outcome, lambda own: self._by_level(level, lambda x: table(own.level(x)))
        )

    def outcome_shares(self, *, prob: float = 0.95, level: str | None = None) -> pd.DataFrame:
        """Each outcome's share of each factor. A Gaussian outcome counts in units of its sd."""
        outcomes = [own.posterior for own in self._outcomes(None).values()]
        return self._by_level(
            level, lambda x: variance.outcome_shares([own.level(x) for own in outcomes], prob)
        )

    def between_share(
        self,
        *,
        time: Any = None,
        overall: bool = False,
        prob: float = 0.95,
        simultaneous: bool = False,
        outcome: str | None = None,
    ) -> pd.DataFrame:
        """With visits, the share of the curves' variance that lies between subjects.

        It is given over time or, with `overall=True`, in one row for the whole range.
        """
        return self._by_outcome(
            outcome, lambda own: variance.between_share(own, time, overall, prob, simultaneous)
        )

    def covariance(
        self,
        *,
        time: Any = None,
        correlation: bool = False,
        prob: float = 0.95,
        level: str | None = None,
        outcome: str | tuple[str, str] | None = None,
    ) -> pd.DataFrame:
        """Of the curves, net of noise and covariates: a row for each pair of times.

        `outcome` may be a pair, for the covariance between two. Left out, the table has every pair.
        """
        one, other = _pair(outcome)

        def table(first: Posterior, second: Posterior) -> pd.DataFrame:
            return self._by_level(
                level,
                lambda x: variance.covariance(
                    first.level(x), second.level(x), time, correlation, prob
                ),
            )

        def row(first: Posterior) -> pd.DataFrame:
            found = {name: table(first, x.posterior) for name, x in self._outcomes(other).items()}
            return tables.gathered("outcome_2", found, self.model._joint and other is None)

        return self._by_outcome(one, row)

    def effect(
        self,
        name: str,
        *,
        time: Any = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        until: Any = None,
        over: Any = None,
        outcome: str | None = None,
    ) -> pd.DataFrame:
        """What a covariate adds to the curve: per unit, or for each `level` against the first.

        A `Historical` term gives its surface, by `exposure_time` and time. With `until=`, one or
        more times, it gives the effect of exposure from the start of the range until then.

        With `over=(first, last)`, the effect is averaged over that window: one row for each level.
        """
        return self._by_outcome(
            outcome, lambda own: effects.effect(own, name, time, until, over, prob, simultaneous)
        )

    def noise(
        self,
        *,
        time: Any = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        outcome: str | None = None,
    ) -> pd.DataFrame:
        """The scale of a typical subject's noise over time: its sd, unless tails are heavy.

        With a transform, it is on that scale.
        """
        times, every = self._posterior.times(time), self._outcomes(outcome)
        direct = {name: own for name, own in every.items() if own.posterior.family.direct}
        found = {
            name: tables.over_time(
                x.posterior, times, noise.scale_draws(x.posterior, times), prob, simultaneous
            )
            for name, x in (direct or every).items()
        }
        return tables.gathered("outcome", found, self.model._joint and outcome is None)

    def outliers(self, *, outcome: str | None = None) -> pd.DataFrame:
        """The rows that heavy tails discount, worst first. Without heavy tails there are none.

        Each has its `value`, its `fitted` value, their distance `z` in sds of the ordinary noise
        and the curve's error, and its `weight`, where a row on its curve has 1.
        """
        found = {
            x: own.outliers.reset_index(drop=True) for x, own in self._outcomes(outcome).items()
        }
        return tables.gathered("outcome", found, self.model._joint and outcome is None)

    def predict(
        self,
        rows: Any,
        *,
        given: Any = None,
        kind: str = "curve",
        prob: float = 0.95,
        simultaneous: bool = False,
        derivative: int = 0,
        outcome: str | None = None,
    ) -> pd.DataFrame:
        """One prediction for each row, in order, on the response's scale.

        Args:
            rows: A table of subjects and times, and for new subjects their covariates. Those that
                differ from a subject's recorded ones give that subject under those conditions.
            given: Observations of subjects or visits that are not in the fit, of any outcomes. They
                are conditioned on without refitting. A new subject with none is a random member of
                the population, and a new visit with none is a random one of its subject.
            kind: "curve" for the subject's expected value, "observation" to add noise.
            simultaneous: Whether a band holds all of a subject's rows at once.
            derivative: 1 gives the curve's slope, per unit of time (per day, for dates).
        """
        noisy = checks.one_of("kind", kind, ("curve", "observation")) == "observation"
        if tables.check_derivative(derivative) and noisy:
            raise ValueError("Noise has no derivative. Use kind='curve' with derivative=1.")
        prob = checks.probability(prob)
        table = partial(
            predict,
            rows=rows,
            given=given,
            noisy=noisy,
            prob=prob,
            derivative=derivative,
            simultaneous=simultaneous,
        )
        return self._by_outcome(outcome, table)

    def _covered(self, by: str, outcome: str | None) -> list[str]:
        if by == "subject" and outcome is not None and self._posterior.others:
            raise ValueError(
                "by='subject' leaves out all of a subject's outcomes, so takes no outcome=."
            )
        return list(self._outcomes(outcome)) * self.model._joint

    def log_likelihood(self, *, by: str = "observation", outcome: str | None = None) -> np.ndarray:
        """A (draw, unit) array, with chains joined and units as in `waic(by=by).pointwise`."""
        units, draws = zip(
            *criteria.log_likelihood(self._posterior, by, self._covered(by, outcome)), strict=True
        )
        return np.concatenate(draws, 1)[:, np.argsort(np.concatenate(units))]

    def waic(self, *, by: str = "observation", outcome: str | None = None) -> criteria.Criterion:
        """Predictive accuracy for a new "observation" of these subjects, or a new "subject"."""
        return criteria.criterion(self._posterior, "waic", by, self._covered(by, outcome))

    def loo(self, *, by: str = "observation", outcome: str | None = None) -> criteria.Criterion:
        """As `waic`, by Pareto-smoothed leave-one-out cross-validation."""
        return criteria.criterion(self._posterior, "loo", by, self._covered(by, outcome))

    def check(self, *, prob: float = 0.95, outcome: str | None = None) -> Checks:
        """Residuals and posterior predictive checks, on at most 3,000 subjects and 200,000 rows."""
        prob, labelled = checks.probability(prob), self.model._joint and outcome is None
        found = {x: vars(check(own.posterior, prob)) for x, own in self._outcomes(outcome).items()}
        return Checks(
            *(
                tables.gathered(
                    "outcome", {x: own[each.name] for x, own in found.items()}, labelled
                )
                for each in fields(Checks)
            )
        )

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
        if any(own.family.direct for own in self._posterior.outcomes):
            found |= {"noise": self.noise(), "outliers": self.outliers()}
        if spec.visit is not None:
            found["between_share"] = self.between_share()
        if self._posterior.others:
            found["outcome_shares"] = self.outcome_shares()
        names = [*spec.covariates, *(term.name for term in spec.terms)]
        return found | {f"effect_{name}": self.effect(name) for name in names}

    # Plots

    def _draw(
        self,
        plot: str,
        ax: Any,
        outcomes: Iterable[str | None],
        levels: Iterable[str | None] = (None,),
        other: str | None = None,
        **options: Any,
    ) -> "Figure":
        from nemo_jax._output import figures  # matplotlib is slow to import

        views = [figures.View(self, name, level, other) for name in outcomes for level in levels]
        return figures.draw(getattr(figures, plot), views, ax, **options)

    def plot_data(self, *, outcome: str | None = None, ax: Any = None) -> "Figure":
        """The observations: a line for each curve, or a row of tiles if values are categories."""
        return self._draw("data", ax, self._outcomes(outcome))

    def plot_missing(self, *, outcome: str | None = None, ax: Any = None) -> "Figure":
        """The share of curves that lack the response, or a time-varying covariate, over time."""
        return self._draw("missing", ax, self._outcomes(outcome))

    def plot_mean(
        self,
        *,
        prob: float = 0.95,
        simultaneous: bool = False,
        derivative: int = 0,
        of: str = "population",
        scale: str = "link",
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """The mean curve, or with `derivative=1` its slope. The options are those of `mean`."""
        return self._draw(
            "mean",
            ax,
            self._outcomes(outcome),
            prob=prob,
            simultaneous=simultaneous,
            derivative=derivative,
            of=of,
            scale=scale,
        )

    def plot_loadings(
        self,
        *,
        factors: Any = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        level: str | None = None,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """A panel for each loading. Given one Axes, it draws them all there."""
        parts = self._outcomes(outcome), self._levels(level)
        return self._draw(
            "loadings", ax, *parts, factors=factors, prob=prob, simultaneous=simultaneous
        )

    def plot_modes(
        self,
        *,
        factors: Any = None,
        score: float = 1.0,
        prob: float = 0.95,
        level: str | None = None,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """For each factor, the curves of subjects with 0 and ±`score`, on the response's scale."""
        parts = self._outcomes(outcome), self._levels(level)
        return self._draw("modes", ax, *parts, factors=factors, score=score, prob=prob)

    def plot_scree(
        self,
        *,
        prob: float = 0.95,
        level: str | None = None,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Each factor's share of the variance between curves."""
        return self._draw("scree", ax, self._outcomes(outcome), self._levels(level), prob=prob)

    def plot_scores(
        self,
        *,
        factors: Any = None,
        level: str | None = None,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Mean scores on each pair of the first four factors, or a histogram of one.

        Outcomes share their scores, so `outcome` changes nothing.
        """
        self._outcomes(outcome)
        return self._draw("scores", ax, [None], self._levels(level), factors=factors)

    def plot_between_share(
        self,
        *,
        prob: float = 0.95,
        simultaneous: bool = False,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """With visits, the share of the curves' variance that lies between subjects, over time."""
        return self._draw(
            "between_share", ax, self._outcomes(outcome), prob=prob, simultaneous=simultaneous
        )

    def plot_covariance(
        self,
        *,
        correlation: bool = False,
        level: str | None = None,
        outcome: str | tuple[str, str] | None = None,
        ax: Any = None,
    ) -> "Figure":
        """A map of `covariance`. With a pair of outcomes, the first runs across the page."""
        one, other = _pair(outcome)
        self._outcomes(other)
        return self._draw(
            "covariance",
            ax,
            self._outcomes(one),
            self._levels(level),
            other,
            correlation=correlation,
        )

    def plot_subjects(
        self,
        subjects: Any = None,
        *,
        kind: str = "curve",
        prob: float = 0.95,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Fitted curves over the observations, for one id, several, or a few at random.

        With `kind="observation"` the band includes noise, as in `predict`. With visits, a subject's
        panel has up to four of them, and `[(id, visit), ...]` gives those visits a panel each.
        """
        return self._draw(
            "subjects", ax, self._outcomes(outcome), subjects=subjects, kind=kind, prob=prob
        )

    def plot_effect(
        self,
        name: str,
        *,
        until: Any = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """`effect(name)`: a curve, one for each level, or a `Historical` term's surface.

        With `until=`, a `Historical` term has a curve for exposure up to each of those times.
        """
        outcomes = self._outcomes(outcome)
        return self._draw(
            "effect", ax, outcomes, name=name, until=until, prob=prob, simultaneous=simultaneous
        )

    def plot_effects(
        self,
        *,
        prob: float = 0.95,
        simultaneous: bool = False,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """A panel for each effect. A `Historical` term has two: its surface, and exposures."""
        return self._draw(
            "effects", ax, self._outcomes(outcome), prob=prob, simultaneous=simultaneous
        )

    def plot_noise(
        self,
        *,
        prob: float = 0.95,
        simultaneous: bool = False,
        outcome: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """The scale of the noise over time, and its range among subjects if they differ."""
        return self._draw(
            "noise", ax, self._outcomes(outcome), prob=prob, simultaneous=simultaneous
        )

    def plot_outliers(
        self, *, prob: float = 0.95, outcome: str | None = None, ax: Any = None
    ) -> "Figure":
        """A panel for each of the few curves with the worst `outliers`. Bands include noise."""
        return self._draw("outliers", ax, self._outcomes(outcome), prob=prob)

    def plot_residuals(self, *, outcome: str | None = None, ax: Any = None) -> "Figure":
        """Two panels: residuals against time, and against fitted values."""
        return self._draw("residuals", ax, self._outcomes(outcome))

    def plot_checks(
        self, *, prob: float = 0.95, outcome: str | None = None, ax: Any = None
    ) -> "Figure":
        """Three panels, one for each posterior predictive check of `check`."""
        return self._draw("checks", ax, self._outcomes(outcome), prob=prob)

    def plot_trace(
        self, *, quantities: Any = None, outcome: str | None = None, ax: Any = None
    ) -> "Figure":
        """The chains' draws of some rows of `summary`; by default, six on which they differ most.

        A name without its index, such as "mu", stands for its element on which they differ most.
        With `outcome`, the six are among that outcome's.
        """
        self._outcomes(outcome)
        return self._draw(
            "trace", ax, [outcome if quantities is None else None], quantities=quantities
        )

    # Going on, keeping and showing

    def extend(self, draws: int, *, progress: bool = True) -> "Fit":
        """A new fit with this many more draws a chain. This one is left as it is."""
        return announce(
            Fit(_fitting.extend(self._result, checks.whole("draws", draws, 4), progress))
        )

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one netCDF file, which `load` restores and ArviZ opens. It includes the data.

        Raises:
            OSError: The file could not be written. Any old one is intact, and so is this fit.
        """
        result.save(self._result, path, overwrite)

    def report(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one self-contained HTML page: the verdict, then each figure, explained."""
        from nemo_jax._output import report  # matplotlib is slow to import

        report.write(self, path, overwrite)

    def __repr__(self) -> str:
        return text.describe(self._result)

    def _repr_html_(self) -> str:
        return card(self._result)


def _pair(outcome: str | tuple[str, str] | None) -> tuple[str | None, str | None]:
    if not isinstance(outcome, tuple | list):
        return outcome, outcome
    if len(outcome) != 2:
        raise ValueError(f"outcome must be one name or a pair, not {outcome!r}.")
    return outcome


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
