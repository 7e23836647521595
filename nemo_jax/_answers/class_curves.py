"""The functions of each class of subjects, at every draw of the fit.

Classes are found on the leading factors, but their curves may differ in the smaller ones and in a
serial process too. That rest is the average of the members' own.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Float

from nemo_jax._core.predictor import Functions
from nemo_jax._curves import interpolation
from nemo_jax._posterior.curves import Curves
from nemo_jax._posterior.distributions.learnt import ScoreShape, draw_places
from nemo_jax._posterior.distributions.mixture import Mixture
from nemo_jax._posterior.distributions.partition import WHOLE
from nemo_jax._posterior.population.subgroups import Candidate
from nemo_jax._posterior.posterior import Posterior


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

    @cached_property
    def _rests(self) -> tuple[Float[np.ndarray, "draw class grid"], ...]:
        """For each outcome, less everyone's. The weights are the Bayesian bootstrap's."""
        search, rng = self.found.search, np.random.default_rng(0)
        members = self.found.draws.within(search.data, search.design).members(rng)
        members *= rng.exponential(size=members[:, :1].shape)
        members = members[..., np.unique(self.sample.evidence.rank, return_inverse=True)[1]]
        sizes, rests = members.sum(-1, keepdims=True), []
        for rest in self.sample.beyond(self.found.scores):
            sums = members @ rest.T
            everyone = sums.sum(1, keepdims=True) / sizes.sum(1, keepdims=True)
            rests.append((sums - sizes * everyone) / sizes.clip(1))
        return tuple(rest[draw_places(len(rest), self.posterior, None)] for rest in rests)
