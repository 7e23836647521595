"""The functions of each class of subjects, at every draw of the fit.

Classes are found on the leading factors, but their curves may differ in the smaller ones and in a
serial process too. That rest is the average of the members' own.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Float

from nemo_jax._answers import members
from nemo_jax._answers.means import Means
from nemo_jax._answers.population import TIME_STEP
from nemo_jax._core.predictor import Functions
from nemo_jax._curves import interpolation
from nemo_jax._posterior.curves import Curves
from nemo_jax._posterior.distributions.learnt import ScoreShape, draw_places
from nemo_jax._posterior.distributions.mixture import Mixture
from nemo_jax._posterior.distributions.partition import WHOLE
from nemo_jax._posterior.population.subgroups import Candidate
from nemo_jax._posterior.posterior import Posterior

EMPTY = 1e-6  # A class that a draw leaves without members is stood for by the likeliest.


class ClassCurves:
    def __init__(self, posterior: Posterior, found: Candidate):
        assert posterior.step is not None
        self.posterior, self.found, self.sample = posterior, found, posterior.step.sample

    def functions(self, outcome: Posterior, number: int, curves: Curves) -> Functions:
        """With the effects that covariates have within classes."""
        whole, own = curves.about(), self.posterior.levels["subject"]
        means, roots, slopes = self._on_loadings
        grid, points = outcome.setup.readings, curves.mesh.readings
        stencils = interpolation.stencils(grid, points.clip(grid[0], grid[-1]), 0)
        rest = (
            self._rests[outcome.selected][:, number] @ interpolation.matrix(grid.size, *stencils).T
        )
        effects = whole.effects + whole.loadings[..., own] @ slopes
        functions = Functions(whole.mean + rest, whole.loadings, effects)
        return functions.with_scores(own, means[:, number], roots[:, number])

    @cached_property
    def _on_loadings(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The classes' means and roots, and the slopes, for each draw's scores."""
        posterior, draws, setup = self.posterior, self.found.draws, self.posterior.setup
        mixture = draws.mixture.moved(-draws.mixture.mean) if setup.has_clusters else draws.mixture
        one_group = Mixture(*(array[:, None] for array in mixture))
        shape = ScoreShape.of(self.sample.evidence.posterior, WHOLE, one_group)
        _, means, roots = shape.at(posterior, None)
        change = shape.frames(posterior, None)[0][..., : self.found.search.size]
        slopes = draws.slopes[draw_places(len(draws.slopes), posterior, None)]
        return (
            means[:, 0],
            roots[:, 0],
            change @ slopes @ setup.to_design.T[setup.fixed_for_subjects],
        )

    def of_members(
        self, outcome: Posterior, means: Means
    ) -> tuple[Posterior, Float[np.ndarray, "draw time class"]]:
        """The average of their own expected values or slopes, with the draws that it is of.

        Under a link, the tails of a class's normal would hold values far beyond any member's.
        """
        predictor, subjects = members.population_sample(
            outcome, means.time, False, bool(means.derivative)
        )
        curves, step = self.sample.evidence.fitted, TIME_STEP * outcome.setup.time.spread
        assert curves is not None
        time = np.r_[means.time - step, means.time + step] if means.derivative else means.time
        weights = self._weights[
            draw_places(len(self._weights), predictor.posterior, predictor.most)
        ]
        own, sums, done = outcome.records.covariates[curves], 0, 0
        for block in members.of_subjects(predictor, subjects, time, curves, own):
            sums, done = (
                sums + weights[..., done : done + block.shape[1]] @ block,
                done + block.shape[1],
            )
        averages = (sums / weights.sum(-1, keepdims=True)).mT
        if means.derivative:
            averages = np.diff(np.split(averages, 2, 1), axis=0)[0] / (2 * step)
        return predictor.posterior, averages

    @cached_property
    def _weights(self) -> Float[np.ndarray, "draw class curve"]:
        """Of the sample: draws of the subjects' classes, times the Bayesian bootstrap's."""
        search, rng = self.found.search, np.random.default_rng(0)
        within = self.found.draws.within(search.data, search.design)
        weights = within.members(rng) * rng.exponential(size=within.log_evidence[:, :1].shape)
        weights += EMPTY * (within.members(None) + EMPTY)
        return weights[..., np.unique(self.sample.evidence.rank, return_inverse=True)[1]]

    @cached_property
    def _rests(self) -> list[Float[np.ndarray, "draw class grid"]]:
        """For each outcome, less everyone's."""
        sizes, rests = self._weights.sum(-1, keepdims=True), []
        for rest in self.sample.beyond(self.found.scores):
            sums = self._weights @ rest.T
            rests.append(sums / sizes - sums.sum(1, keepdims=True) / sizes.sum(1, keepdims=True))
        return [rest[draw_places(len(rest), self.posterior, None)] for rest in rests]
