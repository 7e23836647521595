"""Whole sweeps keep the joint distribution.

A schedule stays exact when a kernel is left out, as long as the rest keep the rules of order. So
the joint-distribution test runs the fullest schedules, and two quick tests show that every schedule
which a default fit can reach is part of one of those, and keeps the rules.
"""

from dataclasses import replace
from functools import cache
from itertools import pairwise, product
from operator import and_

import joint
import pytest
import small

from nemo_jax import Concurrent, Historical, Noise
from nemo_jax._chains.prepare import sized
from nemo_jax._core.noise import Parts
from nemo_jax.gibbs._kernels.base import Schedule
from nemo_jax.gibbs._kernels.endpoint_hmc import EndpointHMC
from nemo_jax.gibbs._kernels.scores_hmc import ScoresHMC
from nemo_jax.gibbs._schedule import scheduled

pytestmark = pytest.mark.usefixtures("float64")
slow = pytest.mark.slow
MOVED = ["size", "roughness", "score spread"]
FREE = dict.fromkeys(small.FIXED)
SERIAL = replace(small.UNEVEN, serial=True)
REGRESSION = {"covariates": ["x"], "effects": "free", "terms": [Concurrent("dose", factors=0)]}
OUTCOMES = {
    "gaussian": {"noise": small.UNEVEN},
    "censored": {"noise": small.UNEVEN, "limits": True},
    "ordinal": {"family": "ordinal"},
    "several": {
        "value": ["a", "b", "c"],
        "family": {"b": "probit", "c": "ordinal"},
        "noise": small.UNEVEN,
    },
}


def fullest():
    """The options of `small.problem`, by name."""
    for kind, visit, trajectory, collapsed in product(
        OUTCOMES, (None, "visit"), *[(True, False)] * 2
    ):
        if not trajectory and kind in ("censored", "ordinal"):  # These only lose a kernel.
            continue
        options = {"visit": visit, "trajectory": trajectory, "collapsed": collapsed}
        words = [kind, *(name for name, used in options.items() if used)]
        options |= OUTCOMES[kind] | REGRESSION
        yield " ".join(words), options | {"irregular": trajectory or bool(visit)}
    for kind, factors in product(OUTCOMES, [(0, 0), (2, 0), (0, 2)]):
        options = {
            "visit": "visit",
            "trajectory": True,
            "between": factors[0],
            "factors": factors[1],
        }
        yield f"{kind} with {factors} factors", options | OUTCOMES[kind] | REGRESSION


FULLEST = dict(fullest())
# `MarginalHMC` takes the place of `ConstrainedHMC`. It is as exact given auxiliary variables.
FULLEST |= {
    f"{name} preconditioned": options | {"preconditioned": True}
    for name, options in FULLEST.items()
    if name.startswith(("gaussian", "several")) and ("trajectory" in name or "(2, 0)" in name)
}
# An endpoint is one more outcome, with no weight in the inner product, and with no terms.
_FREE = {"covariates": ["x"], "effects": "free"}
FULLEST |= {
    "event preconditioned": _FREE | {"endpoint": small.EVENT, "preconditioned": True},
    "event visit trajectory": _FREE
    | {"endpoint": small.EVENT, "visit": "visit", "trajectory": True, "collapsed": False},
    "number visit preconditioned": _FREE
    | {"endpoint": "y", "visit": "visit", "preconditioned": True},
    "binary with an event": _FREE
    | {"endpoint": small.EVENT, "family": "probit", "trajectory": True},
    "binary visits with two numbers": _FREE
    | {
        "endpoint": "y",
        "endpoints": 2,
        "family": {"value": "probit"},
        "visit": "visit",
        "trajectory": True,
    },
    "two events": _FREE | {"endpoint": small.EVENT, "endpoints": 2, "preconditioned": True},
    "grade of two outcomes": _FREE
    | {"endpoint": "y", "value": ["a", "b"], "family": {"b": "probit", "y": "ordinal"}},
}

