"""Binary values with log odds f, by Polson, Scott and Windle's Pólya-Gamma weights."""

from functools import partial

import jax
from jaxtyping import Array, PRNGKeyArray

from nemo_jax.gibbs._families.base import Family, PerRow, single
from nemo_jax.gibbs._variates import polya_gamma_one


class Logit(Family):
    def log_likelihood(self, value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
        return single(jax.nn.log_sigmoid)((2 * value - 1) * predictor)

    def slope(self, value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
        return value - single(jax.nn.sigmoid)(predictor)

    def augment(
        self, key: PRNGKeyArray, value: PerRow, predictor: PerRow, nuisance: Array
    ) -> tuple[PerRow, PerRow]:
        """ω ~ PG(1, f)."""
        weight = single(partial(polya_gamma_one, key))(predictor)
        return (value - 0.5) / weight, weight

    def working(self, value: PerRow, nuisance: Array) -> PerRow:
        return 5 * value - 2.5
