"""Linear coordinates in which a `Curvature` makes functions and scores independent normals."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax._core.arrays import join
from nemo_jax._core.matrices import apply
from nemo_jax._core.priors import Basis
from nemo_jax.gibbs._kernels.joint_hmc.curvature import Curvature, ScoreCovariances
from nemo_jax.gibbs._kernels.joint_hmc.unknowns import Unknowns
from nemo_jax.gibbs._model.operations import in_float32
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.randomness import Randomness


class JointCoordinates(NamedTuple):
    functions: Float[Array, "all"]
    scores: Float[Array, "factor curve"]  # beyond how they follow the functions


class JointWhitening:
    """Centred on some unknowns. The deviations' sums and the `constraints` stay as they are."""

    def __init__(
        self,
        origin: Unknowns,
        problem: Problem,
        curvature: Curvature,
        priors: tuple[Basis, Basis],
        constraints: Float[Array, "function grid constraint"] | None,
    ):
        self.origin, self.problem = origin, problem
        # Reading the coupling is most of a step's time, and in float32 it is half the size.
        self.coupling = curvature.coupling_by_curve.astype(jnp.float32)
        self.scores = ScoreCovariances(curvature, problem)
        (mean, parent), count = priors, origin.functions.shape[1]
        self.roots = jnp.stack([mean.root] + [parent.root] * (count - 1))
        self.scales = jnp.array(problem.outcomes[0].family.hmc_prior_sds, problem.dtype)
        moving = self.scales.size
        self.is_real = jnp.append(jnp.tile(mean.quadrature > 0, count), self.scales > 0)
        self.white = jnp.concatenate(
            [
                mean.whiten(origin.functions[:, 0]),
                parent.whiten(origin.loadings.T).ravel(),
                origin.nuisance[origin.nuisance.size - moving :] / self.scales,
            ]
        )
        precision = self._whiten(self._whiten(curvature.information).T)
        self.mass_root = linalg.Solver(linalg.cholesky(precision + linalg.identity(precision)))
        self.fixed = jnp.zeros((0, self.white.size), problem.dtype)  # orthonormal directions
        if constraints is not None:
            flat = jnp.pad(constraints.reshape(origin.functions.size, -1), ((0, moving), (0, 0)))
            normals = self.mass_root.forward(self._whiten(flat))
            gram = normals.T @ normals
            root = linalg.cholesky(gram + jnp.diag(gram.diagonal() == 0))
            self.fixed = linalg.forward(root, normals.T)

    def momentum(self, random: Randomness) -> JointCoordinates:
        functions = self._allowed(random.normal(self.white.size))
        return JointCoordinates(functions, random.shard_normal(*self.origin.deviations.shape))

    def at(self, q: JointCoordinates) -> tuple[Unknowns, Float[Array, "all"]]:
        """The unknowns, and their functions whitened by their prior."""
        origin, scores = self.origin, self.scores
        white = self.mass_root.backward(q.functions)
        on_grid, parameters = jnp.split(white, [origin.functions.size])
        change = jnp.einsum("kc,kcg->kg", on_grid.reshape(self.roots.shape[:2]), self.roots)
        parameters *= self.scales
        coupled = in_float32(lambda x: jnp.tensordot(x, self.coupling, 1))(
            jnp.append(change, parameters)
        )
        shift = apply(scores.roots, q.scores) - apply(scores.covariance, coupled)
        unknowns = origin._replace(
            functions=origin.functions + change.T,
            deviations=origin.deviations + scores.hold_sum(shift),
            nuisance=origin.nuisance
            + jnp.pad(parameters, (origin.nuisance.size - parameters.size, 0)),
        )
        return unknowns, self.white + white

    def force(
        self,
        on_functions: Float[Array, "all"],
        on_deviations: Float[Array, "factor curve"],
        white: Float[Array, "all"],
    ) -> JointCoordinates:
        """From a log density's gradients, and from the functions' prior."""
        scores, on_deviations = self.scores, self.scores.hold_sum_transposed(on_deviations)
        response = apply(scores.covariance, on_deviations)
        followed = in_float32(lambda x: jnp.tensordot(self.coupling, x, 2))(response)
        whitened = self._whiten((on_functions - self.problem.total(followed))[:, None])[:, 0]
        functions = self._allowed(self.mass_root.forward(whitened - white))
        return JointCoordinates(functions, apply(scores.roots.swapaxes(0, 1), on_deviations))

    def _whiten(self, gradients: Float[Array, "all n"]) -> Float[Array, "all n"]:
        on_grid, parameters = jnp.split(gradients, [self.origin.functions.size])
        white = self.roots @ on_grid.reshape(*self.roots.shape[:2], -1)
        return join([white.reshape(on_grid.shape), self.scales[:, None] * parameters])

    def _allowed(self, direction: Array) -> Array:
        return jnp.where(self.is_real, direction - (self.fixed @ direction) @ self.fixed, 0)
