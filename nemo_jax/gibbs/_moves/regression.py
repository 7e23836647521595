"""The mean, the free effects and the coefficients of time-varying terms, in one block."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from nemo_jax.gibbs._numerics import banded, linalg
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target import priors
from nemo_jax.gibbs._target.evidence import Observed
from nemo_jax.gibbs._target.predictor import linear_predictor
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.rows import spread_rows
from nemo_jax.gibbs._target.scores import ScoreConditional, absorb, score_coupling
from nemo_jax.gibbs._target.state import State


def draw_regression(
    random: Randomness,
    state: State,
    problem: Problem,
    observed: Observed,
    given: ScoreConditional | None,
) -> tuple[State, ScoreConditional | None]:
    """(μ, β, ρ) from their joint Gaussian: given the scores or, with `given`, without them."""
    size, free = state.effects.shape
    x = jnp.concatenate([problem.counted[None], problem.covariates[:free]])
    whole, weight = len(x) * size, observed.precision(state, problem)
    typical = state
    if given is not None:
        typical = state._replace(deviations=given.constrain(given.mean, problem))
    residual = observed.value - linear_predictor(typical, problem)
    bands = jnp.einsum("bgs,pqs->pqbg", observed.evidence.bands, x[:, None] * x) / state.sigma**2
    bands, linear = problem.total((bands, (x @ spread_rows(problem, weight * residual).T).ravel()))
    precision = jax.vmap(jax.vmap(banded.densify))(bands).swapaxes(1, 2).reshape(whole, whole)
    coupling = x[:, None, None] * score_coupling(state, observed.evidence)
    coupling = coupling.reshape(whole, *state.deviations.shape)
    if problem.terms:
        terms = zip(problem.terms, state.imputed, strict=True)
        design = jnp.concatenate([term.design(problem, z.values) for term, z in terms])
        weighted = design * weight
        on_grid = spread_rows(problem, weighted)
        cross, own, on_terms = problem.total(
            ((x @ on_grid.mT).reshape(-1, whole), jnp.inner(design, weighted), weighted @ residual)
        )
        precision = jnp.block([[precision, cross.T], [cross, own]])
        linear = jnp.append(linear, on_terms)
        coupling = jnp.concatenate([coupling, state.loadings.T @ on_grid])
    if given is not None:
        response, lost, regained = absorb(problem, given, coupling)
        precision += regained - lost

    mean, effect = priors.current_root(state, problem, priors.MEAN), priors.effect_root(problem)
    bases, scale = jnp.stack([mean.basis] + [effect.basis] * free), problem.prior.coefficient_scale

    def transform(bases: Array, columns: Array) -> Array:
        """Multiply by the block diagonal of the bases and the coefficients' prior sd."""
        functions = bases @ columns[:whole].reshape(len(x), size, -1)
        return jnp.concatenate([functions.reshape(whole, -1), scale * columns[whole:]])

    white = mean.whiten(state.mean), effect.whiten(state.effects.T), state.coefficients / scale
    drawn = linalg.gaussian(
        transform(bases, transform(bases, precision).T) + linalg.identity(precision),
        transform(bases, linear[:, None])[:, 0] - jnp.concatenate(white, None),
        random.normal(linear.size),
    )
    change = transform(bases.mT, drawn[:, None])[:, 0]
    state = state._replace(
        functions=state.functions.at[:, 0].add(change[:size]),
        effects=state.effects + change[size:whole].reshape(free, size).T,
        coefficients=state.coefficients + change[whole:],
    )
    if given is not None:
        given = given._replace(mean=given.mean - jnp.tensordot(change, response, 1))
    return state, given
