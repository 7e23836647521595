"""Newton's method for many small problems at once, on JAX or NumPy arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

MOST_ITERATIONS = 30


class Iterate(NamedTuple):
    """The last axis runs over the problems."""

    position: Any
    height: Any  # the log density there
    step: Any
    promise: Any  # the gain that the step would bring
    curvature: Any  # in whatever form the caller needs at the mode


def eagerly(condition: Callable, body: Callable, carry: Any) -> Any:
    """`lax.while_loop` in Python."""
    while condition(carry):
        carry = body(carry)
    return carry


def climb(
    expand: Callable[[Any], Iterate],
    start: Iterate,
    unsettled: Callable[[Any], Any],
    loop: Callable = eagerly,
) -> Iterate:
    """Take each problem's step, or shorten it if it overshoots, while promises are `unsettled`."""
    where = start.position.__array_namespace__().where

    def improve(carry: tuple[Iterate, Any]) -> tuple[Iterate, Any]:
        old, count = carry
        new = expand(old.position + old.step)
        shorter = old._replace(step=old.step / 4, promise=old.promise / 4)
        better = new.height > old.height
        return Iterate(*(where(better, a, b) for a, b in zip(new, shorter, strict=True))), count + 1

    def going(carry: tuple[Iterate, Any]) -> Any:
        return unsettled(carry[0].promise) & (carry[1] < MOST_ITERATIONS)

    return loop(going, improve, (start, 0))[0]
