"""A process's arguments, checked where they are not traced."""

from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from nemo_jax._correlations import kernel_named

NEED_X64 = 'enable float64 with jax.config.update("jax_enable_x64", True)'
# Below this nugget for each grid point, a float32 Cholesky factor distorts densities or fails.
_FLOAT32_NUGGET = 2e-6


def correlation_roots(
    time: Float[np.ndarray, " time"], kernel: str, length_scale: Any, period: Any, nugget: float
) -> Any:
    """Cholesky factors (factor, time, time), made in NumPy's float64 unless something is traced."""
    correlation = kernel_named(kernel)
    if (kernel == "periodic") != (period is not None):
        raise ValueError('Give period with kernel="periodic", and with no other kernel.')
    if period is not None:
        period = positive("period", period, ())
    if traced(nugget) or np.ndim(nugget) or not 0 <= nugget < np.inf:
        raise ValueError(f"nugget must be a fixed number, zero or more; got {nugget!r}.")
    distance = np.abs(time[:, None] - time)
    matrices = correlation(distance, length_scale[:, None, None], period)
    matrices = matrices + nugget * np.eye(len(time))
    if traced(matrices):
        least = _FLOAT32_NUGGET * len(time)
        if matrices.dtype != jnp.float64 and nugget < least * (1 - 1e-9):
            raise ValueError(
                f"With a traced length_scale or period, float32 cannot factorise the kernel on "
                f"{len(time)} times at nugget={nugget:g}. Pass nugget={least:g} or more, or "
                f"{NEED_X64}."
            )
        return jnp.linalg.cholesky(matrices)
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"The kernel is numerically singular on this grid at nugget={nugget:g}: raise nugget."
        ) from None


def checked_time(time: Float[ArrayLike, " time"]) -> Float[np.ndarray, " time"]:
    if traced(time):
        raise ValueError("time must be a fixed array, not a traced one: make it with NumPy.")
    grid = np.asarray(time)
    if grid.dtype.kind not in "fiu" or grid.ndim != 1 or len(grid) < 2:
        raise ValueError(
            f"time must be a vector of two or more numbers; got {grid.dtype}, shape {grid.shape}."
        )
    grid = grid.astype(np.float64)
    if not (np.isfinite(grid).all() and (np.diff(grid) > 0).all()):
        raise ValueError("time must be finite and strictly increasing, with no repeats.")
    return grid


def check_count(name: str, count: int) -> None:
    if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
        raise ValueError(f"{name} must be a whole number, at least 1; got {count!r}.")


def positive(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """`value` broadcast to `shape`: a checked float64 NumPy array, or a JAX array if traced."""
    array: Any = jnp.asarray(value) if traced(value) else np.asarray(value, np.float64)
    if array.shape not in ((), shape):
        options = f"one number or {shape[0]}, one for each factor" if shape else "one number"
        raise ValueError(f"{name} must be {options}; got the shape {array.shape}.")
    if traced(array):
        return jnp.broadcast_to(array, shape)
    if not (np.isfinite(array) & (array > 0)).all():
        raise ValueError(f"{name} must be positive and finite; got {value!r}.")
    return np.broadcast_to(array, shape)


def traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def has_x64() -> bool:
    return jnp.result_type(float) == jnp.float64
