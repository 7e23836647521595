"""The families' likelihoods against SciPy's, and the support that is computed from them."""

import jax
import joint
import numpy as np
import pytest
import small
from scipy import optimize, special, stats

from nemo_jax.gibbs._moves.support import laplace_support

pytestmark = pytest.mark.usefixtures("float64")
CUTS = np.array([-np.inf, 0, 0.5, 2, np.inf])


def count(value, f, size):
    return stats.nbinom.logpmf(value, size, size / (size + np.exp(f)))


def inflated(value, f, intercept, fall):
    odds = intercept - fall * f
    plain = count(value, f, 3.0)
    return np.where(value == 0, np.logaddexp(plain, odds), plain) - np.logaddexp(0, odds)


def ordinal(value, f):
    level = value.astype(int)
    return np.log(special.ndtr(CUTS[level + 1] - f) - special.ndtr(CUTS[level] - f))


@pytest.mark.parametrize(
    ("family", "values", "nuisance", "exact"),
    [
        ("probit", [0, 1], [], lambda y, f: special.log_ndtr((2 * y - 1) * f)),
        ("logit", [0, 1], [], lambda y, f: special.log_expit((2 * y - 1) * f)),
        ("ordinal", [0, 1, 2, 3], np.log([0.5, 1.5]), ordinal),
        ("count", [0, 1, 7, 900], [-3.0], lambda y, f: count(y, f, np.exp(-3))),
        ("count", [0, 1, 7, 900], [9.0], lambda y, f: count(y, f, np.exp(9))),
        ("inflated", [0, 1, 900], [np.log(3), 4, -2], lambda y, f: inflated(y, f, 4, 2)),
    ],
)
def test_likelihood_and_slope(family, values, nuisance, exact):
    value, f = (
        each.ravel() for each in np.meshgrid(np.array(values, float), np.linspace(-4, 5, 19))
    )
    own, at = small.FAMILIES[family], jax.device_put((value, f, np.array(nuisance, float)))
    found = (
        own.log_likelihood(*at)
        + own.log_constant(at[0], at[2])
        - special.gammaln(value + 1) * (family in ("count", "inflated"))
    )
    np.testing.assert_allclose(found, exact(value, f), rtol=1e-5, atol=1e-4)
    slope = (exact(value, f + 1e-4) - exact(value, f - 1e-4)) / 2e-4
    np.testing.assert_allclose(own.slope(*at), slope, rtol=1e-4, atol=1e-4)


def test_slopes_in_the_odds_of_extra_zeros():
    value, f = np.array([0.0, 0, 0, 5]), np.array([-1.0, 1, 3, 2])
    found = small.FAMILIES["inflated"].steered_slopes(value, f, np.array([np.log(3), 4, 2]))
    exact = optimize.approx_fprime([4, 2], lambda own: inflated(value, f, *own), 1e-6)
    np.testing.assert_allclose(found.T, exact, atol=1e-4)


@pytest.mark.parametrize("family", ["probit", "count"])
def test_support_is_the_marginal_likelihood_that_each_factor_adds(family, monkeypatch):
    problem = small.problem(2, capacity=3, family=family, covariates=["x"])
    states, _ = joint.draw_state(np.random.default_rng(3), problem, 1)
    state = jax.tree.map(lambda x: x[0], states)
    state = state._replace(functions=state.functions * [1, 1, 4, 0])  # largest second
    rows, reading = problem.rows, small.reading(problem)
    shifts = (state.slopes @ problem.covariates)[:2]

    def laplace(kept, subject):
        own = (rows.subject == subject) & (rows.present > 0)
        loadings, y = reading[own] @ state.loadings[:, :2] * kept, rows.value[own]

        def energy(deviations):
            f = reading[own] @ state.mean + loadings @ (deviations + shifts[:, subject])
            each = special.log_ndtr((2 * y - 1) * f)
            if family == "count":
                each = count(y, f, np.exp(state.nuisance))
            return deviations @ deviations / 2 - each.sum()

        mode = optimize.minimize(energy, np.zeros(2))
        hessian = optimize.approx_fprime(
            mode.x, lambda x: optimize.approx_fprime(x, energy, 1e-4), 1e-4
        )
        return -mode.fun - np.linalg.slogdet(hessian)[1] / 2

    none, larger, both = (
        sum(laplace(kept, i) for i in range(7)) for kept in ([0, 0], [0, 1], [1, 1])
    )
    monkeypatch.setattr("nemo_jax.gibbs._moves.support.TOLERANCE", 1e-5)
    found = jax.jit(laplace_support)(state, problem)
    assert min(abs(both - larger), abs(larger - none)) > 0.1
    np.testing.assert_allclose(found, [both - larger, larger - none, 0], atol=0.01)
