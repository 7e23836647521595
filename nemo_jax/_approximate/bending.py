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

SHAPES = 8  # over time, for each outcome. The prior leaves next to nothing to the rest.
SIMULATED = 2000  # data sets, which place a level of 5% to within a tenth of itself
FLAT = 1e-6  # the prior precision that stands for none, in units of an effect's


class Additions:
    """Sets of columns that might be added. The mean and the present effects are integrated out."""

    def __init__(
        self,
        estimate: Estimate,
        columns: Sequence[Float[np.ndarray, "curve some"]],
        units: Sequence[int],
    ):
        """`units` counts, for each set, those of the level at which it varies."""
        self.units, self.fixed = units, estimate.fixed
        span, wider = _span(estimate), _with_columns(estimate, np.hstack(columns))
        size, shapes = wider.fixed * span.shape[1], span.shape[1]
        blocks = information(wider, span).gauss_newton[: wider.fixed, : wider.fixed]
        self.precision, self.gradient = blocks.swapaxes(1, 2).reshape(size, size), np.zeros(size)
        for chunk in estimate.data.chunks():
            gradient = sensitivities(estimate, scores_of(estimate, chunk, averaged=False))[1]
            self.gradient += (wider.data.design[chunk.curves].T @ gradient @ span).ravel()
        sizes = [estimate.fixed, *(own.shape[1] for own in columns)]
        present, *self.places = consecutive([shapes * count for count in sizes])
        self._integrate(present, FLAT)

    def log_evidence(self, number: int, sizes: np.ndarray) -> Float[np.ndarray, "data size"]:
        """For a set that is multiplied by each of these sizes, against its absence.

        The first row is of the data. The others are of data simulated in its absence (Crainiceanu
        and Ruppert 2004), which allow for the error of a variance that few units estimate.
        """
        own = self.places[number]
        precisions, axes = np.linalg.eigh(self.precision[own, own])
        precisions = precisions.clip(0)
        rng, df = np.random.default_rng(0), max(self.units[number] - self.fixed, 1)
        simulated = precisions * rng.chisquare(1, (SIMULATED, precisions.size))
        simulated *= df / rng.chisquare(df, (SIMULATED, 1))
        squares = np.vstack([(self.gradient[own] @ axes) ** 2, simulated])
        ratios = 1 + np.outer(precisions, sizes**2)
        return (squares @ (sizes**2 / ratios) - np.log(ratios).sum(0)) / 2

    def add(self, number: int, size: float) -> None:
        """The other sets are then judged by what this one leaves."""
        self._integrate(self.places[number], size**-2)

    def _integrate(self, own: slice, prior: float) -> None:
        precision = self.precision[own, own] + prior * np.eye(own.stop - own.start)
        regression = np.linalg.solve(precision, self.precision[own]).T
        self.gradient = self.gradient - regression @ self.gradient[own]
        self.precision = self.precision - regression @ self.precision[own]


def _span(estimate: Estimate) -> Float[np.ndarray, "point shape"]:
    """The leading shapes of an effect, whose weights have a standard normal prior."""
    if not estimate.data.free_effects:
        return estimate.loadings
    shapes = []
    for number in range(len(estimate.data.outcomes)):
        _, sizes, axes = np.linalg.svd(bases(estimate, number)[1], full_matrices=False)
        shapes.append((axes.T * sizes)[:, :SHAPES])
    return linalg.block_diag(*shapes)


def _with_columns(estimate: Estimate, columns: Float[np.ndarray, "curve new"]) -> Estimate:
    """Whose effects are zero. It has no more than `information` reads."""
    places, new = [estimate.fixed] * columns.shape[1], (0, columns.shape[1])
    return replace(
        estimate,
        data=replace(estimate.data, design=np.hstack([estimate.data.design, columns])),
        functions=np.insert(estimate.functions, places, 0, 1),
        slopes=np.pad(estimate.slopes, ((0, 0), new)),
    )
