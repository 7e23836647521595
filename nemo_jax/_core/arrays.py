"""How one formula comes to serve both NumPy and JAX arrays.

Most need only `namespace`. An `Operation` is one of the few that the sweep does in its own way.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy import special

Array: TypeAlias = Any  # NumPy's or JAX's


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of these is one of its arrays, and otherwise `numpy`."""
    spaces = (x.__array_namespace__() for x in arrays if hasattr(x, "__array_namespace__"))
    return next((space for space in spaces if space is not np), np)


def join(arrays: Sequence[Array], axis: int = 0) -> Array:
    """`concatenate`, for arrays of which some may be empty.

    jaxlib 0.10 cannot compile an empty slice of a concatenation that has an empty part.
    """
    return namespace(*arrays).concatenate([x for x in arrays if x.shape[axis]] or arrays[:1], axis)


def consecutive(sizes: Iterable[int]) -> list[slice]:
    """Where pieces of these sizes lie, when they are laid end to end."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


class Operation:
    """A NumPy function, to which `gibbs._model.operations` adds a version for JAX arrays."""

    in_sweep: Callable[..., Any]

    def __init__(self, in_numpy: Callable[..., Any]):
        self.in_numpy = in_numpy

    def __call__(self, *arguments: Any) -> Any:
        return (self.in_numpy if namespace(*arguments) is np else self.in_sweep)(*arguments)


computed_once = Operation(lambda values: values)
"""The same values, which a compiler may not compute anew wherever they are read."""

log_normal_cdf = Operation(special.log_ndtr)
normal_quantile = Operation(special.ndtri)
log1p = Operation(np.log1p)
sigmoid = Operation(special.expit)
log_sigmoid = Operation(lambda x: np.minimum(x, 0) - np.log1p(np.exp(-abs(x))))
softplus = Operation(lambda x: np.log1p(np.exp(x)))
"""log(1 + exp(x)), for an x that is not positive."""
log_rising = Operation(lambda x, n: special.gammaln(x + n) - special.gammaln(x))


@Operation
def log_normal_mass(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The interval is mirrored into the lower tail, where the difference does not cancel."""
    small, large = (
        special.log_ndtr(np.minimum(a, -b)) for a, b in ((lower, upper), (upper, lower))
    )
    return large + np.log(-np.expm1(small - large))


@Operation
def truncated_normal_mean(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """It is also the slope of `log_normal_mass` as the normal's centre moves."""
    log_scale = log_normal_mass(lower, upper) + np.log(2 * np.pi) / 2
    return np.exp(-(lower**2) / 2 - log_scale) - np.exp(-(upper**2) / 2 - log_scale)


log_normal_cdf_slope = Operation(lambda x: truncated_normal_mean(-x, np.inf))
