"""Sweeps over several outcomes, against dense conditionals and in the joint-distribution test."""

from dataclasses import replace

import jax
import joint
import numpy as np
import pytest
import small
from test_conditionals import Dense, assert_law, law

from nemo_jax import gibbs
from nemo_jax.gibbs._moves import rotate as rotating
from nemo_jax.gibbs._moves import stretch_outcome
from nemo_jax.gibbs._moves.axes import Axes
from nemo_jax.gibbs._moves.scores import draw_deviations
from nemo_jax.gibbs._target.outcomes import over_outcomes
from nemo_jax.gibbs._target.scores import score_conditional

pytestmark = pytest.mark.usefixtures("float64")
slow = pytest.mark.slow
TWO = {"value": ["a", "b"], "irregular": True}
MOVED = ["size", "outcome 1 size", "outcome 1 roughness", "score spread", "joint inner product"]


def sweep(random, state, problem):
    return gibbs.step(random.key(), state, problem)


def test_scores_given_all_outcomes():
    problem, rng = small.problem(2, **TWO), np.random.default_rng(0)
    states, _ = joint.draw_state(rng, problem, 1)
    values = [
        joint.draw_values(rng, *x)[0] for x in zip(problem.outcomes, states.outcomes, strict=True)
    ]
    first, second = jax.device_get(list(map(joint.with_values, problem.outcomes, values)))
    state = jax.tree.map(lambda x: x[0], states)

    def draw(random, state, problem):
        def move(state, problem):
            normal = random.normal(*state.deviations.shape)
            given = score_conditional(state, problem, problem.evidence, normal)
            return draw_deviations(random, state, problem, given)

        return over_outcomes(move, state, problem).deviations[:, :7]

    dense = [Dense(*each) for each in zip((first, second), state.outcomes, strict=True)]
    design = np.vstack([own.by_score / own.state.sigma for own in dense])
    rest = np.concatenate([(x.value - x.read @ x.functions[:, 0]) / x.state.sigma for x in dense])
    assert_law(
        law(draw, replace(first, others=(second,)), state),
        dense[0].score_precision + design.T @ design,
        design.T @ rest,
    )


@slow
def test_gaussian_binary_and_ordinal_together():
    family, static = {"b": "probit", "c": "ordinal"}, {"hamiltonian": True}
    options = {"covariates": ["x"], "effects": "free", "noise": small.UNEVEN, "static": static}
    problem = small.problem(
        2, capacity=3, value=["a", "b", "c"], family=family, irregular=True, **options
    )
    joint.assert_exact(
        sweep, problem, [*MOVED, "tails", "outcome 2 nuisance", "outcome 1 effects"], repeats=1
    )


@slow
def test_each_outcome_has_its_own_hyperparameters():
    problem = small.problem(2, prior=dict.fromkeys(small.FIXED) | {"nu_loadings": 1e6}, **TWO)
    joint.assert_exact(sweep, problem, [*MOVED, "rung", "outcome 1 rung", "outcome 1 amplitude"])


def rotate(random, state, problem):
    return over_outcomes(lambda s, p: rotating.rotate(random, s, p), state, problem)


def test_rotation():
    joint.assert_exact(rotate, small.problem(3, **TWO), ["roughness", "outcome 1 roughness"])


@slow
def test_rotation_that_sees_only_one_outcome_is_caught(monkeypatch):
    def first(_, own):
        return jax.lax.all_gather(own, "outcome")[0]

    monkeypatch.setattr(gibbs.Problem, "across", first)
    joint.assert_caught(rotate, small.problem(3, **TWO))


def stretch(random, state, problem):
    return over_outcomes(
        lambda s, p: stretch_outcome.stretch_outcomes(random, s, p, False), state, problem
    )


def stretched(factors, **prior):
    family = {"b": "ordinal", "c": "probit"}
    return small.problem(
        factors, capacity=4, value=["a", "b", "c"], family=family, covariates=["x"], prior=prior
    )


LEARNT = {"amplitude": None, "mean_amplitude": None}
GROWN = ["outcome 1 size", "outcome 1 nuisance", "outcome 2 size"]


@pytest.mark.parametrize(
    ("factors", "prior"),
    [
        (3, {}),
        pytest.param(3, LEARNT | {"nu_loadings": 1e6}, marks=slow),
        pytest.param(2, LEARNT, marks=slow),
    ],
    ids=["fixed amplitudes", "no penalty", "amplitudes that grow too"],
)
def test_stretch_of_one_outcome(factors, prior):
    joint.assert_exact(stretch, stretched(factors, **prior), GROWN)


@slow
def test_stretch_that_ignores_the_penalty_is_caught(monkeypatch):
    monkeypatch.setattr(Axes, "log_density", lambda *_: (0.0, None))
    joint.assert_caught(stretch, stretched(3))


@slow
def test_stretch_that_ignores_the_normaliser_is_caught(monkeypatch):
    monkeypatch.setattr(stretch_outcome, "log_normalisers", lambda *_: 0.0)
    joint.assert_caught(stretch, stretched(2, **LEARNT))


def test_outcomes_with_a_link_carry_no_guide():
    problem = small.problem(2, family="probit", static={"hamiltonian": True}, **TWO)
    state = jax.eval_shape(gibbs.init, jax.random.key(0), problem)
    assert not any(x.size for own in state.outcomes for x in own.tuning.guide)
