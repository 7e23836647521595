"""Each Gaussian conditional against a dense NumPy statement of the same distribution.

A conditional is an affine function of the normals that it is handed. Zeros give its mean and unit
vectors give a root of its covariance, so these comparisons have no Monte Carlo error.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import joint
import numpy as np
import pytest
import small
from scipy import stats
from scipy.linalg import block_diag

from nemo_jax import Concurrent, Historical
from nemo_jax.gibbs._moves.functions import draw_function, draw_with_hyperparameters, localise
from nemo_jax.gibbs._moves.marginal_trajectory.density import Marginal
from nemo_jax.gibbs._moves.noise.update import draw_noise
from nemo_jax.gibbs._moves.regression import draw_regression
from nemo_jax.gibbs._moves.scores import draw_along_loadings, draw_deviations
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._sweeps.paper import draw_factor, draw_one_function
from nemo_jax.gibbs._target import priors
from nemo_jax.gibbs._target.evidence import Observed, gather_evidence
from nemo_jax.gibbs._target.predictor import net_evidence
from nemo_jax.gibbs._target.scores import score_conditional
from nemo_jax.gibbs._target.statistics import statistics

pytestmark = pytest.mark.usefixtures("float64")
NORMALS = 64


class Given(Randomness):
    def __init__(self, normals, problem):
        super().__init__(None, problem)
        self._pool = normals


def example(factors=3, seed=0, **options):
    problem = small.problem(factors, **options)
    rng = np.random.default_rng(seed)
    states, _ = joint.draw_state(rng, problem, 1)
    value = joint.draw_values(rng, problem, states)[0]
    problem = replace(problem, rows=problem.rows._replace(value=value))
    evidence = jax.device_get(jax.jit(gather_evidence)(problem, value))
    return replace(problem, evidence=evidence), jax.tree.map(lambda x: x[0], states)


def law(draw, problem, state, dtype=np.float64):
    """The mean and covariance of `draw(random, state, problem)`."""
    inputs = (problem, state, np.eye(NORMALS + 1, NORMALS, -1))
    inputs = jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, inputs)

    def each(problem, state, normals):
        return jax.lax.map(lambda z: draw(Given(z, problem), state, problem).ravel(), normals)

    results = np.asarray(jax.jit(each)(*inputs), float)
    root = results[1:] - results[0]
    return results[0], root.T @ root


def assert_law(found, precision, linear, keep=slice(None), tolerance=1e-7):
    covariance = np.linalg.inv(precision)
    np.testing.assert_allclose(found[0], (covariance @ linear)[keep], atol=tolerance)
    np.testing.assert_allclose(found[1], covariance[keep, keep], atol=tolerance)


class Dense:
    """The model in whole matrices, without padding."""

    def __init__(self, problem, state):
        self.problem, self.state, present = problem, state, problem.rows.present > 0
        self.size, self.count = (
            int((problem.prior.quadrature > 0).sum()),
            int(problem.counted.sum()),
        )
        self.read = small.reading(problem)[present, : self.size]
        self.member = np.eye(self.count)[problem.rows.subject[present]]
        self.value, self.functions = problem.rows.value[present], state.functions[: self.size]
        self.x, self.weights = (
            problem.covariates[:, : self.count],
            problem.prior.quadrature[: self.size],
        )
        self.scores = state.deviations[:, : self.count] + state.slopes @ self.x
        self.by_score = np.hstack(
            [each[:, None] * self.member for each in self.functions.T[1:] @ self.read.T]
        )
        self.one_factor = np.eye(self.count) + 1 / problem.prior.nu_scores
        self.score_precision = np.kron(np.eye(problem.factors), self.one_factor)
        self.residual = (
            self.value - self.read @ self.functions[:, 0] - self.by_score @ self.scores.ravel()
        )

    def effect_covariance(self):
        """Matérn 3/2 with length scale 0.3, from its formula."""
        points = np.r_[0, np.cumsum(_steps(self.weights))]
        r = np.sqrt(3) * np.abs(points[:, None] - points) / 0.3
        return (1 + r) * np.exp(-r) + 1e-8 * np.eye(self.size)

    def covariance(self, k, length, amplitude):
        """Matérn 5/2 from its formula, plus a straight line if the amplitude is learnt."""
        points = np.r_[0, np.cumsum(_steps(self.weights))]
        r = np.sqrt(5) * np.abs(points[:, None] - points) / length
        line = (0.25 if k else 25) * (1 + np.outer(2 * points - 1, 2 * points - 1))
        line *= self.problem.prior.learn_amplitude[min(k, 1)]
        return amplitude**2 * (
            (1 + r + r**2 / 3) * np.exp(-r) + line + (1e-7 if k else 1e-8) * np.eye(self.size)
        )

    def own_covariance(self, k):
        length = np.exp(self.problem.prior.ladder.log_length[min(k, 1), self.state.rung[k]])
        return self.covariance(k, length, self.state.amplitude[k])

    def function_terms(self, k):
        """Function k's design, the data that it must explain, and the penalty's precision."""
        design = (
            self.read
            * (self.member @ self.scores[k - 1] if k else np.ones(len(self.read)))[:, None]
        )
        others = self.weights[:, None] * np.delete(self.functions, [0, k], 1) * (k > 0)
        return (
            design,
            self.residual + design @ self.functions[:, k],
            others @ others.T / self.problem.prior.nu_loadings,
        )


def _steps(weights):
    steps = [2 * weights[0]]
    for weight in weights[1:-1]:
        steps.append(2 * weight - steps[-1])
    return steps


def blocked_function(k):
    def draw(random, state, problem):
        sums = statistics(state, problem, problem.evidence)
        local = localise(state, problem, k, *sums.for_function(k, state.functions))
        normals = random.normal(local.current.size), random.normal(len(local.constraints))
        root = priors.current_root(state, problem, k)
        return draw_function(*normals, local, root, problem)[0][:6]

    return draw


def paper_function(k):
    def draw(random, state, problem):
        normal = random.normal(len(state.functions) + problem.factors)
        return draw_one_function(normal, state, problem, problem.evidence, k).functions[:6, k]

    return draw


@pytest.mark.parametrize(
    ("draw", "k", "irregular", "dtype"),
    [
        (blocked_function, 0, False, np.float64),
        (blocked_function, 2, True, np.float64),
        (blocked_function, 2, True, np.float32),
        (paper_function, 1, True, np.float64),
    ],
)
def test_function(draw, k, irregular, dtype):
    problem, state = example(irregular=irregular, prior={"nu_loadings": 1e-6})
    dense = Dense(problem, state)
    design, target, penalty = dense.function_terms(k)
    precision = (
        np.linalg.inv(dense.own_covariance(k)) + penalty + design.T @ design / state.sigma**2
    )
    found = law(draw(k), problem, state, dtype)
    assert_law(
        found,
        precision,
        design.T @ target / state.sigma**2,
        tolerance=1e-7 if dtype is np.float64 else 1e-4,
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_scores_and_all_that_lies_along_the_loadings(dtype):
    problem, state = example(irregular=True, covariates=["x", "group"], effects="free")
    dense, observed = Dense(problem, state), Observed.of(problem, problem.rows.value, None)
    loadings, effects = dense.functions[:, 1:], state.effects[: dense.size]
    coordinates = np.linalg.pinv(loadings).astype(dtype)

    def draw(random, old, problem):
        evidence = net_evidence(old, problem, observed._replace(evidence=problem.evidence))
        given = score_conditional(old, problem, evidence, random.normal(*old.deviations.shape))
        new, given = draw_along_loadings(random, old, problem, given)
        new = draw_deviations(random, new, problem, given)
        steps = (
            coordinates @ x[: dense.size] for x in (new.mean - old.mean, new.effects - old.effects)
        )
        return jnp.concatenate([new.deviations[:, : dense.count], new.slopes, *steps], None)

    by_covariate = dense.by_score @ np.kron(np.eye(3), dense.x.T)
    design = np.hstack([dense.by_score, by_covariate, dense.read @ loadings, by_covariate])
    rest = dense.read @ dense.functions[:, 0] + (
        dense.read @ effects * (dense.member @ dense.x.T)
    ).sum(1)
    on_mean, on_effects = (
        np.linalg.solve(each, loadings).T
        for each in (dense.own_covariance(0), dense.effect_covariance())
    )
    prior = block_diag(
        dense.score_precision,
        np.eye(6),
        on_mean @ loadings,
        np.kron(on_effects @ loadings, np.eye(2)),
    )
    linear = design.T @ (dense.value - rest) / state.sigma**2
    linear[-9:] -= np.concatenate([on_mean @ dense.functions[:, 0], on_effects @ effects], None)
    assert_law(
        law(draw, problem, state, dtype),
        prior + design.T @ design / state.sigma**2,
        linear,
        tolerance=1e-7 if dtype is np.float64 else 1e-4,
    )


def test_one_factor_of_scores():
    problem, state = example(irregular=True)
    state = state._replace(score_variance=np.array([0.7, 1.4, 2.0]))
    dense = Dense(problem, state)

    def draw(random, state, problem):
        normal, slack = random.normal(problem.counted.size), random.normal()
        return draw_factor(normal, slack, state, problem, problem.evidence, 1).deviations[
            1, : dense.count
        ]

    design = np.split(dense.by_score, 3, 1)[1]
    linear = design.T @ (dense.residual + design @ dense.scores[1]) / state.sigma**2
    assert_law(
        law(draw, problem, state),
        dense.one_factor / 1.4 + design.T @ design / state.sigma**2,
        linear,
    )


@pytest.mark.parametrize("collapsed", [True, False])
def test_mean_effects_and_coefficients_under_uneven_noise(collapsed):
    terms = [Historical("flag", factors=0, nodes=2), Concurrent("dose", splines=2)]
    options = {"covariates": ["x"], "effects": "free", "noise": small.UNEVEN}
    problem, state = example(2, irregular=True, terms=terms, **options)
    dense, present = Dense(problem, state), problem.rows.present > 0

    def draw(random, state, problem):
        observed = Observed.of(problem, *problem.family.observe(random, state, problem))
        given = score_conditional(state, problem, net_evidence(state, problem, observed))
        state, _ = draw_regression(random, state, problem, observed, given if collapsed else None)
        return jnp.concatenate([state.mean[:6], state.effects[:6, 0], state.coefficients])

    units = jax.tree.map(lambda x: np.repeat(x[None], 5, 0), state)
    units = units._replace(
        functions=0 * units.functions, effects=0 * units.effects, coefficients=np.eye(5)
    )
    blocks = [
        dense.read,
        dense.read * (dense.member @ dense.x.T),
        joint.predictor(problem, units).T[present],
    ]
    precisions = [
        *map(np.linalg.inv, (dense.own_covariance(0), dense.effect_covariance())),
        np.eye(5) / 4,
    ]
    known = state.slopes @ dense.x if collapsed else dense.scores
    sd = joint.noise_sd(problem, state)[present]
    design = np.hstack(blocks + [dense.by_score] * collapsed) / sd[:, None]
    assert_law(
        law(draw, problem, state),
        block_diag(*precisions, *[dense.score_precision] * collapsed) + design.T @ design,
        design.T @ ((dense.value - dense.by_score @ known.ravel()) / sd),
        slice(17),
    )


def test_likelihood_with_scores_integrated_out():
    def exact(problem, state):
        dense = Dense(problem, state)
        covariance = dense.by_score @ np.linalg.solve(dense.score_precision, dense.by_score.T)
        covariance += state.sigma**2 * np.eye(len(covariance))
        log_prior = (
            -2 * problem.prior.noise_shape * np.log(state.sigma)
            - problem.prior.noise_rate / state.sigma**2
        )
        return (
            stats.multivariate_normal(dense.read @ dense.functions[:, 0], covariance).logpdf(
                dense.value
            )
            + log_prior
        )

    problem, first = example(irregular=True)
    _, second = example(irregular=True, seed=1)
    fast = jax.jit(
        lambda problem, state: Marginal(state, problem, problem.evidence).evaluate(state)[0]
    )
    assert fast(problem, first) - fast(problem, second) == pytest.approx(
        exact(problem, first) - exact(problem, second), abs=1e-8
    )


def test_noise():
    problem, state = example(irregular=True)
    residual = Dense(problem, state).residual
    padded = np.pad(residual, (0, problem.rows.value.size - residual.size))
    keys = jax.random.split(jax.random.key(0), 20_000)
    draw = jax.jit(
        jax.vmap(
            lambda key, *rest: draw_noise(Randomness(key, rest[1], 3), *rest, padded, False).sigma,
            (0, None, None),
        )
    )
    sigma = np.asarray(draw(keys, state, problem))
    moved = sigma[sigma != state.sigma]
    shape, rate = 6 + residual.size / 2, 2 + residual @ residual / 2
    assert moved.size > (1 - 1 / (25 * shape)) * sigma.size
    assert stats.kstest(moved**-2, stats.gamma(shape, scale=1 / rate).cdf).pvalue > 1e-3
    assert stats.kstest(moved**-2, stats.gamma(shape + 0.5, scale=1 / rate).cdf).pvalue < 1e-6


@pytest.mark.parametrize("broken", [False, True])
def test_hyperparameter_step_against_numerical_integration(broken, monkeypatch):
    """Loading 2's (l, τ), with the loading integrated out under its prior given the others."""
    free = {"length_scale": None, "amplitude": None, "shared": False, "nu_loadings": 1e-5}
    problem, state = example(prior=free)
    dense, ladder = Dense(problem, state), problem.prior.ladder
    design, target, penalty = dense.function_terms(2)
    amplitudes = (np.arange(120) + 0.5) / 25
    log_mass = ladder.log_mass[1, :, None] - amplitudes**2 / 2
    for rung, length in enumerate(np.exp(ladder.log_length[1])):
        parent = dense.covariance(2, length, 1) * amplitudes[:, None, None] ** 2
        prior = np.linalg.solve(np.eye(dense.size) + parent @ penalty, parent)
        covariance = design @ prior @ design.T + state.sigma**2 * np.eye(target.size)
        log_mass[rung] -= (
            np.linalg.slogdet(covariance)[1] + np.linalg.inv(covariance) @ target @ target
        ) / 2
    mass = np.exp(log_mass - log_mass.max())
    expected = np.array([mass.sum(1) @ ladder.log_length[1], mass.sum(0) @ amplitudes]) / mass.sum()
    if broken:
        monkeypatch.setattr("nemo_jax.gibbs._moves.functions.log_normaliser", lambda *_: 0.0)

    def chain(problem, state, key):
        sums = statistics(state, problem, problem.evidence)
        local = localise(state, problem, 2, *sums.for_function(2, state.functions))

        def once(state, normal):
            steps, rest = normal[:12].reshape(2, 6), normal[12:]
            return draw_with_hyperparameters(steps, rest, state, problem, 2, local, False), None

        end, _ = jax.lax.scan(once, state, jax.random.normal(key, (60, 23)))
        return jnp.stack([problem.prior.ladder.log_length[1, end.rung[2]], end.amplitude[2]])

    keys = jax.random.split(jax.random.key(0), 600)
    ends = np.asarray(
        jax.jit(lambda *given: jax.lax.map(lambda key: chain(*given, key), keys))(problem, state)
    )
    worst = np.abs((ends.mean(0) - expected) / stats.sem(ends)).max()
    assert (worst > 4) == broken, worst
