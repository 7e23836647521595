"""Learning a fit's population, once, when an answer first needs it."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from nemo_jax._posterior.distributions.learnt import Learnt, ScoreShape
from nemo_jax._posterior.distributions.partition import partitions
from nemo_jax._posterior.population import noise
from nemo_jax._posterior.population.choice import MOST_CLASSES, choose
from nemo_jax._posterior.population.evidence import Evidence, Reading
from nemo_jax._posterior.population.subgroups import PATIENCE, Search
from nemo_jax._posterior.posterior import Posterior, end_to_end
from nemo_jax._threads import serial_blas

LEADING = 4  # factors whose scores' distribution is learnt. The others' stay normal.
LEAST_SUBJECTS = 8
# Of the variance between subjects. Smaller factors are mostly curved functions of the larger, as
# when subjects differ in timing, and classes would form along that curve. So such factors are read
# only if they show more or clearer classes, with one covariance that cannot follow a curve.
MAJOR_SHARE = 0.05
ALWAYS_MAJOR = 2  # since differences in level may dwarf all those in course


class Readings(NamedTuple):
    """Of a sample of the subjects."""

    as_fitted: Reading
    with_noise: Reading  # as it has been learnt
    noise: dict[int, noise.Found]  # by outcome, where it is not the fit's own


class Step:
    def __init__(self, posterior: Posterior):
        self.posterior = posterior

    @cached_property
    @serial_blas()
    def learnt(self) -> Learnt:
        if not _is_possible(self.posterior):
            return Learnt()
        as_fitted, reading, found = self._readings
        scores = _scores(reading, MOST_CLASSES, is_wanted=bool(found))
        means = None  # Clusters give the groups' means a doubt that the step does not see.
        if not self.posterior.setup.has_clusters:
            means = _scores(as_fitted, 1) if found or _is_mixed(scores) else scores
        return Learnt(
            scores, means, {i: x.shape(self.posterior.outcomes[i]) for i, x in found.items()}
        )

    @cached_property
    def subgroups(self) -> Search:
        reading = self.sample

        def search(factors: int, **options: Any) -> Search:
            data, curves = reading.of_scores(factors)
            return Search(
                data, self.design(reading.evidence.subjects.covariates[curves]), **options
            )

        leading = min(self.posterior.counts["subject"], LEADING)
        major = search(min(_major(reading.evidence.posterior), leading))
        if major.size == leading:
            return major
        whole = search(leading, is_common=True, enough=major.chosen.count + PATIENCE)
        return max(
            major, whole, key=lambda x: (x.chosen.count, np.nan_to_num(x.chosen.over_unimodal))
        )

    @property
    def sample(self) -> Reading:
        """Of the subjects that the step learns from."""
        return self._readings.with_noise

    def design(self, covariates: np.ndarray) -> Float[np.ndarray, "column subject"]:
        """The columns of the fit's that are fixed for a subject."""
        setup = self.posterior.setup
        return setup.design(covariates)[:, setup.fixed_for_subjects].T

    def read(self, evidence: Evidence) -> Reading:
        """Of any subjects, with the noise that has been learnt."""
        reading, found = evidence.given({}), self._readings.noise
        for _ in range(2 if found else 0):  # as often as the sample was read
            reading = evidence.given({i: x.for_rows(reading, i).sites() for i, x in found.items()})
        return reading

    @cached_property
    def _readings(self) -> Readings:
        evidence = Evidence.of_sample(self.posterior)
        reading = as_fitted = evidence.given({})
        outcomes = enumerate(self.posterior.outcomes if _is_possible(self.posterior) else ())
        found = {
            i: x for i, own in outcomes if noise.is_open(own) and (x := noise.Found.of(reading, i))
        }
        if found:  # A far row then moves its curve less, and so the other rows' errors.
            reading = evidence.given({i: x.sites() for i, x in found.items()})
            found = {i: noise.Found.of(reading, i, x) or x for i, x in found.items()}
            reading = evidence.given({i: x.sites() for i, x in found.items()})
        return Readings(as_fitted, reading, found)


def _major(typical: Posterior) -> int:
    """The number of the subjects' factors on which subgroups are sought in any case."""
    loadings, quadrature = end_to_end(typical.parts)
    sizes = quadrature @ loadings[0, 0][:, typical.levels["subject"]] ** 2
    return max(int((sizes >= MAJOR_SHARE * sizes.sum()).sum()), ALWAYS_MAJOR)


def _is_possible(posterior: Posterior) -> bool:
    """Under a link a subject's likelihood is far from normal. An endpoint reads normal scores."""
    setup = posterior.setup
    is_gaussian = all(outcome.family.is_gaussian for outcome in posterior.outcomes)
    return (
        setup.learns_population
        and is_gaussian
        and setup.endpoint is None
        and setup.subjects >= LEAST_SUBJECTS
    )


def _is_mixed(shape: ScoreShape | None) -> bool:
    return shape is not None and shape.draws.classes > 1


def _scores(reading: Reading, most: int, is_wanted: bool = False) -> ScoreShape | None:
    """Of at most so many classes. One normal for all is None, unless it `is_wanted`."""
    evidence = reading.evidence
    posterior, setup = evidence.posterior, evidence.posterior.setup
    if not (factors := min(posterior.counts["subject"], LEADING)):
        return None
    data, curves = reading.of_scores(factors)
    covariates = evidence.subjects.covariates[curves]
    fixed = setup.fixed_for_subjects
    choice = choose(
        data, covariates, list(partitions(posterior.records.coding, covariates, fixed)), most
    )
    if choice.is_normal and not is_wanted:
        return None
    draws = choice.draws(data, covariates, any(x.setup.transform for x in posterior.parts))
    if setup.has_clusters:
        draws = draws.moved(-draws.mean)
    elif evidence.share < 1:  # The fit knows the groups' means from all subjects.
        errors = draws.mean - draws.mean.mean(0)
        draws = draws.moved(np.sqrt(evidence.share) * errors - draws.mean)
    return ScoreShape.of(posterior, choice.partition, draws)
