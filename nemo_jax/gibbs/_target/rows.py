"""Between the rows and the grid."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs._numerics import banded
from nemo_jax.gibbs._target.problem import Problem, Rows


def read_rows(
    rows: Rows, curves: Float[Array, "*batch grid subject"]
) -> Float[Array, "*batch row"]:
    """Each row's value of its subject's curve."""
    if curves.ndim > 2:
        return lax.map(partial(read_rows, rows), curves)
    subjects = curves.shape[1]
    first = rows.start * subjects + rows.subject
    terms = [
        weight * curves.ravel().at[first + band * subjects].get(mode="promise_in_bounds")
        for band, weight in enumerate(rows.stencil)
    ]
    return sum(terms[1:], terms[0])


def spread_rows(
    problem: Problem, values: Float[Array, "*batch row"]
) -> Float[Array, "*batch grid subject"]:
    """The transpose of `read_rows`: add each row's value to the grid points that it reads."""
    if values.ndim > 1:
        return lax.map(partial(spread_rows, problem), values)
    rows, size, subjects = problem.rows, problem.prior.quadrature.size, problem.counted.size
    bands = jnp.arange(len(rows.stencil), dtype=rows.start.dtype)[:, None]
    cells = (rows.start + bands) * subjects + rows.subject
    flat = jnp.zeros(size * subjects, values.dtype)
    flat = flat.at[cells.ravel()].add((rows.stencil * values).ravel(), mode="promise_in_bounds")
    return flat.reshape(size, subjects)


def weighted_bands(
    problem: Problem, weight: Float[Array, "row"]
) -> Float[Array, "band grid subject"]:
    """The bands of each subject's Σ w φφᵀ, where φ holds a row's interpolation weights."""
    stencil = problem.rows.stencil
    products = [stencil * banded.shift(stencil, band) for band in range(len(stencil))]
    return jnp.stack([spread_rows(_with_stencil(problem, each), weight) for each in products])


def _with_stencil(problem: Problem, stencil: Array) -> Problem:
    return replace(problem, rows=problem.rows._replace(stencil=stencil))
