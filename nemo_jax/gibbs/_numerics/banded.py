"""Symmetric banded matrices on the grid, held as bands[b, j] = Q[j, j + b]."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def multiply(bands: Float[Array, "band *shape"], x: Float[Array, "*shape"], axis: int = 0) -> Array:
    """Qx for a symmetric banded Q, with the grid along `axis`. The other axes broadcast."""
    product = bands[0] * x
    for band in range(1, len(bands)):
        product += bands[band] * shift(x, band, axis)
        product += shift(bands[band], -band, axis) * shift(x, -band, axis)
    return product


def densify(bands: Float[Array, "band grid"]) -> Float[Array, "grid grid"]:
    return multiply(bands[..., None], jnp.eye(bands.shape[1], dtype=bands.dtype))


def whitened_precision(
    bands: Float[Array, "band grid"], basis: Float[Array, "component grid"]
) -> Array:
    """I + BQBᵀ."""
    product = jnp.inner(multiply(bands[:, None], basis, axis=1), basis)
    return product + jnp.eye(len(basis), dtype=basis.dtype)


def pairings(
    bands: Float[Array, "band grid curve"],
    left: Float[Array, "pair grid"],
    right: Float[Array, "pair grid"],
) -> Float[Array, "pair curve"]:
    """aᵀQ_ib for each pair of rows and every curve, as one matrix product."""
    products = [left * right] + [
        left * shift(right, band, 1) + right * shift(left, band, 1) for band in range(1, len(bands))
    ]
    return jnp.concatenate(products, 1) @ bands.reshape(-1, bands.shape[-1])


def shift(x: Array, by: int, axis: int = 0) -> Array:
    """x[j + by] along an axis, with zeros beyond the ends."""
    padding = [(-by, by, 0) if i == axis else (0, 0, 0) for i in range(x.ndim)]
    return lax.pad(x, jnp.zeros((), x.dtype), padding)
