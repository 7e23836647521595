"""The default sweep: large blocks, and moves along the directions that pin Gibbs steps."""

from jaxtyping import Array

from nemo_jax.gibbs._moves.functions import draw_functions
from nemo_jax.gibbs._moves.guided_trajectory.guide import learn_guide
from nemo_jax.gibbs._moves.guided_trajectory.move import guided_trajectory
from nemo_jax.gibbs._moves.impute import impute
from nemo_jax.gibbs._moves.marginal_trajectory.density import Marginal
from nemo_jax.gibbs._moves.marginal_trajectory.move import learn_information, marginal_trajectory
from nemo_jax.gibbs._moves.nuisance import draw_nuisance
from nemo_jax.gibbs._moves.regression import draw_coefficients
from nemo_jax.gibbs._moves.rescale import rescale
from nemo_jax.gibbs._moves.rotate import rotate
from nemo_jax.gibbs._moves.scores import draw_deviations, draw_slopes
from nemo_jax.gibbs._moves.shared import draw_shared
from nemo_jax.gibbs._moves.stretch import stretch
from nemo_jax.gibbs._moves.support import update_support
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target.evidence import Pseudo
from nemo_jax.gibbs._target.predictor import curve_evidence
from nemo_jax.gibbs._target.problem import Evidence, Problem
from nemo_jax.gibbs._target.scores import score_conditional
from nemo_jax.gibbs._target.state import State
from nemo_jax.gibbs._target.statistics import statistics


def observe(random: Randomness, state: State, problem: Problem) -> tuple[State, Pseudo, Evidence]:
    """Draw whatever stands between the data and a complete Gaussian problem."""
    pseudo = problem.family.observe(random, state, problem)
    if problem.terms:
        state = impute(random, state, problem, pseudo)
    elif problem.family.direct:
        return state, pseudo, problem.evidence
    return state, pseudo, curve_evidence(state, problem, pseudo)


def draw_linear(
    random: Randomness, state: State, problem: Problem, pseudo: Pseudo, evidence: Evidence
) -> tuple[State, Evidence]:
    """The regression coefficients with the scores integrated out, then the scores."""
    given = score_conditional(
        state, problem, evidence, random.shard_normal(*state.deviations.shape)
    )
    if state.slopes.size:
        state, given = draw_slopes(random, state, problem, given)
    if problem.terms:
        state, given = draw_coefficients(random, state, problem, pseudo, evidence, given)
        evidence = curve_evidence(state, problem, pseudo)
    if problem.factors:
        state = draw_deviations(random, state, problem, given)
    return state, evidence


def blocked_sweep(random: Randomness, state: State, problem: Problem, tune: Array) -> State:
    direct, support = problem.family.direct, state.support
    if not direct:
        state = draw_nuisance(random, state, problem, tune)
    if problem.factors and not direct:
        state = stretch(random, state, problem, tune)
    if problem.guided:
        state = guided_trajectory(random, learn_guide(state, problem, tune), problem, tune)
    state, pseudo, evidence = observe(random, state, problem)
    if problem.hamiltonian and direct:
        state = learn_information(state, Marginal(state, problem, evidence), tune)
        state = marginal_trajectory(
            random, state, problem, Marginal(state, problem, evidence), tune
        )
    state, evidence = draw_linear(random, state, problem, pseudo, evidence)
    if problem.factors and problem.selecting is not None:
        state = update_support(state, problem, support, tune)
    state = rotate(random, state, problem)
    state = rescale(random, state, problem)
    sums = statistics(state, problem, evidence)
    state = draw_functions(random, state, problem, sums, tune)
    if problem.factors and problem.shared:
        state = draw_shared(random, state, problem, sums, tune)
    return problem.family.finish(random, state, problem)
