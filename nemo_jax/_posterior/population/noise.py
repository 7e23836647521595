"""The distribution of one outcome's noise."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from nemo_jax._posterior.distributions.learnt import NoiseShape
from nemo_jax._posterior.distributions.mixture import Within
from nemo_jax._posterior.distributions.partition import partitions
from nemo_jax._posterior.population.choice import Choice, choose
from nemo_jax._posterior.population.evidence import Errors, Reading, Sites
from nemo_jax._posterior.posterior import Posterior

LEAST_ROWS, MOST_ROWS = 100, 5000
LIGHT_TAILS = 10  # degrees of freedom. A t with fewer is the fit's own account of the noise.
# A row tells of the noise if the other rows predict its curve to within this share of the noise's
# variance. Beyond that, it would also tell of the scores' distribution.
MOST_DOUBT = 0.75
SLIP = 0.25  # the weight below which the fit has taken a row for one


def is_open(posterior: Posterior) -> bool:
    """Whether it is the fit's to choose, and shows by itself in the rows' errors."""
    setup, draws = posterior.setup, posterior.draws
    is_light = "noise_df" not in draws or float(draws["noise_df"].mean()) > LIGHT_TAILS
    is_hidden = posterior.has_processes or setup.censored or "noise_spread" in draws
    return posterior.spec._noise_parts().heavy_tails == "auto" and is_light and not is_hidden


class Found(NamedTuple):
    errors: Errors
    covariates: Float[np.ndarray, "row column"]
    telling: Int[np.ndarray, " some"]  # rows
    choice: Choice

    @classmethod
    def of(cls, reading: Reading, outcome: int, earlier: "Found | None" = None) -> "Found | None":
        """None if the fit's own noise will do. The rows that told of it `earlier` do so again."""
        evidence, errors = reading.evidence, reading.of_noise(outcome)
        curve = evidence.known[outcome].curve
        covariates = evidence.subjects.covariates[curve]
        if earlier:
            rows = earlier.telling
        else:
            rows = np.flatnonzero((errors.doubt < MOST_DOUBT) & (errors.weight > SLIP))
            rows = rows[np.lexsort([errors.size[rows], evidence.rank[curve[rows]]])][:MOST_ROWS]
        if rows.size < LEAST_ROWS:
            return None
        read = evidence.subjects.covariates[np.unique(curve[rows])]
        candidates = partitions(evidence.posterior.records.coding, read, np.ones(len(read.T), bool))
        choice = choose(errors.likelihoods.take(rows), covariates[rows], list(candidates))
        return None if choice.is_normal else cls(errors, covariates, rows, choice)

    def for_rows(self, reading: Reading, outcome: int) -> "Found":
        """The same distribution, for the `sites` of another reading's rows."""
        covariates = reading.evidence.subjects.covariates[reading.known[outcome].curve]
        return self._replace(errors=reading.of_noise(outcome), covariates=covariates)

    def sites(self) -> Sites:
        """The classes' precisions and means, averaged over each row's chances of them."""
        groups = self.choice.partition.groups(self.covariates)
        mean, sd = np.empty((2, groups.size))
        for group, (mode, _, _) in enumerate(self.choice.groups):
            rows = groups == group
            within = Within.of(mode, self.errors.likelihoods.take(rows))
            [chances] = within.members(None)
            weights = chances / mode.roots[0, :, 0] ** 2
            mean[rows] = (mode.means[0] - mode.mean)[:, 0] @ weights / weights.sum(0)
            sd[rows] = weights.sum(0) ** -0.5
        return Sites(mean, sd)

    def shape(self, outcome: Posterior) -> NoiseShape:
        """The curves have the values' mean, so on average the noise has none."""
        data, covariates = self.errors.likelihoods.take(self.telling), self.covariates[self.telling]
        draws = self.choice.draws(data, covariates, outcome.setup.transform is not None)
        return NoiseShape(self.choice.partition, draws.moved(-draws.mean.mean(0)))
