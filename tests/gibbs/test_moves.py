"""Every move on its own keeps the joint distribution, and a broken one is caught."""

from copy import copy
from dataclasses import replace

import jax
import jax.numpy as jnp
import joint
import numpy as np
import pytest
import small

from nemo_jax import Concurrent, Historical
from nemo_jax.gibbs._moves.guided_trajectory.facing import Facing
from nemo_jax.gibbs._moves.guided_trajectory.move import guided_trajectory
from nemo_jax.gibbs._moves.impute import impute
from nemo_jax.gibbs._moves.marginal_trajectory.density import Marginal
from nemo_jax.gibbs._moves.marginal_trajectory.move import marginal_trajectory
from nemo_jax.gibbs._moves.marginal_trajectory.surface import MOST_ITERATIONS, Surface
from nemo_jax.gibbs._moves.nuisance import draw_nuisance
from nemo_jax.gibbs._moves.rescale import rescale
from nemo_jax.gibbs._moves.rotate import rotate, tournament
from nemo_jax.gibbs._moves.shared import draw_shared, resmooth
from nemo_jax.gibbs._moves.stretch import stretch
from nemo_jax.gibbs._sweeps.blocked import draw_linear
from nemo_jax.gibbs._sweeps.paper import draw_slopes_given_scores
from nemo_jax.gibbs._target.evidence import Observed
from nemo_jax.gibbs._target.statistics import statistics

pytestmark = pytest.mark.usefixtures("float64")
slow = pytest.mark.slow
OWN = {"shared": False, "amplitude": None}
COVARIATES = {"covariates": ["x", "group"]}


def shared(random, state, problem):
    return draw_shared(random, state, problem, statistics(state, problem, problem.evidence), False)


def marginal(random, state, problem):
    state = state.with_tuning(score_information=state.tuning.score_information * 15)
    target = Marginal(state, problem, problem.evidence)
    state = marginal_trajectory(random, state, problem, target, False)
    return draw_linear(random, state, problem, Observed.of(problem, problem.rows.value, None))


def guided(random, state, problem):
    return guided_trajectory(random, state, problem, False)


def guided_problem(factors, family="probit", **options):
    return small.problem(factors, family=family, static={"hamiltonian": True}, **options)


def stretching(random, state, problem):
    return stretch(random, state, problem, False)


def imputation(random, state, problem):
    return impute(random, state, problem, Observed.of(problem, problem.rows.value, None))


@pytest.mark.parametrize(
    "problem",
    [
        lambda: small.problem(3, capacity=4, **COVARIATES),
        lambda: small.problem(4, prior=OWN | {"length_scale": None, "nu_loadings": 1e3}),
    ],
    ids=["orthogonal", "far from orthogonal"],
)
def test_rotation(problem):
    joint.assert_exact(rotate, problem(), ["roughness", "score product"])


def test_rotation_that_ignores_the_scores_is_caught(monkeypatch):
    monkeypatch.setattr("nemo_jax.gibbs._moves.rotate.prior_scatter", lambda *_: jnp.zeros((3, 3)))
    joint.assert_caught(rotate, small.problem(3))


def test_rotation_meets_every_pair_once():
    for size in range(2, 14):
        met = sorted(
            (i, j) for partners in tournament(size) for i, j in enumerate(partners) if i < j
        )
        assert met == list(zip(*np.triu_indices(size, 1), strict=True))


@pytest.mark.parametrize(
    "prior", [{"nu_loadings": 1e-2}, OWN], ids=["fixed amplitude", "own amplitude"]
)
def test_scale(prior):
    problem = small.problem(3, capacity=4, prior=prior, **COVARIATES)
    joint.assert_exact(rescale, problem, ["size", "score spread", "slopes"])


def test_scale_where_the_penalty_is_lost_in_round_off():
    problem = small.problem(3, capacity=4, prior={"nu_loadings": 1e-40})
    joint.assert_exact(rescale, problem, ["size", "score spread"])


def test_scale_without_the_penalty_is_caught(monkeypatch):
    monkeypatch.setattr(
        "nemo_jax.gibbs._moves.rescale.penalties", lambda *_: (jnp.zeros((3, 3)), 0.0)
    )
    joint.assert_caught(rescale, small.problem(3))


@pytest.mark.parametrize(
    ("prior", "changes"),
    [
        ({}, ["amplitude", "roughness"]),
        ({"length_scale": None, "nu_loadings": 1e6}, ["amplitude", "rung"]),
    ],
    ids=["small nu", "large nu"],
)
def test_shared_hyperparameters(prior, changes):
    joint.assert_exact(
        shared, small.problem(3, capacity=4, prior=prior | {"amplitude": None}), changes
    )


def test_resmoothing_without_its_jacobian_is_caught(monkeypatch):
    monkeypatch.setattr(
        "nemo_jax.gibbs._moves.shared.resmooth", lambda *given: (resmooth(*given)[0], 0.0)
    )
    joint.assert_caught(shared, small.problem(3, prior={"amplitude": None}))


def test_trajectory_with_scores_integrated_out():
    problem = small.problem(3, capacity=4, irregular=True, **COVARIATES)
    joint.assert_exact(marginal, problem, ["size", "roughness", "sigma"], repeats=2)


