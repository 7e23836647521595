"""Rotate the loadings among themselves, leaving the fitted curves and the penalty unchanged.

With Γ = ΛᵀWΛ = TᵀT and U = ΛT⁻¹, the move is Λ → URT and η → T⁻¹RᵀTη for a rotation R. Its
Jacobian is 1, and only the Gaussian process priors and the prior of the scores change.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs._kernels.base import Info, LevelKernel, Phase, Step, Tuning
from nemo_jax.gibbs._model import nemo
from nemo_jax.gibbs._model.position import Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.scores import prior_scatter
from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.randomness import Randomness

CANDIDATES = 2  # for each angle; if both are refused, at most 1 time in 8, the pair stays


def tournament(size: int) -> np.ndarray:
    """Round-robin partners, (round, player): every pair meets once. A bye pairs one with itself."""
    rounds = size - 1 + size % 2
    players = np.arange(rounds)
    partners = (2 * players[:, None] - players) % rounds
    if size % 2 == 0:
        partners = np.column_stack([np.where(partners == players, rounds, partners), players])
    return partners.astype(np.int32)


def draw_angles(
    normal: Float[Array, "2 candidate k"],
    threshold: Float[Array, "candidate k"],
    a: Array,
    b: Array,
) -> Float[Array, "k"]:
    """θ in (-π/2, π/2) from exp(-a cos 2θ - b sin 2θ), a Bingham distribution.

    It is drawn by rejection from an angular Gaussian (Kent, Ganeiber and Mardia 2018).
    """
    concentration = 2 * jnp.hypot(a, b)
    slope = normal[0] / normal[1] * lax.rsqrt(1 + 2 * concentration)
    energy = concentration * slope**2 / (1 + slope**2)
    accepted = jnp.log(0.5 + energy) + 0.5 - energy + threshold > 0
    angles = jnp.arctan2(-b, -a) / 2 + jnp.arctan(slope)
    angle = jnp.zeros_like(a)
    for candidate, is_accepted in zip(angles, accepted, strict=True):
        angle = jnp.where(is_accepted, candidate, angle)
    return angle - jnp.pi * jnp.round(angle / jnp.pi)


@dataclass(frozen=True)
class Rotate(LevelKernel):
    """A rotation of every pair of factors, with the scores rotated back.

    Minus the log prior is ½ Σ_k ⟨RᵀA_kR, B_k⟩, with terms for the loadings and one for the scores.
    Angles are drawn as if each B_k were diagonal, as it is when ν → 0. A Metropolis test on the
    off-diagonal remainder makes the move exact for any ν. Disjoint pairs turn together.
    """

    label = "rotate"

    def step(
        self, random: Randomness, position: Position, problem: Problem, tuning: Tuning, phase: Phase
    ) -> Step:
        loadings, columns = position.loadings(self.level), position.columns(self.level)
        size = loadings.shape[1]
        index, eye = jnp.arange(size), jnp.eye(size, dtype=problem.dtype)
        lower = linalg.cholesky(nemo.inner_products(loadings, problem))
        inverse = linalg.forward(lower, eye)
        orthonormal = loadings @ inverse.T

        def prior_form(column: Array | int) -> Array:
            bases = nemo.parent_bases(position, problem, column)
            whitened = nemo.whiten(position, bases, orthonormal)
            return jnp.inner(whitened, whitened)

        if problem.shared:
            forms, weights = prior_form(columns.start)[None], (lower.T @ lower)[None]
        else:
            forms = jax.vmap(prior_form)(columns.start + index)
            weights = lower[:, :, None] * lower[:, None]
        scatter = lower.T @ prior_scatter(position, problem, self.level) @ lower
        forms = jnp.concatenate([forms, scatter[None]])
        weights = jnp.concatenate([weights, (inverse @ inverse.T)[None]])
        diagonals, remainders = (weights * eye).sum(-1), weights * (1 - eye)

        def turn_pairs(carry: tuple[Array, Array], inputs: tuple) -> tuple[tuple, Array]:
            forms, rotation = carry
            partner, normal, threshold, final_threshold = inputs
            paired = index[:, None] == partner
            gaps = jnp.where(paired, diagonals[..., None] - diagonals[:, None], 0)
            on_diagonal = (forms * eye).sum(-1, keepdims=True)
            a = (gaps * (on_diagonal - on_diagonal.mT)).sum((0, 2)) / 4
            b = (gaps * forms).sum((0, 2)) / 2
            angle = jnp.where(index < partner, draw_angles(normal, threshold, a, b), 0)
            angle -= jnp.where(paired, angle, 0).sum(-1)
            givens = eye * jnp.cos(angle) + jnp.where(paired, jnp.sin(angle), 0)
            turned = (forms @ givens).mT @ givens
            log_ratio = ((forms - turned) * remainders).sum() / 2
            accept = log_ratio + final_threshold > 0
            moved = jnp.where(accept, turned, forms), jnp.where(accept, rotation @ givens, rotation)
            return moved, log_ratio

        partners = tournament(size)
        rounds = len(partners)
        inputs = (
            partners,
            random.normal(rounds, 2, CANDIDATES, size),
            random.exponential(rounds, CANDIDATES, size),
            random.exponential(rounds),
        )
        (_, rotation), log_ratios = lax.scan(turn_pairs, (forms, eye), inputs)
        # Adding the change, and not rebuilding the loadings, spares small inner products round-off.
        on_loadings = eye + jnp.nan_to_num(inverse.T @ (rotation - eye) @ lower.T)
        on_scores = eye + jnp.nan_to_num(inverse.T @ (rotation - eye).T @ lower.T)
        return position.transformed(self.level, on_loadings, on_scores), Info.of(log_ratios)
