"""Where a subject's own noise scales may lie, given its residuals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln

from nemo_jax._core.noise import subject_shape
from nemo_jax._posterior.conditioning.target import PerOwner, PerRow, Target

LogScales = Float[np.ndarray, "outcome owner draw"]
REWEIGHTINGS = 4  # between a scale and the weights that heavy tails give the rows under it
# In units of a gamma's own width, 1/(2√shape). Heavy tails and the scores' error add to that.
WIDTH = 1.6


class ScaleProposal(NamedTuple):
    """Independent normals for the logs of the scales. Where a scale is known, its log is 0."""

    centre: LogScales
    width: LogScales
    shapes: dict[int, np.ndarray]  # of the unknown ones' gamma priors, by outcome and then by draw

    @classmethod
    def of(cls, target: Target, predictors: Sequence[PerRow], spent: PerOwner) -> "ScaleProposal":
        """Near the gamma conditional, if the scores take up `spent` degrees of freedom."""
        centre, width = np.zeros((2, len(predictors), *spent.shape))
        rows = target.by_owner(np.sum([x.present.sum(0) for x in target.outcomes], 0)).clip(1)
        shapes = {}
        for number, (x, predictor) in enumerate(zip(target.outcomes, predictors, strict=True)):
            if x.link.spread is None:
                continue
            shapes[number] = a = subject_shape(x.link.spread)
            # A limit counts as a value if the predictor falls short of it, and otherwise not.
            counted = x.present & (x.side * (x.value - predictor) >= 0)
            residual = (x.value - predictor) * counted
            squares = x.by_link(x.link.standardise, residual) ** 2
            shape = a + target.by_owner(counted.sum(0)) * (1 - spent / rows).clip(0) / 2
            precision = np.ones_like(shape)
            for _ in range(1 if x.link.is_concave else REWEIGHTINGS):
                weight = x.by_link(
                    x.link.row_precision, residual * np.sqrt(precision)[target.owner]
                )
                precision = shape / (a + target.by_owner(x.total(weight * squares)) / 2)
            centre[number], width[number] = -np.log(precision) / 2, WIDTH / (2 * np.sqrt(shape))
        return cls(centre, width, shapes)

    def log_density(self, log_scales: LogScales) -> np.ndarray:
        total = np.zeros(log_scales.shape[1:])
        for i in self.shapes:
            z = (log_scales[i] - self.centre[i]) / self.width[i]
            total -= z**2 / 2 + np.log(np.sqrt(2 * np.pi) * self.width[i])
        return total

    def log_prior(self, log_scales: LogScales) -> np.ndarray:
        total = np.zeros(log_scales.shape[1:])
        for i, a in self.shapes.items():
            total += np.log(2) + a * np.log(a) - gammaln(a)
            total -= a * (2 * log_scales[i] + np.exp(-2 * log_scales[i]))
        return total
