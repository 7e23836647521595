"""The functions that a trajectory can reach, their prior, and the mass of their coefficients."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nemo_jax.gibbs._kernels.marginal_hmc.density import Functions
from nemo_jax.gibbs._model import nemo
from nemo_jax.gibbs._model.position import MEAN, Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._numerics import linalg

Coefficients = Float[Array, "coefficient"]


class Subspace:
    """The position's functions plus multiples of the preconditioner's directions.

    Where covariates' effects are free, the free part makes up for any change in loadings × slopes,
    so its prior counts too.
    """

    def __init__(self, position: Position, problem: Problem):
        assert problem.preconditioner is not None
        self.origin, self.directions = position.functions, problem.preconditioner.directions
        functions, count, points = self.directions.shape
        # For each function, itself and then its directions, whitened by its prior.
        both = jnp.concatenate([self.origin.T[:, None], self.directions], 1)
        pairs = list(zip(position.outcomes, problem.outcomes, strict=True))
        priors = [([x.basis(outcome.prior.mean, MEAN) for x, outcome in pairs], slice(1))]
        for level in range(len(problem.levels)):
            if problem.levels[level].factors:
                columns = position.columns(level)
                priors.append((nemo.parent_bases(position, problem, columns.start), columns))
        white = jnp.concatenate(
            [nemo.whiten(position, bases, both[own].reshape(-1, points).T) for bases, own in priors]
        ).reshape(both.shape)
        products = white @ white.mT
        is_same = np.eye(functions, dtype=bool)[:, None, :, None]
        slope, precision = products[:, 0, 1:], jnp.where(is_same, products[:, 1:, None, 1:], 0)

        if position.effects.size:
            bases = [outcome.prior.effects for outcome in problem.outcomes]
            # How much of each function's change goes into each covariate's free effect.
            shares = jnp.pad(-position.slopes, ((1, 0), (0, 0)))
            white = nemo.whiten(position, bases, self.directions.reshape(-1, points).T)
            gradients = shares @ nemo.whiten(position, bases, position.effects)
            slope += (white.reshape(self.directions.shape) * gradients[:, None]).sum(-1)
            overlaps = jnp.inner(white, white).reshape(precision.shape)
            precision += overlaps * jnp.inner(shares, shares)[:, None, :, None]

        # Of minus the log prior, at the origin.
        self.slope, self.precision = slope.ravel(), precision.reshape(functions * count, -1)
        mass = problem.preconditioner.information + self.precision
        self.mass_root = linalg.Solver(linalg.cholesky(mass))

    def functions(self, coefficients: Coefficients) -> Functions:
        by_function = coefficients.reshape(*self.directions.shape[:2], 1)
        return self.origin + (by_function * self.directions).sum(1).T

    def velocity(self, momentum: Coefficients) -> Coefficients:
        """Momenta are whitened by the mass, so they are standard normal."""
        return self.mass_root.backward(momentum)

    def log_prior_and_force(
        self, coefficients: Coefficients, gradient: Functions
    ) -> tuple[Float[Array, ""], Coefficients]:
        """Relative to the origin's prior. The force is from the prior and from this gradient."""
        slope = self.slope + self.precision @ coefficients
        force = (self.directions * gradient.T[:, None]).sum(-1).ravel() - slope
        return -coefficients @ (self.slope + slope) / 2, self.mass_root.forward(force)
