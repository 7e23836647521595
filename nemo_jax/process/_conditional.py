"""One loading given others, in square-root form."""

from functools import partial
from math import log, pi
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

dot = partial(jnp.matmul, precision="highest")


class Parents(NamedTuple):
    roots: Float[Array, "factor time time"]  # Cholesky factors of the parents' covariances.
    weights: Float[Array, " time"]
    nu: Float[Array, ""]


Index = Int[Array, ""] | int


def parent_log_density(
    root: Float[Array, "time time"], loading: Float[Array, " time"]
) -> Float[Array, ""]:
    white = solve_triangular(root, loading, lower=True)
    return -jnp.sum(white**2 / 2 + jnp.log(jnp.diag(root)) + log(2 * pi) / 2)


@jax.jit
def constraints(
    prior: Parents,
    loadings: Float[Array, "time factor"],
    factor: Index,
    given: Bool[Array, " factor"],
) -> tuple[Float[Array, "time+factor factor"], Float[Array, ""]]:
    """What the loadings marked `given` demand of the loading `factor`, and the log normaliser.

    Write that loading as L z and let A = LᵀWΛ. The penalty is the observation Aᵀz + √ν e = 0 with
    (z, e) standard normal, so conditioning projects (z, e) off the columns of [A; √ν I]. This
    returns an orthonormal basis of them, which stays accurate as ν → 0, and
    log E exp(-|Aᵀz|²/2ν) = -½ log det(I + AᵀA/ν).
    """
    count = len(given)
    pulls = dot(jnp.where(given, loadings, 0).T * prior.weights, prior.roots[factor])
    rows = jnp.hstack([pulls, jnp.sqrt(prior.nu) * jnp.eye(count, dtype=pulls.dtype)])

    # Gram-Schmidt, twice over. Batched LAPACK calls can deadlock when run side by side.
    def extend(basis: Array, k: Array) -> tuple[Array, Array]:
        row = _project_off(basis, _project_off(basis, rows[k]))
        length = jnp.linalg.norm(row)
        return basis.at[:, k].set(row / length), length

    basis, lengths = jax.lax.scan(extend, jnp.zeros_like(rows.T), jnp.arange(count))
    return basis, -jnp.sum(jnp.log(lengths / jnp.sqrt(prior.nu)))


def _project_off(
    basis: Float[Array, "space factor"], vector: Float[Array, " space"]
) -> Float[Array, " space"]:
    return vector - dot(basis, dot(vector, basis))


def redraw(
    prior: Parents,
    loadings: Float[Array, "time factor"],
    factor: Index,
    given: Bool[Array, " factor"],
    normals: Float[Array, " time+factor"],
) -> tuple[Float[Array, " time"], Float[Array, ""]]:
    """The loading `factor` given those marked, made from `normals`, and its log normaliser."""
    basis, log_normaliser = constraints(prior, loadings, factor, given)
    white = _project_off(basis, normals)[: len(loadings)]
    return dot(prior.roots[factor], white), log_normaliser


@jax.jit
def in_sequence(
    prior: Parents, normals: Float[Array, "factor time+factor"]
) -> tuple[Float[Array, "time factor"], Float[Array, ""]]:
    """Each loading given those before it, and the log weight that turns this law into the joint."""
    factors = jnp.arange(len(normals))

    def add(loadings: Array, k: Array) -> tuple[Array, Array]:
        loading, log_normaliser = redraw(prior, loadings, k, factors < k, normals[k])
        return loadings.at[:, k].set(loading), log_normaliser

    empty = jnp.zeros((len(prior.weights), len(factors)), prior.nu.dtype)
    loadings, log_normalisers = jax.lax.scan(add, empty, factors)
    return loadings, jnp.sum(log_normalisers)
