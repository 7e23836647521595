"""Stationary correlation functions, one file a kind. They take NumPy or JAX arrays alike."""

from collections.abc import Callable
from typing import Any

from nemo_jax._kernels.matern import matern32, matern52
from nemo_jax._kernels.periodic import periodic
from nemo_jax._kernels.squared_exponential import squared_exponential

# (distance, length scale, period) -> correlation
Kernel = Callable[[Any, Any, Any], Any]

KERNELS: dict[str, Kernel] = {
    "matern32": matern32,
    "matern52": matern52,
    "periodic": periodic,
    "squared_exponential": squared_exponential,
}


def kernel_named(name: str) -> Kernel:
    """The correlation function called `name`."""
    if name not in KERNELS:
        raise ValueError(f"Unknown kernel {name!r}: choose from {', '.join(KERNELS)}.")
    return KERNELS[name]
