"""Rank-based calibration (Talts et al., 2018) with every hyperparameter free.

With a free length scale and small ν the sweep is not exact, since it approximates the joint prior's
normaliser. This shows that the approximation does not disturb what users look at. Chains begin at
`gibbs.init`, so it also tests the start and the warm-up.
"""

import generative
import jax
import numpy as np
import pytest
import small
from replicates import mapped
from scipy import stats

from nemo_jax import gibbs

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]
REPLICATES, KEPT, SPACING, POOL = 400, 9, 25, 200


def prior_draws(rng, problem):
    """Hyperparameters from their prior, then loadings by resampling a pool of weighted ones."""
    position, _ = generative.draw_position(rng, problem, REPLICATES)
    pool = jax.tree.map(lambda x: np.repeat(x, POOL, 0), position)
    log_weight = generative.draw_loadings(rng, problem, pool, 0)
    chosen = (log_weight + rng.gumbel(size=log_weight.size)).reshape(-1, POOL).argmax(1)
    return jax.tree.map(lambda x: x[np.arange(REPLICATES) * POOL + chosen], pool)


def chain(problem, key, values):
    problem = generative.with_values(problem, values)

    def block(state, tune):
        def sweep(_, state):
            return gibbs.step(jax.random.fold_in(key, state.sweeps + 1), state, problem, tune=tune)

        state = jax.lax.fori_loop(0, SPACING, sweep, state)
        return state, state.position

    states = jax.lax.scan(
        block, gibbs.init(jax.random.fold_in(key, 0), problem), np.arange(4 + KEPT) < 4
    )[1]
    return jax.tree.map(lambda x: x[4:], states)


def quantities(problem, position):
    [parameters], [scores] = position.outcomes, position.levels
    mean, loadings = parameters.functions[..., 0], parameters.functions[..., 1:]
    columns = [
        *np.sort(generative.quadrature(problem) @ loadings**2).T,
        mean[:, 2],
        mean[:, 2] + (loadings[:, 2] * scores.deviations[..., 0]).sum(-1),
        (loadings[:, 0] * loadings[:, 5]).sum(-1),
        parameters.amplitude[:, 1],
        parameters.length_index[:, 1],
        parameters.noise.sigma,
    ]
    return np.column_stack(columns)


@pytest.mark.parametrize(("family", "wrong_size"), [("gaussian", 2), ("probit", 0.2)])
def test_ranks_are_uniform(family, wrong_size):
    problem = small.problem(2, family=family, prior=dict.fromkeys(small.FIXED), trajectory=True)
    rng = np.random.default_rng(0)
    truth = prior_draws(rng, problem)
    keys = jax.random.split(jax.random.key(0), REPLICATES)
    sample = mapped(chain)

    def smallest_p_value(values):
        states = jax.tree.map(
            lambda x: np.concatenate(np.asarray(x)), sample(problem, keys, values)
        )
        draws = quantities(problem, states).reshape(REPLICATES, KEPT, -1)
        true = quantities(problem, truth)[:, None]
        ranks = (draws < true).sum(1) + rng.integers((draws == true).sum(1) + 1)
        return min(
            stats.chisquare(np.bincount(each, minlength=KEPT + 1)).pvalue for each in ranks.T
        )

    assert smallest_p_value(generative.draw_values(rng, problem, truth)) > 1e-3
    # Data from curves of another size than the truth says. Binary values hide growth.
    assert (
        smallest_p_value(
            generative.draw_values(
                rng,
                problem,
                truth.with_outcome(0, functions=wrong_size * truth.outcomes[0].functions),
            )
        )
        < 1e-3
    )
