"""Algorithm 1 of Matuk, Herring and Dunson, one factor at a time: the baseline and cross-check."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs import (
    _functions,
    _grid,
    _kernel,
    _linalg,
    _observe,
    _predictor,
    _regression,
    _scores,
)
from nemo_jax.gibbs._blocked import observe
from nemo_jax.gibbs._kernel import MEAN, Index
from nemo_jax.gibbs._noise import Noise, acceptance
from nemo_jax.gibbs._problem import Evidence, Problem
from nemo_jax.gibbs._shared import draw_shared
from nemo_jax.gibbs._state import State

TARGET_ACCEPTANCE = 0.234
VARIANCE_SHAPE, VARIANCE_RATE = 11.0, 10.0  # of 1/ψ


def draw_function(
    normal: Float[Array, "grid+factor"],
    state: State,
    problem: Problem,
    evidence: Evidence,
    k: Index,
) -> State:
    """Function k from its Gaussian full conditional."""
    weight = jnp.concatenate([problem.counted[None], state.scores(problem)])[k]
    residual = evidence.linear - _grid.multiply(evidence.bands, state.curves(problem))
    curvature, gradient = problem.total((evidence.bands @ weight**2, residual @ weight))
    local = _functions.localise(
        state, problem, k, curvature / state.sigma**2, gradient / state.sigma**2
    )
    root = _kernel.current_root(state, problem, k)
    function, _ = _functions.draw_function(
        normal[: local.current.size + len(local.constraints)],
        local,
        root,
        problem.prior.nu_loadings,
    )
    return state._replace(functions=state.functions.at[:, k].set(function))


def draw_hyperparameters(
    normal: Float[Array, "2"],
    threshold: Float[Array, "2"],
    state: State,
    problem: Problem,
    k: Index,
    tune: Array,
) -> State:
    """Random walks for function k's length scale, then its amplitude, given the function."""
    prior, kind = problem.prior, _kernel.kind(k)
    constraints = _kernel.constraints(state, problem, k) * (k > MEAN)
    real = prior.quadrature > 0

    def log_density(rung: Array, amplitude: Array) -> Array:
        root = _kernel.root(problem, k, rung, amplitude)
        value = -(root.whiten(state.functions[:, k]) ** 2 / 2 + real * jnp.log(root.spreads)).sum()
        if problem.factors:
            value += _functions.log_normaliser(
                jnp.inner(constraints, root.basis), prior.nu_loadings
            )
        return value + _kernel.log_hyperprior(problem, k, rung, amplitude)

    learn = jnp.stack([prior.learn_length[kind], prior.learn_amplitude[kind]])
    steps = learn * jnp.exp(state.tuning.log_hyper_step[:, k]) * normal
    spacing = _kernel.spacing(problem, k)
    rung, amplitude = state.rung[k], state.amplitude[k]
    proposed_rung = rung + jnp.round(steps[0] / spacing).astype(rung.dtype)
    length_ratio = log_density(proposed_rung, amplitude) - log_density(rung, amplitude)
    rung = jnp.where(length_ratio + threshold[0] > 0, proposed_rung, rung)
    proposed = amplitude * jnp.exp(steps[1])
    amplitude_ratio = log_density(rung, proposed) - log_density(rung, amplitude)
    amplitude = jnp.where(amplitude_ratio + threshold[1] > 0, proposed, amplitude)
    rates = acceptance(jnp.stack([length_ratio, amplitude_ratio]))
    nudge = learn * state.tuning.gain(tune) * (rates - TARGET_ACCEPTANCE)
    return state._replace(
        rung=state.rung.at[k].set(rung), amplitude=state.amplitude.at[k].set(amplitude)
    ).with_tuning(log_hyper_step=state.tuning.log_hyper_step.at[:, k].add(nudge))