_THREE = {"visit": "visit", "clusters": 2, "irregular": True, "noise": small.UNEVEN} | _FREE
FULLEST |= {
    "three levels": _THREE | REGRESSION,
    "three levels trajectory": _THREE | {"trajectory": True},
    "three levels preconditioned, with an event": _THREE
    | {"preconditioned": True, "endpoint": small.EVENT},
    "three levels serial": _THREE | {"noise": SERIAL, "preconditioned": True},
    "clusters with an event": _FREE
    | {"cluster": "site", "noise": small.UNEVEN, "endpoint": small.EVENT, "preconditioned": True},
    "three levels with an empty one": _THREE
    | {"between": 0, "family": "ordinal", "noise": "auto", "trajectory": True},
}


def with_a_process():
    """On an irregular grid `Profile` moves the noise's profile, and otherwise `SerialHMC` does."""
    for kind, visit, trajectory in product(OUTCOMES, (None, "visit"), (True, False)):
        options = OUTCOMES[kind] | REGRESSION | {"visit": visit, "trajectory": trajectory}
        options |= {"noise": Noise(serial=True) if kind == "ordinal" else SERIAL}
        options["preconditioned"] = trajectory and kind in ("gaussian", "several")
        words = [kind, "serial", *(name for name in ("visit", "trajectory") if options[name])]
        if trajectory or (visit and kind != "ordinal") or kind == "several":
            yield " ".join(words), options | {"irregular": True}
    event = _FREE | {"endpoint": small.EVENT, "noise": SERIAL}
    yield "event serial", event | {"preconditioned": True}
    yield (
        "event serial visit",
        event | {"preconditioned": True, "visit": "visit", "irregular": True},
    )
    for kind in OUTCOMES:
        noise = {"noise": Noise(serial=True) if kind == "ordinal" else SERIAL}
        options = {"visit": "visit", "irregular": True, "trajectory": True, "factors": 0}
        options["preconditioned"] = kind in ("gaussian", "several")
        yield f"{kind} serial alone", options | OUTCOMES[kind] | REGRESSION | noise


FULLEST |= with_a_process()


@cache
def problem_named(name):
    """With the amplitudes learnt, which is exact for one outcome and nearly so for two factors."""
    prior = {"amplitude": None, "mean_amplitude": None, "mean_length_scale": None}
    return small.problem(**{"factors": 2, "prior": prior} | FULLEST[name])


@slow
@pytest.mark.parametrize("name", FULLEST)
def test_the_fullest_schedules(name):
    problem = problem_named(name)
    changes = ["size", "amplitude", "length", "effects"]
    if problem.levels[-1].factors:
        changes += ["score spread", "slopes"]
    for level, name in zip(problem.levels[-2::-1], ("subject", "cluster"), strict=False):
        changes += [f"{name} size", f"{name} score spread"] if level.factors else []
    if problem.outcomes[0].parts.over_time:
        changes += ["profile", "tails", "spread"]
    for number in problem.endpoints:
        changes += [f"outcome {number} {x}" for x in ("size", "amplitude", "effects")]
    if problem.with_processes:
        changes += ["serial", "path size"]
    if problem.varying:
        changes += ["coefficients", "term 0 imputed"]
    joint.assert_exact(problem, changes, repeats=2)


def reachable():
    """Every problem's schedule under the default prior and noise, whatever the planner decides."""
    kinds = OUTCOMES | {
        "binary": {"family": "probit"},
        "two": {"value": ["a", "b"], "noise": small.UNEVEN},
        "event": {"endpoint": small.EVENT},
    }
    regressions = {}, {"covariates": ["x"], "effects": "free"}, REGRESSION
    for kind, visit, irregular, regression in product(
        kinds, (None, "visit"), (True, False), regressions
    ):
        if kind == "event" and "terms" in regression:
            continue
        options = kinds[kind] | regression | {"visit": visit, "irregular": irregular, "prior": FREE}
        noise = SERIAL if "noise" in options else Noise(serial=True)
        full = small.problem(**options | {"noise": noise})
        for factors, parts, trajectory, collapsed in product(
            product(range(3), repeat=len(full.levels)),
            product(*({False, part} for part in full.outcomes[0].parts)),
            (True, False),
            (True, False),
        ):
            noise = [Parts(*map(and_, parts, x.parts)) for x in full.outcomes]
            problem = sized(full, factors, noise)
            yield scheduled(problem, trajectory=trajectory, collapsed=collapsed)
            if problem.factors and not any(
                x.is_latent and not x.is_endpoint for x in full.outcomes
            ):
                problem = replace(problem, preconditioner="any will do for a schedule")
                yield scheduled(problem, trajectory=trajectory, collapsed=collapsed)


