"""The tables that describe a fitted model: its factors, its noise and how well it fits."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._answers.answer import Answer, labelled_draws
from nemo_jax._answers.overview import checked_groups
from nemo_jax._posterior import criteria, identified, noise, scores, tables, variance
from nemo_jax._posterior.checks import Checks, check, check_survival
from nemo_jax._posterior.components import components
from nemo_jax._posterior.limits import check_table
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.result import Result
from nemo_jax._spec import checks
from nemo_jax._threads import serial_blas


class Description:
    def __init__(self, result: Result):
        self._result = result

    @property
    def _posterior(self) -> Posterior:
        return self._result.posterior

    def _outcomes(self, outcome: str | None) -> dict[str, Result]:
        known = self._result.by_outcome
        return (
            known if outcome is None else {outcome: known[checks.one_of("outcome", outcome, known)]}
        )

    @serial_blas()
    def _by_outcome(
        self, outcome: str | None, make: Callable[[Posterior], pd.DataFrame]
    ) -> pd.DataFrame:
        by_outcome = {
            name: make(result.posterior) for name, result in self._outcomes(outcome).items()
        }
        return self._gathered(outcome, by_outcome)

    @serial_blas()
    def _answer(self, outcome: str | None, make: Callable[[Posterior], Answer], draws: bool) -> Any:
        """The outcomes' tables as one, or the draws behind that."""
        checks.flag("draws", draws)
        answers = {name: make(x.posterior) for name, x in self._outcomes(outcome).items()}
        table = self._gathered(outcome, {x: each.table for x, each in answers.items()})
        if not draws:
            return table
        _, parts, numbers = zip(*answers.values(), strict=True)
        return labelled_draws(self._posterior, Answer(table, np.hstack(parts), numbers[0]))

    def _gathered(
        self, outcome: str | None, by_outcome: dict[str, pd.DataFrame], column: str = "outcome"
    ) -> pd.DataFrame:
        """With a column for the outcome, if the model has a list of them and none was asked for."""
        labelled = self._result.model._lists_outcomes and outcome is None
        return tables.gathered(column, by_outcome, labelled)

    def _levels(self, level: str | None) -> list[str]:
        known = self._posterior.levels
        return list(known) if level is None else [checks.one_of("level", level, known)]

    def _by_level(self, level: str | None, make: Callable[[str], pd.DataFrame]) -> pd.DataFrame:
        by_level = {name: make(name) for name in self._levels(level)}
        return tables.gathered("level", by_level, len(by_level) > 1)

    def summary(self, *, prob: float = 0.95) -> pd.DataFrame:
        """The quantities that do not depend on how factors are labelled, with R-hat and ESS."""
        table = identified.summary(self._posterior, checks.probability(prob))
        # Independent draws would pass any check of mixing, which says nothing of the approximation.
        return table.assign(r_hat=np.nan, in_verdict=False) if self._result.approximate else table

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
            outcome,
            lambda selected: self._by_level(level, lambda x: table(components(selected).level(x))),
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
        if not (levels := [x for x in self._levels(level) if x != "cluster"]):
            raise ValueError("given= gives the scores of subjects and visits, and not of clusters.")
        by_level = scores.given_scores(self._posterior, given, levels, prob)
        return tables.gathered("level", by_level, level is None and len(self._levels(None)) > 1)

    def variance_explained(
        self, *, prob: float = 0.95, level: str | None = None, outcome: str | None = None
    ) -> pd.DataFrame:
        """Each factor's share of the variance between curves, net of noise and covariates.

        Within each level and outcome they add up to 1, less what a serial process leaves over.
        """
        table = partial(variance.variance_explained, prob=prob)
        return self._by_outcome(
            outcome,
            lambda selected: self._by_level(level, lambda x: table(components(selected).level(x))),
        )

    def outcome_shares(self, *, prob: float = 0.95, level: str | None = None) -> pd.DataFrame:
        """Each outcome's share of each factor. A Gaussian outcome counts in units of its sd."""
        outcomes = [components(result.posterior) for result in self._outcomes(None).values()]
        return self._by_level(
            level,
            lambda x: variance.outcome_shares([selected.level(x) for selected in outcomes], prob),
        )

    def between_share(
        self,
        *,
        time: Any = None,
        overall: bool = False,
        prob: float = 0.95,
        simultaneous: bool = False,
        level: str | None = None,
        outcome: str | None = None,
    ) -> pd.DataFrame:
        """The share of the curves' variance that lies between subjects, or at another `level`.

        With clusters, the table has every level unless one is named. A share is given over time
        or, with `overall=True`, in one row for the whole range.
        """
        levels = variance.shared_levels(self._posterior) if level is None else self._levels(level)

        def table(selected: Posterior) -> pd.DataFrame:
            share = partial(variance.between_share, selected)
            by_level = {x: share(x, time, overall, prob, simultaneous) for x in levels}
            return tables.gathered("level", by_level, len(levels) > 1)

        return self._by_outcome(outcome, table)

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
        one, other = outcome_pair(outcome)

        def table(first: Posterior, second: Posterior) -> pd.DataFrame:
            return self._by_level(
                level,
                lambda x: variance.covariance(
                    first.level(x), second.level(x), time, correlation, prob
                ),
            )

        def row(first: Posterior) -> pd.DataFrame:
            by_other = {
                name: table(first, x.posterior) for name, x in self._outcomes(other).items()
            }
            return self._gathered(other, by_other, "outcome_2")

        return self._by_outcome(one, row)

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
        check_table(times.size, self._posterior.size)
        gaussian = {
            name: result for name, result in every.items() if result.posterior.family.is_gaussian
        }
        by_outcome = {
            name: tables.over_time(
                x.posterior, times, noise.scale_draws(x.posterior, times), prob, simultaneous
            )
            for name, x in (gaussian or every).items()
        }
        return self._gathered(outcome, by_outcome)

    def outliers(self, *, outcome: str | None = None) -> pd.DataFrame:
        """The rows that heavy tails discount, worst first. Without heavy tails there are none.

        Each has its `value`, its `fitted` value, their distance `z` in sds of the ordinary noise
        and the curve's error, and its `weight`, where a row on its curve has 1.
        """
        by_outcome = {
            x: result.outliers.reset_index(drop=True)
            for x, result in self._outcomes(outcome).items()
        }
        return self._gathered(outcome, by_outcome)

    def _covered(self, by: str, outcome: str | None) -> list[str]:
        if by == "subject" and outcome is not None and self._posterior.has_several:
            raise ValueError(
                "by='subject' leaves out all of a subject's outcomes, so takes no outcome=."
            )
        return list(self._outcomes(outcome)) if self._result.model._lists_outcomes else []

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
        prob = checks.probability(prob)
        groups = list(checked_groups(self._posterior))
        checked = {
            x: check(each.posterior, prob, groups) for x, each in self._outcomes(outcome).items()
        }
        by_field = (
            {x: getattr(each, field.name) for x, each in checked.items()}
            for field in fields(Checks)
            if field.name != "survival"
        )
        of_curves = Checks(*(self._gathered(outcome, by_outcome) for by_outcome in by_field))
        return replace(of_curves, survival=check_survival(self._posterior, prob, groups))


def outcome_pair(outcome: str | tuple[str, str] | None) -> tuple[str | None, str | None]:
    if not isinstance(outcome, tuple | list):
        return outcome, outcome
    if len(outcome) != 2:
        raise ValueError(f"outcome must be one name or a pair, not {outcome!r}.")
    return outcome
