"""Each Gaussian draw against the model's log density.

A draw is an affine function of the normals that it is handed. Zeros give its mean and unit vectors
give a root of its covariance, so these comparisons have no Monte Carlo error.
"""

import generative
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import small
from jax.flatten_util import ravel_pytree
from replicates import mapped
from scipy import stats
from test_density import covariance

from nemo_jax import Concurrent, Historical
from nemo_jax.gibbs._kernels import functions, paper
from nemo_jax.gibbs._kernels.augment import Augment
from nemo_jax.gibbs._kernels.base import Phase
from nemo_jax.gibbs._kernels.functions import Candidate, Expansion
from nemo_jax.gibbs._kernels.marginal_hmc.density import MarginalLikelihood
from nemo_jax.gibbs._kernels.noise.scale import Sigma
from nemo_jax.gibbs._kernels.regression import Regression
from nemo_jax.gibbs._kernels.scores import CollapsedScores
from nemo_jax.gibbs._model import nemo
from nemo_jax.gibbs._model.density import log_density, log_likelihood
from nemo_jax.gibbs._model.predictor import net_evidence
from nemo_jax.gibbs._model.statistics import statistics
from nemo_jax.gibbs._numerics.randomness import Randomness

pytestmark = pytest.mark.usefixtures("float64")
NORMALS = 96
PHASE = Phase(0, 0.0, False)
TWO = {"value": ["a", "b"], "grids": (6, 11)}
EFFECTS = {"covariates": ["x", "group"], "effects": "free"}


def example(factors=3, seed=0, **options):
    return generative.example(small.problem(factors, **{"irregular": True} | options), seed)


def augmented(position, problem):
    return Augment().step(None, position, problem, {}, PHASE)[0]


def stepping(kernel):
    return lambda *given: kernel.step(*given, {}, PHASE)[0]


def law(draw, problem, position, dtype):
    """The mean and covariance of the change that `draw(random, position, problem)` makes."""
    inputs = (problem, position, np.eye(NORMALS + 1, NORMALS, -1))
    inputs = jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, inputs)

    def change(problem, position, normals):
        random = Randomness.tree_unflatten((dtype, None, 0), (None, normals))
        moved = draw(random, augmented(position, problem), problem)._replace(augmented=())
        return ravel_pytree(moved)[0] - ravel_pytree(position)[0]

    with jax.default_matmul_precision("highest"):  # as in a sweep
        results = np.asarray(mapped(change, shared=2)(*inputs), float)
    root = results[1:] - results[0]
    return results[0], root.T @ root


def quadratic(problem, position, moves):
    """The log density along the sum of some linear moves, each a function of an array of steps.

    Returns its gradient and its precision in the steps, and the change that each step makes.
    """
    zeros, unravel = ravel_pytree([np.zeros(shape) for _, shape in moves])

    def moved(steps):
        result = jax.tree.map(jnp.asarray, position)
        for (move, _), step in zip(moves, unravel(steps), strict=True):
            result = move(result, step)
        return result

    def density(steps):
        return log_density(moved(steps), jax.tree.map(jnp.asarray, problem))

    def parts(steps):
        directions = jax.jacfwd(lambda x: ravel_pytree(moved(x))[0])(steps)
        return jax.grad(density)(steps), -jax.hessian(density)(steps), directions

    return map(np.asarray, jax.jit(parts)(zeros))


def assert_conditional(draw, problem, position, moves, dtype=np.float64):
    """The draw is from the log density's conditional along the moves, and changes nothing else."""
    gradient, precision, directions = quadratic(problem, position, moves)
    found, inverse = law(draw, problem, position, dtype), np.linalg.inv(precision)
    tolerance = 1e-7 if dtype is np.float64 else 1e-4
    np.testing.assert_allclose(found[0], directions @ inverse @ gradient, atol=tolerance)
    np.testing.assert_allclose(found[1], directions @ inverse @ directions.T, atol=tolerance)


def of_outcome(problem, number, field, *columns):
    """A move of these columns at each real grid point, or of all the terms' coefficients."""
    outcome = problem.outcomes[number]
    where = np.s_[: np.count_nonzero(outcome.prior.quadrature), columns] if columns else np.s_[:]
    shape = (where[0].stop, len(columns)) if columns else sum(term.size for term in outcome.terms)

    def move(position, step):
        old = getattr(position.outcomes[number], field)
        return position.with_outcome(number, **{field: old.at[where].add(step)})

    return move, shape


def of_deviations(problem, level, factors=slice(None)):
    units = int(problem.levels[level].counted.sum())

    def move(position, step):
        old = position.levels[level].deviations
        return position.with_scores(level, deviations=old.at[factors, :units].add(step))

    return move, np.zeros((problem.levels[level].factors, units))[factors].shape


