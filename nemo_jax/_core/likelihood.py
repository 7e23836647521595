"""What the engines ask of a family of observations."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Protocol

from jaxtyping import Float

from nemo_jax._core.arrays import Array, namespace

PerRow = Float[Array, "row"]


class Variates(Protocol):
    """Independent draws, one for each row."""

    def bernoulli(self, probability: PerRow) -> PerRow: ...

    def normal_above(self, lower: PerRow) -> PerRow: ...

    def truncated_normal(self, lower: PerRow, upper: PerRow) -> PerRow: ...

    def polya_gamma(self, shape: PerRow, tilt: PerRow) -> PerRow: ...

    def polya_gamma_one(self, tilt: PerRow) -> PerRow: ...


@dataclass(frozen=True)
class Likelihood(ABC):
    """A likelihood that becomes Gaussian in the linear predictor, given auxiliary variables.

    Its methods' `nuisance` holds its parameters; for Gaussian values, each row's side and sd.
    """

    # Whether values are the predictor plus noise of a learnt scale, and not seen through a link.
    is_gaussian: ClassVar[bool] = False
    # Trajectories also move the last few nuisance parameters, whose normal priors have these sds.
    hmc_prior_sds: ClassVar[tuple[float, ...]] = ()

    @abstractmethod
    def log_likelihood(self, value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
        """Up to terms that do not depend on the predictor."""

    @abstractmethod
    def slope(self, value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
        """The log likelihood's derivative in the predictor."""

    def secant(
        self, value: PerRow, predictor: PerRow, nuisance: Array, half_width: Array | float
    ) -> tuple[PerRow, PerRow]:
        """The slope, and the curvature averaged over `half_width` to each side of the predictor."""
        sides = namespace(predictor).stack([predictor - half_width, predictor + half_width])
        below, above = self.slope(value, sides, nuisance)
        return (below + above) / 2, (below - above).clip(0) / (2 * half_width)

    def hmc_slopes(
        self, value: PerRow, predictor: PerRow, nuisance: Array
    ) -> Float[Array, "parameter row"]:
        return predictor[None][:0]

    def hmc_curvature(
        self, predictor: PerRow, nuisance: Array, half_width: Array | float
    ) -> tuple[Float[Array, "parameter row"], Float[Array, "parameter parameter row"]]:
        """Between those parameters and the predictor, and among them, to go with `secant`'s."""
        none = predictor[None][:0]
        return none, none[:, None] * none

    def log_constant(self, value: PerRow, nuisance: Array) -> PerRow:
        """What `log_likelihood` leaves out, where it depends on the nuisance parameters."""
        return namespace(value).zeros_like(value)

    def augment(
        self, random: Variates, value: PerRow, predictor: PerRow, nuisance: Array
    ) -> tuple[PerRow, PerRow | None]:
        """Gaussian pseudo-observations of the predictor and their precisions (None if all 1)."""
        raise NotImplementedError

    @abstractmethod
    def working(self, value: PerRow, nuisance: Array) -> PerRow:
        """A rough transform of the values to the predictor's scale, to find a start."""

    def initial_nuisance(self, frequencies: Float[Array, "level"]) -> Float[Array, "nuisance"]:
        return frequencies[:0]

    def log_nuisance_prior(self, nuisance: Array) -> Array:
        return -((nuisance / 2) ** 2).sum() / 2

    def stretch_nuisance(self, nuisance: Array, log_growth: Array) -> Array:
        """The nuisance parameters that go with a predictor grown by a factor; a translation."""
        return nuisance
