"""A Markov chain on all loadings that leaves the joint prior invariant."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from nemo_jax.process._conditional import (
    Index,
    Parents,
    dot,
    in_sequence,
    redraw,
)


@jax.jit
def run_chain(key: PRNGKeyArray, prior: Parents, sweeps: Index) -> Float[Array, "time factor"]:
    factors, times, _ = prior.roots.shape
    start_key, chain_key = jax.random.split(key)
    normals = jax.random.normal(start_key, (factors, times + factors), prior.nu.dtype)
    start, _ = in_sequence(prior, normals)
    if factors == 1:
        return start
    whiteners = jax.vmap(partial(solve_triangular, b=jnp.eye(times), lower=True))(prior.roots)

    def visit(step: Array, loadings: Array) -> Array:
        normal_key, uniform_key = jax.random.split(jax.random.fold_in(chain_key, step))
        normals = jax.random.normal(normal_key, (3, times + factors), prior.nu.dtype)
        uniforms = jax.random.uniform(uniform_key, (3,), prior.nu.dtype)
        k = step % factors
        partner = (k + 1 + (uniforms[0] * (factors - 1)).astype(k.dtype)) % factors
        loading, log_normaliser = redraw(prior, loadings, k, jnp.arange(factors) != k, normals[0])
        loadings = loadings.at[:, k].set(loading)
        proposal, log_weight = _propose_pair(prior, loadings, partner, k, normals[1:])
        loadings = jnp.where(jnp.log(uniforms[1]) < log_weight - log_normaliser, proposal, loadings)
        proposal, log_ratio = _propose_swap(whiteners, loadings, partner, k)
        return jnp.where(jnp.log(uniforms[2]) < log_ratio, proposal, loadings)

    return jax.lax.fori_loop(0, sweeps * factors, visit, start)


def _propose_pair(
    prior: Parents,
    loadings: Float[Array, "time factor"],
    first: Index,
    second: Index,
    normals: Float[Array, "2 time+factor"],
) -> tuple[Float[Array, "time factor"], Float[Array, ""]]:
    """Draw `first` as if `second` were absent, then `second`, whose normaliser is the weight.

    Unlike a draw of one loading, this can turn the pair within its own plane however small ν is.
    """
    factors = jnp.arange(loadings.shape[1])
    rest = (factors != first) & (factors != second)
    loadings = loadings.at[:, first].set(redraw(prior, loadings, first, rest, normals[0])[0])
    loading, log_weight = redraw(prior, loadings, second, factors != second, normals[1])
    return loadings.at[:, second].set(loading), log_weight


def _propose_swap(
    whiteners: Float[Array, "factor time time"],
    loadings: Float[Array, "time factor"],
    first: Index,
    second: Index,
) -> tuple[Float[Array, "time factor"], Float[Array, ""]]:
    """Exchange two loadings. The penalty does not change, so the parents give the log ratio."""
    pair = jnp.stack([first, second])
    # energy[a, b] is that of the pair's loading b under its parent a.
    energy = jnp.sum(dot(whiteners[pair], loadings[:, pair]) ** 2, axis=1) / 2
    log_ratio = energy[0, 0] + energy[1, 1] - energy[0, 1] - energy[1, 0]
    return loadings.at[:, pair].set(loadings[:, pair[::-1]]), log_ratio
