"""The hazard's log likelihood about a fit, from the time since entry."""

import numpy as np
from jaxtyping import Float

from nemo_jax._approximate.hazard.fit import HazardFit
from nemo_jax._approximate.hazard.joint import average_chance
from nemo_jax._approximate.scores import expect, scores_of
from nemo_jax._core.hazard import Hazard, PerTrial

PerNormal = Float[np.ndarray, " normal"]


class Expansion:
    """In the normals of a hazard, which may have more options than the fit's.

    The curves' terms are taken at their means, which is what can be known of them.
    """

    def __init__(self, fit: HazardFit, hazard: Hazard):
        tie, rows = fit.tie, fit.subjects.rows
        estimate = fit.subjects.estimate(tie)
        mean, variance, _ = expect(estimate).moments[-1]
        self.chance, change = np.zeros((2, *fit.hazard.trials.shape))
        self.chance[rows.place], change[rows.place] = average_chance(mean, variance)
        weights = np.vstack([scores_of(estimate, x).weights for x in estimate.data.chunks()])
        self.hazard, self.linear = hazard, tie.regressors @ weights.T
        self.counts, pieces = hazard.trials + hazard.events, hazard.trials.shape[1]
        if hazard.has_late_entry:
            earlier = np.arange(pieces)[:, None, None]
            self.counts -= (hazard.before - earlier).clip(0, 1 if pieces > 1 else None)
        self.curvatures = self.counts * change
        self.information = hazard.information(self.curvatures, self.linear)

    def gradient(self) -> PerNormal:
        """It is right for terms that are known, as those of the options are."""
        return self._on_normals(self.hazard.events - self.counts * self.chance)

    def skew(self) -> PerNormal:
        """The posterior's mean less its mode, to first order (Lindley 1980).

        An interval has few events, so a normal about the mode would overstate every hazard.
        """
        root, values = self.hazard.root, self.hazard.values(self.linear)
        covariance = np.linalg.inv(self.information + np.eye(len(root)))
        blocks = np.einsum("acjt,acju->cjtu", root, np.tensordot(covariance, root, 1))
        variance = np.einsum("tpjn,cjtu,upjn->cpjn", values, blocks, values, optimize=True)
        return covariance @ self._on_normals((self.chance - 0.5) * self.curvatures * variance)

    def _on_normals(self, slopes: PerTrial) -> PerNormal:
        values = self.hazard.values(self.linear)
        return self.hazard.on_normals(np.einsum("cpjn,tpjn->cjt", slopes, values))
