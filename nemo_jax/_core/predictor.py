"""The linear predictor: curves on the grid, and the rows that read them. See also `terms`.

Functions may have leading axes for draws.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from nemo_jax._core.arrays import Array, Operation, join, namespace


class Functions(NamedTuple):
    """A curve is the mean, plus the loadings × its scores, plus the effects × its covariates."""

    mean: Float[Array, "*draw point"]
    loadings: Float[Array, "*draw point factor"]
    effects: Float[Array, "*draw point column"]

    def curves(
        self, scores: Float[Array, "*draw factor curve"], covariates: Float[Array, "column curve"]
    ) -> Float[Array, "*draw point curve"]:
        """One matrix product. In NumPy, each curve's points lie side by side in memory."""
        xp, (*draws, _, count) = namespace(scores, self.mean), scores.shape
        fixed = join([xp.ones((1, count), self.mean.dtype), covariates])
        weights = join([xp.broadcast_to(fixed, (*draws, *fixed.shape)), scores], -2)
        functions = join([self.mean[..., None], self.effects, self.loadings], -1)
        return (weights.mT @ functions.mT).mT if xp is np else functions @ weights

    def expected(self, covariates: Float[Array, "column curve"]) -> Array:
        """The curves whose scores are zero."""
        return self._replace(loadings=self.loadings[..., :0]).curves(covariates[:0], covariates)

    def with_scores(
        self, factors: slice, mean: Float[Array, "*draw k"], root: Float[Array, "*draw k k"]
    ) -> "Functions":
        """For the standard normals z, where the scores on these factors are mean + root z."""
        own, before = self.loadings[..., factors], self.loadings[..., : factors.start]
        loadings = join([before, own @ root, self.loadings[..., factors.stop :]], -1)
        return Functions(self.mean + (own @ mean[..., None])[..., 0], loadings, self.effects)

    def read(self, reader: Float[Array, "time point"]) -> "Functions":
        """At other times."""
        return Functions(self.mean @ reader.T, reader @ self.loadings, reader @ self.effects)

    def moments(self, covariates: Float[Array, "column curve"]) -> tuple[Array, Array]:
        """A curve's (*draw, point) mean and variance, over its scores and these covariates."""
        average = covariates.mean(1)
        centred = covariates - average[:, None]
        from_effects = self.effects @ (centred @ centred.T / centred.shape[1]) * self.effects
        variance = namespace(self.loadings).einsum(
            "...k,...k", self.loadings, self.loadings
        ) + from_effects.sum(-1).clip(0)
        return self.expected(average[:, None])[..., 0], variance


@Operation
def read_rows(rows: Any, curves: Float[Array, "*draw point curve"]) -> Float[Array, "*draw row"]:
    """Each row's value of its curve."""
    first, *others = (
        weight * curves[..., rows.start + band, rows.curve]
        for band, weight in enumerate(rows.stencil)
    )
    return sum(others, first)