def along_loadings(problem, level):
    """Of the means, the slopes and the free effects."""
    count = len(problem.covariates)

    def move(position, step):
        for number, old in enumerate(position.outcomes):
            loadings = old.functions[:, position.columns(level)]
            functions = old.functions.at[:, 0].add(loadings @ step[:, 0])
            effects = old.effects + loadings @ step[:, 1 + count :]
            position = position.with_outcome(number, functions=functions, effects=effects)
        return position.with_scores(
            level, slopes=position.levels[level].slopes + step[:, 1 : 1 + count]
        )

    return move, (problem.levels[level].factors, 1 + 2 * count)


def blocked_function(column):
    def draw(random, position, problem):
        sums, columns = statistics(position, problem), position.columns(0)
        if column == 0:
            [parameters], [outcome] = position.outcomes, problem.outcomes
            bases, expansions = (
                [parameters.basis(outcome.prior.mean, 0)],
                [Expansion.of_mean(parameters, *sums)],
            )
        else:
            bases = nemo.parent_bases(position, problem, column)
            expansions = [
                Expansion.of_loading(x.functions, outcome_sums, basis.quadrature, columns, column)
                for x, outcome_sums, basis in zip(position.outcomes, sums, bases, strict=True)
            ]
        normal = random.normal(problem.quadrature.size + problem.factors)
        drawn, _ = functions.draw_function(normal, expansions, bases, problem.levels[0].nu_loadings)
        for number, function in enumerate(drawn):
            changed = position.outcomes[number].functions.at[:, column].set(function)
            position = position.with_outcome(number, functions=changed)
        return position

    return draw


def paper_function(column):
    def draw(random, position, problem):
        normal, evidence = random.normal(8 + problem.factors), problem.outcomes[0].evidence
        return paper.draw_one_function(normal, position, problem, evidence, jnp.int32(column))

    return draw


@pytest.mark.parametrize(
    ("draw", "column", "options", "dtype"),
    [
        (blocked_function, 0, {"irregular": False}, np.float64),
        (blocked_function, 2, TWO, np.float64),
        (blocked_function, 2, {}, np.float32),
        (paper_function, 1, {}, np.float64),
    ],
)
def test_function(draw, column, options, dtype):
    problem, position = example(prior={"nu_loadings": 1e-6}, **options)
    moves = [of_outcome(problem, i, "functions", column) for i in range(len(problem.outcomes))]
    assert_conditional(draw(column), problem, position, moves, dtype)


@pytest.mark.parametrize(
    ("options", "dtype"), [pytest.param(TWO, np.float64, marks=pytest.mark.slow), ({}, np.float32)]
)
def test_scores_and_all_that_lies_along_the_loadings(options, dtype):
    problem, position = example(**EFFECTS, **options)
    moves = [of_deviations(problem, 0), along_loadings(problem, 0)]
    assert_conditional(stepping(CollapsedScores()), problem, position, moves, dtype)


@pytest.mark.slow
def test_subjects_scores_with_the_visits_integrated_out(monkeypatch):
    """With nothing moving along the visits' loadings, the draw is from one joint Gaussian."""
    problem, position = example(2, visit="visit", **EFFECTS)
    monkeypatch.setattr(
        "nemo_jax.gibbs._kernels.scores.draw_along_curves",
        lambda random, position, problem, given: (position, given, False),
    )
    moves = [of_deviations(problem, 0), along_loadings(problem, 0), of_deviations(problem, 1)]
    assert_conditional(stepping(CollapsedScores()), problem, position, moves)


def test_one_factor_of_scores():
    problem, position = example()
    position = position.with_scores(0, variance=np.array([0.7, 1.4, 2.0]))

    def draw(random, position, problem):
        normals = random.normal(problem.counted.size), random.normal()
        return paper.draw_factor(*normals, position, problem, problem.outcomes[0].evidence, 1)

    assert_conditional(draw, problem, position, [of_deviations(problem, 0, 1)])


@pytest.mark.parametrize("collapsed", [True, False])
@pytest.mark.slow
def test_mean_effects_and_coefficients_under_uneven_noise(collapsed, monkeypatch):
    terms = [Historical("flag", factors=0, nodes=2), Concurrent("dose", splines=2)]
    options = {"covariates": ["x"], "effects": "free", "noise": small.UNEVEN, "terms": terms}
    problem, position = example(2, **options, value="value" if collapsed else ["a", "b"])
    moves = [
        of_outcome(problem, number, *field)
        for number in range(len(problem.outcomes))
        for field in (("functions", 0), ("effects", 0), ("coefficients",))
    ]
    kernel = Regression()
    if collapsed:
        kernel, moves = CollapsedScores(regression=True), [*moves, of_deviations(problem, 0)]
        monkeypatch.setattr(
            "nemo_jax.gibbs._kernels.scores.draw_along_curves",
            lambda random, position, problem, given: (position, given, False),
        )
    assert_conditional(stepping(kernel), problem, position, moves)


