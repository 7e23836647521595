"""What the sweep gives a family of observations."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from nemo_jax._core.data import Outcome
from nemo_jax._core.likelihood import PerRow
from nemo_jax._core.noise import row_weights
from nemo_jax.gibbs._model.operations import in_float32
from nemo_jax.gibbs._model.position import Parameters
from nemo_jax.gibbs._numerics import variates
from nemo_jax.gibbs._numerics.randomness import Randomness


class RowVariates(NamedTuple):
    """The sweep's `Variates`."""

    random: Randomness

    def bernoulli(self, probability: PerRow) -> PerRow:
        uniform = jax.random.uniform(self.random.shard_key(), probability.shape, jnp.float32)
        return (uniform < probability).astype(probability.dtype)

    def normal_above(self, lower: PerRow) -> PerRow:
        return self._draw(variates.normal_above, lower)

    def truncated_normal(self, lower: PerRow, upper: PerRow) -> PerRow:
        return self._draw(variates.truncated_normal, lower, upper)

    def polya_gamma(self, shape: PerRow, tilt: PerRow) -> PerRow:
        return self._draw(variates.polya_gamma, shape, tilt)

    def polya_gamma_one(self, tilt: PerRow) -> PerRow:
        return self._draw(variates.polya_gamma_one, tilt)

    def _draw(self, variate: Any, *parameters: PerRow) -> PerRow:
        return in_float32(partial(variate, self.random.shard_key()))(*parameters)


def likelihood_parameters(parameters: Parameters, outcome: Outcome) -> Any:
    """A family's parameters. For Gaussian values, each row's side of its limit, and its sd."""
    if not outcome.family.is_gaussian:
        return parameters.nuisance
    weight = row_weights(parameters.noise, outcome.noise, outcome.parts)
    sd = parameters.noise.sigma * (1 if weight is None else jax.lax.rsqrt(weight))
    return 0.0 if outcome.side is None else outcome.side, sd
