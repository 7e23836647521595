"""The NeMO prior against dense NumPy, exact rejection sampling and the paper's propositions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from nemo_jax.process import Process, _chain, _process
from nemo_jax.process._conditional import in_sequence

TIME = np.array([0.0, 0.1, 0.35, 0.5, 0.9, 1.0, 1.4])
WEIGHTS = np.trapezoid(np.eye(7), TIME)
LENGTH_SCALE, AMPLITUDE = np.array([0.6, 0.4, 0.3]), np.array([2.0, 1.0, 0.5])
LOADINGS = np.column_stack([1 + TIME, np.cos(3 * TIME), np.sin(5 * TIME) / 2])
CORRELATIONS = {
    "squared_exponential": lambda d, ell: np.exp(-((d / ell) ** 2) / 2),
    "matern32": lambda d, ell: (1 + 3**0.5 * d / ell) * np.exp(-(3**0.5) * d / ell),
    "matern52": lambda d, ell: (
        (1 + 5**0.5 * d / ell + 5 / 3 * (d / ell) ** 2) * np.exp(-(5**0.5) * d / ell)
    ),
    "periodic": lambda d, ell: np.exp(-((2 / np.pi * np.sin(np.pi * d / 2) / ell) ** 2) / 2),
}


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def make(time=TIME, **options):
    defaults = {"factors": 3, "length_scale": LENGTH_SCALE, "amplitude": AMPLITUDE, "nu": 0.01}
    return Process(time, **defaults | options)


def parent(k, kernel="squared_exponential"):
    correlation = CORRELATIONS[kernel](np.abs(TIME[:, None] - TIME), LENGTH_SCALE[k])
    return AMPLITUDE[k] ** 2 * (correlation + 1e-5 * np.eye(7))


def conditional(k, nu, kernel="squared_exponential"):
    others = WEIGHTS[:, None] * np.delete(LOADINGS, k, axis=1)
    h = parent(k, kernel) @ others
    return parent(k, kernel) - h @ np.linalg.solve(nu * np.eye(2) + others.T @ h, h.T)


def many(sample, count):
    return np.asarray(jax.jit(jax.vmap(sample))(jax.random.split(jax.random.key(0), count)))


def grams(draws, time):
    return draws.mT @ (np.trapezoid(np.eye(len(time)), time)[:, None] * draws)


def overlap(draws, time):
    return np.sum(np.triu(grams(draws, time), 1) ** 2, axis=(1, 2))


def parent_draws(prior, count, rng):
    roots = np.linalg.cholesky(prior.covariance())
    return (roots @ rng.standard_normal((*roots.shape[:2], count))).T


def rejection_draws(prior, time, nu, proposals):
    """Exact draws: keep the parents' with probability exp(-penalty)."""
    rng = np.random.default_rng(0)
    draws = parent_draws(prior, proposals, rng)
    return draws[rng.exponential(size=proposals) > overlap(draws, time) / (2 * nu)]


def same_law(first, second, time):
    def features(draws):
        return np.c_[draws.reshape(len(draws), -1), grams(draws, time).reshape(len(draws), -1)]

    return stats.ks_2samp(features(first), features(second), method="asymp").pvalue.min() > 1e-4


@pytest.mark.parametrize("kernel", CORRELATIONS)
@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-8), (False, 1e-4)])
def test_against_dense_numpy(kernel, x64, tolerance):
    def close(actual, expected):
        assert actual.dtype == (np.float64 if x64 else np.float32)
        np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)

    gram = grams(LOADINGS, TIME)
    parents = [parent(k, kernel) for k in range(3)]
    covariance = conditional(1, 0.01, kernel)
    joint = sum(stats.multivariate_normal.logpdf(LOADINGS[:, k], cov=parents[k]) for k in range(3))
    with jax.enable_x64(x64):
        prior = make(kernel=kernel, period=2.0 if kernel == "periodic" else None)
        close(prior.covariance(), parents)
        close(prior.inner_products(LOADINGS), gram)
        close(prior.conditional_covariance(LOADINGS, factor=1), covariance)
        close(
            prior.conditional_log_density(LOADINGS, factor=1),
            stats.multivariate_normal.logpdf(LOADINGS[:, 1], cov=covariance),
        )
        close(prior.log_density(LOADINGS), joint - np.sum(np.triu(gram, 1) ** 2) / 0.02)


