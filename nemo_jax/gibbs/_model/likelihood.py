"""What the sweep asks of a family of observations."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nemo_jax.gibbs._model.noise import row_weights
from nemo_jax.gibbs._model.position import Parameters
from nemo_jax.gibbs._model.problem import Outcome

PerRow = Float[Array, "row"]


def single(function: Callable[..., Array]) -> Callable[..., Array]:
    """Run a function in float32, where special functions are several times faster.

    Its errors, of 1e-7 a row, are independent between rows; sums over rows keep full precision.
    """
    return lambda *rows: function(*(x.astype(jnp.float32) for x in rows)).astype(rows[0].dtype)


@dataclass(frozen=True)
class Likelihood(ABC):
    """A likelihood that becomes Gaussian in the linear predictor, given auxiliary variables.

    Its methods' `nuisance` is what `likelihood_parameters` returns.
    """

    # Whether values are the predictor plus noise of a learnt scale, and not seen through a link.
    direct: ClassVar[bool] = False
    # Trajectories also move the last few nuisance parameters, whose priors are N(0, steered²).
    steered: ClassVar[tuple[float, ...]] = ()

    @abstractmethod
    def log_likelihood(self, value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
        """Up to terms that do not depend on the predictor."""

    def slope(self, value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
        """The log likelihood's derivative in the predictor."""
        at = (predictor,), (jnp.ones_like(predictor),)
        return jax.jvp(lambda f: self.log_likelihood(value, f, nuisance), *at)[1]

    def secant(
        self, value: PerRow, predictor: PerRow, nuisance: Array, reach: Array | float
    ) -> tuple[PerRow, PerRow]:
        """The slope, and the curvature averaged over `reach` to each side of the predictor."""
        shifts = jnp.array([-reach, reach], predictor.dtype)
        below, above = jax.lax.map(lambda by: self.slope(value, predictor + by, nuisance), shifts)
        return (below + above) / 2, jnp.maximum(below - above, 0) / (2 * reach)

    def steered_slopes(
        self, value: PerRow, predictor: PerRow, nuisance: Array
    ) -> Float[Array, "steered row"]:
        return jnp.zeros((0, value.size), value.dtype)

    def steered_curvature(
        self, predictor: PerRow, nuisance: Array, reach: Array | float
    ) -> tuple[Float[Array, "steered row"], Float[Array, "steered steered row"]]:
        """Between those parameters and the predictor, and among them, to go with `secant`'s."""
        none = jnp.zeros((0, predictor.size), predictor.dtype)
        return none, none[:, None] * none

    def log_constant(self, value: PerRow, nuisance: Array) -> PerRow:
        """What `log_likelihood` leaves out, where it depends on the nuisance parameters."""
        return jnp.zeros_like(value)

    def augment(
        self, key: PRNGKeyArray, value: PerRow, predictor: PerRow, nuisance: Array
    ) -> tuple[PerRow, PerRow | None]:
        """Gaussian pseudo-observations of the predictor and their precisions (None if all 1)."""
        raise NotImplementedError

    @abstractmethod
    def working(self, value: PerRow, nuisance: Array) -> PerRow:
        """A rough transform of the values to the predictor's scale, to find a start.

        This and the next two take NumPy arrays as well as JAX's, and then compile nothing.
        """

    def initial_nuisance(self, frequencies: Float[Array, "level"]) -> Float[Array, "nuisance"]:
        return frequencies[:0]

    def log_nuisance_prior(self, nuisance: Array) -> Array:
        return -((nuisance / 2) ** 2).sum() / 2

    def stretch_nuisance(self, nuisance: Array, log_growth: Array) -> Array:
        """The nuisance parameters that go with a predictor grown by a factor; a translation."""
        return nuisance


def likelihood_parameters(parameters: Parameters, outcome: Outcome) -> Any:
    """A family's parameters. For Gaussian values, each row's side of its limit, and its sd."""
    if not outcome.family.direct:
        return parameters.nuisance
    weight = row_weights(parameters.noise, outcome.noise, outcome.parts)
    sd = parameters.noise.sigma * (1 if weight is None else jax.lax.rsqrt(weight))
    return 0.0 if outcome.side is None else outcome.side, sd
