"""Subjects who stand for a population that is at risk of an event.

They are the fitted ones, whose scores are as skewed as real people's are. But late entrants are no
fair sample, so the model's normal population then takes their place.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from nemo_jax._answers.cohort import Cohort, cohorts
from nemo_jax._answers.groups import Groups
from nemo_jax._core.lattice import even_points, even_scores
from nemo_jax._posterior.curves import pooled
from nemo_jax._posterior.hazard import AtRisk, HazardDraws
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.predictor import CONDITIONED_DRAWS
from nemo_jax._posterior.subjects import fitted_subjects

# Of a normal population. If log hazards have an sd of 3, even from a lognormal covariate, survival
# is then within 0.004 of its average.
MEMBERS = 610
MOST_SUBJECTS = 20_000  # of a group. With more, its interval is that of a random so many.
# Of draws × subjects. Many subjects get fewer draws, but enough for a 95% interval.
MOST_PAIRS, FEWEST_DRAWS = 1_000_000, 200
NUMBERS_AT_ONCE = 1_000_000  # of draws × times × members, which then stay in the cache


class Members(NamedTuple):
    """Of one group."""

    hazard: HazardDraws
    subjects: AtRisk
    shares: Float[np.ndarray, "draw member"]

    def incidence(self, time: np.ndarray) -> Iterator[tuple[slice, AtRisk, np.ndarray]]:
        """A few draws at a time: the members, and their (draw, cause, time, member) chances."""
        setup, (draws, count), rng = self.hazard.setup, self.shares.shape, np.random.default_rng(0)
        step = max(NUMBERS_AT_ONCE // (count * max(time.size, setup.points * setup.steps)), 1)
        if self.hazard.records:  # Their visits take long to list, so it is done less often.
            step = max(step, draws // 20)
        for own in (slice(first, first + step) for first in range(0, draws, step)):
            hazard = self.hazard.take_draws(own)
            subjects = self.subjects._replace(deviations=self.subjects.deviations[own])
            hazards = hazard.hazards(subjects, setup.edges[0], rng)
            yield own, subjects, hazard.incidence(hazards, setup.edges[0], time)


class Followed:
    """A fit's population. It uses `most` of the draws of `posterior`, all of which have scores."""

    def __init__(self, posterior: Posterior):
        self.posterior = posterior.with_scores()
        self.most = int(
            np.clip(MOST_PAIRS // posterior.setup.subjects, FEWEST_DRAWS, CONDITIONED_DRAWS)
        )
        self.hazard = HazardDraws.of(self.posterior, self.most)

    def members(self, groups: Groups) -> Iterator[Members]:
        if self.hazard.setup.has_late_entry:
            return map(self._normal, groups.covariates())
        return map(self._fitted, cohorts(self.posterior, groups, MOST_SUBJECTS))

    def _fitted(self, cohort: Cohort) -> Members:
        posterior, pick = self.posterior, self.posterior.some(self.most)
        once = np.sort(np.unique(cohort.rank, return_index=True)[1])  # A subject may have visits.
        cohort = Cohort(*(column[once] for column in cohort))
        deviations = pooled(posterior.scores)[pick][:, cohort.curves].mT
        if "slopes" in posterior.draws:
            own = posterior.centred(posterior.records.covariates[cohort.curves])
            deviations = deviations - pooled(posterior.draws["slopes"])[pick] @ own.T
        rows, stored = pd.DataFrame(), np.ones(cohort.curves.size, bool)
        if self.hazard.records:
            rows = fitted_subjects(posterior).only(cohort.curves).known
            rows = rows.dropna(subset="value").assign(value=np.nan)
        subjects = AtRisk(deviations, posterior.centred(cohort.covariates), stored, rows)
        return Members(self.hazard, subjects, cohort.shares(len(deviations)))

    def _normal(self, covariates: np.ndarray) -> Members:
        hazard, centred = self.hazard, self.posterior.centred(covariates)
        order = np.lexsort([*centred.T, centred @ hazard.effects.mean((0, 1))])
        points = even_points(MEMBERS, 2 + hazard.loadings.shape[-1])
        # Beside the riskiest scores, the covariates matter most.
        chosen = order[((points[1].argsort().argsort() + 0.5) * order.size / MEMBERS).astype(int)]
        scores = even_scores(np.delete(points, 1, 0)[:-1], hazard.loadings)
        rows = fitted_subjects(self.posterior).known[:0]
        subjects = AtRisk(scores, centred[chosen], np.zeros(MEMBERS, bool), rows)
        return Members(hazard, subjects, np.full((len(scores), MEMBERS), 1 / MEMBERS))
