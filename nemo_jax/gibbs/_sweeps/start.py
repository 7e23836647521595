"""A start in pure JAX: an optimum of the marginal likelihood, then a scatter around it.

It is for those who drive the sweep themselves. `Model.fit` starts from the approximate fit.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from nemo_jax.gibbs._moves.noise.serial import innovations
from nemo_jax.gibbs._numerics import banded, linalg
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target import priors
from nemo_jax.gibbs._target.blank import blank
from nemo_jax.gibbs._target.evidence import gather_evidence
from nemo_jax.gibbs._target.outcomes import over_outcomes
from nemo_jax.gibbs._target.predictor import linear_predictor
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.rows import read_rows
from nemo_jax.gibbs._target.scores import score_conditional
from nemo_jax.gibbs._target.state import Imputed, NoiseState, State
from nemo_jax.gibbs._target.statistics import statistics
from nemo_jax.gibbs._target.terms import Term

STEPS, ROWS_VISITED = 60, 6e7  # very large data get fewer steps
START_UNEVEN = 0.2  # of 1/ν and of the subjects' spread: the middle of what real data show
DISPERSION = 0.2  # of starts, relative to the size of what is dispersed


def init(key: PRNGKeyArray, problem: Problem) -> State:
    """A starting state for one chain. Under `vmap` over keys, the optimisation runs once."""
    with jax.default_matmul_precision("highest"):
        state = blank(problem)._replace(imputed=())
        first, *others = map(_working, state.outcomes, problem.outcomes)
        state = over_outcomes(partial(_start, key), state, replace(first, others=tuple(others)))
        imputed = tuple(
            _fill(jax.random.fold_in(key, 1000 + i), term) for i, term in enumerate(problem.terms)
        )
    return state._replace(imputed=imputed)


def _working(state: State, problem: Problem) -> Problem:
    """With a rough transform of the values, which the start fits as if it were Gaussian."""
    if problem.family.direct:
        return problem
    return _with_values(problem, problem.family.working(problem.rows.value, state.nuisance))


def _with_values(problem: Problem, value: Array, weight: Array | None = None) -> Problem:
    rows = problem.rows._replace(value=value)
    return replace(problem, rows=rows, evidence=gather_evidence(problem, value, weight))


def _start(key: PRNGKeyArray, state: State, problem: Problem) -> State:
    """With visits, the subjects' factors are fitted first, and the visits' to what they leave."""
    random = Randomness(key, problem)
    if problem.uneven and problem.uneven.earlier:
        # From zero, factors would first fit the noise, and be slow to give it up.
        correlation = problem.uneven.earlier.most * problem.uneven.parts.serial
        state = state._replace(noise=state.noise._replace(correlation=correlation))
        problem = innovations(state, problem)
    if problem.between is None:
        return disperse(random, optimise(state, problem), problem)
    [level], rows, upper = state.between, problem.rows, problem.subject_level
    pooled = replace(
        upper,
        uneven=problem.uneven,
        rows=rows._replace(subject=problem.between.owner[rows.subject]),
        covariates=jnp.zeros((len(upper.covariates), upper.counted.size), upper.dtype),
    )
    pooled = _with_values(pooled, rows.value, rows.present)
    best = optimise(level._replace(noise=state.noise), pooled)
    rest = _with_values(problem, rows.value - read_rows(pooled.rows, best.curves(pooled)))
    state = disperse(random, optimise(state._replace(between=()), rest), rest)
    scattered = disperse(random, best, pooled)
    level = level.with_loadings(scattered.loadings)._replace(
        **{name: getattr(scattered, name) for name in ("deviations", "rung", "amplitude")}
    )
    return state._replace(functions=state.functions.at[:, 0].add(best.mean), between=(level,))


def _fill(key: PRNGKeyArray, term: Term) -> Imputed:
    """Start a covariate's model on the recorded cells, and draw the others from its optimum.

    The first sweep takes them as data, so any step from the recorded ones would dent the model.
    """
    recorded = term.model.rows._replace(present=term.model.rows.present * ~term.missing)
    seen = replace(term.model, rows=recorded)
    seen = replace(seen, evidence=gather_evidence(seen, recorded.value, recorded.present))
    random, empty = Randomness(key, seen), blank(seen)
    best = optimise(empty, _working(empty, seen))
    drawn = linear_predictor(best, seen) + best.sigma * random.shard_normal(term.missing.size)
    drawn = drawn if seen.family.direct else drawn > 0
    return Imputed(jnp.where(term.missing, drawn, recorded.value), disperse(random, best, seen))


def optimise(state: State, problem: Problem) -> State:
    """Climb the likelihood with the scores integrated out, under the parent processes' priors.

    Optax's momentum follows the gradient as parameter-expanded EM preconditions it. Where tails may
    be heavy, rows are weighted from the first step on, before a factor can form around an outlier.
    """
    import optax  # slow to import, and `Model.fit` has no need of it

    rows, plain, uneven = problem.rows, problem.evidence, problem.uneven
    count, subjects = problem.total((rows.present.sum(), problem.counted.sum()))
    if uneven is not None:
        start = jnp.asarray(START_UNEVEN, problem.dtype)
        tails, spread = start * uneven.parts.heavy_tails, start * uneven.parts.by_subject
        state = state._replace(noise=state.noise._replace(tails=tails, spread=spread))
    root = priors.current_root(state, problem, problem.factors)
    index = jnp.arange(problem.factors + 1)
    used = index <= problem.active
    optimiser = optax.sgd(1.0, momentum=0.3)

    def climb(_: Array, carry: tuple) -> tuple:
        state, memory = carry
        evidence = (
            plain if uneven is None else gather_evidence(problem, rows.value, state.noise.rows)
        )
        squares = problem.total(evidence.squares.sum())
        given = score_conditional(state, problem, evidence)
        state = state._replace(deviations=given.mean)
        noise = state.noise if uneven is None else _reweigh(state, problem)
        sums = statistics(state, problem, evidence, given.covariance)
        gradient = sums.gradient(state.functions)
        # Expansion: move the scores' mean and covariance into the functions. Every function's
        # curvature is then near the mean's, so one factorisation serves them all.
        weights = jnp.concatenate([problem.counted[None], given.mean])
        second = weights @ weights.T + jnp.pad(given.covariance.sum(-1), ((1, 0), (1, 0)))
        expansion = linalg.cholesky(problem.total(second) / subjects)
        target, slope = state.functions @ expansion, linalg.forward(expansion, gradient.T).T
        factor = linalg.cholesky(banded.whitened_precision(sums.bands[..., 0, 0], root.basis))
        white = linalg.forward(factor, root.basis @ slope - root.whiten(target.T).T)
        target += root.basis.T @ linalg.backward(factor, white)
        updates, memory = optimiser.update((state.functions - target * used) / 2, memory)
        misfit = squares - state.sigma**2 * (state.functions * (sums.linear + gradient)).sum()
        floor = 100 * jnp.finfo(problem.dtype).eps * squares
        variance = (jnp.maximum(misfit, floor) + 2 * problem.prior.noise_rate) / count
        functions = optax.apply_updates(state.functions, updates)
        return state._replace(functions=functions, sigma=jnp.sqrt(variance), noise=noise), memory

    # Loading k begins as a fixed mixture of the prior's components, centred on the kth.
    component = jnp.arange(len(root.spreads))[:, None]
    mixture = (0.2 / (1 + (component - index + 1) ** 2)).astype(problem.dtype)
    functions = root.shapes.T @ mixture * (used & (index > 0))
    state = state._replace(functions=functions)
    if uneven is not None:
        state = state._replace(noise=_reweigh(state, problem))
    carry = (state, optimiser.init(functions))
    steps = jnp.clip(ROWS_VISITED / problem.across(count), STEPS // 4, STEPS).astype(jnp.int32)
    state, _ = lax.fori_loop(0, steps, climb, carry)
    return state._replace(sigma=jnp.where(problem.direct, state.sigma, 1))


def _reweigh(state: State, problem: Problem) -> NoiseState:
    """With the rows' precisions at their means, given the residuals."""
    rows, tails = problem.rows, state.noise.tails
    squares = ((rows.value - read_rows(rows, state.curves(problem))) / state.sigma) ** 2
    return state.noise._replace(rows=(1 + tails) / (1 + tails * squares))


