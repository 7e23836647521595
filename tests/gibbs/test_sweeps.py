"""Whole sweeps keep the joint distribution, for every family and kind of term."""

import joint
import pytest
import small

from nemo_jax import Concurrent, Historical, gibbs

pytestmark = pytest.mark.usefixtures("float64")
slow = pytest.mark.slow
MOVED = ["size", "roughness", "score spread"]
FREE = dict.fromkeys(small.FIXED)


def sweep(random, state, problem):
    return gibbs.step(random.key(), state, problem)


@pytest.mark.parametrize("sampler", ["blocked", pytest.param("paper", marks=slow)])
def test_gaussian_with_fixed_hyperparameters(sampler):
    problem = small.problem(
        3, irregular=True, prior={"nu_loadings": 1e-4}, static={"sampler": sampler}
    )
    joint.assert_exact(sweep, problem, [*MOVED, "inner product", "sigma"])


@pytest.mark.parametrize(
    ("static", "limits"),
    [
        pytest.param({"hamiltonian": True, "collapsed": False}, False, marks=slow),
        pytest.param({"hamiltonian": True}, True, marks=slow),
        pytest.param({"sampler": "paper"}, True, marks=slow),
    ],
    ids=str,
)
def test_uneven_noise_limits_and_free_effects(static, limits):
    options = {"noise": small.UNEVEN, "effects": "free", "covariates": ["x"], "limits": limits}
    problem = small.problem(2, irregular=True, prior={"clock": "log"}, static=static, **options)
    joint.assert_exact(sweep, problem, [*MOVED, "effects", "profile", "tails", "spread"], repeats=2)


@slow
@pytest.mark.parametrize("sampler", ["blocked", "paper"])
@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(
    "prior",
    [FREE | {"nu_loadings": 1e6}, FREE | {"length_scale": 0.3}],
    ids=["large nu", "small nu"],
)
def test_free_hyperparameters_where_the_normaliser_is_exact(sampler, shared, prior):
    problem = small.problem(
        2, prior=prior | {"shared": shared}, covariates=["x"], static={"sampler": sampler}
    )
    joint.assert_exact(sweep, problem, [*MOVED, "amplitude", "rung"])


@slow
@pytest.mark.parametrize("family", ["probit", "logit", "ordinal", "count", "inflated"])
def test_family(family):
    problem = small.problem(2, family=family, irregular=True, covariates=["x"], effects="free")
    joint.assert_exact(sweep, problem, [*MOVED, "slopes", "effects"])


@slow
@pytest.mark.parametrize("family", ["probit", "logit", "ordinal", "count", "inflated"])
def test_family_with_shifted_auxiliary_variables_is_caught(family, monkeypatch):
    augment = small.FAMILIES[family].augment
    shift = 3 if family == "logit" else 0.7  # its weights change slowly with the predictor
    monkeypatch.setattr(
        type(small.FAMILIES[family]),
        "augment",
        lambda _, key, value, f, rest: augment(key, value, f + shift, rest),
    )
    joint.assert_caught(sweep, small.problem(1, family=family))


@slow
@pytest.mark.parametrize(
    ("family", "sampler", "terms"),
    [
        ("gaussian", "blocked", [Historical("flag", factors=1), Concurrent("dose")]),
        ("logit", "blocked", [Concurrent("flag"), Historical("dose", factors=1)]),
        ("probit", "paper", [Historical("flag", factors=0), Concurrent("dose")]),
    ],
)
def test_everything_together(family, sampler, terms):
    static = {"sampler": sampler, "hamiltonian": sampler == "blocked"}
    options = {"effects": "free", "noise": small.UNEVEN if family == "gaussian" else "constant"}
    problem = small.problem(
        2, family=family, irregular=True, covariates=["x"], terms=terms, static=static, **options
    )
    joint.assert_exact(
        sweep, problem, [*MOVED, "coefficients", "term 0 imputed", "term 1 size"], repeats=3
    )