def unrolled(problem):
    """Its kernels, with those that are repeated taken once."""
    return [x for kernel in problem.schedule.kernels for x in getattr(kernel, "kernels", [kernel])]


def steps(problem):
    """Its kernels, less the counts of attempts and which outcomes they are for.

    `EndpointHMC` and `ScoresHMC` leave nothing out of date, so they may join any schedule. They are
    tested alone too.
    """
    kinds = []
    for kernel in unrolled(problem):
        if isinstance(kernel, EndpointHMC | ScoresHMC):
            continue
        options = vars(kernel)
        kinds.append((type(kernel).__name__, options.get("level"), options.get("relaxed")))
        if options.get("regression"):
            kinds.append(("collapsed regression", None, None))
    return tuple(kinds)


def has_several(problem):
    return len(problem.outcomes) > 1


@cache
def distinct():
    return {(len(x.levels), has_several(x), steps(x)): x for x in reachable()}


def is_part_of(short, long):
    remaining = iter(long)
    return all(step in remaining for step in short)


def test_every_default_schedule_is_part_of_one_that_is_tested():
    tested = [(len(x.levels), has_several(x), steps(x)) for x in map(problem_named, FULLEST)]
    assert {(levels, several) for levels, several, _ in distinct()} == set(
        product((1, 2), (False, True))
    )
    for (*shape, kernels), problem in distinct().items():
        covered = any(shape == others and is_part_of(kernels, full) for *others, full in tested)
        assert covered, f"untested:\n{problem.schedule}"


def faults_of_order(problem):
    """Whatever a kernel integrates out must be drawn again before anything conditions on it."""
    kernels = unrolled(problem)
    names = [type(kernel).__name__ for kernel in kernels]
    unaugmented = [
        name in ("FamilyParameters", "Stretch", "PathsHMC", "JointHMC") for name in names
    ]
    if not all(unaugmented[: names.index("Augment")]) or any(unaugmented[names.index("Augment") :]):
        yield "auxiliary variables"
    for (name, following), kernel in zip(
        pairwise([*names, None]), [*kernels[1:], None], strict=True
    ):
        if name.startswith(("Marginal", "Constrained")) and (
            following != "CollapsedScores" or kernel.relaxed
        ):
            yield "scores"
        if name == "Profile" and "Tails" in names and following != "Tails":
            yield "precisions"
    if "Follow" in names:  # Only these kernels do without the paths.
        without_paths = {"Follow", "SerialHMC", "CollapsedScores", "MarginalHMC"}
        follow, drawn = names.index("Follow"), names.index("Paths")
        last = [name for name in names[follow:drawn] if name in without_paths]
        if (
            drawn < follow
            or names[drawn - len(last) + 1 : drawn] != last[1:]
            or "Regression" in names[follow:]
        ):
            yield "paths"


def test_every_default_schedule_keeps_the_rules_of_order():
    for problem in distinct().values():
        assert not list(faults_of_order(problem)), problem.schedule
    full = problem_named("gaussian serial visit trajectory")
    backwards = replace(full, schedule=Schedule(unrolled(full)[::-1]))
    assert set(faults_of_order(backwards)) == {
        "auxiliary variables",
        "scores",
        "precisions",
        "paths",
    }