@slow
def test_trajectory_without_the_surfaces_volume_is_caught(monkeypatch):
    tangent = Surface.tangent
    monkeypatch.setattr(Surface, "tangent", lambda *given: tangent(*given)._replace(log_volume=0.0))
    joint.assert_caught(marginal, small.problem(3))


@slow
@pytest.mark.parametrize(
    ("family", "factors", "nu"),
    [
        ("probit", 3, 1e-18),
        ("probit", 3, 1e-40),
        ("logit", 3, 1e-2),
        ("ordinal", 2, 1e-18),
        ("count", 1, 1e-18),
    ],
)
def test_trajectory_without_auxiliary_variables(family, factors, nu):
    options = {"capacity": factors + 1, "irregular": True, "prior": {"nu_loadings": nu}}
    problem = guided_problem(factors, family, **options, **COVARIATES)
    joint.assert_exact(guided, problem, ["size", "score spread"], repeats=2)


@slow
@pytest.mark.parametrize("factors", [0, 2])
def test_trajectory_carries_the_odds_of_extra_zeros(factors):
    problem = guided_problem(factors, "inflated", irregular=True)
    joint.assert_exact(guided, problem, ["size", "nuisance"], repeats=2)


@slow
def test_trajectory_with_a_wrong_prior_for_those_odds_is_caught(monkeypatch):
    monkeypatch.setattr(type(small.FAMILIES["inflated"]), "steered", (10.0, 3.0))
    joint.assert_caught(guided, guided_problem(0, "inflated"), repeats=2)


@slow
def test_trajectory_of_a_mean_alone():
    joint.assert_exact(guided, guided_problem(0, "count"), ["size"], repeats=1)


@slow
@pytest.mark.parametrize("left_out", ["penalty", "change of variables"])
def test_trajectory_with_part_of_its_frame_left_out_is_caught(left_out, monkeypatch):
    whole = Facing.log_density

    def part(frame, loadings):
        frame = copy(frame)
        if left_out == "penalty":
            frame.axes = copy(frame.axes)
            frame.axes.weights *= 0
        else:
            frame._facing = lambda _: jnp.full(3, 1e9)
        return whole(frame, loadings)

    monkeypatch.setattr(Facing, "log_density", part)
    joint.assert_caught(guided, guided_problem(3), repeats=2)


@pytest.mark.parametrize(
    "family", ["ordinal", *(pytest.param(name, marks=slow) for name in ("count", "inflated"))]
)
def test_parameters_of_the_family(family):
    def move(random, state, problem):
        return draw_nuisance(random, state, problem, False)

    joint.assert_exact(move, guided_problem(1, family), ["nuisance"], repeats=1)


@pytest.mark.parametrize(
    "prior",
    [
        {"amplitude": None, "mean_amplitude": None},
        pytest.param({}, marks=slow),
        pytest.param(OWN, marks=slow),
    ],
)
def test_stretch(prior):
    problem = small.problem(2, capacity=3, family="ordinal", prior=prior)
    joint.assert_exact(stretching, problem, ["size", "nuisance"], repeats=8)


TERMS = [Historical("flag", factors=1), Concurrent("dose", splines=2)]
SWAPPED = [Concurrent("flag", factors=1), Historical("dose", factors=0, nodes=3)]


@pytest.mark.parametrize("terms", [TERMS, SWAPPED], ids=["binary history", "continuous history"])
def test_imputation(terms):
    joint.assert_exact(
        imputation,
        small.problem(1, irregular=True, terms=terms),
        ["term 0 imputed", "term 1 imputed"],
        repeats=1,
    )


def test_imputation_that_ignores_the_response_is_not_exact():
    terms = [replace(term, feedback=False) for term in TERMS]
    joint.assert_caught(imputation, small.problem(1, irregular=True, terms=terms), repeats=1)


def test_slopes_given_scores():
    joint.assert_exact(
        draw_slopes_given_scores, small.problem(2, **COVARIATES), ["slopes"], repeats=1
    )


def test_the_way_back_to_the_surface_is_found_where_plain_steps_stall():
    problem, rng = jax.device_put(small.problem(3, irregular=True)), np.random.default_rng(0)
    shapes, quadrature = problem.prior.ladder.shapes[1, 0], problem.prior.quadrature
    loadings = shapes[:3] * np.array([[1], [0.5], [0.2]])
    surface = Surface(shapes, loadings, problem)
    tangent = surface.tangent(loadings)

    def misses(each):
        return jnp.inner(each * quadrature, each) * surface.apart

    def both(drift):
        plain = drifted = loadings + surface.project(tangent, drift) @ shapes
        for _ in range(MOST_ITERATIONS):
            plain -= tangent.solve(misses(plain)) / 2 @ tangent.normals @ shapes
        mixed = drifted - surface.retract(tangent, drifted) @ shapes
        return abs(misses(plain)).max() < 1e-10, abs(misses(mixed)).max() < 1e-10

    plain, mixed = jax.jit(jax.vmap(both))(0.15 * rng.normal(size=(400, *loadings.shape)))
    assert (~mixed).sum() < (~plain).sum() / 2
