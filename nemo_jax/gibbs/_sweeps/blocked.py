"""The default sweep: large blocks, and moves along the directions that pin Gibbs steps."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array

from nemo_jax.gibbs._moves.between import draw_between, subject_statistics
from nemo_jax.gibbs._moves.functions import draw_loadings, draw_mean
from nemo_jax.gibbs._moves.guided_trajectory.guide import learn_guide
from nemo_jax.gibbs._moves.guided_trajectory.move import guided_trajectory
from nemo_jax.gibbs._moves.impute import impute
from nemo_jax.gibbs._moves.marginal_trajectory.density import Marginal
from nemo_jax.gibbs._moves.marginal_trajectory.move import learn_information, marginal_trajectory
from nemo_jax.gibbs._moves.noise.marginal_profile import marginal_profile
from nemo_jax.gibbs._moves.nuisance import draw_nuisance
from nemo_jax.gibbs._moves.regression import draw_regression
from nemo_jax.gibbs._moves.rescale import rescale
from nemo_jax.gibbs._moves.rotate import rotate
from nemo_jax.gibbs._moves.scores import departure, draw_along_loadings, draw_deviations
from nemo_jax.gibbs._moves.shared import draw_shared
from nemo_jax.gibbs._moves.shear import shear
from nemo_jax.gibbs._moves.stretch import stretch
from nemo_jax.gibbs._moves.stretch_outcome import stretch_outcomes
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target.evidence import Observed
from nemo_jax.gibbs._target.outcomes import by_family, observe_with
from nemo_jax.gibbs._target.predictor import net_evidence
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.scores import score_conditional
from nemo_jax.gibbs._target.state import State
from nemo_jax.gibbs._target.statistics import Statistics, statistics


def observe(random: Randomness, state: State, problem: Problem) -> tuple[State, Observed]:
    """Draw whatever stands between the data and a complete Gaussian problem."""
    observed = observe_with(lambda s, p: p.family.observe(random.own, s, p), state, problem)
    return impute(random, state, problem, observed) if problem.terms else state, observed


def draw_linear(random: Randomness, state: State, problem: Problem, observed: Observed) -> State:
    """What enters linearly: the scores, and the regressions, as far as can be without those."""
    regression, collapsed = problem.has_regression, problem.collapsed and problem.factors > 0
    if problem.factors:
        state = _with_scores(random, state, problem, observed, regression and collapsed)
    if regression and not collapsed:  # only now: a trajectory leaves the scores out of date
        state, _ = draw_regression(random.own, state, problem, observed, None)
    return state


def _with_scores(
    random: Randomness, state: State, problem: Problem, observed: Observed, regression: bool
) -> State:
    evidence, normal = (
        net_evidence(state, problem, observed),
        random.shard_normal(*state.deviations.shape),
    )
    given: Any = score_conditional(state, problem, evidence, normal)
    last = departure(state, problem, given) if problem.relaxes_scores else None
    if state.between:
        state, given = draw_between(random, state, problem, evidence, given, last is not None)
    state, given = draw_along_loadings(random, state, problem, given)
    if regression:
        state, given = draw_regression(random, state, problem, observed, given)
    return draw_deviations(random, state, problem, given, last)


def draw_level(
    random: Randomness,
    level: State,
    problem: Problem,
    sums: Callable[[State], Statistics],
    tune: Array,
) -> tuple[State, Statistics]:
    """One level's loadings: turned, scaled, redrawn and resmoothed."""
    level = rescale(random, rotate(random, level, problem), problem)
    found = sums(level)
    if problem.factors:
        level = draw_loadings(random, level, problem, found, tune)
    if problem.factors and problem.shared:
        level = draw_shared(random, level, problem, found, tune)
    return level, found


def draw_subject_level(
    random: Randomness, state: State, problem: Problem, observed: Observed, tune: Array
) -> State:
    state = shear(random, state, problem, tune)
    evidence = net_evidence(state, problem, observed)

    def sums(level: State) -> Statistics:
        return subject_statistics(state._replace(between=(level,)), problem, evidence)

    level, _ = draw_level(random, state.between[0], problem.subject_level, sums, tune)
    return state._replace(between=(level,))


def blocked_sweep(random: Randomness, state: State, problem: Problem, tune: Array) -> State:
    state = by_family(lambda s, p: draw_nuisance(random.own, s, p, tune), state, problem)
    if problem.factors and not (problem.kinds or problem.family.direct):
        state = stretch(random, state, problem, tune)
    if problem.factors and any(not own.family.direct for own in problem.kinds):
        state = stretch_outcomes(random, state, problem, tune)
    if problem.guided:
        state = guided_trajectory(random, learn_guide(state, problem, tune), problem, tune)
    state, observed = observe(random, state, problem)
    if problem.hamiltonian and not problem.guided:
        evidence = net_evidence(state, problem, observed)
        state = learn_information(state, Marginal(state, problem, evidence), tune)
        state = marginal_trajectory(
            random, state, problem, Marginal(state, problem, evidence), tune
        )
    if problem.has_marginal_profile:
        state, observed = marginal_profile(random, state, problem, observed)
    state = draw_linear(random, state, problem, observed)
    if state.between:
        state = draw_subject_level(random, state, problem, observed, tune)
    evidence = net_evidence(state, problem, observed)
    state, sums = draw_level(
        random, state, problem, lambda s: statistics(s, problem, evidence), tune
    )
    state = draw_mean(random, state, problem, sums, tune)
    return by_family(
        lambda s, p: p.family.finish(random.own, s, p, observed.value, tune), state, problem
    )
