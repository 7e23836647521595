"""What a sweep reads: the model's data, and how this engine is to go about them."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nemo_jax._core.arrays import join
from nemo_jax._core.data import STATIC, ModelData, units_at
from nemo_jax._core.preconditioner import Preconditioner
from nemo_jax.gibbs._numerics.sums import sum_by

if TYPE_CHECKING:
    from nemo_jax.gibbs._kernels.base import Schedule


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Problem(ModelData):
    """Everything a sweep needs besides the state: a pytree, made by `Model.problem`.

    Attributes:
        schedule: The kernels of one sweep, in order. Print it to see what each one does.
    """

    preconditioner: Preconditioner | None = None  # for a schedule that has `MarginalHMC`
    schedule: "Schedule | None" = field(default=None, metadata=STATIC)
    # The axis of the device mesh that subjects are sharded over.
    axis: str | None = field(default=None, metadata=STATIC)

    @classmethod
    def of(cls, data: ModelData) -> "Problem":
        fields: Any = vars(data)
        varying = tuple(replace(x, model=cls.of(x.model)) for x in fields["varying"])
        return cls(**fields | {"varying": varying})

    @property
    def design(self) -> Float[Array, "column curve"]:
        """An intercept, and then the covariates."""
        return join([self.counted[None], self.covariates])

    @property
    def quadrature(self) -> Float[Array, "point"]:
        """The weights of an inner product, over the outcomes' grids laid end to end."""
        return jnp.concatenate([x.weight * x.prior.quadrature for x in self.outcomes])

    @property
    def is_real(self) -> Bool[Array, "point"]:
        """Whether each of those points is on a grid, and not padding."""
        return jnp.concatenate([outcome.prior.quadrature > 0 for outcome in self.outcomes])

    def total(self, partial: Any) -> Any:
        """Complete sums over subjects. These are all that shards ever exchange."""
        return partial if self.axis is None else jax.lax.psum(partial, self.axis)

    def at_units(self, inner: int, level: int, values: Float[Array, "*batch unit"]) -> Array:
        """For each unit of an inner level, the value of its unit at this one."""
        levels = self.levels[level : inner + 1]
        return values if len(levels) == 1 else values[..., units_at(levels)] * levels[-1].counted

    def at_curves(self, level: int, values: Float[Array, "*batch unit"]) -> Array:
        return self.at_units(len(self.levels) - 1, level, values)

    def by_unit(self, level: int, values: Float[Array, "*batch curve"]) -> Array:
        """For each unit at this level, the sum over its curves."""
        levels = self.levels[level:]
        if len(levels) == 1:
            return values
        return sum_by(units_at(levels), values * self.counted, levels[0].units)
