"""Rank-based calibration (Talts et al., 2018) of chains that hold the loadings' length scale.

Every replicate draws its length scale from the prior. Its chain is then run as a fit's would be:
from the approximate fit, at that fit's length scale. Run with `-s` to see the coverage.
"""

from dataclasses import replace

import generative
import jax
import numpy as np
import pandas as pd
import pytest
import small
from replicates import mapped
from scipy import stats
from test_calibration import REPLICATES, prior_draws

from nemo_jax import gibbs
from nemo_jax._approximate.fit import fit
from nemo_jax._approximate.iterate import no_tick
from nemo_jax._approximate.preconditioner import preconditioner
from nemo_jax._chains.planning import moves
from nemo_jax._chains.prepare import prepare
from nemo_jax._chains.starting.first_state import Source, first_state
from nemo_jax._choosing.size import Size, request_for
from nemo_jax._curves.measure import measure
from nemo_jax._curves.problem import split
from nemo_jax._curves.read import read
from nemo_jax._curves.setup import alone
from nemo_jax._spec import Prior, Spec

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]
SUBJECTS, ROWS, FACTORS = 40, 6, 3
WARM_UP, KEPT, SPACING = 10, 19, 8  # Warm-up is so many spacings. 19 draws span a 90% interval.
SIZE = Size(factors=(FACTORS,), noise=[[False] * 4])


def design():
    """The model, its data with the length scale sampled and held, and its unpadded problem."""
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(SUBJECTS), ROWS)
    time = np.concatenate([rng.choice(16, ROWS, replace=False) for _ in range(SUBJECTS)])
    table = pd.DataFrame({"id": subject, "time": time, "value": rng.normal(size=time.size)})
    spec = Spec(factors=FACTORS, prior=Prior(noise_shape=6, noise_rate=0.5))  # σ is about 0.3.
    records = read(spec, table)
    setups = measure(spec, records, choose=False)
    [data] = prepare(spec, [(records, setups)], np.float64)
    held = replace(data, setups=(replace(setups[0], holds_length=True),))
    return spec, data, held, split(spec, records, setups)[0].problem


def chain(problem, key, values, state, own):
    problem = replace(generative.with_values(problem, [values]), preconditioner=own)

    def block(state, tune):
        def sweep(_, state):
            return gibbs.step(jax.random.fold_in(key, state.sweeps), state, problem, tune=tune)

        state = jax.lax.fori_loop(0, SPACING, sweep, state)
        return state, state.position

    positions = jax.lax.scan(block, state, np.arange(WARM_UP + KEPT) < WARM_UP)[1]
    return jax.tree.map(lambda x: x[WARM_UP:], positions)


def quantities(problem, position):
    [parameters], [scores] = position.outcomes, position.levels
    mean, loadings = parameters.functions[..., 0], parameters.functions[..., 1:]
    curve = mean + (loadings @ scores.deviations[..., :1])[..., 0]
    sizes = np.sort(generative.quadrature(problem) @ loadings**2)[:, ::-1]
    return {
        **{f"eigenvalue {k + 1}": size for k, size in enumerate(sizes.T)},
        "mean": mean[:, 8],
        "curve in the middle": curve[:, 8],
        "curve at the end": curve[:, 15],
        "covariance": (loadings[:, 4] * loadings[:, 11]).sum(-1),
        "sigma": parameters.noise.sigma,
    }


def test_ranks_are_uniform():
    spec, data, held, unpadded = design()
    rng, rows = np.random.default_rng(0), unpadded.outcomes[0].rows
    free = moves.problem_for(spec, data, "blocked", 1, SIZE)
    truth = prior_draws(rng, free)
    [values], true = generative.draw_values(rng, free, truth), quantities(free, truth)

    def start(number, value):
        seen = small.with_outcome(unpadded, rows=rows._replace(value=value[: rows.value.size]))
        fitted = fit(seen, request_for(SIZE), no_tick)
        own = preconditioner(fitted, free, moves.directions(free, FACTORS))
        problem = moves.problem_for(spec, held, "blocked", 1, SIZE, own)
        return first_state(Source(fitted, [fitted], 1, alone), problem, np.array([number])), own

    states, own = jax.tree.map(lambda *x: np.stack(x), *map(start, range(REPLICATES), values))
    problem = moves.problem_for(spec, held, "blocked", 1, SIZE, jax.tree.map(lambda x: x[0], own))
    keys = jax.random.split(jax.random.key(0), REPLICATES)
    sample = mapped(chain)

    def smallest_p_value(states):
        drawn = sample(problem, keys, values, states, own)
        drawn = jax.tree.map(lambda x: np.concatenate(np.asarray(x)), drawn)
        began = np.repeat(states.position.outcomes[0].length_index[:, 1], KEPT)
        np.testing.assert_array_equal(drawn.outcomes[0].length_index[:, 1], began)
        p_values = []
        for name, draws in quantities(free, drawn).items():
            ranks = (draws.reshape(REPLICATES, KEPT) < true[name][:, None]).sum(1)
            covered = int(((ranks > 0) & (ranks < KEPT)).sum())
            p_values += [
                stats.chisquare(np.bincount(ranks // 2, minlength=(KEPT + 1) // 2)).pvalue,
                stats.binomtest(covered, REPLICATES, 0.9).pvalue,
            ]
            print(f"{name}: 90% intervals cover {covered / REPLICATES:.1%}; p = {p_values[-2]:.2g}")
        return min(p_values)

    assert smallest_p_value(states) > 1e-3
    too_long = states.position.outcomes[0].length_index.copy()
    too_long[:, 1:] = np.minimum(too_long[:, 1:] + 20, 71)  # four times the length
    wrong = states._replace(position=states.position.with_outcome(0, length_index=too_long))
    assert smallest_p_value(wrong) < 1e-3
