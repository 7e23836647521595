"""Each row as a Gaussian observation of its predictor: a "site", as in expectation propagation."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nemo_jax._approximate.data import OutcomeRows
from nemo_jax._core.noise import NO_PARTS, Parts

PerRow = Float[np.ndarray, " row"]

# A row's share in its own fitted value. The variances are those of a mean field, and can exceed 1.
MOST_LEVERAGE = 0.98  # of what a serial process leaves
ROUND_OFF = 1e-9


class Moments(NamedTuple):
    """Of the predictor."""

    mean: PerRow
    variance: PerRow
    own: PerRow  # the part of that which is a serial process's, were all else known


class Cavity(NamedTuple):
    """The predictor as the other rows have it."""

    mean: PerRow
    variance: PerRow


class Sites(ABC):
    """An outcome's sites, and the parameters of its family or noise."""

    weight: PerRow  # a precision
    value: PerRow
    parts: Parts[bool] = NO_PARTS  # of Gaussian noise
    are_steady = True  # whether the parameters have stopped, where the fitted values cannot show it

    @property
    def are_fixed(self) -> bool:
        """Whether the sites follow from the parameters alone, whatever the predictor."""
        return False

    def cavity(self, moments: Moments) -> Cavity:
        least = (1 - MOST_LEVERAGE) * np.maximum(1 - self.weight * moments.own, ROUND_OFF)
        rest = np.maximum(1 - self.weight * moments.variance, least)
        mean = self.value - (self.value - moments.mean) / rest
        return Cavity(mean, (1 - rest) / (rest * self.weight))

    def augmented(self, moments: Moments) -> "Sites":
        """With the precisions that a sweep's auxiliary variables have, and the same pull."""
        return self

    @abstractmethod
    def update(self, moments: Moments, thorough: bool, pace: float) -> None:
        """Move the sites and the parameters, by the share `pace` of their usual step.

        The parameters that are dear to learn move only if `thorough`.
        """

    @abstractmethod
    def left_out(self, moments: Moments) -> PerRow:
        """The log density of each row's value, given all the other rows."""

    @abstractmethod
    def for_rows(self, outcome: OutcomeRows, owner: np.ndarray) -> "Sites":
        """New sites with the same parameters."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        """Draws of the parameters, named as the fields of the sampler's state are."""
