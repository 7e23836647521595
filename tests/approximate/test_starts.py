"""What the approximate fit does for the exact sampler."""

import jax
import numpy as np
import pytest
import quick

import nemo_jax as nemo
from nemo_jax._chains.compiling import compile
from nemo_jax._chains.planning import moves
from nemo_jax._chains.prepare import prepare
from nemo_jax._chains.running.engine import Engine
from nemo_jax._chains.starting.start import Starter
from nemo_jax._curves.measure import measure
from nemo_jax._curves.read import read
from nemo_jax._curves.setup import alone


def first_progress(monkeypatch, table, model, **options):
    """A run's progress before its first sweep, for which nothing is compiled."""
    seen = []

    def stop(engine, runs):
        seen.append(runs[0].progress)
        raise KeyboardInterrupt

    monkeypatch.setattr(Engine, "advance", stop)
    with pytest.raises(KeyboardInterrupt):
        quick.fit(table, model, **options)
    return seen[0]


def test_the_choice_is_the_approximate_fits_whatever_the_seed(monkeypatch, compilations):
    table, model = nemo.simulate.sparse(seed=5).table, nemo.Model()  # The last factors are weak.
    approximate = model.fit(table, sampler="approximate", draws=4)
    for options in ({"seed": 1}, {"seed": 2, "chains": 3}, {"seed": 3, "precision": "float32"}):
        progress = first_progress(monkeypatch, table, model, **options)
        assert (progress.stage, progress.sweeps) == ("main", 0)
        assert progress.factors == (approximate.n_factors,)
        assert progress.noise == approximate._result.ending.noise
    assert not compilations


def test_starts_are_wider_than_the_posterior_and_meet_its_constraints(monkeypatch):
    table, model = quick.table(), nemo.Model(factors=2)
    exact = quick.fit(table, model, draws=400)
    states = first_progress(monkeypatch, table, model, chains=40).states
    setup = exact._posterior.setup
    loadings = states.loadings[:, :12] * setup.value.spread
    drawn = np.concatenate(quick.draws(exact))

    def spread_of_spans(loadings):
        axes = np.linalg.qr(loadings)[0]
        return (axes @ axes.mT).std(0).mean()

    assert spread_of_spans(loadings) > 1.2 * spread_of_spans(drawn)
    for start, posterior in (
        (states.mean[:, :12] * setup.value.spread, np.concatenate(quick.draws(exact, "mu"))),
        (np.linalg.norm(loadings, axis=1), np.sort(np.linalg.norm(drawn, axis=1))[:, ::-1]),
        (states.sigma * setup.value.spread, np.concatenate(quick.draws(exact, "sigma"))),
    ):
        assert start.std(0).mean() > 1.3 * posterior.std(0).mean()
    np.testing.assert_allclose(states.position.levels[0].deviations.sum(-1), 0, atol=1e-9)
    products = np.trapezoid(loadings[..., 0] * loadings[..., 1], setup.points)
    np.testing.assert_allclose(products, 0, atol=1e-9)


def test_a_default_fit_asks_for_one_program(monkeypatch):
    asked = set()

    def compiled(*key):
        asked.add(key)
        return compile.compiled(*key)

    monkeypatch.setattr("nemo_jax._chains.running.engine.compiled", compiled)
    assert nemo.Model().fit(quick.table(), seed=1, progress=False).converged
    assert len(asked) == 1


@pytest.mark.parametrize(
    ("family", "subjects"), [("gaussian", 60), ("probit", 60), ("gaussian", 3)]
)
def test_an_outcome_that_few_subjects_have(family, subjects, monkeypatch):
    """A sample of the subjects may have none of it, and a shard may have no subject at all."""
    monkeypatch.setattr("nemo_jax._approximate.optimise.MOST_CHOOSING", 5)
    table = quick.table(subjects=subjects)
    rare = table["value"] if family == "gaussian" else 1.0 * (table["value"] > 0)
    table = table.assign(rare=rare.where(table["id"] < 2))
    model = nemo.Model(value=["value", "rare"], family={"rare": family}, factors=2)
    records = read(model, table)
    [data] = prepare(model, [(records, measure(model, records))], "float64", shards=4)
    starter = Starter(model, records, data, 4, alone)
    fitted, size = starter.choose(None, list)
    problem = moves.problem_for(model, data, "blocked", 4, size)
    states = starter.states(fitted, problem, np.eye(2, dtype=int), list)
    assert fitted.settled
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(states))