def disperse(random: Randomness, state: State, problem: Problem) -> State:
    """Scatter a state more widely than the posterior, and make its loadings orthogonal."""
    count, prior = problem.factors + 1, problem.prior
    kind = priors.kind(jnp.arange(count))
    normal = DISPERSION * random.normal(count + 3, count)
    # The mean moves by a share of the noise only: scores that sum to zero cannot offset more.
    mixing = linalg.identity(normal) + jnp.tril(normal[:count]).at[:, 0].set(0)
    functions, deviations = state.functions @ mixing, state.deviations
    shapes = priors.current_root(state, problem, priors.MEAN).shapes[:count]
    functions = functions.at[:, 0].add(state.sigma * normal[: len(shapes), 0] @ shapes)
    used = jnp.pad(problem.in_use, (1, 0), constant_values=True)
    functions *= used
    if problem.factors:
        loadings = functions[:, 1:]
        # Idle factors get a negative eigenvalue, so that they stay last and apart.
        gram = priors.inner_products(loadings, problem) - problem.idle
        axes = linalg.eigenvectors(gram)
        functions = functions.at[:, 1:].set(loadings @ axes * problem.in_use)
        deviations = axes.T @ deviations
    source = kind if problem.shared else jnp.arange(count)  # whose hyperparameters each one takes
    # An optimum may shrink weak functions to nothing, and a tiny amplitude would keep them there.
    sizes = jnp.maximum(jnp.sqrt(prior.quadrature @ functions**2), state.sigma / 2)
    amplitude = (2 * sizes * jnp.exp(normal[-1]))[source]
    amplitude = jnp.where(prior.learn_amplitude[kind], amplitude, state.amplitude)
    rungs = prior.ladder.log_mass.shape[1]
    rung = (
        state.rung + jnp.round(20 * normal[-2, source]).astype(jnp.int32) * prior.learn_length[kind]
    )
    return state._replace(
        functions=functions,
        deviations=deviations,
        amplitude=amplitude,
        rung=jnp.clip(rung, 0, rungs - 1),
        sigma=state.sigma * jnp.exp(normal[-3, 0] * problem.direct),
    )
