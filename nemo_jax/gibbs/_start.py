"""A start in pure JAX: an optimum of the marginal likelihood, and then a scatter around it.

It is for those who drive the sweep themselves. `Model.fit` starts from the approximate fit.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from nemo_jax._core.arrays import join
from nemo_jax._core.data import Evidence, Outcome, VaryingCovariate
from nemo_jax._core.noise import row_precision
from nemo_jax._core.priors import Basis
from nemo_jax._core.serial import LENGTH, SIZE
from nemo_jax.gibbs._model import nemo
from nemo_jax.gibbs._model.evidence import gather_evidence, without
from nemo_jax.gibbs._model.position import MEAN, Imputed, Position
from nemo_jax.gibbs._model.predictor import linear_predictor
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._model.scores import ScoreConditional, score_likelihood
from nemo_jax.gibbs._model.statistics import Statistics
from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._state import State, blank, blank_position

STEPS, ROWS_VISITED = 60, 6e7  # Very large data get fewer steps.
START_UNEVEN = 0.2  # of 1/ν and of the subjects' spread: the middle of what real data show
FENCE = (
    4.0  # sds. With heavy tails, values are clipped there, lest a factor form around an outlier.
)
DISPERSION = 0.2  # of starts, relative to the size of what is dispersed
LENGTH_DISPERSION = 4.0  # places in the table of length scales


class _Optimum(NamedTuple):
    """Of one level."""

    functions: list[Float[Array, "grid function"]]  # each outcome's mean and loadings
    sigmas: list[Float[Array, ""]]
    deviations: Float[Array, "factor unit"]


def init(key: PRNGKeyArray, problem: Problem) -> State:
    """A starting state for one chain. Under `vmap` over keys, the optimisation runs once."""
    random = Randomness(key, problem.dtype, problem.axis)
    with jax.default_matmul_precision("highest"):
        position = _disperse(random, _optimise(problem), problem)
        imputed = tuple(_fill_gaps(random, covariate) for covariate in problem.varying)
    return blank(problem)._replace(position=position._replace(imputed=imputed))


def _fill_gaps(random: Randomness, covariate: VaryingCovariate) -> Imputed:
    """Start a covariate's model on the recorded cells, and draw the others from its optimum.

    The first sweep takes them as data, so any step from the recorded ones would dent the model.
    """
    [outcome] = covariate.model.outcomes
    rows = outcome.rows._replace(present=jnp.where(covariate.missing, 0, outcome.rows.present))
    model = replace(covariate.model, outcomes=(replace(outcome, rows=rows),))
    best = _optimise(model)
    noise = best.outcomes[0].noise.sigma * random.shard_normal(rows.value.size)
    drawn = linear_predictor(best, model, 0) + noise
    values = jnp.where(
        covariate.missing, drawn if outcome.family.is_gaussian else drawn > 0, rows.value
    )
    return Imputed(values, _disperse(random, best, model))


def _optimise(problem: Problem) -> Position:
    """Each level in turn is fitted to what the levels before it leave."""
    position = blank_position(problem)
    for number, outcome in enumerate(problem.outcomes):
        noise, parts = position.outcomes[number].noise, outcome.parts
        noise = noise._replace(
            tails=noise.tails + (START_UNEVEN if parts.heavy_tails else 0),
            spread=noise.spread + (START_UNEVEN if parts.by_subject else 0),
        )
        position = position.with_outcome(number, noise=noise)
    nuisances = [parameters.nuisance for parameters in position.outcomes]
    evidence = list(map(_working_evidence, problem.outcomes, nuisances))

    for level in range(len(problem.levels)):
        pooled = jax.tree.map(lambda x, level=level: problem.by_unit(level, x), evidence)
        best = _climb(position, problem, level, pooled)
        position = position.with_scores(level, deviations=best.deviations)
        position = position.with_loadings(level, jnp.concatenate(best.functions)[:, 1:])
        for i, (functions, sigma) in enumerate(zip(best.functions, best.sigmas, strict=True)):
            old = position.outcomes[i]
            noise = (
                old.noise._replace(sigma=sigma)
                if problem.outcomes[i].family.is_gaussian
                else old.noise
            )
            summed = old.functions.at[:, MEAN].add(functions[:, MEAN])
            position = position.with_outcome(i, functions=summed, noise=noise)
            fitted = functions[:, :1] + functions[:, 1:] @ problem.at_curves(level, best.deviations)
            evidence[i] = without(evidence[i], fitted)
    return _discount_outliers(position, problem)


def _discount_outliers(position: Position, problem: Problem) -> Position:
    """With heavy tails, the rows' precisions start at their means given the residuals."""
    for number, outcome in enumerate(problem.outcomes):
        if outcome.parts.heavy_tails:
            noise = position.outcomes[number].noise
            z = (outcome.rows.value - linear_predictor(position, problem, number)) / noise.sigma
            precisions = row_precision(noise.tails, z**2)
            position = position.with_outcome(
                number, noise=noise._replace(row_precisions=precisions)
            )
    return position


