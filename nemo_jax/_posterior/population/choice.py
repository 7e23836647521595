"""Whether one normal will do; and if not, how many classes, and whether they differ by group."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from nemo_jax._posterior.distributions.mixture import (
    Likelihoods,
    Mixture,
    Within,
    maximise,
    sample,
    within_reach,
)
from nemo_jax._posterior.distributions.partition import WHOLE, Partition

MOST_CLASSES, UNITS_A_CLASS = 4, 15
# The log likelihood that each further parameter must bring. BIC asks more, and leaves a skewed
# distribution's centiles off by more than their bands.
PRICE = 1.5
LEVEL = 0.005  # of each test of skewness or kurtosis, and of a difference between groups
TRIAL_STEPS = 12  # of EM, after which only the best start goes on


class Choice(NamedTuple):
    partition: Partition
    prior: Mixture  # Groups' mixtures are drawn a little towards that of all units.
    modes: list[Mixture]  # by group
    merit: float  # the log likelihood, less the price of the parameters

    @property
    def is_normal(self) -> bool:
        return self.partition is WHOLE and self.modes[0].classes == 1

    def draws(self, data: Likelihoods, covariates: np.ndarray) -> Mixture:
        """With an axis for groups before that for classes."""
        groups, rng = self.partition.groups(covariates), np.random.default_rng(0)
        parts = [
            sample(mode, self.prior, data.take(groups == group), rng)
            for group, mode in enumerate(self.modes)
        ]
        draws = Mixture(*(np.stack(arrays, 1) for arrays in zip(*parts, strict=True)))
        return within_reach(draws, data) if draws.classes > 1 else draws


def choose(
    data: Likelihoods,
    covariates: np.ndarray,
    partitions: Sequence[Partition],
    most: int = MOST_CLASSES,
) -> Choice:
    """`covariates` have a row for each unit."""
    size, choices = len(data.linear), []
    for mode, height in islice(_growing(data), most):
        parameters = mode.classes * (1 + size + size * (size + 1) // 2) - 1
        price = PRICE * parameters
        choices.append(Choice(WHOLE, mode, [mode], height - price))
        for partition in partitions:
            groups, count = partition.groups(covariates), len(partition.patterns)
            found = [maximise(mode, mode, data.take(groups == group)) for group in range(count)]
            # The fit's effects have already taken up the differences between the groups' means.
            further = chdtri((count - 1) * (parameters - size), LEVEL) / 2
            modes, heights = zip(*found, strict=True)
            choices.append(Choice(partition, mode, list(modes), sum(heights) - price - further))
        if max(choices, key=_merit).prior.classes < mode.classes - 1:
            break
    return max(choices, key=_merit)


def _merit(choice: Choice) -> float:
    return choice.merit


def _growing(data: Likelihoods) -> Iterator[tuple[Mixture, float]]:
    """The best mixtures of all units with one class and then more, and their log likelihoods."""
    size = len(data.linear)
    mode, height = maximise(Mixture.vague(1, size), Mixture.vague(1, size), data)
    yield mode, height
    if _looks_normal(mode, data):
        return
    for classes in range(2, min(MOST_CLASSES, data.units // UNITS_A_CLASS) + 1):
        prior = Mixture.vague(classes, size)
        mode, height = maximise(maximise(_splits(mode), prior, data, TRIAL_STEPS)[0], prior, data)
        yield mode, height


def _looks_normal(normal: Mixture, data: Likelihoods) -> bool:
    """If it is, the units' posterior means are normal too, with a variance that is known."""
    within = Within.of(normal, data)
    variance = 1 - np.einsum("kkn->kn", within.covariance[:, :, 0, 0]).clip(max=1 - 1e-12)
    z = within.mean[:, 0, 0] / np.sqrt(variance)
    for power, polynomial, square in ((3, z**3 - 3 * z, 6), (4, z**4 - 6 * z**2 + 3, 24)):
        weight = variance ** (power / 2)  # the share of a cumulant that shows in a unit
        errors = (weight * polynomial).sum(1) / np.sqrt(square * (weight**2).sum(1))
        if abs(errors).max() > -ndtri(LEVEL / 2):
            return False
    return True


def _splits(mixture: Mixture) -> Mixture:
    """Starts with one more class, which is a tail of an old one on either side of any axis."""
    [shares], [means], [roots] = mixture
    starts = []
    for old, axis, sign in np.ndindex(*means.shape, 2):
        step, narrower = roots[old, :, axis] * (-1) ** sign, roots.copy()
        narrower[old, :, axis] *= 0.6
        is_old = np.arange(shares.size) == old
        starts.append(
            (
                np.append(shares * np.where(is_old, 0.75, 1), 0.25 * shares[old]),
                np.vstack([means - 0.45 * np.outer(is_old, step), means[old] + 1.35 * step]),
                np.concatenate([narrower, narrower[[old]]]),
            )
        )
    return Mixture(*map(np.array, zip(*starts, strict=True)))
