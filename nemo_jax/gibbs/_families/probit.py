"""Binary values, P(y = 1) = Φ(f), by Albert and Chib's truncated normals."""

from functools import partial

from jaxtyping import Array, PRNGKeyArray

from nemo_jax.gibbs._families.base import Family, PerRow, single
from nemo_jax.gibbs._variates import log_normal_cdf, log_normal_cdf_slope, normal_above


class Probit(Family):
    def log_likelihood(self, value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
        return single(log_normal_cdf)((2 * value - 1) * predictor)

    def slope(self, value: PerRow, predictor: PerRow, nuisance: Array) -> PerRow:
        side = 2 * value - 1
        return side * single(log_normal_cdf_slope)(side * predictor)

    def augment(
        self, key: PRNGKeyArray, value: PerRow, predictor: PerRow, nuisance: Array
    ) -> tuple[PerRow, None]:
        """z ~ N(f, 1), truncated to the side of zero that y names."""
        side = 2 * value - 1
        return predictor + side * single(partial(normal_above, key))(-side * predictor), None

    def working(self, value: PerRow, nuisance: Array) -> PerRow:
        return 3 * value - 1.5
