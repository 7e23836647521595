"""The default sweep: large blocks, and moves along the directions that pin Gibbs steps."""

from jaxtyping import Array

from nemo_jax.gibbs import _guide, _observe, _predictor, _regression, _scores, _support
from nemo_jax.gibbs._functions import draw_functions
from nemo_jax.gibbs._guided import guided
from nemo_jax.gibbs._hamiltonian import hamiltonian, learn_information
from nemo_jax.gibbs._impute import impute
from nemo_jax.gibbs._marginal import Marginal
from nemo_jax.gibbs._noise import Noise
from nemo_jax.gibbs._problem import Evidence, Problem
from nemo_jax.gibbs._rescale import rescale
from nemo_jax.gibbs._rotate import rotate
from nemo_jax.gibbs._shared import draw_shared
from nemo_jax.gibbs._state import State
from nemo_jax.gibbs._statistics import statistics


def observe(
    noise: Noise, state: State, problem: Problem
) -> tuple[State, _predictor.Pseudo, Evidence]:
    """Draw whatever stands between the data and a complete Gaussian problem."""
    pseudo = _observe.augment(noise, state, problem)
    if problem.terms:
        state = impute(noise, state, problem, pseudo)
    elif problem.family == "gaussian":
        return state, pseudo, problem.evidence
    return state, pseudo, _predictor.evidence(state, problem, pseudo)


def draw_linear(
    noise: Noise, state: State, problem: Problem, pseudo: _predictor.Pseudo, evidence: Evidence
) -> tuple[State, Evidence]:
    """The regression coefficients with the scores integrated out, then the scores."""
    given = _scores.conditional(
        state, problem, evidence, noise.shard_normal(*state.deviations.shape)
    )
    if state.slopes.size:
        state, given = _scores.draw_slopes(noise, state, problem, given)
    if problem.terms:
        state, given = _regression.draw_coefficients(noise, state, problem, pseudo, evidence, given)
        evidence = _predictor.evidence(state, problem, pseudo)
    if problem.factors:
        state = _scores.draw_deviations(noise, state, problem, given)
    return state, evidence


def sweep(noise: Noise, state: State, problem: Problem, tune: Array) -> State:
    gaussian, support = problem.family == "gaussian", state.support
    if not gaussian:
        state = _observe.draw_nuisance(noise, state, problem, tune)
    if problem.factors and not gaussian:
        state = _observe.stretch(noise, state, problem, tune)
    if problem.guided:
        state = guided(noise, _guide.learn(state, problem, tune), problem, tune)
    state, pseudo, evidence = observe(noise, state, problem)
    if problem.hamiltonian and gaussian:
        state = learn_information(state, Marginal(state, problem, evidence), tune)
        state = hamiltonian(noise, state, problem, Marginal(state, problem, evidence), tune)
    state, evidence = draw_linear(noise, state, problem, pseudo, evidence)
    if problem.factors and problem.selecting is not None:
        state = _support.update(state, problem, support, tune)
    state = rotate(noise, state, problem)
    state = rescale(noise, state, problem)
    sums = statistics(state, problem, evidence)
    state = draw_functions(noise, state, problem, sums, tune)
    if problem.factors and problem.shared:
        state = draw_shared(noise, state, problem, sums, tune)
    return _observe.draw_sigma(noise, state, problem) if gaussian else state
