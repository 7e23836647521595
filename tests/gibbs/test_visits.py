"""The two-level moves, against dense conditionals and in the joint-distribution test."""

import jax
import jax.numpy as jnp
import joint
import numpy as np
import pytest
import small
from scipy.linalg import block_diag
from test_conditionals import assert_law, example, law

from nemo_jax import Concurrent, gibbs
from nemo_jax.gibbs._moves import between
from nemo_jax.gibbs._moves import shear as shearing
from nemo_jax.gibbs._moves.scores import draw_deviations
from nemo_jax.gibbs._sweeps.blocked import draw_linear
from nemo_jax.gibbs._target.evidence import Observed
from nemo_jax.gibbs._target.predictor import net_evidence
from nemo_jax.gibbs._target.scores import score_conditional

pytestmark = pytest.mark.usefixtures("float64")
slow = pytest.mark.slow
VISITS = {"visit": "visit", "irregular": True, "covariates": ["x", "group"]}
MOVED = ["size", "score spread", "subject size", "subject scores", "subject slopes", "overlap"]


def sweep(random, state, problem):
    return gibbs.step(random.key(), state, problem)


def shear(random, state, problem):
    return shearing.shear(random, state, problem, False)


def test_both_levels_of_scores_jointly(monkeypatch):
    """With nothing else moving, the draw is from the arrowhead system's Gaussian."""
    problem, state = example(2, **VISITS)
    [level], owner, present = state.between, problem.between.owner[:7], problem.rows.present > 0
    still = lambda _, state, level, *rest: (state, level.slopes, jnp.zeros((2, 3)))  # noqa: E731
    monkeypatch.setattr(between, "step_along", still)

    def draw(random, state, problem):
        evidence = net_evidence(state, problem, Observed.of(problem, problem.rows.value, None))
        given = score_conditional(state, problem, evidence, random.normal(*state.deviations.shape))
        state, given = between.draw_between(random, state, problem, evidence, given)
        state = draw_deviations(random, state, problem, given)
        return jnp.append(state.between[0].deviations[:, :4], state.deviations[:, :7])

    read, visit = small.reading(problem)[present], problem.rows.subject[present]
    members = np.eye(4)[owner[visit]], np.eye(7)[visit]
    design = np.hstack(
        [
            loading[:, None] * member
            for own, member in zip((level, state), members, strict=True)
            for loading in (read @ own.loadings).T
        ]
    )
    none = state._replace(
        deviations=0 * state.deviations, between=(level._replace(deviations=0 * level.deviations),)
    )
    rest = joint.predictor(problem, jax.tree.map(lambda x: x[None], none))[0]
    prior = block_diag(*[np.eye(4) + 1 / problem.between.nu_scores] * 2, np.eye(14))
    assert_law(
        law(draw, problem, state),
        prior + design.T @ design / state.sigma**2,
        design.T @ (problem.rows.value - rest)[present] / state.sigma**2,
    )


def test_shear():
    problem = small.problem(2, capacity=3, between=3, **VISITS)
    joint.assert_exact(shear, problem, ["subject size", "overlap", "score overlap", "slopes"])


@slow
def test_shear_without_its_divisor_is_caught(monkeypatch):
    axes = shearing.principal_axes
    monkeypatch.setattr(shearing, "principal_axes", lambda *given: (axes(*given)[0], 0.0))
    joint.assert_caught(shear, small.problem(2, between=3, **VISITS))


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"noise": small.UNEVEN, "limits": True, "prior": {"amplitude": None}, "capacity": 3},
        {"terms": [Concurrent("dose")], "static": {"hamiltonian": True}},
        {"family": "probit", "static": {"hamiltonian": True}},
        {"value": ["a", "b"], "family": {"b": "count"}},
    ],
    ids=["uneven", "terms", "probit", "outcomes"],
)
def test_sweep(options):
    joint.assert_exact(sweep, small.problem(2, **VISITS, **options), MOVED, repeats=1)


@slow
def test_subjects_scores_that_ignore_the_visits_are_caught(monkeypatch):
    eliminate = between.eliminate

    def naive(*given):
        found = eliminate(*given)
        return found._replace(response=0 * found.response)

    def linear(random, state, problem):
        return draw_linear(random, state, problem, Observed.of(problem, problem.rows.value, None))

    monkeypatch.setattr(between, "eliminate", naive)
    joint.assert_caught(linear, small.problem(2, **VISITS), repeats=1)
