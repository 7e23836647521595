"""The families' likelihoods against SciPy's."""

import jax
import numpy as np
import pytest
import small
from scipy import optimize, special, stats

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
@pytest.mark.parametrize("as_arrays", [tuple, jax.device_put], ids=["numpy", "jax"])
def test_likelihood_and_slope(family, values, nuisance, exact, as_arrays):
    value, f = (
        each.ravel() for each in np.meshgrid(np.array(values, float), np.linspace(-4, 5, 19))
    )
    own, at = small.FAMILIES[family], as_arrays((value, f, np.array(nuisance, float)))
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
    found = small.FAMILIES["inflated"].hmc_slopes(value, f, np.array([np.log(3), 4, 2]))
    exact = optimize.approx_fprime([4, 2], lambda own: inflated(value, f, *own), 1e-6)
    np.testing.assert_allclose(found.T, exact, atol=1e-4)