def _working_evidence(outcome: Outcome, nuisance: Array) -> Evidence:
    """Of a rough transform of the values, which the start fits as if it were Gaussian."""
    value = outcome.family.working(outcome.rows.value, nuisance)
    if outcome.parts.heavy_tails:
        value = value.clip(-FENCE, FENCE)
    return gather_evidence(outcome, value, outcome.rows.present)


def _climb(position: Position, problem: Problem, level: int, evidence: list[Evidence]) -> _Optimum:
    """Parameter-expanded EM (Liu, Rubin and Wu 1998) under the parent processes, with momentum."""
    import optax  # slow to import, and `Model.fit` has no need of it

    column = min(position.columns(level).start, problem.factors)
    units, bases = problem.levels[level], nemo.parent_bases(position, problem, column)
    counts = problem.total([outcome.rows.present.sum() for outcome in problem.outcomes])
    optimiser = optax.sgd(1.0, momentum=0.3)

    def improve(_: Array, carry: tuple) -> tuple:
        (functions, sigmas, _), memory = carry
        given = ScoreConditional.of(problem, units, score_likelihood(functions, sigmas, evidence))
        weights = join([units.counted[None], given.mean])
        second = weights @ weights.T + jnp.pad(given.covariance.sum(-1), ((1, 0), (1, 0)))
        expansion = linalg.cholesky(problem.total(second) / problem.total(units.counted.sum()))
        steps, new_sigmas = [], []
        for i, outcome in enumerate(problem.outcomes):
            sums = Statistics.of(problem, evidence[i], sigmas[i], weights, given.covariance)
            steps.append((functions[i] - _maximise(functions[i], sums, bases[i], expansion)) / 2)
            squares = problem.total(evidence[i].squares.sum())
            explained = (functions[i] * (sums.linear + sums.gradient(functions[i]))).sum()
            floor = 100 * jnp.finfo(problem.dtype).eps * squares
            misfit = jnp.maximum(squares - sigmas[i] ** 2 * explained, floor)
            new_sigmas.append(jnp.sqrt((misfit + 2 * outcome.prior.sigma.rate) / counts[i]))
        updates, memory = optimiser.update(steps, memory)
        return _Optimum(optax.apply_updates(functions, updates), new_sigmas, given.mean), memory

    functions = [_first_functions(basis, units.factors) for basis in bases]
    sigmas = [jnp.ones((), problem.dtype) for _ in bases]
    start = _Optimum(functions, sigmas, position.levels[level].deviations)
    steps = jnp.clip(ROWS_VISITED / sum(counts), STEPS // 4, STEPS).astype(jnp.int32)
    return lax.fori_loop(0, steps, improve, (start, optimiser.init(functions)))[0]


def _first_functions(basis: Basis, factors: int) -> Float[Array, "grid function"]:
    """A mean of zero, and as loading k a mixture of the prior's components around the kth."""
    distance = jnp.arange(basis.sds.size)[:, None] - jnp.arange(factors)
    loadings = basis.eigenfunctions.T @ (0.2 / (1 + distance**2)).astype(basis.sds.dtype)
    return jnp.pad(loadings, ((0, 0), (1, 0)))


def _maximise(functions: Array, sums: Statistics, basis: Basis, expansion: Array) -> Array:
    """The M step. The expansion moves the scores' mean and covariance into the functions.

    Every function's curvature is then near the mean's, so one factorisation serves them all.
    """
    expanded = functions @ expansion
    gradient = linalg.forward(expansion, sums.gradient(functions).T).T
    root = linalg.cholesky(sums.curvature(MEAN).whitened_precision(basis.root))
    white = linalg.forward(root, basis.root @ gradient - basis.whiten(expanded.T).T)
    return expanded + basis.root.T @ linalg.backward(root, white)


def _disperse(random: Randomness, position: Position, problem: Problem) -> Position:
    """Scatter a position more widely than the posterior, and make its loadings orthogonal."""
    for level, units in enumerate(problem.levels):
        if units.factors:
            mixing = jnp.tril(DISPERSION * random.normal(units.factors, units.factors))
            loadings = position.loadings(level) @ (linalg.identity(mixing) + mixing)
            axes = linalg.eigenvectors(nemo.inner_products(loadings, problem))
            position = position.with_loadings(level, loadings).rotated(level, axes)

    # The column from which each function takes its hyperparameters.
    sources, counts = [MEAN], [level.factors for level in problem.levels]
    for columns in map(position.columns, range(len(problem.levels))):
        sources += [
            columns.start if problem.shared else k for k in range(columns.start, columns.stop)
        ]
    for number, outcome in enumerate(problem.outcomes):
        old, prior = position.outcomes[number], outcome.prior
        on_mean, on_amplitude, on_length = random.normal(3, len(sources))
        sigma, processes = old.noise.sigma, [prior.mean] + [prior.loadings] * problem.factors
        # The mean moves by a share of the noise only: scores that sum to zero cannot offset more.
        shapes = old.basis(prior.mean, MEAN).eigenfunctions[: len(sources)]
        shift = DISPERSION * sigma * on_mean[: len(shapes)] @ shapes
        functions = old.functions.at[:, MEAN].add(shift)
        # An optimum may shrink a weak function to nothing, where a tiny amplitude would keep it.
        scale = [
            outcome.loading_scale(level) for level, count in enumerate(counts) for _ in range(count)
        ]
        least = sigma / 2 * jnp.array([1, *scale], problem.dtype)
        sizes = jnp.maximum(jnp.sqrt(prior.quadrature @ functions**2), least)
        amplitude = (2 * sizes * jnp.exp(DISPERSION * on_amplitude))[jnp.array(sources)]
        places = jnp.round(LENGTH_DISPERSION * on_length).astype(jnp.int32)[jnp.array(sources)]
        index = (old.length_index + places).clip(0, prior.mean.log_mass.size - 1)
        if outcome.family.is_gaussian:
            sigma *= jnp.exp(DISPERSION * random.normal())
        if outcome.serial is not None:  # It starts as large as all that the factors have left.
            length = jnp.log(outcome.serial.lengths).mean() + DISPERSION * random.normal()
            serial = old.serial.at[SIZE].set(jnp.log(sigma)).at[LENGTH].set(length)
            position = position.with_outcome(number, serial=serial)
        position = position.with_outcome(
            number,
            functions=functions,
            amplitude=jnp.where(
                jnp.array([x.learn_amplitude for x in processes]), amplitude, old.amplitude
            ),
            length_index=jnp.where(
                jnp.array([x.learn_length for x in processes]), index, old.length_index
            ),
            noise=old.noise._replace(sigma=sigma),
        )
    return position
