"""What `_core` needs in order to take JAX arrays. Importing the sweep puts it in place."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array

from nemo_jax._core import arrays, banded, matrices, predictor
from nemo_jax._core.data import Level, Outcome, VaryingCovariate
from nemo_jax._core.priors import ProcessPrior
from nemo_jax._core.terms import ConcurrentTerm, HistoricalTerm
from nemo_jax.gibbs._model.rows import read_rows
from nemo_jax.gibbs._numerics import batched, variates
from nemo_jax.gibbs._numerics.sums import sum_by


def in_float32(function: Callable[..., Array]) -> Callable[..., Array]:
    """Run a function in float32, where special functions are several times faster.

    Its errors, of 1e-7 a row, are independent between rows; sums over rows keep full precision.
    """
    return lambda *rows: function(*(x.astype(jnp.float32) for x in rows)).astype(rows[0].dtype)


def _truncated_normal_mean(lower: Array, upper: Array) -> Array:
    fall = -jnp.ones_like(lower)
    return jax.jvp(variates.log_normal_mass, (lower, upper), (fall, fall))[1]


def _sum_along(values: Array, axis: int, index: Array, size: int) -> Array:
    return jnp.moveaxis(sum_by(index, jnp.moveaxis(values, axis, -1), size), -1, axis)


for kind in (Outcome, Level, VaryingCovariate, ProcessPrior, ConcurrentTerm, HistoricalTerm):
    jax.tree_util.register_dataclass(kind)

predictor.read_rows.in_sweep = read_rows
arrays.computed_once.in_sweep = jax.lax.optimization_barrier
arrays.normal_quantile.in_sweep = ndtri
arrays.log_rising.in_sweep = variates.log_rising
arrays.log_normal_cdf.in_sweep = in_float32(variates.log_normal_cdf)
arrays.log_normal_cdf_slope.in_sweep = in_float32(variates.log_normal_cdf_slope)
arrays.log_normal_mass.in_sweep = in_float32(variates.log_normal_mass)
arrays.truncated_normal_mean.in_sweep = in_float32(_truncated_normal_mean)
arrays.log1p.in_sweep = in_float32(jnp.log1p)
arrays.sigmoid.in_sweep = in_float32(jax.nn.sigmoid)
arrays.log_sigmoid.in_sweep = in_float32(jax.nn.log_sigmoid)
arrays.softplus.in_sweep = in_float32(jax.nn.softplus)
banded.shift.in_sweep = batched.shift
banded.recur.in_sweep = batched.recur
matrices.apply.in_sweep = batched.apply
matrices.invert.in_sweep = batched.invert
matrices.sum_along.in_sweep = _sum_along
