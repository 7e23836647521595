"""Whether the curves get a serial process: a fit with one is weighed against the fit without."""

from functools import cached_property, reduce

import numpy as np
from jaxtyping import Float

from nemo_jax._approximate.choices import Request
from nemo_jax._approximate.data import OutcomeRows
from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.noise import NoiseSites
from nemo_jax._approximate.scores import expect
from nemo_jax._approximate.serial import Process

# Of successive rows' errors. With less, a mean of many rows loses under a fifth of its information.
LEAST_CORRELATION = 0.1
LEAST_ERRORS = 2.0  # standard errors, by which a correlation or a gain must stand out
# In the log density of a row, as from errors that are 4% smaller. Less is not worth its cost.
LEAST_GAIN = 0.04
# A binary or ordinal row says about a tenth as much of its curve, so both limits shrink by that.
GRADED = 0.1
FENCE = 2.5  # sds, at which those errors are clipped, lest a few wild ones decide

FIRST_LENGTH = 0.1  # of the range. Fits reach lengths ten times shorter or longer from there.
LINK_NOISE = 0.5  # stands for the noise's sd, where a family has none


class Evaluation:
    """How well a fit predicts each row from all the others."""

    def __init__(self, estimate: Estimate):
        self.estimate, self.moments = estimate, expect(estimate).moments

    @cached_property
    def by_curve(self) -> Float[np.ndarray, " curve"]:
        """The sums of the rows' log densities."""
        data = self.estimate.data
        return reduce(
            np.add,
            (
                np.bincount(outcome.curve, sites.left_out(moments), data.curves)
                for outcome, sites, moments in zip(
                    data.outcomes, self.estimate.sites, self.moments, strict=True
                )
            ),
        )

    def lead_over(self, other: "Evaluation") -> float:
        return float((self.by_curve - other.by_curve).sum())

    def is_beaten_by(self, other: "Evaluation") -> bool:
        gains = other.by_curve - self.by_curve
        rows = sum(_worth(x) * x.value.size for x in self.estimate.data.outcomes)
        least = max(LEAST_ERRORS * np.sqrt(gains.size * gains.var()), LEAST_GAIN * rows)
        return bool(gains.sum() > least)

    def shows_runs(self, number: int) -> bool:
        """Whether an outcome's errors are alike from one row of a curve to the next.

        Those of a model that is right are if anything opposed, since each row predicts the other.
        """
        sites, outcome = self.estimate.sites[number], self.estimate.data.outcomes[number]
        cavity = sites.cavity(self.moments[number])
        errors = (sites.value - cavity.mean) / np.sqrt(cavity.variance + 1 / sites.weight)
        errors, follows = errors.clip(-FENCE, FENCE), np.flatnonzero(np.diff(outcome.curve) == 0)
        if not follows.size:
            return False
        before, after = errors[follows], errors[follows + 1]
        correlation = before @ after / np.sqrt((before @ before) * (after @ after) + 1e-300)
        least = _worth(outcome) * LEAST_CORRELATION + LEAST_ERRORS / np.sqrt(follows.size)
        return bool(correlation > least)


def _worth(outcome: OutcomeRows) -> float:
    return GRADED if outcome.model.categories else 1.0


def with_processes(plain: Estimate, request: Request, marks: list[bool]) -> Estimate:
    """A start: the marked outcomes' processes take over from the weakest factors."""
    estimate, own = plain.copy(), plain.factors_by_level[-1]
    kept = np.arange(plain.factors) < own.start + request.most_with_process
    processes: list[Process | None] = [None] * len(marks)
    for number in np.flatnonzero(marks).tolist():
        sites, dropped = estimate.sites[number], plain.loadings[:, ~kept]
        noise = LINK_NOISE
        if isinstance(sites, NoiseSites):  # Parts that the factors' misfit hid may show now.
            noise, asked = sites.sigma, request.noise[number]._replace(serial=False)
            sites.use(asked)
            sites.is_skewed = False
        variance = (dropped[plain.data.point_slices[number]] ** 2).sum(1).mean()
        # The process has a part along the factors that stay too, and takes some of the noise.
        size = np.sqrt(2 * variance + noise**2 / 2)
        prior = plain.data.outcomes[number].model.serial
        processes[number] = Process.of_size(prior, size, FIRST_LENGTH)
    estimate.keep_factors(kept)
    estimate.set_processes(processes)
    return estimate
