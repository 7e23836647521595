"""How one formula comes to serve both NumPy and JAX arrays.

Most need only `namespace`. An `Operation` is one of the few that the sweep does in its own way.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

if TYPE_CHECKING:
    from jaxtyping import Array as Array
else:
    Array = Any  # jaxtyping's would import JAX


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of these is one of its arrays, and otherwise `numpy`."""
    spaces = (x.__array_namespace__() for x in arrays if hasattr(x, "__array_namespace__"))
    return next((space for space in spaces if space is not np), np)


class Operation:
    """A NumPy function, to which `gibbs._model.operations` adds a version for JAX arrays."""

    in_sweep: Callable[..., Any]

    def __init__(self, in_numpy: Callable[..., Any]):
        self.in_numpy = in_numpy

    def __call__(self, *arguments: Any) -> Any:
        return (self.in_numpy if namespace(*arguments) is np else self.in_sweep)(*arguments)


@Operation
def read_rows(rows: Any, curves: np.ndarray) -> np.ndarray:
    """(*batch, row): each row's value of its curve, among (*batch, grid, curve)."""
    bands = enumerate(rows.stencil)
    return np.sum([w * curves[..., rows.start + band, rows.curve] for band, w in bands], 0)


computed_once = Operation(lambda values: values)
"""The same values, which a compiler may not compute anew wherever they are read."""

log_normal_cdf = Operation(special.log_ndtr)
normal_quantile = Operation(special.ndtri)
sigmoid = Operation(special.expit)
log_sigmoid = Operation(special.log_expit)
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
