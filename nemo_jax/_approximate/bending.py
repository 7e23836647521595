"""What a fit with straight effects says of further columns, without being made again.

Given its loadings and noise, the likelihood for those columns' effects is normal, and their prior
is too. So their evidence has a closed form at any size of that prior, as in restricted maximum
likelihood for a penalised spline (Wood 2011).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy import linalg

from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.functions import bases
from nemo_jax._approximate.information import information
from nemo_jax._approximate.scores import scores_of, sensitivities
from nemo_jax._core.arrays import consecutive

# The shapes over time: of each outcome's free effects, and each level's loadings. The prior leaves
# little to the rest.
FREE_SHAPES, LOADINGS = 5, 2
SIMULATED = 2000  # data sets, which place a level of 5% to within a tenth of itself
MOST_SIGNS = 1000  # whose sum is as good as normal
FLAT = 1e-6  # the prior precision that stands for none, in units of an effect's


class Additions:
    """Sets of columns that might be added. The mean and the present effects are integrated out.

    Attributes:
        gradients: By level, of the log likelihood in the sets' effects. The first row is the
            data's, and the others are simulated without any such effects.
    """

    def __init__(
        self,
        estimate: Estimate,
        columns: Sequence[Float[np.ndarray, "curve some"]],
        levels: Sequence[int],
    ):
        """`levels` are those at which the sets vary."""
        span, self.is_loading = _shapes(estimate)
        wider, size = _with_columns(estimate, np.hstack(columns)), self.is_loading.size
        blocks = information(wider, span).gauss_newton[: wider.fixed, : wider.fixed]
        self.precision = blocks.swapaxes(1, 2).reshape(wider.fixed * size, -1)
        self.gradients = {level: _gradients(estimate, wider, span, level) for level in set(levels)}
        counts = [estimate.fixed, *(own.shape[1] for own in columns)]
        present, *self.places = consecutive([size * count for count in counts])
        self.levels = levels
        self._integrate(present, FLAT)

    def log_evidence(
        self, number: int, weights: Float[np.ndarray, " some"], sizes: np.ndarray
    ) -> Float[np.ndarray, "2 data size"]:
        """For a set whose columns are multiplied by these weights and each size, against none.

        It is for effects of any shape, and then for those along the loadings. Other shapes are far
        better known, and their having no bend could hide a large one in the subjects' levels.
        """
        own, found = self.places[number], []
        gradients = self.gradients[self.levels[number]][:, own]
        for shapes in (np.ones(self.is_loading.size), self.is_loading):
            sds = np.outer(weights, shapes).ravel()
            precisions, axes = np.linalg.eigh(sds[:, None] * self.precision[own, own] * sds)
            ratios = 1 + np.outer(precisions.clip(0), sizes**2)
            explained = (gradients * sds @ axes) ** 2 @ (sizes**2 / ratios)
            found.append((explained - np.log(ratios).sum(0)) / 2)
        return np.array(found)

    def add(self, number: int, weights: Float[np.ndarray, " some"]) -> None:
        """The other sets are then judged by what this one leaves."""
        self._integrate(self.places[number], weights.repeat(self.is_loading.size) ** -2.0)

    def _integrate(self, own: slice, prior: np.ndarray | float) -> None:
        precision = self.precision[own, own] + prior * np.eye(own.stop - own.start)
        regression = np.linalg.solve(precision, self.precision[own])
        self.gradients = {level: x - x[:, own] @ regression for level, x in self.gradients.items()}
        self.precision = self.precision - regression.T @ self.precision[own]


def _gradients(
    estimate: Estimate, wider: Estimate, span: np.ndarray, level: int
) -> Float[np.ndarray, "data column*shape"]:
    """The simulated ones give each unit's part a random sign, so unequal spread is no bend.

    That is the wild bootstrap. Beyond `MOST_SIGNS` units, some share a sign.
    """
    size, units = wider.fixed * span.shape[1], estimate.data.units[level]
    count = units[-1] + 1
    parts = np.zeros((min(count, MOST_SIGNS), size))
    for chunk in estimate.data.chunks():
        gradient = sensitivities(estimate, scores_of(estimate, chunk, averaged=False))[1] @ span
        by_curve = wider.data.design[chunk.curves, :, None] * gradient[:, None]
        np.add.at(parts, units[chunk.curves] % MOST_SIGNS, by_curve.reshape(-1, size))
    signs = np.random.default_rng(0).choice([-1, 1], (SIMULATED, len(parts)))
    return np.vstack(
        [parts.sum(0), signs @ parts * np.sqrt(count / max(count - estimate.fixed, 1))]
    )


def _shapes(estimate: Estimate) -> tuple[Float[np.ndarray, "point shape"], np.ndarray]:
    """The leading ones of an effect, whose weights are standard normal; and which are loadings."""
    data = estimate.data
    loadings = np.hstack([estimate.functions[:, own][:, :LOADINGS] for own in estimate.levels])
    count = FREE_SHAPES if data.free_effects else 0
    free = [bases(estimate, i)[1][: min(count, x.grid)].T for i, x in enumerate(data.outcomes)]
    span = np.hstack([loadings, linalg.block_diag(*free)])
    return span, np.arange(span.shape[1]) < loadings.shape[1]


def _with_columns(estimate: Estimate, columns: Float[np.ndarray, "curve new"]) -> Estimate:
    """Whose effects are zero. It has no more than `information` reads."""
    places, new = [estimate.fixed] * columns.shape[1], (0, columns.shape[1])
    return replace(
        estimate,
        data=replace(estimate.data, design=np.hstack([estimate.data.design, columns])),
        functions=np.insert(estimate.functions, places, 0, 1),
        slopes=np.pad(estimate.slopes, ((0, 0), new)),
    )