@pytest.mark.slow
def test_gradients_match_finite_differences():
    @jax.jit
    def densities(x):
        prior = make(length_scale=x[:3], amplitude=x[3], nu=x[4], kernel="periodic", period=x[5])
        loadings = LOADINGS + x[6]
        return prior.conditional_log_density(loadings, factor=2) + prior.log_density(loadings)

    x = np.array([0.3, 0.2, 0.25, 1.5, 0.05, 2.0, 0.1])
    differences = [(densities(x + h) - densities(x - h)) / 2e-6 for h in 1e-6 * np.eye(7)]
    np.testing.assert_allclose(jax.grad(densities)(x), differences, rtol=1e-5)


@pytest.mark.parametrize(
    ("x64", "nu"), [pytest.param(True, 0.1, marks=pytest.mark.slow), (False, 1e-10)]
)
def test_conditional_draws(x64, nu):
    with jax.enable_x64(x64):
        prior = make(nu=nu)
        draws = many(lambda key: prior.conditional_sample(key, LOADINGS, factor=0), 4000)

    def fits(covariance):
        white = np.linalg.solve(np.linalg.cholesky(covariance), draws.T)
        return stats.kstest(np.sum(white**2, axis=0), stats.chi2(7).cdf).pvalue > 1e-4

    assert fits(conditional(0, nu))
    assert not fits(conditional(0, 2 * nu))


# On two times a loading fixes its partner's direction, so that plain Gibbs cannot rotate them.
@pytest.mark.parametrize(
    ("time", "factors", "nu"),
    [([0.0, 1.0], 2, 1e-6), pytest.param([0.0, 0.3, 0.5, 1.0], 3, 1e-3, marks=pytest.mark.slow)],
)
def test_joint_draws_match_rejection_sampling(time, factors, nu):
    prior = make(
        time, factors=factors, length_scale=[1.0, 0.7, 0.3][:factors], amplitude=0.8, nu=nu
    )
    exact = rejection_draws(prior, time, nu, 1_500_000)
    assert len(exact) > 2000
    assert same_law(many(lambda key: prior.sample(key, sweeps=30), 2000), exact, time)
    shape = (factors, len(time) + factors)
    starts = many(lambda key: in_sequence(prior._arrays(), jax.random.normal(key, shape))[0], 2000)
    assert not same_law(starts, exact, time)


@pytest.mark.slow
@pytest.mark.parametrize("move", [None, "_propose_pair", "_propose_swap"])
def test_joint_test_notices_a_move_that_is_always_accepted(move, monkeypatch):
    if move:
        honest = getattr(_chain, move)
        monkeypatch.setattr(_chain, move, lambda *arguments: (honest(*arguments)[0], jnp.inf))
    # Bypass the compiled chain, which would not see the change.
    monkeypatch.setattr(_process, "run_chain", _chain.run_chain.__wrapped__)
    time = [0.0, 1.0]
    prior = make(time, factors=2, length_scale=[1.0, 0.7], amplitude=[1.0, 0.5], nu=1e-6)
    exact = rejection_draws(prior, time, 1e-6, 1_500_000)
    assert same_law(many(prior.sample, 2000), exact, time) == (move is None)


@pytest.mark.slow
def test_the_default_sweeps_suffice_for_many_smooth_loadings():
    time = np.linspace(0, 1, 20)
    prior = Process(
        time, factors=5, length_scale=[1.3, 1, 1, 0.8, 0.6], amplitude=[2, 1, 1, 0.5, 1], nu=1e-10
    )
    long = many(lambda key: prior.sample(key, sweeps=1000), 300)
    assert same_law(many(prior.sample, 300), long, time)
    assert not same_law(many(lambda key: prior.sample(key, sweeps=1), 300), long, time)


