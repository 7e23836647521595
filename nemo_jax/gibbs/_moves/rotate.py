"""Rotate the loadings among themselves, leaving the fitted curves and the penalty unchanged.

With Γ = ΛᵀWΛ = TᵀT and U = ΛT⁻¹, the move is Λ → URT and η → T⁻¹RᵀTη for a rotation R. Its
Jacobian is 1, and only the Gaussian process priors and the prior of the scores change.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target import priors
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.scores import prior_scatter
from nemo_jax.gibbs._target.state import State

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
    """θ in (-π/2, π/2) from exp(-a cos 2θ - b sin 2θ), by rejection from an angular Gaussian."""
    concentration = 2 * jnp.hypot(a, b)
    slope = normal[0] / normal[1] * lax.rsqrt(1 + 2 * concentration)
    energy = concentration * slope**2 / (1 + slope**2)
    accepted = jnp.log(0.5 + energy) + 0.5 - energy + threshold > 0
    angles = jnp.arctan2(-b, -a) / 2 + jnp.arctan(slope)
    angle = jnp.zeros_like(a)
    for candidate, is_accepted in zip(angles, accepted, strict=True):
        angle = jnp.where(is_accepted, candidate, angle)
    return angle - jnp.pi * jnp.round(angle / jnp.pi)


def rotate(random: Randomness, state: State, problem: Problem) -> State:
    """Turn every pair of factors once, disjoint pairs together.

    The energy is ½ Σ ⟨RᵀA_kR, B_k⟩, with terms for the loadings and one for the scores. Angles are
    drawn exactly as if each B_k were diagonal, as it is when ν → 0, and a Metropolis test on the
    off-diagonal remainder makes the move exact for any ν.
    """
    size = problem.factors
    if size < 2:
        return state
    index, eye = jnp.arange(size), jnp.eye(size, dtype=problem.dtype)
    gram = priors.inner_products(state.loadings, problem)
    lower = linalg.cholesky(gram + problem.idle)
    inverse = linalg.forward(lower, eye)
    frame = inverse @ state.loadings.T

    def prior_form(k: priors.Index) -> Array:
        whitened = priors.current_root(state, problem, k).whiten(frame)
        return problem.across(jnp.inner(whitened, whitened))

    if problem.shared:
        forms, weights = prior_form(1)[None], (lower.T @ lower)[None]
    else:
        forms, weights = jax.vmap(prior_form)(index + 1), lower[:, :, None] * lower[:, None]
    scatter = lower.T @ prior_scatter(state, problem) @ lower
    forms = jnp.concatenate([forms, scatter[None]])
    weights = jnp.concatenate([weights, (inverse @ inverse.T)[None]])
    diagonals, remainders = (weights * eye).sum(-1), weights * (1 - eye)

    def play(carry: tuple[Array, Array], inputs: tuple) -> tuple[tuple, None]:
        forms, rotation = carry
        partner, normal, threshold, final_threshold = inputs
        paired = index[:, None] == partner
        gaps = (diagonals[..., None] - diagonals[:, None]) * paired
        own = (forms * eye).sum(-1, keepdims=True)
        a, b = (gaps * (own - own.mT)).sum((0, 2)) / 4, (gaps * forms).sum((0, 2)) / 2
        angle = draw_angles(normal, threshold, a, b)
        angle = jnp.where((index < partner) & (partner < problem.active), angle, 0)
        angle = angle - (paired * angle).sum(-1)
        givens = eye * jnp.cos(angle) + paired * jnp.sin(angle)
        turned = (forms @ givens).mT @ givens
        accept = ((forms - turned) * remainders).sum() / 2 + final_threshold > 0
        return (
            jnp.where(accept, turned, forms),
            jnp.where(accept, rotation @ givens, rotation),
        ), None

    partners = tournament(size)
    rounds = len(partners)
    inputs = (
        partners,
        random.normal(rounds, 2, CANDIDATES, size),
        random.exponential(rounds, CANDIDATES, size),
        random.exponential(rounds),
    )
    (_, rotation), _ = lax.scan(play, (forms, eye), inputs)
    # Adding the change, not rebuilding from the frame, spares small inner products the round-off.
    to_loadings = eye + jnp.nan_to_num(inverse.T @ (rotation - eye) @ lower.T)
    to_scores = eye + jnp.nan_to_num(inverse.T @ (rotation - eye).T @ lower.T)
    return state.with_loadings(state.loadings @ to_loadings)._replace(
        deviations=to_scores @ state.deviations, slopes=to_scores @ state.slopes
    )
