"""`gibbs.init`, for those who drive the sweep themselves."""

import jax
import numpy as np
import pytest
import small

import nemo_jax as nemo
from nemo_jax import gibbs

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]


def test_no_factor_forms_around_an_outlier_in_sparse_data():
    """If its precision starts at 1, most of these chains fit it."""
    table = nemo.simulate.sine(seed=0, subjects=24, times=12, missing=0.65).table
    table = table.dropna().reset_index(drop=True)
    table.loc[40, "value"] += 15
    problem = nemo.Model(factors=3, noise=nemo.Noise(heavy_tails=True)).problem(table)

    @jax.jit
    def warmed_up(key):
        def sweep(state, key):
            return gibbs.step(key, state, problem, tune=True), None

        return jax.lax.scan(sweep, gibbs.init(key, problem), jax.random.split(key, 20))[0]

    row = np.argmax(problem.outcomes[0].rows.value)
    for seed in range(4):
        state = warmed_up(jax.random.key(seed))
        assert state.position.outcomes[0].noise.row_precisions[row] < 0.02


@pytest.mark.parametrize(("between", "factors"), [(2, 2), (0, 2), (2, 0)])
def test_a_start_has_orthogonal_loadings_and_a_finite_density(between, factors):
    options = {"value": ["a", "b"], "family": {"b": "ordinal"}, "grids": (6, 11), "irregular": True}
    prior = dict.fromkeys(small.FIXED)
    problem = small.problem(factors, between=between, visit="visit", prior=prior, **options)
    state = jax.jit(gibbs.init)(jax.random.key(0), problem)
    assert np.isfinite(jax.jit(gibbs.log_density)(state, problem))
    for level in range(2):
        loadings = np.asarray(state.position.loadings(level))
        gram = loadings.T * np.asarray(problem.quadrature) @ loadings
        assert (gram.diagonal() > 0).all()
        np.testing.assert_allclose(gram, np.diag(gram.diagonal()), atol=1e-12)