@pytest.mark.slow
def test_likelihood_with_scores_integrated_out():
    """Integrating a quadratic out adds its height at the mode, and its curvature's determinant."""

    def integrated(position):
        gradient, precision, _ = quadratic(problem, position, [of_deviations(problem, 0)])
        deviations = position.levels[0].deviations
        total = -((deviations**2).sum() + (deviations.sum(-1) ** 2).sum() / 0.05) / 2
        for number, outcome in enumerate(problem.outcomes):
            total += log_likelihood(position, problem, number)
            total += outcome.prior.sigma.log_density(position.outcomes[number].noise.sigma)
        return (
            total
            + (gradient @ np.linalg.solve(precision, gradient) - np.linalg.slogdet(precision)[1])
            / 2
        )

    @jax.jit
    def fast(position, problem):
        evidence = net_evidence(augmented(position, problem), problem)
        target = MarginalLikelihood(position, problem, problem.levels, evidence, position.slopes)
        return target.evaluate(position.functions, position.sigmas)[0]

    (problem, first), (_, second) = (example(seed=seed, **TWO, **EFFECTS) for seed in (0, 1))
    difference = fast(first, problem) - fast(second, problem)
    assert difference == pytest.approx(float(integrated(first) - integrated(second)), abs=1e-8)


def test_noise():
    problem, position = example()
    [f], rows = (
        generative.predictor(problem, generative.repeated(position, 1), 0),
        problem.outcomes[0].rows,
    )

    def draw(key, position, problem):
        moved = stepping(Sigma((0,)))(
            Randomness(key, np.float64), augmented(position, problem), problem
        )
        return moved.outcomes[0].noise.sigma

    keys = jax.random.split(jax.random.key(0), 20_000)
    sigma = np.asarray(jax.jit(jax.vmap(draw, (0, None, None)))(keys, position, problem))
    moved = sigma[sigma != position.outcomes[0].noise.sigma]
    shape, rate = 6 + rows.present.sum() / 2, 2 + (rows.value - f) ** 2 @ rows.present / 2
    assert moved.size > (1 - 1 / (25 * shape)) * sigma.size
    assert stats.kstest(moved**-2, stats.gamma(shape, scale=1 / rate).cdf).pvalue > 1e-3
    assert stats.kstest(moved**-2, stats.gamma(shape + 0.5, scale=1 / rate).cdf).pvalue < 1e-6


@pytest.mark.parametrize("broken", [False, True])
def test_hyperparameter_step_against_numerical_integration(broken):
    """Loading 2's (l, τ), with the loading integrated out under its prior given the others."""
    free = {"length_scale": None, "amplitude": None, "shared": False, "nu_loadings": 1e-5}
    problem, position = example(prior=free, irregular=False)
    [outcome], [parameters] = problem.outcomes, position.outcomes
    parent, present = outcome.prior.loadings, outcome.rows.present > 0
    scores = position.levels[0].deviations[1, outcome.rows.curve]
    design = (small.reading(outcome) * scores[:, None])[present, :6]
    [f] = generative.predictor(problem, generative.repeated(position, 1), 0)
    target = (outcome.rows.value - f)[present] + design @ parameters.functions[:6, 2]
    others = parent.quadrature[:6, None] * parameters.functions[:6, [1, 3]]
    amplitudes = (np.arange(120) + 0.5) / 25
    log_mass = parent.log_mass[:, None] - amplitudes**2 / 2
    for index, length in enumerate(np.exp(parent.log_lengths)):
        prior = covariance(outcome, False, length, amplitudes[:, None, None])
        prior = np.linalg.solve(np.eye(6) + prior @ others @ others.T / 1e-5, prior)
        marginal = design @ prior @ design.T + parameters.noise.sigma**2 * np.eye(target.size)
        log_mass[index] -= (
            np.linalg.slogdet(marginal)[1] + np.linalg.inv(marginal) @ target @ target
        ) / 2
    if broken:  # as if the prior were not normalised given the others
        log_mass -= 2 * np.log(amplitudes)
    mass = np.exp(log_mass - log_mass.max())
    expected = np.array([mass.sum(1) @ parent.log_lengths, mass.sum(0) @ amplitudes]) / mass.sum()

    def chain(problem, position, key):
        [parameters], parent = position.outcomes, problem.outcomes[0].prior.loadings
        [sums] = statistics(augmented(position, problem), problem)
        local = Expansion.of_loading(parameters.functions, sums, parent.quadrature, slice(1, 4), 2)

        def once(old, normals):
            start = old._replace(log_density=-jnp.inf)
            return functions.draw_with_hyperparameters(normals, start, parent, local, -0.5, 1e-5)

        end, _ = jax.lax.scan(once, Candidate.of(parameters, 2), jax.random.normal(key, (60, 23)))
        return jnp.stack([parent.log_lengths[end.length_index], end.amplitude])

    keys = jax.random.split(jax.random.key(0), 600)
    ends = np.asarray(mapped(chain, shared=2)(problem, position, keys))
    worst = np.abs((ends.mean(0) - expected) / stats.sem(ends)).max()
    assert (worst > 4) == broken, worst