def test_a_schedule_prints_a_line_for_each_kernel():
    lines = str(small.problem(2, prior=FREE, preconditioned=True).schedule).splitlines()
    assert [line.partition("(")[0] for line in lines] == [
        *("Augment", "MarginalHMC", "CollapsedScores", "Rotate", "Rescale", "RescaleLevel"),
        *("Loadings", "SharedHyperparameters", "Mean", "Sigma"),
    ]
    assert "with the scores integrated out" in lines[1]


@pytest.mark.parametrize("sampler", ["blocked", pytest.param("paper", marks=slow)])
def test_gaussian_with_fixed_hyperparameters(sampler):
    problem = small.problem(3, irregular=True, prior={"nu_loadings": 1e-4}, sampler=sampler)
    joint.assert_exact(problem, [*MOVED, "inner product", "sigma"])


@slow
def test_the_papers_sweep_with_uneven_noise_limits_and_free_effects():
    options = {"noise": small.UNEVEN, "effects": "free", "covariates": ["x"], "limits": True}
    problem = small.problem(2, irregular=True, prior={"clock": "log"}, sampler="paper", **options)
    joint.assert_exact(problem, [*MOVED, "effects", "profile", "tails", "spread"], repeats=2)


@slow
@pytest.mark.parametrize("sampler", ["blocked", "paper"])
@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(
    "prior",
    [FREE | {"nu_loadings": 1e6}, FREE | {"length_scale": 0.3}],
    ids=["large nu", "small nu"],
)
def test_free_hyperparameters_where_the_priors_constant_is_exact(sampler, shared, prior):
    problem = small.problem(2, prior=prior | {"shared": shared}, covariates=["x"], sampler=sampler)
    joint.assert_exact(problem, [*MOVED, "amplitude", "length"])


@slow
def test_outcomes_with_grids_and_hyperparameters_of_their_own():
    options = {"value": ["a", "b"], "irregular": True, "grids": (6, 11), "trajectory": True}
    problem = small.problem(2, prior=FREE | {"nu_loadings": 1e6}, **options)
    assert [outcome.points for outcome in problem.outcomes] == [8, 16]
    joint.assert_exact(problem, [*MOVED, "length", "outcome 1 length", "outcome 1 amplitude"])


@slow
def test_the_papers_sweep_with_a_serial_process():
    problem = small.problem(2, noise=SERIAL, sampler="paper", prior={"length_scale": 0.3})
    joint.assert_exact(problem, ["serial", "path size", *MOVED], repeats=2)


@slow
@pytest.mark.parametrize("family", ["probit", "logit", "ordinal", "count", "inflated"])
def test_family(family):
    problem = small.problem(2, family=family, irregular=True, covariates=["x"], effects="free")
    joint.assert_exact(problem, [*MOVED, "slopes", "effects"])


@slow
@pytest.mark.parametrize("family", ["probit", "logit", "ordinal", "count", "inflated"])
def test_family_with_shifted_auxiliary_variables_is_caught(family, monkeypatch):
    augment = small.FAMILIES[family].augment
    shift = 3 if family == "logit" else 0.7  # its weights change slowly with the predictor
    monkeypatch.setattr(
        type(small.FAMILIES[family]),
        "augment",
        lambda _, random, value, f, rest: augment(random, value, f + shift, rest),
    )
    joint.assert_caught(small.problem(1, family=family))


@slow
@pytest.mark.parametrize(
    ("family", "sampler", "terms"),
    [
        ("gaussian", "blocked", [Historical("flag", factors=1), Concurrent("dose")]),
        ("logit", "blocked", [Concurrent("flag"), Historical("dose", factors=1)]),
        ("probit", "paper", [Historical("flag", factors=0), Concurrent("dose")]),
    ],
)
def test_both_kinds_of_term(family, sampler, terms):
    options = {"effects": "free", "covariates": ["x"], "sampler": sampler, "trajectory": True}
    problem = small.problem(2, family=family, irregular=True, terms=terms, **options)
    joint.assert_exact(
        problem, [*MOVED, "coefficients", "term 0 imputed", "term 1 size"], repeats=3
    )
