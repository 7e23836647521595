"""A run of Metropolis steps."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Point = TypeVar("Point")


def acceptance(log_ratio: Array) -> Array:
    """The Metropolis acceptance probability; a failed proposal (NaN) has none."""
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))


def choose(accept: Array, new: Point, old: Point) -> Point:
    """One pytree or the other. Arrays that the two share are left alone."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(accept, a, b), new, old)


def walk(
    propose: Callable[[Point, Any], tuple[Point, Array]],
    start: Point,
    steps: Any,
    thresholds: Float[Array, "attempt"],
) -> tuple[Point, Float[Array, "attempt"]]:
    """The last point, and each attempt's log acceptance ratio. Thresholds are exponential.

    `propose` takes a point and a step to a new point and its log ratio. Points carry their density.
    That of `start` is found by a first step of zero, always accepted, so that it compiles once.
    """

    def attempt(old: Point, inputs: tuple[Any, Array]) -> tuple[Point, Array]:
        step, threshold = inputs
        new, log_ratio = propose(old, step)
        return choose(log_ratio + threshold > 0, new, old), log_ratio

    steps = jax.tree.map(lambda x: jnp.concatenate([jnp.zeros_like(x[:1]), x]), steps)
    thresholds = jnp.pad(thresholds, (1, 0), constant_values=jnp.inf)
    end, log_ratios = lax.scan(attempt, start, (steps, thresholds))
    return end, log_ratios[1:]


def walk_between(
    log_density: Callable[[Array], Array],
    start: Array,
    bounds: tuple[float, Array | float],
    steps: Array,
    thresholds: Array,
) -> Array:
    """Random-walk Metropolis between two bounds, reflected at both."""
    least, most = bounds

    def attempt(old: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], Array]:
        width = most - least
        point = most - abs((old[0] + step - least) % (2 * width) - width)
        height = log_density(point)
        return (point, height), height - old[1]

    (end, _), _ = walk(attempt, (start, jnp.full_like(start, -jnp.inf)), steps, thresholds)
    return end
