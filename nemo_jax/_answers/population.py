"""Averages over a population: over its scores, and over the fitted subjects' covariates."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nemo_jax._core.predictor import Functions
from nemo_jax._families import Link
from nemo_jax._posterior.curves import Curves, pooled
from nemo_jax._posterior.distributions.mixture import Mixture
from nemo_jax._posterior.distributions.partition import MOST_GROUPS, WHOLE
from nemo_jax._posterior.posterior import Posterior

# Each stratum of subjects costs one integral. With this many, a skewed covariate whose effect spans
# 4 on the link's scale leaves an error below 0.1% of the mean.
MOST_STRATA = 32
# Splitting ends sooner if the predictor's third absolute moment within strata is this small. A
# sixth of it bounds the relative error of taking their spread as normal.
NEGLIGIBLE = 6e-3
TIME_STEP = 1e-4  # of the range, for slopes by central differences

# From times to (draw, time) amounts that are added to everyone's predictor.
Shift = Callable[[np.ndarray], np.ndarray]
# From the population's functions to those of a part of it with normal scores, such as a cluster.
Part = Callable[[Curves], Functions]


class Stratum(NamedTuple):
    """A part of the population: its share, its (draw, time) normal predictor, and its link."""

    share: Any
    centre: np.ndarray
    sd: np.ndarray
    link: Link


def expected(mixture: Iterable[Stratum], within: Callable[[Stratum], np.ndarray]) -> np.ndarray:
    """The average over strata of something that is known within each."""
    return np.asarray(sum(stratum.share * within(stratum) for stratum in mixture))


class Population:
    """At some of the user's times. Its covariates are a subjects × columns matrix of choice."""

    def __init__(
        self,
        posterior: Posterior,
        time: np.ndarray,
        *,
        derivative: int = 0,
        of_sample: bool = False,
        most_draws: int | None = None,
        part: Part | None = None,
    ):
        self.posterior, self.time, self.derivative = posterior, time, derivative
        self._most, self._learnt = most_draws, posterior.learnt
        if of_sample or part:
            self._learnt = self._learnt._replace(scores=None, spreads=None)
        self._shape = self._learnt.scores
        self.curves = posterior.curves(most_draws, time, bool(derivative))
        self._functions = part(self.curves) if part else self.curves.about(of_sample)
        if of_sample and "serial_mean" in posterior.draws:
            self._functions = self._functions._replace(
                mean=self.curves.mean + self._mean_path(most_draws)
            )

    def _mean_path(self, most_draws: int | None) -> np.ndarray:
        """The (draw, point) average of the fitted subjects' serial processes."""
        posterior, process = self.posterior, self.curves.serial
        assert process is not None
        average = pooled(posterior.draws["serial_mean"])[posterior.some(most_draws)].T[:, None]
        normals = np.random.default_rng(0).normal(size=(process.on_grid.size, *average.shape[1:]))
        return process.filled(average, normals / np.sqrt(posterior.setup.curves))[:, 0].T

    @cached_property
    def _classes(self) -> Mixture | None:
        """Of the subjects' scores, by group, unless they are the model's standard normals."""
        return None if self._shape is None else self._shape.at(self.posterior, self._most)

    @cached_property
    def functions(self) -> Functions:
        """Where groups differ in their spread, each one's mean has the doubt that goes with it."""
        functions, shape = self._functions, self._learnt.spreads
        if shape is None:
            return functions
        means = shape.at(self.posterior, self._most).mean
        changes = np.linalg.solve(shape.partition.design(self.posterior.setup), means).mT
        changes = functions.loadings[..., : means.shape[-1]] @ changes
        effects = functions.effects.copy()
        effects[..., shape.partition.columns] += changes[..., 1:]
        return functions._replace(mean=functions.mean + changes[..., 0], effects=effects)

    def mean_predictor(self, covariates: np.ndarray) -> np.ndarray:
        """(draw, time) means on the link's scale, or their slopes."""
        mean = self.functions.expected(self.posterior.centred(covariates).mean(0)[:, None])[..., 0]
        return mean @ self.curves.mesh.reader(self.time, self.derivative).T

    def mean_response(
        self,
        covariates: np.ndarray,
        shift: Shift | None = None,
        strata: list[np.ndarray] | None = None,
    ) -> np.ndarray:
        """(draw, time) means of the value, probability, count or category, or their slopes."""
        if self.posterior.is_linear and shift is None:
            mean, bounds = self.mean_predictor(covariates), self.posterior.setup.bounds
            return mean if self.derivative else mean.clip(bounds.low, bounds.high)
        strata = strata or self.strata(covariates)

        def at(time: np.ndarray) -> np.ndarray:
            added = 0 if shift is None else shift(time)
            parts = self.mixture(covariates, strata, time)
            return expected(parts, lambda x: x.link.average(x.centre + added, x.sd))

        if not self.derivative:
            return at(self.time)
        step = TIME_STEP * self.posterior.setup.time.spread
        return (at(self.time + step) - at(self.time - step)) / (2 * step)

    def mixture(
        self,
        covariates: np.ndarray,
        strata: list[np.ndarray],
        time: np.ndarray,
        typical: bool = False,
    ) -> Iterator[Stratum]:
        """A subject's predictor. The spread of covariates within a stratum is taken as normal.

        `typical` is as for `Posterior.link_at`.
        """
        reader, process = self.curves.mesh.reader(time), self.curves.serial
        functions, own = self._functions.read(reader), process.variance(reader) if process else 0
        centred = self.posterior.centred(covariates)
        link = self.posterior.link_at(self.curves.link, time, typical)
        for subjects in strata:
            first = covariates[subjects[:1]]
            shaped = self.posterior.shaped(link, self._most, first)
            for share, within in self._by_class(functions, first):
                centre, variance = within.moments(centred[subjects].T)
                share = share * subjects.size / len(covariates)
                yield Stratum(share, centre, np.sqrt(variance + own), shaped)

    def _by_class(
        self, functions: Functions, subject: np.ndarray
    ) -> Iterator[tuple[Any, Functions]]:
        """Each class's share of a subject's group, and the functions of its standard scores."""
        if self._shape is None or self._classes is None:
            yield 1.0, functions
            return
        [group] = self._shape.partition.groups(subject)
        classes = (x[:, group].swapaxes(0, 1) for x in self._classes)
        for share, mean, root in zip(*classes, strict=True):
            yield (
                share[:, None],
                functions.with_scores(self.posterior.levels["subject"], mean, root),
            )

    def kinds(self, covariates: np.ndarray) -> np.ndarray:
        """A number for each subject, equal where scores and noise are distributed alike."""
        shapes = self._shape, self._learnt.noise.get(self.posterior.selected)
        groups = [
            WHOLE.groups(covariates) if x is None else x.partition.groups(covariates)
            for x in shapes
        ]
        return groups[0] * MOST_GROUPS + groups[1]

    def strata(
        self, covariates: np.ndarray, most: int = MOST_STRATA, negligible: float = NEGLIGIBLE
    ) -> list[np.ndarray]:
        """Split the subjects, each time at the mean of the covariate that most spreads some."""
        centred = self.posterior.centred(covariates)

        def third_moments(subjects: np.ndarray) -> np.ndarray:
            values = centred[subjects]
            moments = (abs(values - values.mean(0)) ** 3).sum(0) / len(covariates)
            return np.where(np.ptp(values, 0) > 0, moments * self._largest_effects**3, 0)

        kinds = self.kinds(covariates)
        strata = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
        while len(strata) < most:
            moments = np.array([third_moments(subjects) for subjects in strata])
            if moments.sum() <= negligible:
                break
            widest, column = np.unravel_index(moments.argmax(), moments.shape)
            subjects = strata.pop(widest)
            values = centred[subjects, column]
            low = (values <= values.mean()) & (values < values.max()) | (values == values.min())
            strata += [subjects[low], subjects[~low]]
        return strata

    @cached_property
    def _largest_effects(self) -> np.ndarray:
        """Each column's root mean square, at the time when that is largest."""
        return np.sqrt((self.curves.effects[:, self.curves.mesh.on_grid] ** 2).mean(0).max(0))
