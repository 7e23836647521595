"""Linear coordinates in which the guide has functions and scores as independent normals."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nemo_jax.gibbs._moves.guided_trajectory.guide import Spread
from nemo_jax.gibbs._numerics import batched, linalg
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target import priors
from nemo_jax.gibbs._target.likelihood import single
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.state import State


class Point(NamedTuple):
    functions: Float[Array, "all"]
    scores: Float[Array, "factor subject"]  # beyond how they follow the functions


class Chart:
    """Centred on a state. The deviations' sums and the `constraints` stay as they are."""

    def __init__(
        self,
        state: State,
        problem: Problem,
        constraints: Float[Array, "function grid constraint"] | None,
    ):
        self.origin, self.problem, guide = state, problem, state.tuning.guide
        # Reading the coupling is most of a step's time, and in float32 it is half the size.
        self.coupling, self.spread = guide.coupling.astype(jnp.float32), Spread(guide, problem)
        size, count = state.functions.shape
        mean, loading = (priors.current_root(state, problem, k) for k in (0, count - 1))
        used = jnp.pad(problem.in_use, (1, 0), constant_values=True)
        self.bases = jnp.stack([mean.basis] + [loading.basis] * (count - 1)) * used[:, None, None]
        self.scales = jnp.array(problem.family.steered, problem.dtype)
        steered = self.scales.size
        self.moving = jnp.append(used[:, None] & (problem.prior.quadrature > 0), self.scales > 0)
        self.white = jnp.concatenate(
            [
                mean.whiten(state.mean),
                loading.whiten(state.loadings.T).ravel(),
                state.nuisance[state.nuisance.size - steered :] / self.scales,
            ]
        )
        precision = self._whiten(self._whiten(guide.information).T)
        self.root = linalg.cholesky(precision + linalg.identity(precision))
        self.fixed = jnp.zeros((0, self.white.size), problem.dtype)
        if constraints is not None:
            flat = jnp.pad(constraints.reshape(count * size, -1), ((0, steered), (0, 0)))
            normals = linalg.forward(self.root, self._whiten(flat))
            gram = normals.T @ normals
            root = linalg.cholesky(gram + jnp.diag(gram.diagonal() == 0))
            self.fixed = linalg.forward(root, normals.T)

    def momentum(self, random: Randomness) -> Point:
        functions = self._allowed(random.normal(self.white.size))
        return Point(functions, random.shard_normal(*self.origin.deviations.shape))

    def at(self, point: Point) -> tuple[State, Float[Array, "all"]]:
        """The state, and its functions whitened by their prior."""
        origin, spread = self.origin, self.spread
        white = linalg.backward(self.root, point.functions)
        own, steered = jnp.split(white, [origin.functions.size])
        change = jnp.einsum("kc,kcg->kg", own.reshape(self.bases.shape[:2]), self.bases)
        steered *= self.scales
        pull = single(lambda x: jnp.tensordot(x, self.coupling, 1))(jnp.append(change, steered))
        shift = spread.hold_sum(
            batched.apply(spread.roots, point.scores) - batched.apply(spread.covariance, pull)
        )
        state = origin._replace(
            functions=origin.functions + change.T,
            deviations=origin.deviations + shift,
            nuisance=origin.nuisance + jnp.pad(steered, (origin.nuisance.size - steered.size, 0)),
        )
        return state, self.white + white

    def force(
        self,
        on_functions: Float[Array, "all"],
        on_deviations: Float[Array, "factor subject"],
        white: Float[Array, "all"],
    ) -> Point:
        """From a log density's gradients, and from the functions' prior."""
        spread, on_deviations = self.spread, self.spread.without_pull(on_deviations)
        response = batched.apply(spread.covariance, on_deviations)
        followed = single(lambda x: jnp.tensordot(self.coupling, x, 2))(response)
        whitened = self._whiten((on_functions - self.problem.total(followed))[:, None])[:, 0]
        functions = self._allowed(linalg.forward(self.root, whitened - white))
        return Point(functions, batched.apply(spread.roots.swapaxes(0, 1), on_deviations))

    def _whiten(self, gradients: Float[Array, "all n"]) -> Float[Array, "all n"]:
        own, steered = jnp.split(gradients, [self.origin.functions.size])
        white = self.bases @ own.reshape(*self.bases.shape[:2], -1)
        return jnp.concatenate([white.reshape(own.shape), self.scales[:, None] * steered])

    def _allowed(self, direction: Array) -> Array:
        return (direction - (self.fixed @ direction) @ self.fixed) * self.moving
