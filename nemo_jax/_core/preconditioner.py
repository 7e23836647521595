"""A normal approximation to the functions' posterior, by which `MarginalHMC` steers.

It is no part of the model. The true density decides acceptance, so a poor one costs speed only.
"""

from typing import NamedTuple

from jaxtyping import Float

from nemo_jax._core.arrays import Array


class Preconditioner(NamedTuple):
    """The functions are the mean and then each level's loadings, on all outcomes' grids."""

    # The ways in which each function may change. Those that are not in use are zero. A loading's
    # are orthogonal to the references of the loadings before it at its level.
    directions: Float[Array, "function direction point"]
    # About all their coefficients, with the scores integrated out and the priors left out.
    information: Float[Array, "coefficient coefficient"]
    references: Float[Array, "point factor"]  # for the loadings to face
    size_variances: Float[Array, "factor"]  # of the norms of each level's axes, the largest first
    log_sigma_sd: Float[Array, "outcome"]  # zero where σ is not to move
