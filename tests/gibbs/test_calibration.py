"""Rank-based calibration (Talts et al., 2018) with every hyperparameter free.

With a free length scale and small ν the sweep is not exact, since it approximates the joint prior's
normaliser. This shows that the approximation does not disturb what users look at. Chains begin at
`gibbs.init`, so it also tests the start and the warm-up.
"""

from dataclasses import replace

import jax
import joint
import numpy as np
import pytest
import small
from scipy import stats

from nemo_jax import gibbs
from nemo_jax.gibbs._target.evidence import gather_evidence

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]
REPLICATES, KEPT, SPACING, POOL = 400, 9, 25, 200


def prior_draws(rng, problem):
    """Hyperparameters from their prior, then loadings by resampling a pool of weighted ones."""
    state, _ = joint.draw_state(rng, problem, REPLICATES)
    rung, amplitude = (np.repeat(x, POOL, 0) for x in (state.rung, state.amplitude))
    pool = state._replace(rung=rung, amplitude=amplitude)
    [functions], log_weight = joint.draw_functions(rng, [problem], [pool])
    chosen = (log_weight + rng.gumbel(size=log_weight.size)).reshape(-1, POOL).argmax(1)
    return state._replace(functions=functions[np.arange(REPLICATES) * POOL + chosen])


def chain(problem, key, value):
    problem = replace(problem, rows=problem.rows._replace(value=value))
    problem = replace(problem, evidence=gather_evidence(problem, value))

    def block(state, tune):
        def sweep(_, state):
            return gibbs.step(jax.random.fold_in(key, state.sweeps + 1), state, problem, tune=tune)

        state = jax.lax.fori_loop(0, SPACING, sweep, state)
        return state, state

    states = jax.lax.scan(
        block, gibbs.init(jax.random.fold_in(key, 0), problem), np.arange(4 + KEPT) < 4
    )[1]
    return jax.tree.map(lambda x: x[4:], states)


def quantities(problem, state):
    variances = np.sort(problem.prior.quadrature @ state.functions[..., 1:] ** 2)
    curve = state.functions[:, 2, 0] + (state.functions[:, 2, 1:] * state.deviations[..., 0]).sum(
        -1
    )
    covariance = (state.functions[:, 0, 1:] * state.functions[:, 5, 1:]).sum(-1)
    columns = [
        *variances.T,
        state.functions[:, 2, 0],
        curve,
        covariance,
        state.amplitude[:, 1],
        state.rung[:, 1],
        state.sigma,
    ]
    return np.column_stack(columns)


@pytest.mark.parametrize(("family", "wrong_size"), [("gaussian", 2), ("probit", 0.2)])
def test_ranks_are_uniform(family, wrong_size):
    problem = small.problem(
        2, family=family, prior=dict.fromkeys(small.FIXED), static={"hamiltonian": True}
    )
    rng = np.random.default_rng(0)
    truth = prior_draws(rng, problem)
    keys = jax.random.split(jax.random.key(0, impl="philox4x32"), REPLICATES)
    sample = jax.jit(lambda problem, *each: jax.lax.map(lambda one: chain(problem, *one), each))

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

    assert smallest_p_value(joint.draw_values(rng, problem, truth)) > 1e-3
    # Data from curves of another size than the truth says. Binary values hide growth.
    assert (
        smallest_p_value(
            joint.draw_values(rng, problem, truth._replace(functions=wrong_size * truth.functions))
        )
        < 1e-3
    )
