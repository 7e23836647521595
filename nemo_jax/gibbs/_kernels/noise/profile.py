"""The noise's scale over time, with σ, by proposals from Fisher scoring (Gamerman 1997)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax._core.noise import NoiseDesign, NoiseParameters, variance_over_time
from nemo_jax._core.priors import SigmaPrior
from nemo_jax.gibbs._kernels.noise.scale import NoiseKernel, Residuals
from nemo_jax.gibbs._model.operations import in_float32
from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._numerics.sums import sum_by

PROFILE_OVERSHOOT = 0.5  # of a proposal's centre. With more, errors of scoring cost acceptance.
# Of a proposal's drift: in the log variance at any time, and in any coefficient. Where the floor
# holds the variance, a coefficient could otherwise leap far out of its prior's range.
_LONGEST_STEP = 1.0
_WORST_FALL = 20.0  # of the log density, in warm-up. A good proposal loses a few units at most.


class Misfit(NamedTuple):
    """Minus twice a log likelihood of the noise's variance, apart from the rows' normalisers."""

    value: Float[Array, ""]
    squares: Float[Array, "grid"]  # minus its gradient in the log variance
    curvature: Float[Array, "parameter parameter"]


@dataclass(frozen=True)
class Profile(NoiseKernel):
    """The noise's scale over time and σ, with the rows' precisions integrated out.

    Warm-up accepts every proposal that is not far worse, since from far out in the tails the way
    back is too unlikely for any to pass. If there are heavy tails, `Tails` must follow, to draw
    the precisions anew.
    """

    def draw(self, random: Randomness, old: NoiseParameters, data: Residuals) -> NoiseParameters:
        design, tails, squares = data.design, old.tails, data.squares / old.row_precisions

        def misfit(change: Array, jacobian: Array) -> Misfit:
            scaled = squares * design.at_rows(jnp.exp(-change))
            logs = in_float32(jnp.log1p)(tails * scaled)
            # Dividing by 1 + tails × scaled would let the logarithm overwrite its input, and XLA
            # does not vectorise such a loop.
            discounted = scaled * in_float32(jnp.exp)(-logs)
            weighted = (1 + tails) * sum_by(design.nearest, discounted, change.size)
            logs, weighted = data.total((logs.sum(), weighted))
            value = jnp.where(tails > 0, (1 + 1 / tails) * logs, weighted.sum())
            curvature = jacobian.T * design.rows_at_point @ jacobian / (1 + 3 * tails)
            return Misfit(value, weighted, curvature)

        return step_profile(random, old, design, data.prior, misfit, forced=data.tune)


def step_profile(
    random: Randomness,
    old: NoiseParameters,
    design: NoiseDesign,
    prior: SigmaPrior,
    misfit: Callable[[Float[Array, "grid"], Float[Array, "grid parameter"]], Misfit],
    forced: Array | bool,
) -> NoiseParameters:
    """Metropolis-Hastings for v and σ: a Newton step plus its error, over-relaxed unless `forced`.

    `misfit` takes the change in the log variance at each grid point, and that change's Jacobian.
    """
    start, counts = jnp.append(old.profile, 0), design.rows_at_point  # last, the change in log σ
    variance = variance_over_time(old.profile, design.basis, counts)
    overshoot = jnp.where(forced, 0, PROFILE_OVERSHOOT).astype(start.dtype)

    def rise(point: Array) -> Float[Array, "grid"]:
        return (
            jnp.log(variance_over_time(point[:-1], design.basis, counts) / variance) + 2 * point[-1]
        )

    def log_prior(point: Array) -> Array:
        return prior.log_density(old.sigma * jnp.exp(point[-1])) - (point[:-1] ** 2).sum() / 2

    def expand(point: Array) -> tuple[Array, Array, Array]:
        """The log density, and the centre and the precision's root of a proposal from here."""
        change, jacobian = rise(point), jax.jacfwd(rise)(point)
        value, squares, curvature = misfit(change, jacobian)
        prior_value, prior_gradient = jax.value_and_grad(log_prior)(point)
        excess = squares - counts
        # Where the data would have less noise than the floor allows, the floor adds curvature.
        from_floor = jax.hessian(lambda x: rise(x) @ jnp.maximum(-excess, 0))(point)
        root = linalg.cholesky((curvature + from_floor) / 2 + linalg.identity(curvature))
        drift = linalg.backward(root, linalg.forward(root, excess @ jacobian / 2 + prior_gradient))
        drift /= jnp.maximum(abs(jnp.append(jacobian @ drift, drift)).max() / _LONGEST_STEP, 1)
        log_density = prior_value - (change @ counts + value) / 2
        return log_density, point + (1 + overshoot) * drift, root * lax.rsqrt(1 - overshoot**2)

    def propose(point: Array, normal: Array) -> tuple[Array, tuple]:
        log_density, centre, root = expand(point)
        return centre + linalg.backward(root, normal), (point, log_density, centre, root)

    # A loop over the start and the proposal, so that `expand` is compiled once.
    normals = jnp.tile(random.normal(start.size), (2, 1))
    _, (points, log_densities, centres, roots) = lax.scan(propose, start, normals)
    misses = ((points[::-1] - centres)[..., None] * roots).sum(1)
    heights = log_densities + jax.vmap(linalg.half_log_det)(roots) - (misses**2).sum(1) / 2
    accept = heights[1] - heights[0] + random.exponential() > 0
    accept |= forced & (log_densities[1] > log_densities[0] - _WORST_FALL)
    new = jnp.where(accept, points[1], start)
    return old._replace(profile=new[:-1], sigma=old.sigma * jnp.exp(new[-1]))
