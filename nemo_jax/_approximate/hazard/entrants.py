"""The log of each late entrant's chance of living to its entry, by quadrature over the scores.

It is subtracted from the log likelihood. So a variational bound would not do: the fit would seek
out where that is loosest, and overstate the selection.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from nemo_jax._approximate.functions import with_slopes
from nemo_jax._approximate.hazard.joint import Tie
from nemo_jax._approximate.information import Blocks
from nemo_jax._core.arrays import log_sigmoid
from nemo_jax._core.hazard import Hazard
from nemo_jax._core.lattice import even_points, even_scores

NODES = 233  # of which a dozen still count where only one in twenty lives to enter
NUMBERS_AT_ONCE = 2_000_000


class _Survivors(NamedTuple):
    """Of some kinds of entrant, at the nodes."""

    counts: Float[np.ndarray, " kind"]
    shares: Float[np.ndarray, "kind 1 node"]  # of those who live to enter
    weights: Float[np.ndarray, "kind function node"]  # the design, and then the scores
    steps: Float[np.ndarray, "kind point 1"]
    chances: Float[np.ndarray, "kind point node"]  # of the event in one step

    @property
    def masses(self) -> np.ndarray:
        return self.counts[:, None, None] * self.shares


class Entrants:
    """Those of one kind have the same entry and the same covariates."""

    def __init__(self, hazard: Hazard, design: Float[np.ndarray, "curve fixed"]):
        steps = np.tile(hazard.before, (len(hazard.trials), 1)).T
        kinds, self.counts = np.unique(
            np.hstack([design, steps])[steps.any(1)], axis=0, return_counts=True
        )
        self.design, self.steps = np.split(kinds, [design.shape[1]], 1)

    def _survivors(self, tie: Tie) -> Iterator[_Survivors]:
        functions, fixed = tie.functions[: self.steps.shape[1]], self.design.shape[1]
        scores = even_scores(even_points(NODES, tie.curves.factors), functions[:, fixed:])
        size = max(NUMBERS_AT_ONCE // (NODES * functions.size), 1)
        for own in (slice(first, first + size) for first in range(0, self.counts.size, size)):
            design, steps = self.design[own, :, None].repeat(NODES, 2), self.steps[own, :, None]
            weights = np.hstack([design, np.tile(scores, (len(design), 1, 1))])
            log_free = log_sigmoid(-functions @ weights)
            shares = softmax(steps.mT @ log_free, -1)
            yield _Survivors(self.counts[own], shares, weights, steps, -np.expm1(log_free))

    def expect(
        self, tie: Tie
    ) -> tuple[Float[np.ndarray, "point function"], Float[np.ndarray, "function function"]]:
        """The gradient in the hazard's functions, and selection's part in the weights' moments."""
        gradient, selected = np.zeros_like(tie.functions), np.zeros((tie.functions.shape[1],) * 2)
        for x in self._survivors(tie):
            gradient[: x.steps.shape[1]] -= (x.masses * x.steps * x.chances @ x.weights.mT).sum(0)
            excess = x.masses - x.counts[:, None, None] / NODES
            selected += (excess * x.weights @ x.weights.mT).sum(0)
        return gradient, selected

    def information(self, tie: Tie) -> Blocks:
        """Minus the second derivatives, as `information.information` has them."""
        functions, points = tie.functions.shape[1], self.steps.shape[1]
        complete = np.zeros((points, functions, functions))
        missing = np.zeros((functions * points,) * 2)
        for x in self._survivors(tie):
            weights, slopes = with_slopes(tie.curves) @ x.weights, x.steps * x.chances
            curvatures = (x.masses * slopes * (1 - x.chances))[:, :, None] * weights[:, None]
            complete += (curvatures @ weights.mT[:, None]).sum(0)
            gradients = (weights[:, :, None] * slopes[:, None]).reshape(len(weights), -1, NODES)
            gradients = np.sqrt(x.masses) * (gradients - gradients @ x.shares.mT)
            missing += np.tensordot(gradients, gradients, ((0, 2), (0, 2)))
        blocks = -missing.reshape((functions, points) * 2).swapaxes(1, 2)
        blocks[..., np.arange(points), np.arange(points)] += complete.T
        return np.pad(blocks, [(0, 0)] * 2 + [(0, len(tie.functions) - points)] * 2)
