"""Variational EM for the hazard and the curves together, from a fit of the curves alone.

With late entry each subject's likelihood is divided by the chance of living to its entry.
"""

import numpy as np

from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.expansion import expand
from nemo_jax._approximate.functions import update_functions
from nemo_jax._approximate.hazard.entrants import Entrants
from nemo_jax._approximate.hazard.joint import Followed, Quadratic, Tie
from nemo_jax._approximate.iterate import PERIOD, Tick, update_sites
from nemo_jax._approximate.scores import Sums, expect
from nemo_jax._core.hazard import Hazard

MOST_STEPS = 300
# Of a step in the coefficients and in the fitted values, in sds. EM leaves tens of times as much.
TOLERANCE, CURVES_TOLERANCE = 5e-3, 5e-4
LONGEST_STEP = 1.0  # the root mean square change in the log odds, where the events are
PACE = 0.7  # of the sites
MOMENTUM = 0.4  # It halves the number of steps. With more, those of late entry can oscillate.


class HazardFit:
    """It changes the estimate of the curves that it is given.

    Attributes:
        sizes: Of the options, which `hazard` has had chosen.
        entrants: None without late entry. It is None within clusters too, whose scores they lack.
    """

    def __init__(self, curves: Estimate, offer: Hazard, sizes: tuple[float, ...]):
        self.curves, self.sizes, self.hazard = curves, sizes, offer.chosen(sizes)
        self.normals, self.settled = np.zeros(len(self.hazard.root)), False
        self.precision = np.eye(self.normals.size)  # of the normals, were the scores known
        self.subjects, self.entrants = Followed(curves.data, self.hazard), None
        if offer.has_late_entry and len(curves.counts) == 1:
            self.entrants = Entrants(self.hazard, curves.data.design)

    @property
    def tie(self) -> Tie:
        return Tie(self.curves, self.hazard, self.normals)

    def restart_sites(self) -> None:
        """At the present normals, as if no trial had moved any subject's scores."""
        subjects = self.subjects
        subjects.sites = subjects.sites._replace(weight=0 * subjects.sites.weight)
        subjects.update(expect(subjects.estimate(self.tie)).moments[-1], pace=1)

    def iterate(self, tick: Tick) -> None:
        curves, last, step = self.curves, np.zeros(1), np.zeros_like(self.normals)
        for number in range(MOST_STEPS):
            tick()
            curves.steps += 1
            tie, thorough = self.tie, number % PERIOD == PERIOD - 1
            sums, (*moments, of_trials), _ = expect(self.subjects.estimate(tie))
            quadratic = self.subjects.quadratic(sums)
            if self.entrants is not None:
                gradient, selected = self.entrants.expect(tie)
                quadratic = quadratic._replace(linear=quadratic.linear - gradient)
                sums = sums._replace(by_unit=sums.by_unit - selected)
            self.subjects.update(of_trials, PACE)

            fitted = np.concatenate([x.mean for x in moments])
            weight = np.concatenate([sites.weight for sites in curves.sites])
            change, last = np.sqrt(np.mean(weight * (fitted - last) ** 2)), fitted
            step, length = self._step(tie, quadratic, step)
            self.settled = length < TOLERANCE and change < CURVES_TOLERANCE
            if self.settled or not np.isfinite(length):
                return
            self.normals = self.normals + step
            update_sites(curves, moments, thorough, pace=1)
            sums = _of_curves(self.tie, sums, quadratic)
            update_functions(curves, expand(curves, sums, with_prior=True), learn=False)

    def _step(
        self, tie: Tie, quadratic: Quadratic, earlier: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Newton's for the normals, were the scores known; and its length in their sds.

        The curvature ignores the division for late entry, with which steps would overshoot.
        """
        flat = tie.by_normal.reshape(len(self.normals), -1)
        gradient = flat @ quadratic.gradient(tie.functions).ravel() - self.normals
        information = quadratic.times(tie.by_normal).reshape(flat.shape) @ flat.T
        self.precision = information + np.eye(len(flat))
        step = np.linalg.solve(self.precision, gradient)
        length = float(np.sqrt(abs(step @ gradient)))
        step += MOMENTUM * earlier * (earlier @ gradient > 0)
        change = np.sqrt(abs(step @ information @ step) / self.hazard.events.sum())
        return step / max(change / LONGEST_STEP, 1), length


def _of_curves(tie: Tie, sums: Sums, quadratic: Quadratic) -> Sums:
    """The curves' sums, with the hazard's gradient in their functions.

    Its curvature joins points that share no cell, so a diagonal that is larger stands in for it.
    """
    data, functions, reads = tie.curves.data, tie.curves.functions, tie.by_curves
    own = np.einsum("ffpp->fp", quadratic.curvature)
    diagonal = own * abs(reads).sum(1) @ abs(reads)
    second = sums.second[..., : data.cells[0].size].copy()
    each = np.arange(len(second))[:, None]
    second[each, each, np.flatnonzero(np.equal(*data.cells))] += diagonal
    first = sums.first[:, : data.points] + quadratic.gradient(tie.functions).T @ reads
    return sums._replace(second=second, first=first + diagonal * functions.T)
