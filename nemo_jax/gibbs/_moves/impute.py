"""The gaps in time-varying covariates."""

from dataclasses import replace

from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target.evidence import Observed, gather_evidence
from nemo_jax.gibbs._target.predictor import linear_predictor, term_coefficients
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.state import Imputed, State
from nemo_jax.gibbs._target.terms import Term
from nemo_jax.gibbs._target.terms.base import Belief


def completed(term: Term, imputed: Imputed) -> Problem:
    """The covariate's own problem, with the imputed cells taken as data."""
    model = replace(term.model, rows=term.model.rows._replace(value=imputed.values))
    return replace(model, evidence=gather_evidence(model, imputed.values))


def impute(random: Randomness, state: State, problem: Problem, observed: Observed) -> State:
    """Each gap from its full conditional: its own model times the response's likelihood."""
    residual = observed.value - linear_predictor(state, problem)
    weight = observed.precision(state, problem)
    bands = observed.evidence.bands / state.sigma**2
    coefficients = term_coefficients(state, problem)
    imputed = []
    for term, (old, model), own in zip(problem.terms, state.imputed, coefficients, strict=True):
        belief = Belief.of(
            linear_predictor(model, term.model),
            random.shard_normal(old.size),
            model.sigma if term.model.family.direct else None,
        )
        new = term.impute(
            problem, old, own, belief, residual, weight * term.feedback, bands * term.feedback
        )
        residual -= term.contribution(problem, new - old, own)
        imputed.append(Imputed(new, model))
    return state._replace(imputed=tuple(imputed))
