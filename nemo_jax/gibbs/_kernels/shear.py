"""Move variance between two levels, leaving the fitted curves unchanged.

Where the two levels' loadings overlap, precise data pin each level given the other's scores. The
move is Λ → Λ + ΨA with ζ → ζ - Aη, after which Λ is turned to its principal axes again.

As ν → 0, the NeMO prior of Λ is that of the principal axes of independent Gaussian processes,
divided by ∏ |e_j - e_k| over their eigenvalues. Without that divisor A is Gaussian. So a
preconditioned Crank-Nicolson proposal (Cotter et al. 2013) is accepted on the divisor alone.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from nemo_jax.gibbs._kernels.axes import to_principal_axes
from nemo_jax.gibbs._kernels.base import Info, LevelKernel, Phase, Step, Tuning
from nemo_jax.gibbs._model import nemo
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.metropolis import choose
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._numerics.sums import sum_products


@dataclass(frozen=True)
class Shear(LevelKernel):
    """Some of an inner level's loadings added to this level's, and taken out of its scores."""

    inner: int

    label, largest_log_step = "shear", 0.0

    def initial_tuning(self, problem: Problem) -> dict[str, Any]:
        return {"log_step": np.zeros(())}

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        outer, inner = position.levels[self.level], position.levels[self.inner]
        of_outer, of_inner = position.loadings(self.level), position.loadings(self.inner)
        bases = nemo.parent_bases(position, problem, position.columns(self.level).start)
        white = nemo.whiten(position, bases, of_inner)
        roughness = jnp.inner(white, white)
        scores = problem.at_units(self.inner, self.level, outer.deviations)
        spread, linear = problem.total(
            (sum_products(scores, scores), sum_products(inner.deviations, scores))
        )
        spread += jnp.inner(outer.slopes, outer.slopes)
        linear += jnp.inner(inner.slopes, outer.slopes)
        linear -= jnp.inner(white, nemo.whiten(position, bases, of_outer))

        # A's precision is roughness ⊗ I + I ⊗ spread, which their eigenvectors make diagonal.
        left, right = linalg.eigenvectors(roughness), linalg.eigenvectors(spread)
        precision = (roughness @ left * left).sum(0).clip(0)[:, None]
        precision += (spread @ right * right).sum(0)
        size = jnp.exp(tuning["log_step"])
        step = (1 - jnp.sqrt(1 - size**2)) * (left.T @ linear @ right) / precision
        step += size * random.normal(*linear.shape) * lax.rsqrt(precision)
        step = left @ step @ right.T

        sheared = of_outer + of_inner @ step
        rotation, log_ratio = to_principal_axes(random, problem, self.level, of_outer, sheared)
        proposal = position.with_loadings(self.level, sheared).with_scores(
            self.inner,
            deviations=inner.deviations - step @ scores,
            slopes=inner.slopes - step @ outer.slopes,
        )
        accept = log_ratio + random.exponential() > 0
        return choose(accept, proposal.rotated(self.level, rotation), position), Info.of(
            log_ratio[None]
        )
