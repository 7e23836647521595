"""Trade size between a loading and its scores, leaving the fitted curves unchanged."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs import _kernel, _scores
from nemo_jax.gibbs._noise import Noise
from nemo_jax.gibbs._problem import Problem
from nemo_jax.gibbs._state import State


def log_prior_of_growth(
    state: State, problem: Problem, log_growth: Float[Array, "function"], carry: bool
) -> Float[Array, "function"]:
    """How each function's prior, with the Jacobian, changes if it grows by a factor c.

    With `carry`, a learned amplitude grows with its function. The normaliser of a loading's prior
    given the others then changes too, by c^(K-1) for small ν. The penalty itself is not included.
    """
    index, prior = jnp.arange(problem.factors + 1), problem.prior
    excess = jnp.expm1(2 * log_growth)

    def whiten(k: _kernel.Index, functions: Array) -> Array:
        return _kernel.current_root(state, problem, k).whiten(functions)

    def reach_of(k: Array) -> Array:
        root = _kernel.current_root(state, problem, k)
        return ((root.coefficients(state.functions.T) * root.spreads) ** 2).sum(-1)

    if problem.shared:
        position = jnp.concatenate(
            [whiten(0, state.mean[None]), whiten(problem.factors, state.loadings.T)]
        )
    else:
        position = jax.vmap(whiten)(index, state.functions.T)
    fixed = (prior.quadrature > 0).sum() * log_growth - excess * (position**2).sum(-1) / 2
    if not carry:
        return fixed
    reach = jax.vmap(reach_of)(index)
    reach *= (index[:, None] != index) & (index[:, None] > 0) & (index > 0)
    normaliser = jnp.log1p(excess[:, None] * reach / (reach + prior.nu_loadings)).sum(-1) / 2
    before, after = (
        _kernel.log_amplitude_prior(problem, index, amplitude)
        for amplitude in (state.amplitude, state.amplitude * jnp.exp(log_growth))
    )
    counts = (index <= 1) | (not problem.shared)  # a shared amplitude has one prior
    carried = counts * (after - before) + normaliser
    return jnp.where(prior.learn_amplitude[_kernel.kind(index)], carried, fixed)


def penalties(state: State, problem: Problem) -> Float[Array, "factor factor"]:
    """⟨λ_j, λ_k⟩² / 2ν for each pair, not counting inner products that are only round-off."""
    gram = _kernel.inner_products(state.loadings, problem)
    round_off = (10 * jnp.finfo(problem.dtype).eps) ** 2 * jnp.outer(
        gram.diagonal(), gram.diagonal()
    )
    apart = 1 - jnp.eye(problem.factors, dtype=problem.dtype)
    return apart * gram**2 / (2 * (problem.prior.nu_loadings + round_off))


def grow(state: State, problem: Problem, growth: Float[Array, "function"], carry: bool) -> State:
    """Multiply the functions and, with `carry`, their amplitudes where those are learned."""
    learned = carry & problem.prior.learn_amplitude[_kernel.kind(jnp.arange(len(growth)))]
    amplitude = state.amplitude * jnp.where(learned, growth, 1)
    return state._replace(functions=state.functions * growth, amplitude=amplitude)


def rescale(noise: Noise, state: State, problem: Problem) -> State:
    """λ_k → cλ_k and η_k → η_k/c, proposing 1/c² from the gamma law that the scores imply."""
    size = problem.factors
    if not size:
        return state
    dimension = problem.total(problem.counted.sum()) + len(problem.covariates)
    squares = _scores.prior_scatter(state, problem).diagonal()
    drawn, valid = noise.gamma(dimension / 2, size)
    log_growth = jnp.where(problem.in_use & valid, jnp.log(squares / drawn / 2) / 2, 0)
    carry = not problem.shared
    log_ratio = log_prior_of_growth(state, problem, jnp.pad(log_growth, (1, 0)), carry)[1:]
    margin = log_ratio + noise.exponential(size)
    pairs, squared = penalties(state, problem), jnp.exp(2 * log_growth)

    def decide(k: Array, accepted: Array) -> Array:
        accept = margin[k] > (squared[k] - 1) * (pairs[k] * accepted).sum()
        return accepted.at[k].set(jnp.where(accept, squared[k], 1))

    growth = jnp.sqrt(lax.fori_loop(0, size, decide, jnp.ones_like(squared)))
    return grow(state, problem, jnp.pad(growth, (1, 0), constant_values=1), carry)._replace(
        deviations=state.deviations / growth[:, None], slopes=state.slopes / growth[:, None]
    )
