"""Random variates that JAX lacks, or draws too slowly or inexactly for the sweep.

Each works under `jit`, `vmap` and `scan`, and returns the floating type of its arguments.
"""

from nemo_jax.gibbs._numerics.variates._gamma import gamma, gamma_candidate, log_rising
from nemo_jax.gibbs._numerics.variates._normal_cdf import log_normal_cdf, log_normal_cdf_slope
from nemo_jax.gibbs._numerics.variates._normal_mass import log_normal_mass
from nemo_jax.gibbs._numerics.variates._polya_gamma import polya_gamma
from nemo_jax.gibbs._numerics.variates._polya_gamma_one import polya_gamma_one
from nemo_jax.gibbs._numerics.variates._truncated_normal import normal_above, truncated_normal

__all__ = [
    "gamma",
    "gamma_candidate",
    "log_normal_cdf",
    "log_normal_cdf_slope",
    "log_normal_mass",
    "log_rising",
    "normal_above",
    "polya_gamma",
    "polya_gamma_one",
    "truncated_normal",
]
