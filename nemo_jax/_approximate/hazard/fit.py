"""Variational EM for the hazard and the curves together, from a fit of the curves alone.

With late entry each subject's likelihood is divided by the chance of living to its entry. That is
the likelihood of an *entrant*: a copy of the subject that has no values, and only the trials before
entry. So the entrants' sums are subtracted from the subjects'.
"""

from dataclasses import replace

import numpy as np

from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.expansion import expand
from nemo_jax._approximate.functions import update_functions
from nemo_jax._approximate.hazard.joint import Followed, Quadratic, Tie
from nemo_jax._approximate.iterate import PERIOD, Tick, update_sites
from nemo_jax._approximate.scores import Sums, expect
from nemo_jax._core.hazard import Hazard

MOST_STEPS = 300
# Of a step in the coefficients and in the fitted values, in sds. EM leaves tens of times as much.
TOLERANCE, CURVES_TOLERANCE = 5e-3, 5e-4
LONGEST_STEP = 1.0  # the root mean square change in the log odds, where the events are
PACE = 0.8  # of the sites
MOMENTUM = 0.6


class HazardFit:
    """It changes the estimate of the curves that it is given.

    Attributes:
        sizes: Of the options, which `hazard` has had chosen.
        entrants: None without late entry. A cluster's subjects would share scores that these cannot.
    """

    def __init__(self, curves: Estimate, offer: Hazard, sizes: tuple[float, ...]):
        self.curves, self.sizes, self.hazard = curves, sizes, offer.chosen(sizes)
        self.normals, self.settled = np.zeros(len(self.hazard.root)), False
        self.precision = np.eye(self.normals.size)  # of the normals, were the scores known
        self.subjects, self.entrants = Followed(curves.data, self.hazard), None
        if offer.has_late_entry and len(curves.counts) == 1:
            trials = np.tile(offer.before, (len(offer.trials), 1, 1, 1))
            records = np.zeros((len(self.hazard.records), *trials.shape[1:]))
            before = self.hazard._replace(trials=trials, events=0 * trials, records=records)
            self.entrants = Followed(replace(curves.data, outcomes=()), before)

    @property
    def tie(self) -> Tie:
        return Tie(self.curves, self.hazard, self.normals)

    def restart_sites(self) -> None:
        """At the present normals, as if no trial had moved any subject's scores."""
        for followed in filter(None, (self.subjects, self.entrants)):
            followed.sites = followed.sites._replace(weight=0 * followed.sites.weight)
            followed.update(expect(followed.estimate(self.tie)).moments[-1], pace=1)

    def iterate(self, tick: Tick) -> None:
        curves, last, step = self.curves, 0.0, np.zeros_like(self.normals)
        for number in range(MOST_STEPS):
            tick()
            curves.steps += 1
            tie, thorough = self.tie, number % PERIOD == PERIOD - 1
            sums, (*moments, of_trials), _ = expect(self.subjects.estimate(tie))
            whole = net = self.subjects.quadratic(sums)
            if self.entrants is not None:
                theirs, [before], _ = expect(self.entrants.estimate(tie))
                net = whole.less(self.entrants.quadratic(theirs))
                sums = _without_selection(sums, theirs, curves.fixed)
                self.entrants.update(before, PACE)
            self.subjects.update(of_trials, PACE)

            fitted = np.concatenate([x.mean for x in moments])
            weight = np.concatenate([sites.weight for sites in curves.sites])
            change, last = np.sqrt(np.mean(weight * (fitted - last) ** 2)), fitted
            step, length = self._step(tie, net, whole, step)
            self.settled = length < TOLERANCE and change < CURVES_TOLERANCE
            if self.settled or not np.isfinite(length):
                return
            self.normals = self.normals + step
            update_sites(curves, moments, thorough, pace=1)
            sums = _of_curves(self.tie, sums, net, whole)
            update_functions(curves, expand(curves, sums, with_prior=True), learn=False)

    def _step(
        self, tie: Tie, net: Quadratic, whole: Quadratic, earlier: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Newton's for the normals, were the scores known; and its length in their sds.

        The curvature keeps the entrants' part, without which steps would overshoot.
        """
        flat = tie.by_normal.reshape(len(self.normals), -1)
        gradient = flat @ net.gradient(tie.functions).ravel() - self.normals
        information = whole.times(tie.by_normal).reshape(flat.shape) @ flat.T
        self.precision = information + np.eye(len(flat))
        step = np.linalg.solve(self.precision, gradient)
        length = float(np.sqrt(abs(step @ gradient)))
        step += MOMENTUM * earlier * (earlier @ gradient > 0)
        change = np.sqrt(abs(step @ information @ step) / self.hazard.events.sum())
        return step / max(change / LONGEST_STEP, 1), length


def _without_selection(sums: Sums, entrants: Sums, fixed: int) -> Sums:
    """With the scores' moments rid of what living to enter does to them."""
    selected = entrants.by_unit.copy()
    selected[:, :fixed, :fixed] = 0
    selected[:, fixed:, fixed:] -= sums.by_unit[0, 0, 0] * np.eye(selected.shape[-1] - fixed)
    return sums._replace(by_unit=sums.by_unit - selected)


def _of_curves(tie: Tie, sums: Sums, net: Quadratic, whole: Quadratic) -> Sums:
    """The curves' sums, with the hazard's gradient in their functions.

    Its curvature joins points that share no cell, so a diagonal that is larger stands in for it.
    """
    data, functions, reads = tie.curves.data, tie.curves.functions, tie.by_curves
    own = np.einsum("ffpp->fp", whole.curvature)
    diagonal = own * abs(reads).sum(1) @ abs(reads)
    second = sums.second[..., : data.cells[0].size].copy()
    each = np.arange(len(second))[:, None]
    second[each, each, np.flatnonzero(np.equal(*data.cells))] += diagonal
    first = sums.first[:, : data.points] + net.gradient(tie.functions).T @ reads
    return sums._replace(second=second, first=first + diagonal * functions.T)
