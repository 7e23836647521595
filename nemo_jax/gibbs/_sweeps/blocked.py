"""The default sweep: large blocks, and moves along the directions that pin Gibbs steps."""

from typing import Any

from jaxtyping import Array

from nemo_jax.gibbs._moves.functions import draw_functions
from nemo_jax.gibbs._moves.guided_trajectory.guide import learn_guide
from nemo_jax.gibbs._moves.guided_trajectory.move import guided_trajectory
from nemo_jax.gibbs._moves.impute import impute
from nemo_jax.gibbs._moves.marginal_trajectory.density import Marginal
from nemo_jax.gibbs._moves.marginal_trajectory.move import learn_information, marginal_trajectory
from nemo_jax.gibbs._moves.nuisance import draw_nuisance
from nemo_jax.gibbs._moves.regression import draw_regression
from nemo_jax.gibbs._moves.rescale import rescale
from nemo_jax.gibbs._moves.rotate import rotate
from nemo_jax.gibbs._moves.scores import draw_along_loadings, draw_deviations
from nemo_jax.gibbs._moves.shared import draw_shared
from nemo_jax.gibbs._moves.stretch import stretch
from nemo_jax.gibbs._moves.support import update_support
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target.evidence import Observed
from nemo_jax.gibbs._target.predictor import net_evidence
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.scores import score_conditional
from nemo_jax.gibbs._target.state import State
from nemo_jax.gibbs._target.statistics import statistics


def observe(random: Randomness, state: State, problem: Problem) -> tuple[State, Observed]:
    """Draw whatever stands between the data and a complete Gaussian problem."""
    observed = problem.family.observe(random, state, problem)
    return impute(random, state, problem, observed) if problem.terms else state, observed


def draw_linear(random: Randomness, state: State, problem: Problem, observed: Observed) -> State:
    """What enters linearly: regressions, as far as can be without the scores, then the scores."""
    regression, collapsed = problem.has_regression, problem.collapsed and problem.factors > 0
    if regression and not collapsed:
        state, _ = draw_regression(random, state, problem, observed, None)
    if not problem.factors:
        return state
    normal = random.shard_normal(*state.deviations.shape)
    given: Any = score_conditional(state, problem, net_evidence(state, problem, observed), normal)
    state, given = draw_along_loadings(random, state, problem, given)
    if regression and collapsed:
        state, given = draw_regression(random, state, problem, observed, given)
    return draw_deviations(random, state, problem, given)


def blocked_sweep(random: Randomness, state: State, problem: Problem, tune: Array) -> State:
    direct, support = problem.family.direct, state.support
    state = draw_nuisance(random, state, problem, tune)
    if problem.factors and not direct:
        state = stretch(random, state, problem, tune)
    if problem.guided:
        state = guided_trajectory(random, learn_guide(state, problem, tune), problem, tune)
    state, observed = observe(random, state, problem)
    if problem.hamiltonian and direct:
        evidence = net_evidence(state, problem, observed)
        state = learn_information(state, Marginal(state, problem, evidence), tune)
        state = marginal_trajectory(
            random, state, problem, Marginal(state, problem, evidence), tune
        )
    state = draw_linear(random, state, problem, observed)
    if problem.factors and problem.selecting is not None:
        state = update_support(state, problem, support, tune)
    state = rotate(random, state, problem)
    state = rescale(random, state, problem)
    sums = statistics(state, problem, net_evidence(state, problem, observed))
    state = draw_functions(random, state, problem, sums, tune)
    if problem.factors and problem.shared:
        state = draw_shared(random, state, problem, sums, tune)
    return problem.family.finish(random, state, problem, observed, tune)
