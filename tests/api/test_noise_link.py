"""Uneven and censored noise at a fit's draws, against SciPy and numerical integration."""

import numpy as np
import one_subject
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from nemo_jax._families.gaussian import GaussianLink
from nemo_jax._posterior.conditioning.numbers import Numbers

DRAWS, SIGMA, LEVEL = 3000, 0.5, 1e-3
LOADING = np.array([2.0, 1.0, -0.5, 1.5, 0.8])
EXACT, LIMITS = np.zeros(5), np.array([-1, 0, 0, 1, -1])
ORDINARY = np.array([1.9, 0.2, 0.9, 1.1, 2.0])


def law(df):
    return stats.norm() if df is None else stats.t(df)


def link(side, df=None, spread=None, draws=DRAWS):
    options = {"noise_df": df, "noise_spread": spread}
    given = {name: np.full(draws, float(own)) for name, own in options.items() if own}
    return GaussianLink(np.full(draws, SIGMA), **given).for_rows(None, np.asarray(side))


def log_likelihood(value, side, centre, scale, df):
    z, own = (value - centre) / scale, law(df)
    return np.where(side == 0, own.logpdf(z) - np.log(scale), own.logsf(side * z))


@pytest.mark.parametrize("df", [None, 2.5, 200])
def test_likelihood_with_a_scale_for_each_time_and_subject(df):
    rng = np.random.default_rng(0)
    on_grid, own, centre = rng.uniform(0.2, 2, (3, 2)), rng.uniform(0.5, 2, (3, 5)), rng.random(5)
    share = np.linspace(0, 1, 5)
    whole = GaussianLink(np.ones(3), on_grid, df and np.full(3, df))
    found = whole.for_rows(lambda: np.c_[1 - share, share], LIMITS).scaled(own)
    scale = on_grid[:, :1] ** (1 - share) * on_grid[:, 1:] ** share * own
    assert_allclose(
        found.log_likelihood(ORDINARY, np.tile(centre, (3, 1))),
        log_likelihood(ORDINARY, LIMITS, centre, scale, df),
        atol=1e-12,
    )


def test_a_limit_very_far_from_the_curve_keeps_a_finite_likelihood():
    """Far out, a t's tail falls as z to the power of -df."""
    z = np.array([200.0, 2e3, 2e4, 2e5])
    found = link(np.ones(4), 200, draws=1).log_likelihood(SIGMA * z, np.zeros((1, 4)))[0]
    assert found[0] == pytest.approx(stats.t(200).logsf(200))
    assert_allclose(np.diff(found), -200 * np.log(10), rtol=2e-3)


@pytest.mark.parametrize("df", [None, 3])
def test_censored_values_are_completed_from_beyond_their_limits(df):
    drawn = link(LIMITS, df).complete(np.random.default_rng(0), ORDINARY, np.ones((DRAWS, 5)))
    assert (drawn[:, LIMITS == 0] == ORDINARY[LIMITS == 0]).all()
    for row in np.flatnonzero(LIMITS):
        z, limit = (LIMITS[row] * (x - 1) / SIGMA for x in (drawn[:, row], ORDINARY[row]))
        assert stats.kstest(law(df).sf(z) / law(df).sf(limit), "uniform").pvalue > LEVEL


@pytest.mark.parametrize("rows", [1, 5])
def test_simulated_noise_has_the_tails(rows):
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(DRAWS, rows))
    drawn = link(EXACT, 3).simulate(rng, np.ones((DRAWS, 5)), normal)[:, 0]
    assert stats.kstest(drawn, stats.t(3, 1, SIGMA).cdf).pvalue > LEVEL
    assert stats.kstest(drawn, stats.norm(1, SIGMA).cdf).pvalue < LEVEL


# A subject's values, their sides, the degrees of freedom, and the spread of subjects' scales.
CASES = {
    "normal": (ORDINARY, EXACT, None, None),
    "an outlier": (ORDINARY + np.array([40, 0, 0, 0, 0]), EXACT, 3, None),
    "two stories": (LOADING * [1.5, -1.5, -1.5, -1.5, 1.5], EXACT, 2.5, None),
    "limits": (ORDINARY, LIMITS, None, None),
    "only limits": (ORDINARY, -np.ones(5), None, None),
    "its own scale": (ORDINARY, EXACT, None, 0.4),
    "everything": (ORDINARY + np.array([0, 9, 0, 0, 0]), LIMITS, 4, 0.3),
    "no values": (ORDINARY[:0], EXACT[:0], 4, 0.3),
}


def faults(value, side, df, spread, used=None):
    """Which of the scores, the scale and the marginal likelihood differ from their integrals."""
    loading, scores = LOADING[: value.size], np.linspace(-6, 6, 601)
    logs, log_prior = np.zeros(1), 0.0
    if spread:
        logs, a = np.linspace(-2, 3, 126), (2 * spread) ** -2
        log_prior = stats.gamma(a, scale=1 / a).logpdf(np.exp(-2 * logs)) - 2 * logs
        log_prior += np.log(2 * (logs[1] - logs[0]))
    centre, scale = 0.3 + scores[:, None, None] * loading, SIGMA * np.exp(logs)[:, None]
    log_mass = log_likelihood(value, side, centre, scale, df).sum(-1) + log_prior
    log_mass += stats.norm.logpdf(scores)[:, None] + np.log(scores[1] - scores[0])
    mass = special.softmax(log_mass)
    known = one_subject.rows(
        used or link(side, df, spread), value, loading[:, None], DRAWS, 0.3, side * (not used)
    )
    own = one_subject.conditioned(known)

    def differs(drawn, nodes, weights):
        below = weights.cumsum() - weights / 2
        return stats.kstest(drawn, lambda x: np.interp(x, nodes, below)).pvalue < LEVEL

    ratio = np.exp(own.log_marginal[0] - special.logsumexp(log_mass))
    found = {
        "scores": differs(own.deviations[0, 0], scores, mass.sum(1)),
        "scale": differs(own.log_scales[0, 0], logs, mass.sum(0))
        if spread
        else own.log_scales.any(),
        "marginal": not abs(ratio.mean() - 1) < 4 * stats.sem(ratio) + 1e-6,
    }
    return {name for name, fault in found.items() if fault}


@pytest.mark.parametrize("case", CASES)
def test_a_new_subject_against_numerical_integration(case):
    assert not faults(*CASES[case])


@pytest.mark.parametrize(
    ("case", "lost"), [("an outlier", "scores"), ("limits", "scores"), ("its own scale", "scale")]
)
def test_plain_noise_in_its_place_is_caught(case, lost):
    assert faults(*CASES[case], used=link(EXACT)) >= {lost, "marginal"}


def test_candidates_taken_without_their_weights_are_caught(monkeypatch):
    monkeypatch.setattr(
        Numbers, "gumbels", lambda self, count: 1e6 * np.eye(count)[0, :, None, None]
    )
    assert "scale" in faults(*CASES["its own scale"])
