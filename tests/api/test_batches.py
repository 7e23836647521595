"""Vectorised chains, many data sets at once, and the sweep in users' own JAX code."""

import agreement
import jax
import numpy as np
import pytest
import quick

import nemo_jax as nemo
from nemo_jax import gibbs
from nemo_jax._chains.running.run import Run

pytestmark = pytest.mark.filterwarnings("ignore::nemo_jax.ConvergenceWarning")
RUN = quick.RUN | {"draws": 1000}


def test_batch_agrees_with_single_fits_and_survives_failures(monkeypatch):
    tables = [
        quick.table(5),
        quick.table(1).assign(value=1.0),
        quick.table(2, 22),
        quick.table(3),
        quick.table(4),
    ]
    tables[4] = nemo.simulate.noise(subjects=41, times=12).table
    receive = Run.receive

    def poisoned(run, task, states, draws):
        if run.number == 3:
            functions = np.asarray(states.position.outcomes[0].functions) * np.nan
            states = states._replace(position=states.position.with_outcome(0, functions=functions))
        receive(run, task, states, draws)

    monkeypatch.setattr(Run, "receive", poisoned)
    with pytest.warns(UserWarning, match="2 of 5 tables gave no fit"):
        fits = nemo.Model(prior=nemo.Prior(max_factors=2)).fit_many(tables, batch=2, **RUN)
    assert [type(each) for each in fits] == [
        nemo.Fit,
        nemo.DataError,
        nemo.Fit,
        nemo.SamplingError,
        nemo.Fit,
    ]
    assert [fits[i].n_factors for i in (0, 2, 4)] == [2, 2, 0]
    singles = [quick.fit(tables[i], draws=1000, seed=7).idata.posterior for i in (0, 2)]
    assert agreement.worst_z(fits[0].idata.posterior, singles[0]) < agreement.LIMIT
    assert agreement.worst_z(fits[2].idata.posterior, singles[1]) < agreement.LIMIT
    assert agreement.worst_z(fits[0].idata.posterior, singles[1]) > agreement.LIMIT


@pytest.mark.slow
def test_sweep_under_the_users_own_jit_scan_and_vmap():
    table = quick.table()

    def chain(key, problem):
        def sweep(state, inputs):
            state = gibbs.step(inputs[0], state, problem, tune=inputs[1])
            return state, state.sigma

        keys = jax.random.split(key, 701)
        return jax.lax.scan(sweep, gibbs.init(keys[0], problem), (keys[1:], np.arange(700) < 200))[
            1
        ][200:]

    keys = jax.random.split(jax.random.key(0), 2)
    sigma = jax.jit(jax.vmap(chain, (0, None)))(keys, nemo.Model(factors=2).problem(table))
    expected = quick.draws(quick.fit(table, draws=1000), "sigma") / table["value"].std(ddof=0)
    assert float(sigma.mean()) == pytest.approx(
        expected.mean(), abs=4 * expected.std() / np.sqrt(300)
    )