def draw_factor(
    normal: Float[Array, "subject"],
    slack: Array,
    state: State,
    problem: Problem,
    evidence: Evidence,
    j: Array,
) -> State:
    """Factor j's deviations from N(P⁻¹b, P⁻¹), P = diag(λᵀQ_iλ/σ²) + (I + 11ᵀ/ν)/ψ."""
    loading, psi = state.loadings[:, j], state.score_variance[j]
    pull = _grid.multiply(evidence.bands, loading[:, None]) / state.sigma**2
    curvature = loading @ pull
    linear = loading @ evidence.linear / state.sigma**2 - (pull * state.curves(problem)).sum(0)
    variance = problem.counted / (curvature + 1 / psi)
    free = variance * (linear + curvature * state.deviations[j]) + jnp.sqrt(variance) * normal
    summed, spread = problem.total((free.sum(), variance.sum()))
    nu = psi * problem.prior.nu_scores
    drawn = free - variance * (summed + jnp.sqrt(nu) * slack) / (spread + nu)
    return state._replace(deviations=state.deviations.at[j].set(drawn))


def draw_slopes(noise: Noise, state: State, problem: Problem) -> State:
    """Θ from its Gaussian conditional given the scores."""
    x, nu = problem.covariates, problem.prior.nu_scores
    gram, cross, x_sum, summed = problem.total(
        (x @ x.T, x @ state.deviations.T, x.sum(-1), state.deviations.sum(-1))
    )
    root = _linalg.cholesky(gram + jnp.outer(x_sum, x_sum) / nu + _linalg.identity(gram))
    linear = cross + jnp.outer(x_sum, summed) / nu - state.slopes.T
    scatter = noise.normal(*linear.shape) * jnp.sqrt(state.score_variance)
    change = _linalg.backward(root, _linalg.forward(root, linear) + scatter).T
    return state._replace(slopes=state.slopes + change, deviations=state.deviations - change @ x)


def sweep(noise: Noise, state: State, problem: Problem, tune: Array) -> State:
    if problem.family != "gaussian":
        state = _observe.draw_nuisance(noise, state, problem, tune)
    state, pseudo, evidence = observe(noise, state, problem)
    size, count = state.functions.shape
    factors, subjects = state.deviations.shape
    if problem.terms:  # scores without variance make the joint draw a plain conditional
        none = jnp.zeros((factors, factors, subjects), problem.dtype)
        known = _scores.Conditional(state.deviations, none, none.sum(0), none[..., 0], none.sum())
        state, _ = _regression.draw_coefficients(noise, state, problem, pseudo, evidence, known)
        evidence = _predictor.evidence(state, problem, pseudo)
    normals = noise.normal(count, size + factors)
    steps, thresholds = noise.normal(count, 2), noise.exponential(count, 2)
    score_normals, slacks = noise.shard_normal(factors, subjects), noise.normal(factors)
    dimension = problem.total(problem.counted.sum()) + len(problem.covariates)
    gammas, valid = noise.gamma(VARIANCE_SHAPE + dimension / 2, factors)

    def visit(j: Array, state: State) -> State:
        state = draw_function(normals[j + 1], state, problem, evidence, j + 1)
        if not problem.shared:
            state = draw_hyperparameters(
                steps[j + 1], thresholds[j + 1], state, problem, j + 1, tune
            )
        state = draw_factor(score_normals[j], slacks[j], state, problem, evidence, j)
        psi = (VARIANCE_RATE + _scores.prior_scatter(state, problem)[j, j] / 2) / gammas[j]
        # ψ only expands a loading's own amplitude: with any other, it would change the prior.
        psi = jnp.where(
            problem.prior.learn_amplitude[1] & (not problem.shared) & valid[j],
            psi,
            state.score_variance[j],
        )
        return state._replace(score_variance=state.score_variance.at[j].set(psi))

    state = draw_function(normals[MEAN], state, problem, evidence, MEAN)
    state = draw_hyperparameters(steps[MEAN], thresholds[MEAN], state, problem, MEAN, tune)
    if factors:
        state = lax.fori_loop(0, problem.active, visit, state)
    if factors and problem.shared:
        state = draw_shared(noise, state, problem, None, tune)
    if state.slopes.size:
        state = draw_slopes(noise, state, problem)
    return _observe.draw_sigma(noise, state, problem) if problem.family == "gaussian" else state
