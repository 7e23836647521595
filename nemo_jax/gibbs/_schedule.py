"""Which kernels a problem's sweep has, and in what order.

The order matters in one way. A kernel that integrates something out must be followed by a fresh
draw of it, before any other kernel conditions on it (van Dyk and Park 2008).
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise, starmap
from math import ceil

from nemo_jax._core.data import Outcome
from nemo_jax.gibbs._kernels import paper
from nemo_jax.gibbs._kernels.augment import Augment
from nemo_jax.gibbs._kernels.axes import LOOSEST_NU
from nemo_jax.gibbs._kernels.base import Kernel, Repeated, Schedule
from nemo_jax.gibbs._kernels.constrained_hmc.kernel import ConstrainedHMC
from nemo_jax.gibbs._kernels.endpoint_hmc import EndpointHMC
from nemo_jax.gibbs._kernels.functions import Loadings, Mean, SeparateLoadings
from nemo_jax.gibbs._kernels.hazard.hidden import HiddenSubjects
from nemo_jax.gibbs._kernels.hazard.pull import Pull
from nemo_jax.gibbs._kernels.hazard.trajectory import HazardHMC
from nemo_jax.gibbs._kernels.hyperparameters import SharedHyperparameters
from nemo_jax.gibbs._kernels.impute import Impute
from nemo_jax.gibbs._kernels.joint_hmc.kernel import JointHMC
from nemo_jax.gibbs._kernels.marginal_hmc.kernel import MarginalHMC
from nemo_jax.gibbs._kernels.noise.precisions import SubjectScales, Tails
from nemo_jax.gibbs._kernels.noise.profile import Profile
from nemo_jax.gibbs._kernels.noise.scale import Sigma
from nemo_jax.gibbs._kernels.nuisance import FamilyParameters
from nemo_jax.gibbs._kernels.regression import Regression
from nemo_jax.gibbs._kernels.rescale import Rescale, RescaleLevel
from nemo_jax.gibbs._kernels.rotate import Rotate
from nemo_jax.gibbs._kernels.scores import CollapsedScores
from nemo_jax.gibbs._kernels.scores_hmc import ScoresHMC
from nemo_jax.gibbs._kernels.serial.parameters import SerialHMC, moves_profile
from nemo_jax.gibbs._kernels.serial.paths import Follow, Paths, PathsHMC
from nemo_jax.gibbs._kernels.shear import Shear
from nemo_jax.gibbs._kernels.stretch import Stretch
from nemo_jax.gibbs._model.problem import Problem

# Metropolis steps are cheap beside a trajectory, so a sweep that has one takes more of them.
JOINT_ATTEMPTS, MARGINAL_ATTEMPTS = 6, 2
LEAST_MEAN_ATTEMPTS = 4  # With one, the mean's length scale takes some fifteen sweeps to forget.
# Rounds of the loadings' hyperparameters. With fewer, a sampled length scale holds all else back.
AMPLITUDE_ROUNDS, LENGTH_ROUNDS = 2, 6
SEVERAL_OUTCOMES = 3  # times as many rounds, since the outcomes' steps are short to pass together
NOISE_ROUNDS = 3  # beside a serial process that hides the noise. Each costs a tenth of a sweep.
STRETCHES = 6  # shared out among several outcomes. Three come close to a fresh draw of one's size.


def scheduled(
    problem: Problem, sampler: str = "blocked", *, trajectory: bool = False, collapsed: bool = True
) -> Problem:
    """The problem with its schedule, and its covariates' models with theirs.

    Args:
        problem: With arrays that are not traced.
        sampler: "blocked" or "paper".
        trajectory: Whether Gibbs steps alone may crawl, so that a Hamiltonian kernel is worth it.
            A problem that has a preconditioner gets `MarginalHMC` in any case.
        collapsed: Whether free effects and terms are drawn with the scores integrated out.
    """
    kernels = _paper(problem) if sampler == "paper" else _blocked(problem, trajectory, collapsed)
    varying = (replace(x, model=scheduled(x.model, sampler)) for x in problem.varying)
    return replace(problem, schedule=Schedule(tuple(kernels)), varying=tuple(varying))


def _blocked(problem: Problem, trajectory: bool, collapsed: bool) -> Iterator[Kernel]:
    """Large Gibbs blocks, and a move along each direction in which those pin one another."""
    several = len(problem.without_endpoints().outcomes) > 1
    has_curve_factors = problem.levels[-1].factors > 0
    joint = trajectory and not several and problem.outcomes[0].is_latent
    preconditioned = problem.preconditioner is not None
    marginal = preconditioned or (
        trajectory and not joint and has_curve_factors and not problem.with_processes
    )
    attempts = JOINT_ATTEMPTS if joint else MARGINAL_ATTEMPTS if marginal else 1

    if problem.hazard is not None:
        yield from [HiddenSubjects()] * problem.hazard.has_late_entry
        yield Pull()
    yield from _family_parameters(problem, attempts)
    linked = _outcomes(
        problem, lambda outcome: not (outcome.family.is_gaussian or outcome.is_endpoint)
    )
    if linked and has_curve_factors:
        yield Stretch(linked, rounds=ceil(STRETCHES / len(linked)) if several else 1)
    yield from map(PathsHMC, _outcomes(problem, lambda x: x.is_latent and x.parts.serial))
    if joint:
        yield JointHMC()
    yield from _augmentation(problem)
    collapsed = collapsed and has_curve_factors and not problem.with_processes
    regression = [Regression()] if _has_regression(problem) and not collapsed else []
    scores = list(_scores(problem, marginal, _has_regression(problem) and collapsed))
    graded = _outcomes(problem, lambda x: _is_graded(x) and not x.parts.serial)
    if graded and several and marginal and has_curve_factors:
        scores.insert(0, ScoresHMC(graded))
    functions = [
        *_factors(problem, with_trajectory=joint or marginal),
        Mean(attempts=max(attempts, LEAST_MEAN_ATTEMPTS)),
    ]
    if problem.with_processes:  # The scores come last, since they integrate the paths out.
        yield from (*regression, Follow(), *functions, *scores)
    else:
        yield from (*scores, *regression, *functions)
    if problem.hazard is not None:
        yield HazardHMC()
    yield from _noise(problem)


def _scores(problem: Problem, marginal: bool, with_regression: bool) -> Iterator[Kernel]:
    """After the trajectories that integrate them out."""
    for number, outcome in enumerate(problem.outcomes):
        level = outcome.endpoint_level
        if level is not None and outcome.is_latent and problem.levels[level].factors:
            yield EndpointHMC(number)
    if marginal:
        yield MarginalHMC() if problem.preconditioner is not None else ConstrainedHMC()
    if problem.factors:
        relaxed = len(problem.levels) > 1 and not marginal
        yield CollapsedScores(regression=with_regression, relaxed=relaxed)


def _paper(problem: Problem) -> Iterator[Kernel]:
    yield from _family_parameters(problem, attempts=1)
    yield from _augmentation(problem)
    if _has_regression(problem):
        yield Regression()
    yield from paper.kernels(problem)
    yield from _noise(problem)


def _factors(problem: Problem, with_trajectory: bool) -> Iterator[Kernel]:
    """The moves that change scores come first, so that all the others share their statistics."""
    levels = [number for number, level in enumerate(problem.levels) if level.factors]
    parent = problem.outcomes[0].prior.loadings
    if not _is_loose(problem):
        yield from starmap(Shear, pairwise(levels))
    for level in levels:
        if problem.levels[level].factors > 1:
            yield Rotate(level)
        yield Rescale(level)
        if problem.shared and parent.learn_amplitude and not _is_loose(problem):
            yield RescaleLevel(level)
    for level in levels:
        yield Loadings(level) if problem.shared else SeparateLoadings()
        if problem.shared and (parent.learn_length or parent.learn_amplitude):
            rounds = LENGTH_ROUNDS if parent.learn_length else AMPLITUDE_ROUNDS
            rounds = rounds if with_trajectory and level == levels[-1] else 1
            if len(problem.outcomes) > 1:
                rounds *= SEVERAL_OUTCOMES
            yield SharedHyperparameters(level, rounds)


def _family_parameters(problem: Problem, attempts: int) -> Iterator[Kernel]:
    for number in _outcomes(problem, lambda outcome: outcome.nuisance_size > 0):
        yield FamilyParameters(number, attempts)


def _augmentation(problem: Problem) -> Iterator[Kernel]:
    yield Augment()
    yield from map(Impute, range(len(problem.varying)))


def _noise(problem: Problem) -> list[Kernel]:
    """`SerialHMC` moves σ, and perhaps the profile, of the outcomes that have a process."""
    kernels: list[Kernel] = [
        kernel(outcomes)
        for kernel, outcomes in (
            (Profile, _outcomes(problem, lambda x: x.parts.over_time and not moves_profile(x))),
            (Tails, _outcomes(problem, lambda x: x.parts.heavy_tails)),
            (SubjectScales, _outcomes(problem, lambda x: x.parts.by_subject)),
            (Sigma, _outcomes(problem, lambda x: x.family.is_gaussian and not x.parts.serial)),
        )
        if outcomes
    ]
    if not problem.with_processes:
        return kernels
    if any(_hides_noise(problem.outcomes[i], problem) for i in problem.with_processes):
        return [SerialHMC(), Repeated((Paths(reweighs=True), *kernels), NOISE_ROUNDS)]
    return [SerialHMC(), Paths(reweighs=any(map(moves_profile, problem.outcomes))), *kernels]


def _hides_noise(outcome: Outcome, problem: Problem) -> bool:
    """Whether a path can follow every row, so that it and the rows' precisions pin each other."""
    has_precisions = outcome.parts.heavy_tails or outcome.parts.by_subject
    return has_precisions and outcome.rows.value.size <= outcome.points * problem.counted.size


def _is_graded(outcome: Outcome) -> bool:
    """Whether it has curves of binary or ordinal values."""
    return outcome.categories > 0 and not outcome.is_endpoint


def _outcomes(problem: Problem, wanted: Callable[[Outcome], bool]) -> tuple[int, ...]:
    return tuple(number for number, outcome in enumerate(problem.outcomes) if wanted(outcome))


def _is_loose(problem: Problem) -> bool:
    return bool(problem.levels[0].nu_loadings >= LOOSEST_NU)


def _has_regression(problem: Problem) -> bool:
    return bool(problem.varying) or (problem.free_effects and len(problem.covariates) > 0)
