"""Algorithm 1 of Matuk, Herring and Dunson, one factor at a time: the baseline and cross-check."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs._moves.functions import draw_function, localise, log_normaliser
from nemo_jax.gibbs._moves.nuisance import draw_nuisance
from nemo_jax.gibbs._moves.regression import draw_regression
from nemo_jax.gibbs._moves.shared import draw_shared
from nemo_jax.gibbs._numerics import banded, linalg
from nemo_jax.gibbs._numerics.metropolis import acceptance
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._sweeps.blocked import observe
from nemo_jax.gibbs._target import priors
from nemo_jax.gibbs._target.predictor import multipliers, net_evidence
from nemo_jax.gibbs._target.priors import MEAN, Index
from nemo_jax.gibbs._target.problem import Evidence, Problem
from nemo_jax.gibbs._target.scores import prior_scatter
from nemo_jax.gibbs._target.state import State

TARGET_ACCEPTANCE = 0.234
VARIANCE_SHAPE, VARIANCE_RATE = 11.0, 10.0  # of 1/ψ


def draw_one_function(
    normal: Float[Array, "grid+factor"],
    state: State,
    problem: Problem,
    evidence: Evidence,
    k: Index,
) -> State:
    """Function k from its Gaussian full conditional."""
    weight = multipliers(state, problem)[k]
    residual = evidence.linear - banded.multiply(evidence.bands, state.curves(problem))
    curvature, gradient = problem.total((evidence.bands @ weight**2, residual @ weight))
    local = localise(state, problem, k, curvature / state.sigma**2, gradient / state.sigma**2)
    root = priors.current_root(state, problem, k)
    own, slack = normal[: local.current.size], normal[local.current.size :]
    function, _ = draw_function(own, slack[: len(local.constraints)], local, root, problem)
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
    prior, kind = problem.prior, priors.kind(k)
    constraints = priors.constraints(state, problem, k) * (k > MEAN)
    real = prior.quadrature > 0

    def log_density(rung: Array, amplitude: Array) -> Array:
        root = priors.root(problem, k, rung, amplitude)
        value = -(root.whiten(state.functions[:, k]) ** 2 / 2 + real * jnp.log(root.spreads)).sum()
        if problem.factors:
            value += log_normaliser(jnp.inner(constraints, root.basis), prior.nu_loadings)
        return value + priors.log_hyperprior(problem, k, rung, amplitude)

    learn = jnp.stack([prior.learn_length[kind], prior.learn_amplitude[kind]])
    steps = learn * jnp.exp(state.tuning.log_hyper_step[:, k]) * normal
    spacing = priors.spacing(problem, k)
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
    pull = banded.multiply(evidence.bands, loading[:, None]) / state.sigma**2
    curvature = loading @ pull
    linear = loading @ evidence.linear / state.sigma**2 - (pull * state.curves(problem)).sum(0)
    variance = problem.counted / (curvature + 1 / psi)
    free = variance * (linear + curvature * state.deviations[j]) + jnp.sqrt(variance) * normal
    summed, spread = problem.total((free.sum(), variance.sum()))
    nu = psi * problem.prior.nu_scores
    drawn = free - variance * (summed + jnp.sqrt(nu) * slack) / (spread + nu)
    return state._replace(deviations=state.deviations.at[j].set(drawn))


def draw_slopes_given_scores(random: Randomness, state: State, problem: Problem) -> State:
    """Θ from its Gaussian conditional given the scores."""
    x, nu = problem.covariates, problem.prior.nu_scores
    gram, cross, x_sum, summed = problem.total(
        (x @ x.T, x @ state.deviations.T, x.sum(-1), state.deviations.sum(-1))
    )
    root = linalg.cholesky(gram + jnp.outer(x_sum, x_sum) / nu + linalg.identity(gram))
    linear = cross + jnp.outer(x_sum, summed) / nu - state.slopes.T
    scatter = random.normal(*linear.shape) * jnp.sqrt(state.score_variance)
    change = linalg.backward(root, linalg.forward(root, linear) + scatter).T
    return state._replace(slopes=state.slopes + change, deviations=state.deviations - change @ x)


def paper_sweep(random: Randomness, state: State, problem: Problem, tune: Array) -> State:
    state = draw_nuisance(random, state, problem, tune)
    state, observed = observe(random, state, problem)
    size, count = state.functions.shape
    factors, subjects = state.deviations.shape
    if problem.has_regression:
        state, _ = draw_regression(random, state, problem, observed, None)
    evidence = net_evidence(state, problem, observed)
    normals = random.normal(count, size + factors)
    steps, thresholds = random.normal(count, 2), random.exponential(count, 2)
    score_normals, slacks = random.shard_normal(factors, subjects), random.normal(factors)
    dimension = problem.total(problem.counted.sum()) + len(problem.covariates)
    gammas, valid = random.gamma(VARIANCE_SHAPE + dimension / 2, factors)

    def visit(j: Array, state: State) -> State:
        state = draw_one_function(normals[j + 1], state, problem, evidence, j + 1)
        if not problem.shared:
            state = draw_hyperparameters(
                steps[j + 1], thresholds[j + 1], state, problem, j + 1, tune
            )
        state = draw_factor(score_normals[j], slacks[j], state, problem, evidence, j)
        psi = (VARIANCE_RATE + prior_scatter(state, problem)[j, j] / 2) / gammas[j]
        # ψ only expands a loading's own amplitude: with any other, it would change the prior.
        psi = jnp.where(
            problem.prior.learn_amplitude[1] & (not problem.shared) & valid[j],
            psi,
            state.score_variance[j],
        )
        return state._replace(score_variance=state.score_variance.at[j].set(psi))

    state = draw_one_function(normals[MEAN], state, problem, evidence, MEAN)
    state = draw_hyperparameters(steps[MEAN], thresholds[MEAN], state, problem, MEAN, tune)
    if factors:
        state = lax.fori_loop(0, problem.active, visit, state)
    if factors and problem.shared:
        state = draw_shared(random, state, problem, None, tune)
    if state.slopes.size:
        state = draw_slopes_given_scores(random, state, problem)
    return problem.family.finish(random, state, problem, observed.value, tune)
