"""The priors of the mean, the loadings and the effects as NumPyro sites, in standardised units."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from nemo_jax._approximate.serial import Process
from nemo_jax._core.noise import variance_over_time
from nemo_jax._core.serial import LENGTH
from nemo_jax._curves.interpolation import trapezoid
from nemo_jax._curves.processes import GaussianProcess
from nemo_jax._curves.setup import Setup
from nemo_jax.numpyro._loadings import sample_loadings
from nemo_jax.process._conditional import Parents

Covariance = Callable[[Any], Any]  # from length scales to a matrix on the grid for each


def normals(name: str, *shape: int) -> Any:
    if not all(shape):
        return jnp.zeros(shape)
    return numpyro.sample(name, dist.Normal().expand(shape).to_event(len(shape)))


def root(on_grid: Covariance, log_length: Any) -> Float[Array, "grid grid"]:
    """The Cholesky factor of a process on the grid, at an amplitude of 1."""
    return jnp.linalg.cholesky(on_grid(jnp.exp(jnp.atleast_1d(log_length)))[0])


def mean(suffix: str, process: GaussianProcess, on_grid: Covariance) -> Float[Array, " grid"]:
    """Its length scale may lie anywhere between the ends of the sweep's table of them."""
    table, log_length, amplitude = process.log_lengths, process.log_lengths[0], process.amplitude
    if process.learn_length:
        name = f"mean_log_length{suffix}"
        log_length = numpyro.sample(name, dist.Uniform(table[0], table[-1]))
        numpyro.factor(f"{name}_prior", jnp.interp(log_length, table, process.log_mass))
    if process.learn_amplitude:
        amplitude = numpyro.sample(f"mean_scale{suffix}", dist.HalfNormal(process.amplitude))
    lower = root(on_grid, log_length)
    return amplitude * lower @ normals(f"mean_normals{suffix}", len(lower))


def loadings(
    level: str,
    factors: int,
    outcomes: Sequence[tuple[Setup, GaussianProcess]],
    smoothness: Sequence[tuple[int, float]],
    nu: float,
    shared: bool,
) -> Float[Array, "outcome grid factor"]:
    """One level's, under the NeMO prior. `smoothness` is each outcome's length index and amplitude.

    The prior's normalising constant is known only as a function of one outcome's amplitudes: as ν
    goes to 0, each pair of loadings divides it by the product of theirs. All else is held.
    """
    (setup, first), size = outcomes[0], len(outcomes[0][0].grid)
    if not factors:
        return jnp.zeros((len(outcomes), size, 0))
    indices, held = zip(*smoothness, strict=True)
    amplitudes: Any = np.repeat([held], factors, 0)  # (factor, outcome)
    if first.learn_amplitude and len(outcomes) == 1:
        prior = dist.HalfNormal(first.amplitude).expand([1 if shared else factors, 1]).to_event(2)
        amplitudes = jnp.broadcast_to(numpyro.sample(f"{level}_scale", prior), (factors, 1))
        numpyro.factor(f"{level}_normaliser", (factors - 1) * jnp.log(amplitudes).sum())
    pairs = zip(outcomes, indices, strict=True)
    whole = block_diag(
        *(root(partial(x.on_grid, own), x.log_lengths[index]) for (own, x), index in pairs)
    )
    roots = jnp.repeat(amplitudes, size, 1)[..., None] * whole
    weights = jnp.tile(trapezoid(setup.points), len(outcomes))
    values = sample_loadings(f"{level}_loadings", Parents(roots, weights, jnp.array(nu)), False)
    return values.reshape(len(outcomes), size, factors)


def centred_scores(name: str, units: int, factors: int, nu: float) -> Float[Array, "unit factor"]:
    """Standard normals, given that their sum over the units is zero to within √ν."""
    free = normals(name, units, factors)
    return free - free.mean(0) * (1 - np.sqrt(nu / (nu + units)))


def serial_paths(
    suffix: str, fitted: Process, curves: int
) -> tuple[Float[Array, " parameter"], Float[Array, " grid"], Float[Array, "grid curve"]]:
    """A serial process's parameters, sd at each time and paths. Its length scale is as fitted."""
    prior, points = fitted.prior, fitted.grid
    size = numpyro.sample(f"serial_size{suffix}", dist.HalfNormal(prior.amplitude))
    waves = len(prior.basis)
    profile = normals(f"serial_profile_normals{suffix}", waves) if waves else jnp.zeros(0)
    scale = size * jnp.sqrt(variance_over_time(profile, prior.basis, prior.rows_at_point))[:points]
    bands = prior.correlations.whitener(fitted.parameters[LENGTH], np.ones(prior.shares.size))
    whitener = sum(np.eye(points, k=-b) * band[:points, None] for b, band in enumerate(bands))
    stationary = np.linalg.inv(whitener) @ normals(f"serial_normals{suffix}", points, curves)
    parameters = jnp.append(jnp.stack([jnp.log(size), fitted.parameters[LENGTH]]), profile)
    return parameters, scale, (scale * prior.shares[:points])[:, None] * stationary
