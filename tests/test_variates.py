"""The sweep's random variates against their distributions, in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from nemo_jax.gibbs._numerics.variates import (
    _normal_tail,
    _polya_gamma,
    _polya_gamma_one,
    _truncated_normal,
    log_normal_cdf,
    log_normal_cdf_slope,
    log_normal_mass,
    normal_above,
    polya_gamma,
    polya_gamma_one,
    truncated_normal,
)

INF = np.inf
LEVEL = 1e-4
both_precisions = pytest.mark.parametrize(
    "dtype", [pytest.param(np.float32, marks=pytest.mark.slow), np.float64]
)

INTERVALS = [
    (-INF, INF),
    (-1.0, 2.0),
    (-3.0, -2.5),
    (0.5, INF),
    (-INF, -6.0),
    (9.9, 10.2),
    (10.1, INF),
    (-10.25, -10.125),
    (-INF, -40.0),
    (300.0, INF),
    (-500.0, 0.3),
    (0.0, 1e-12),
    (2.0, 2.001),
]
TILTS = [0.0, -1.0, 3.1, 3.2, 8.0, 300.0, 1e6]
PG_CASES = [(b, c) for b in (0.05, 0.3, 1.0, 4.0, 10.0, 3000.0) for c in (0.0, -2.5, 8.0, 1e4)]


def draw(sampler, cases, dtype=np.float64, size=20_000, seed=0):
    """A row of draws for each case, under jit and vmap, with float64 available to leak in."""
    arguments = np.array(cases, dtype).reshape(len(cases), -1).T
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(seed), len(cases))
        rows = jax.vmap(lambda key, *values: sampler(key, *(jnp.full(size, v) for v in values)))
        draws = jax.jit(rows)(keys, *arguments)
    assert draws.dtype == dtype
    return np.asarray(draws, np.float64)


def truncated_p_value(draws, lower, upper, dtype=np.float64):
    lower, upper = float(dtype(lower)), float(dtype(upper))
    assert ((draws >= lower) & (draws <= upper)).all()
    # Undo the rounding to dtype, which a test of this size would notice at 300 sd.
    jitter = np.random.default_rng(0).uniform(-0.5, 0.5, len(draws))
    draws = draws + jitter * np.spacing(draws.astype(dtype))
    law = stats.truncnorm(lower, upper) if upper - lower > 1e-9 else stats.uniform(lower, upper)
    return stats.kstest(draws, law.cdf).pvalue


def polya_gamma_cdf(x, b, c):
    """Euler inversion (Abate and Whitt) of the Laplace transform of PG(b, c)."""

    def log_cosh(z):
        return z + np.log1p(np.exp(-2 * z))

    terms = 200 + int(4 * np.sqrt(b * max(abs(c), 3)))
    k = np.arange(terms + 16)
    s = (20 + 2j * np.pi * k) / (2 * x[:, None])
    transform = np.exp(b * (log_cosh(abs(c) / 2) - log_cosh(np.sqrt(c * c + 2 * s) / 2)))
    series = (transform / s).real * (-1.0) ** k
    series[:, 0] /= 2
    averaged = np.cumsum(series, axis=1)[:, terms:] @ special.comb(15, np.arange(16)) / 2**15
    return np.exp(10) / x * averaged


def polya_gamma_fits(draws, b, c, allowance=0.0):
    """Whether the distribution function, mean and variance agree within Monte Carlo error."""
    size = len(draws)
    levels = np.linspace(0.01, 0.99, 30)
    distance = np.abs(polya_gamma_cdf(np.quantile(draws, levels), b, c) - levels).max()
    c = max(abs(c), 1e-3)
    tanh = np.tanh(c / 2)
    errors = draws - b * tanh / (2 * c)
    excess = errors**2 - b * (2 * tanh - c * (1 - tanh**2)) / (4 * c**3)
    return (
        distance < allowance + stats.kstwobign.isf(LEVEL) / size**0.5
        and abs(errors.mean()) < 4.5 * stats.sem(errors)
        and abs(excess.mean()) < 4.5 * stats.sem(excess)
    )


@both_precisions
def test_truncated_normal(dtype):
    *rows, point, backwards = draw(truncated_normal, [*INTERVALS, (3, 3), (1, 0)], dtype)
    for interval, draws in zip(INTERVALS, rows, strict=True):
        assert truncated_p_value(draws, *interval, dtype) > LEVEL, interval
    assert (point == 3).all()
    assert np.isnan(backwards).all()


@both_precisions
def test_normal_above(dtype):
    bounds = [-INF, -300.0, -2.0, 0.0, 5.5, 9.99, 10.01, 38.0, 400.0]
    for lower, draws in zip(bounds, draw(normal_above, bounds, dtype), strict=True):
        assert truncated_p_value(draws, lower, INF, dtype) > LEVEL, lower


@pytest.mark.slow
def test_truncated_test_notices_a_wrong_tail(monkeypatch):
    monkeypatch.setattr(_truncated_normal, "_excess", lambda lower, drop: 1.1 * drop / lower)
    assert truncated_p_value(draw(normal_above, [38.0])[0], 38.0, INF) < LEVEL


def test_tail_quantiles_are_exact_to_rounding():
    lower, drop = np.meshgrid([10.0, 15.0, 40.0], [0.01, 1.0, 36.0])
    with jax.enable_x64(True):
        excess = np.asarray(jax.jit(_truncated_normal._excess)(lower, drop))
    achieved = special.log_ndtr(-lower) - special.log_ndtr(-lower - excess)
    np.testing.assert_allclose(achieved, drop, rtol=0, atol=1e-12)


def test_the_tail_branch_is_skipped_under_nested_vmap():
    def patched(x):
        return _normal_tail.patch(x, x > 0, lambda: -x)

    mapped = jax.vmap(jax.vmap(patched))
    x = np.array([[[-1.0, 2.0], [-3.0, -4.0]]])
    assert "cond[" in str(jax.make_jaxpr(mapped)(x))
    np.testing.assert_array_equal(jax.jit(mapped)(x), -np.abs(x))


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-12)])
def test_log_normal_mass_and_its_gradient(dtype, tolerance):
    starts = [-400.0, -10.5, -3.0, -0.01, 0.0, 1.0, 9.9, 10.1, 200.0]
    pairs = [(a, a + width) for a in starts for width in (1e-4, 0.004, 0.015, 0.15, 0.5)]
    lower, upper = np.array([*pairs, *INTERVALS], dtype).T
    with jax.enable_x64(True):
        both = jax.jit(jax.vmap(jax.value_and_grad(log_normal_mass)))
        mass, slope = map(np.asarray, both(lower, upper))
    assert mass.dtype == dtype

    def reference(a, b):
        a, b = (-b, -a) if b < -a else (a, b)
        if b - a > 0.6:
            top = special.log_ndtr(-a)
            return top + np.log1p(-np.exp(special.log_ndtr(-b) - top))
        nodes, weights = np.polynomial.legendre.leggauss(80)
        density = stats.norm.logpdf(a + (b - a) * (nodes + 1) / 2)
        return special.logsumexp(density, b=weights * (b - a) / 2)

    expected = np.array(list(map(reference, lower.tolist(), upper.tolist())))
    np.testing.assert_allclose(mass, expected, rtol=tolerance, atol=tolerance)
    expected_slope = -np.exp(stats.norm.logpdf(lower.astype(float)) - expected)
    np.testing.assert_allclose(slope, expected_slope, rtol=1000 * tolerance, atol=1e-12)


@both_precisions
def test_polya_gamma_one(dtype):
    *rows, undefined = draw(polya_gamma_one, [*TILTS, np.nan], dtype, size=50_001)
    for tilt, draws in zip(TILTS, rows, strict=True):
        assert polya_gamma_fits(draws, 1.0, tilt), tilt
    assert np.isnan(undefined).all()


@pytest.mark.slow
def test_polya_gamma_one_keeps_each_draw_with_its_tilt():
    tilt = np.geomspace(1e4, 1e8, 7 * 31, dtype=np.float32).reshape(7, 31)
    draws = jax.jit(polya_gamma_one)(jax.random.key(0), tilt)
    # The relative standard deviation is √(2/c).
    assert (np.abs(2 * tilt * draws - 1) < 5 * np.sqrt(2 / tilt)).all()


@both_precisions
def test_polya_gamma(dtype):
    *rows, zero, negative = draw(polya_gamma, [*PG_CASES, (0, 1), (-1, 1)], dtype, size=50_000)
    for case, draws in zip(PG_CASES, rows, strict=True):
        assert polya_gamma_fits(draws, *case, allowance=0.003), case
    assert (zero == 0).all()
    assert np.isnan(negative).all()


def test_polya_gamma_test_notices_a_gamma_law_with_the_right_moments():
    draws = np.random.default_rng(0).gamma(1.5, 1 / 6, 50_000)
    assert not polya_gamma_fits(draws, 1.0, 0.0, allowance=0.003)


@pytest.mark.slow
def test_polya_gamma_tests_notice_broken_samplers(monkeypatch):
    monkeypatch.setattr(_polya_gamma, "_poisson", lambda uniform, normal, mean: mean)
    assert not polya_gamma_fits(draw(polya_gamma, [(4, 0)], size=50_000)[0], 4, 0, allowance=0.003)
    monkeypatch.setattr(_polya_gamma_one, "_LEVY_TAIL", 0.09)
    assert not polya_gamma_fits(draw(polya_gamma_one, [0.0], size=50_000)[0], 1, 0)


@pytest.mark.slow
@pytest.mark.parametrize("tilt", [0.0, 2.5, 50.0])
def test_polya_gamma_errors_are_as_documented(tilt):
    size = 4_000_000
    assert polya_gamma_fits(draw(polya_gamma_one, [tilt], size=size)[0], 1.0, tilt)
    for seed, b in enumerate([0.05, 0.3, 1.0, 9.5, 3000.0]):
        draws = draw(polya_gamma, [(b, tilt)], size=size, seed=seed)[0]
        assert polya_gamma_fits(draws, b, tilt, allowance=0.002), b


def test_log_cdf_and_its_slope_hold_far_into_both_tails():
    x = np.concatenate([np.linspace(-40, 20, 6001), [-1e4, 1e4]]).astype(np.float32)
    wide = x.astype(float)
    slope = np.sqrt(2 / np.pi) / special.erfcx(-wide / np.sqrt(2))
    np.testing.assert_allclose(log_normal_cdf(x), special.log_ndtr(wide), rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(log_normal_cdf_slope(x), slope, rtol=1e-6, atol=1e-6)
