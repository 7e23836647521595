"""Every kernel on its own keeps the joint distribution, and a broken one is caught."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import joint
import numpy as np
import pytest
import small
from small import only

from nemo_jax import Concurrent, Historical
from nemo_jax._core import scores as core_scores
from nemo_jax._core.terms import ConcurrentTerm, HistoricalTerm
from nemo_jax.gibbs._kernels import (
    hyperparameters,
    identification,
    impute,
    rescale,
    rotate,
    scores,
    shear,
)
from nemo_jax.gibbs._kernels.axes import PrincipalAxes
from nemo_jax.gibbs._kernels.base import Schedule
from nemo_jax.gibbs._kernels.constrained_hmc.kernel import ConstrainedHMC
from nemo_jax.gibbs._kernels.constrained_hmc.surface import MOST_ITERATIONS, Surface
from nemo_jax.gibbs._kernels.hyperparameters import SharedHyperparameters
from nemo_jax.gibbs._kernels.identification import Identification
from nemo_jax.gibbs._kernels.impute import Impute
from nemo_jax.gibbs._kernels.joint_hmc.kernel import JointHMC
from nemo_jax.gibbs._kernels.marginal_hmc.kernel import MarginalHMC
from nemo_jax.gibbs._kernels.marginal_hmc.subspace import Subspace
from nemo_jax.gibbs._kernels.nuisance import FamilyParameters
from nemo_jax.gibbs._kernels.paper import PaperSlopes
from nemo_jax.gibbs._kernels.rescale import Rescale, RescaleLevel
from nemo_jax.gibbs._kernels.rotate import Rotate
from nemo_jax.gibbs._kernels.scores import CollapsedScores
from nemo_jax.gibbs._kernels.shear import Shear
from nemo_jax.gibbs._kernels.stretch import Stretch
from nemo_jax.gibbs._model import nemo

pytestmark = pytest.mark.usefixtures("float64")
slow = pytest.mark.slow
SEPARATE = {"shared": False, "amplitude": None}
LEARNT = {"amplitude": None, "mean_amplitude": None}
COVARIATES = {"covariates": ["x", "group"]}
VISITS = {"visit": "visit", "irregular": True, **COVARIATES}
TWO = {"value": ["a", "b"], "irregular": True, "grids": (6, 11)}


@pytest.mark.parametrize(
    ("factors", "options"),
    [
        (3, COVARIATES),
        (4, {"prior": SEPARATE | {"length_scale": None, "nu_loadings": 1e3}}),
        (3, TWO),
    ],
    ids=["orthogonal", "far from orthogonal", "two outcomes"],
)
def test_rotation(factors, options):
    problem = small.problem(factors, **options)
    joint.assert_exact(only(problem, Rotate(0)), ["roughness", "score product"])


def test_rotation_that_ignores_the_scores_is_caught(monkeypatch):
    monkeypatch.setattr(rotate, "prior_scatter", lambda *_: jnp.zeros((3, 3)))
    joint.assert_caught(only(small.problem(3), Rotate(0)))


@slow
def test_rotation_that_sees_only_one_outcome_is_caught(monkeypatch):
    whiten = nemo.whiten
    monkeypatch.setattr(nemo, "whiten", lambda *given: whiten(*given)[:, :8])
    joint.assert_caught(only(small.problem(3, **TWO), Rotate(0)))


def test_rotation_meets_every_pair_once():
    for size in range(2, 14):
        rounds = rotate.tournament(size)
        met = sorted((i, j) for partners in rounds for i, j in enumerate(partners) if i < j)
        assert met == list(zip(*np.triu_indices(size, 1), strict=True))


@pytest.mark.parametrize(
    "prior",
    [{"nu_loadings": 1e-2}, SEPARATE, {"nu_loadings": 1e-40}],
    ids=["fixed amplitude", "separate amplitudes", "penalty lost in round-off"],
)
def test_scale(prior):
    problem = small.problem(3, prior=prior, **COVARIATES)
    joint.assert_exact(only(problem, Rescale(0)), ["size", "score spread", "slopes"])


def test_scale_without_the_penalty_is_caught(monkeypatch):
    monkeypatch.setattr(nemo, "penalties", lambda gram, _: 0 * gram)
    joint.assert_caught(only(small.problem(3), Rescale(0)))


@pytest.mark.parametrize("options", [COVARIATES, pytest.param(TWO | VISITS, marks=slow)])
def test_scale_of_a_level(options):
    problem = small.problem(2, prior={"amplitude": None}, **options)
    kernels = map(RescaleLevel, range(len(problem.levels)))
    joint.assert_exact(only(problem, *kernels), ["size", "amplitude", "score spread"])


def test_scale_of_a_level_without_its_jacobian_is_caught(monkeypatch):
    draw = rescale.draw_growth
    monkeypatch.setattr(rescale, "draw_growth", lambda random, p, *rest: draw(random, p + 3, *rest))
    joint.assert_caught(only(small.problem(3, prior={"amplitude": None}), RescaleLevel(0)))


def smoothing(factors, prior, **options):
    problem = small.problem(factors, prior=prior | {"amplitude": None}, **options)
    return only(problem, SharedHyperparameters(0, rounds=2))


@pytest.mark.parametrize(
    ("prior", "options", "changes"),
    [
        ({}, {}, ["amplitude", "roughness"]),
        ({"length_scale": None, "nu_loadings": 1e6}, {}, ["amplitude", "length"]),
        pytest.param(
            {"length_scale": None, "nu_loadings": 1e6}, TWO, ["outcome 1 length"], marks=slow
        ),
    ],
    ids=["small nu", "large nu", "two outcomes"],
)
def test_shared_hyperparameters(prior, options, changes):
    joint.assert_exact(smoothing(3, prior, **options), changes)


def test_resmoothing_without_its_jacobian_is_caught(monkeypatch):
    resmooth = hyperparameters.resmooth
    monkeypatch.setattr(hyperparameters, "resmooth", lambda *given: (resmooth(*given)[0], 0.0))
    joint.assert_caught(smoothing(3, {}))


@slow
def test_an_amplitude_without_the_priors_constant_is_caught(monkeypatch):
    monkeypatch.setattr(nemo, "log_conditional_constants", lambda covariance, _: 0 * covariance[0])
    joint.assert_caught(smoothing(3, {}))


def marginal(factors, **options):
    problem = small.problem(factors, preconditioned=True, **options)
    return only(problem, MarginalHMC(), CollapsedScores())


FREE_EFFECTS = {"irregular": True, "effects": "free", **COVARIATES}


@slow
@pytest.mark.parametrize(
    "options",
    [{"irregular": True, **COVARIATES}, FREE_EFFECTS, TWO | COVARIATES, VISITS],
    ids=["effects through factors", "free effects", "two outcomes", "visits"],
)
def test_trajectory_with_scores_integrated_out(options):
    changes = ["size", "roughness", "sigma", *["subject size"] * ("visit" in options)]
    joint.assert_exact(marginal(3, **options), changes, repeats=3)


def without_the_divisor(monkeypatch):
    axes = identification.to_principal_axes
    monkeypatch.setattr(identification, "to_principal_axes", lambda *given: (axes(*given)[0], 0.0))


def without_the_change_of_variables(monkeypatch):
    monkeypatch.setattr(Identification, "_diagonal", lambda *_: jnp.full(3, 1e9))


def without_the_effects_prior(monkeypatch):
    init = Subspace.__init__

    def blind(subspace, position, problem):
        init(subspace, position.with_effects(position.effects[:, :0]), problem)

    monkeypatch.setattr(Subspace, "__init__", blind)


@slow
@pytest.mark.parametrize(
    "break_it", [without_the_divisor, without_the_change_of_variables, without_the_effects_prior]
)
def test_marginal_trajectory_with_part_of_its_density_left_out_is_caught(break_it, monkeypatch):
    break_it(monkeypatch)
    joint.assert_caught(marginal(3, **FREE_EFFECTS), repeats=3)


@slow
@pytest.mark.parametrize("options", [{"irregular": True}, TWO], ids=["one", "two"])
def test_trajectory_that_keeps_the_loadings_orthogonal(options):
    problem = only(small.problem(3, **options, **COVARIATES), ConstrainedHMC(), CollapsedScores())
    joint.assert_exact(problem, ["size", "roughness", "sigma"], repeats=2)


@slow
def test_trajectory_without_the_surfaces_volume_is_caught(monkeypatch):
    tangent = Surface.tangent
    monkeypatch.setattr(Surface, "tangent", lambda *given: tangent(*given)._replace(log_volume=0.0))
    joint.assert_caught(only(small.problem(3), ConstrainedHMC(), CollapsedScores()))


def test_the_way_back_to_the_surface_is_found_where_plain_steps_stall():
    parent = jax.device_put(small.problem(3, irregular=True)).outcomes[0].prior.loadings
    shapes, quadrature, rng = parent.eigenfunctions[0], parent.quadrature, np.random.default_rng(0)
    loadings = shapes[:3] * np.array([[1], [0.5], [0.2]])
    surface = Surface(shapes, loadings, quadrature)
    tangent = surface.tangent(loadings)

    def misses(moved):
        return jnp.inner(moved * quadrature, moved) * surface.apart

    def both(drift):
        plain = drifted = loadings + surface.project(tangent, drift) @ shapes
        for _ in range(MOST_ITERATIONS):
            plain -= tangent.solve(misses(plain)) / 2 @ tangent.normals @ shapes
        mixed = drifted - surface.retract(tangent, drifted) @ shapes
        return abs(misses(plain)).max() < 1e-10, abs(misses(mixed)).max() < 1e-10

    plain, mixed = jax.jit(jax.vmap(both))(0.15 * rng.normal(size=(400, *loadings.shape)))
    assert (~mixed).sum() < (~plain).sum() / 2


def unaugmented(kernel, factors, family="probit", **options):
    return replace(small.problem(factors, family=family, **options), schedule=Schedule((kernel,)))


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
    options = {"irregular": True, "prior": {"nu_loadings": nu}, **COVARIATES}
    problem = unaugmented(JointHMC(), factors, family, **options)
    joint.assert_exact(problem, ["size", "score spread"], repeats=2)


@slow
@pytest.mark.parametrize("factors", [0, 2])
def test_trajectory_carries_the_odds_of_extra_zeros(factors):
    problem = unaugmented(JointHMC(), factors, "inflated", irregular=True)
    joint.assert_exact(problem, ["size", "nuisance"], repeats=2)


@slow
def test_trajectory_with_a_wrong_prior_for_those_odds_is_caught(monkeypatch):
    monkeypatch.setattr(type(small.FAMILIES["inflated"]), "hmc_prior_sds", (10.0, 3.0))
    joint.assert_caught(unaugmented(JointHMC(), 0, "inflated"), repeats=2)


@slow
def test_trajectory_of_a_mean_alone():
    joint.assert_exact(unaugmented(JointHMC(), 0, "count"), ["size"], repeats=1)


@slow
@pytest.mark.parametrize("left_out", ["penalty", "change of variables"])
def test_trajectory_with_part_of_its_density_left_out_is_caught(left_out, monkeypatch):
    if left_out == "penalty":
        monkeypatch.setattr(PrincipalAxes, "log_penalty", lambda _, gram: (0.0, 0 * gram))
    else:
        without_the_change_of_variables(monkeypatch)
    joint.assert_caught(unaugmented(JointHMC(), 3), repeats=2)


@pytest.mark.parametrize(
    "family", ["ordinal", *(pytest.param(name, marks=slow) for name in ("count", "inflated"))]
)
def test_parameters_of_the_family(family):
    joint.assert_exact(unaugmented(FamilyParameters(0, 6), 1, family), ["nuisance"], repeats=1)


@pytest.mark.parametrize(
    "prior", [LEARNT, pytest.param({}, marks=slow), pytest.param(SEPARATE, marks=slow)]
)
def test_stretch(prior):
    problem = unaugmented(Stretch((0,), 1), 2, "ordinal", prior=prior)
    joint.assert_exact(problem, ["size", "nuisance"], repeats=8)


def stretching_two_of_three(factors, prior):
    options = {"value": ["a", "b", "c"], "covariates": ["x"], "prior": prior}
    return unaugmented(Stretch((1, 2), 3), factors, {"b": "ordinal", "c": "probit"}, **options)


@slow
@pytest.mark.parametrize(
    ("factors", "prior"),
    [(3, {}), (3, LEARNT | {"nu_loadings": 1e6}), (2, LEARNT)],
    ids=["fixed amplitudes", "no penalty", "amplitudes that grow too"],
)
def test_stretch_of_some_outcomes(factors, prior):
    changes = ["outcome 1 size", "outcome 1 nuisance", "outcome 2 size"]
    joint.assert_exact(stretching_two_of_three(factors, prior), changes)


@slow
def test_stretch_that_ignores_the_penalty_is_caught(monkeypatch):
    monkeypatch.setattr(PrincipalAxes, "log_penalty", lambda *_: (0.0, None))
    joint.assert_caught(stretching_two_of_three(3, {}))


@slow
def test_stretch_that_ignores_the_priors_constant_is_caught(monkeypatch):
    monkeypatch.setattr(nemo, "log_pseudo_constants", lambda *_: jnp.zeros(1))
    joint.assert_caught(stretching_two_of_three(2, LEARNT))


TERMS = [Historical("flag", factors=1), Concurrent("dose", splines=2)]
SWAPPED = [Concurrent("flag", factors=1), Historical("dose", factors=0, nodes=3)]


def imputing(terms, **options):
    return only(small.problem(1, irregular=True, terms=terms, **options), Impute(0), Impute(1))


@pytest.mark.parametrize(
    ("terms", "options"),
    [(TERMS, {}), (SWAPPED, {}), (TERMS, {"value": ["a", "b"]})],
    ids=["binary history", "continuous history", "two outcomes"],
)
def test_imputation(terms, options):
    joint.assert_exact(imputing(terms, **options), ["term 0 imputed", "term 1 imputed"], repeats=1)


def test_imputation_that_ignores_the_outcome_is_not_exact():
    joint.assert_caught(imputing([replace(term, feedback=False) for term in TERMS]), repeats=1)


@slow
@pytest.mark.parametrize("kind", [ConcurrentTerm, HistoricalTerm])
def test_imputation_that_sees_only_one_outcome_is_caught(kind, monkeypatch):
    draw = impute._DRAWS[kind]
    monkeypatch.setitem(impute._DRAWS, kind, lambda *given: draw(*given[:3], given[3][1:]))
    joint.assert_caught(imputing(TERMS, value=["a", "b"]), repeats=1)


def test_slopes_given_scores():
    joint.assert_exact(only(small.problem(2, **COVARIATES), PaperSlopes()), ["slopes"], repeats=1)


def test_shear():
    problem = only(small.problem(2, between=3, **VISITS), Shear(0, 1))
    joint.assert_exact(problem, ["subject size", "overlap", "score overlap", "slopes"])


@slow
def test_shear_without_its_divisor_is_caught(monkeypatch):
    axes = shear.to_principal_axes
    monkeypatch.setattr(shear, "to_principal_axes", lambda *given: (axes(*given)[0], jnp.zeros(())))
    joint.assert_caught(only(small.problem(2, between=3, **VISITS), Shear(0, 1)))


@slow
def test_over_relaxed_scores(monkeypatch):
    problem = only(small.problem(2, visit="visit", covariates=["x"]), CollapsedScores(relaxed=True))
    joint.assert_exact(problem, ["score spread", "subject score spread"])
    monkeypatch.setattr(scores, "OVERSHOOT", 0)
    joint.assert_caught(problem)


@slow
def test_subjects_scores_that_ignore_the_visits_are_caught(monkeypatch):
    real = core_scores.Conditional
    monkeypatch.setattr(core_scores, "Conditional", lambda *x: real(*x[:-1], 0 * x[-1]))
    joint.assert_caught(only(small.problem(2, **VISITS), CollapsedScores()), repeats=1)
