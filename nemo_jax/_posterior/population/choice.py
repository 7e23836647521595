"""Whether one normal will do; and if not, how many classes, and whether they differ by group."""

from collections.abc import Iterator, Sequence
from functools import partial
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
    update,
    within_reach,
)
from nemo_jax._posterior.distributions.partition import WHOLE, Partition

MOST_CLASSES, UNITS_A_CLASS = 4, 15
# The log likelihood that each further parameter must bring. BIC asks more, and leaves a skewed
# distribution's centiles off by more than their bands.
PRICE = 1.5
LEVEL = 0.005  # of each test of skewness or kurtosis, and of a difference between groups
# Standard errors of kurtosis that suggest two humps. It is bounded below, so they seldom show more.
FLAT = -2.0
TRIAL_STEPS = 12  # of EM, after which only the best start goes on


class Fitted(NamedTuple):
    """One group's mixture."""

    mode: Mixture
    prior: Mixture
    height: float  # the log likelihood

    @property
    def parameters(self) -> int:
        size = self.mode.means.shape[-1]
        return self.mode.classes * (1 + size + size * (size + 1) // 2) - 1

    @property
    def merit(self) -> float:
        return self.height - PRICE * self.parameters


class Choice(NamedTuple):
    partition: Partition
    groups: list[Fitted]
    merit: float  # the log likelihood, less the price of the parameters

    @property
    def classes(self) -> int:
        return max(group.mode.classes for group in self.groups)

    @property
    def is_normal(self) -> bool:
        return self.partition is WHOLE and self.classes == 1

    def draws(self, data: Likelihoods, covariates: np.ndarray, is_transformed: bool) -> Mixture:
        """With an axis for groups before that for classes."""
        groups, rng = self.partition.groups(covariates), np.random.default_rng(0)
        parts = [
            sample(mode, partial(update, prior, data.take(groups == number)), rng).padded(
                self.classes
            )
            for number, (mode, prior, _) in enumerate(self.groups)
        ]
        draws = Mixture(*(np.stack(arrays, 1) for arrays in zip(*parts, strict=True)))
        return within_reach(draws, data) if is_transformed and draws.classes > 1 else draws


def choose(
    data: Likelihoods,
    covariates: np.ndarray,
    partitions: Sequence[Partition],
    most: int = MOST_CLASSES,
) -> Choice:
    """`covariates` have a row for each unit."""
    vague, choices = Mixture.vague(1, len(data.linear)), []
    for whole in islice(_growing(_fitted(vague, vague, data), data), most):
        choices.append(Choice(WHOLE, [whole._replace(prior=whole.mode)], whole.merit))
        for partition in partitions:
            groups = partition.groups(covariates)
            parts = [data.take(groups == number) for number in range(len(partition.patterns))]
            choices += _by_group(partition, whole, parts, most)
        if max(choices, key=_merit).classes < whole.mode.classes - 1:
            break
    return max(choices, key=_merit)


def _by_group(
    partition: Partition, whole: Fitted, parts: list[Likelihoods], most: int
) -> Iterator[Choice]:
    """Each with a mixture that is drawn a little towards the whole's; then with classes of its own.

    Classes that only one group has, such as responders, may not show among all units.
    """
    alike = [_fitted(whole.mode, whole.mode, part) for part in parts]
    # The fit's effects have already taken up the differences between the groups' means.
    further = (len(parts) - 1) * (whole.parameters - whole.mode.means.shape[-1])
    price = PRICE * whole.parameters + chdtri(further, LEVEL) / 2
    merit = sum(group.height for group in alike) - price
    yield Choice(partition, alike, merit)
    if whole.mode.classes == 1:
        pairs = zip(alike, parts, strict=True)
        own = [max(islice(_growing(*pair), most), key=_merit) for pair in pairs]
        yield Choice(partition, own, merit + sum(map(_merit, own)) - sum(map(_merit, alike)))


def _merit(choice: Choice | Fitted) -> float:
    return choice.merit


def _fitted(start: Mixture, prior: Mixture, data: Likelihoods) -> Fitted:
    mode, height = maximise(start, partial(update, prior, data))
    return Fitted(mode, prior, height)


def _growing(normal: Fitted, data: Likelihoods) -> Iterator[Fitted]:
    """That one, and then the best mixtures with more and more classes."""
    yield normal
    # A group's classes most likely differ along the axis on which it spreads more than others do.
    axes, sds, _ = np.linalg.svd(normal.mode.roots)
    mode = normal.mode._replace(roots=axes * sds[..., None, :])
    if _looks_normal(normal.mode, data) and _looks_normal(mode, data):
        return
    for classes in range(2, min(MOST_CLASSES, data.units // UNITS_A_CLASS) + 1):
        prior = Mixture.vague(classes, len(data.linear))
        start, _ = maximise(_splits(mode), partial(update, prior, data), TRIAL_STEPS)
        found = _fitted(start, prior, data)
        mode = found.mode
        yield found


def _looks_normal(normal: Mixture, data: Likelihoods) -> bool:
    """If it is, the units' posterior means are normal too, with a variance that is known."""
    within = Within.of(normal, data)
    variance = 1 - np.einsum("kkn->kn", within.covariance[:, :, 0, 0]).clip(max=1 - 1e-12)
    z = within.mean[:, 0, 0] / np.sqrt(variance)
    for power, polynomial, square in ((3, z**3 - 3 * z, 6), (4, z**4 - 6 * z**2 + 3, 24)):
        weight = variance ** (power / 2)  # the share of a cumulant that shows in a unit
        errors = (weight * polynomial).sum(1) / np.sqrt(square * (weight**2).sum(1))
        if abs(errors).max() > -ndtri(LEVEL / 2) or (power == 4 and errors.min() < FLAT):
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