@pytest.mark.slow
def test_the_papers_bound_and_limits_of_the_joint_prior():
    sample = jax.jit(jax.vmap(lambda key, nu: make(nu=nu).sample(key, sweeps=20), (0, None)))
    keys = jax.random.split(jax.random.key(0), 1000)
    free = parent_draws(make(), 100_000, np.random.default_rng(0))
    free_overlap = overlap(free, TIME)

    # Proposition 1: N(E) / G(E) ≤ F exp(-ω/2ν) for the set E of overlaps above ω.
    nu = 0.1
    constant = 1 / np.mean(np.exp(-free_overlap / (2 * nu)))
    draws = np.asarray(sample(keys, nu))
    for omega in (0.5, 0.7, 1.0):
        bound = np.mean(free_overlap > omega) * constant * np.exp(-omega / (2 * nu))
        assert np.mean(overlap(draws, TIME) > omega) < bound < np.mean(free_overlap > omega)

    # As ν → 0 the overlaps are √ν times standard normals; as ν → ∞ the parents are left.
    tight = overlap(np.asarray(sample(keys, 1e-14)), TIME) / 1e-14
    assert stats.kstest(tight, stats.chi2(3).cdf).pvalue > 1e-4
    assert same_law(np.asarray(sample(keys, 1e8)), free[:5000], TIME)
    assert not same_law(draws, free[:5000], TIME)


@pytest.mark.parametrize(("nu", "limit"), [(1e-20, conditional(2, 0.0)), (1e15, parent(2))])
def test_conditional_limits_are_the_orthogonal_and_parent_processes(nu, limit):
    covariance = make(nu=nu).conditional_covariance(LOADINGS, factor=2)
    np.testing.assert_allclose(covariance, limit, atol=1e-12)


@pytest.mark.slow
def test_one_loading_is_a_gaussian_process():
    prior = make(factors=1, length_scale=0.6, amplitude=2)
    draw = prior.sample(jax.random.key(0))
    expected = stats.multivariate_normal.logpdf(draw[:, 0], cov=parent(0))
    assert prior.log_density(draw) == pytest.approx(expected)
    assert prior.conditional_log_density(draw, factor=0) == pytest.approx(expected)


def test_float32_says_what_it_needs():
    def density(length_scale, nugget):
        return make(length_scale=length_scale, nugget=nugget).log_density(LOADINGS)

    traced = jax.jit(density, static_argnums=1)
    expected = float(density(0.3, 1.4e-5))
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match=r"nugget=1\.4e-05 or more.*jax_enable_x64"):
            traced(0.3, 1e-5)
        assert traced(0.3, 1.4e-5) == pytest.approx(expected, abs=0.05)
        with pytest.raises(ValueError, match=r"rounding error.*jax_enable_x64"):
            make(nu=1e-14).log_density(LOADINGS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: make([0.0]), "two or more"),
        (lambda: make(["a", "b"]), "numbers"),
        (lambda: make([0.0, 1.0, 1.0]), "strictly increasing"),
        (lambda: make([0.0, np.nan]), "finite"),
        (lambda: jax.jit(make)(TIME), "fixed array"),
        (lambda: make(factors=0), "factors must"),
        (lambda: make(length_scale=[1.0, 2.0]), "one for each factor"),
        (lambda: make(amplitude=-1.0), "amplitude must be positive"),
        (lambda: make(nu=0.0), "nu must be positive"),
        (lambda: make(nu=1e-50), "nu must be at least"),
        (lambda: make(kernel="rbf"), "Unknown kernel"),
        (lambda: make(kernel="periodic"), "Give period"),
        (lambda: make(period=1.0), "Give period"),
        (lambda: make(nugget=-1.0), "nugget must"),
        (lambda: make(np.linspace(0, 1, 50), nugget=0.0), "raise nugget"),
        (lambda: make().log_density(LOADINGS.T), r"\(time, factor\)"),
        (lambda: make().conditional_covariance(LOADINGS, factor=3), "from 0 to 2"),
        (lambda: make().conditional_log_density(LOADINGS, factor=1.0), "from 0 to 2"),
        (lambda: make().sample(jax.random.key(0), sweeps=0), "sweeps must"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
