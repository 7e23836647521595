"""The gaps in time-varying covariates."""

from dataclasses import replace

from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target.evidence import Pseudo, gather_evidence
from nemo_jax.gibbs._target.predictor import linear_predictor, term_coefficients
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.rows import weighted_bands
from nemo_jax.gibbs._target.state import Imputed, State
from nemo_jax.gibbs._target.terms import Term
from nemo_jax.gibbs._target.terms.base import Belief


def completed(term: Term, imputed: Imputed) -> Problem:
    """The covariate's own problem, with the imputed cells taken as data."""
    model = replace(term.model, rows=term.model.rows._replace(value=imputed.values))
    return replace(model, evidence=gather_evidence(model, imputed.values))


def impute(random: Randomness, state: State, problem: Problem, pseudo: Pseudo) -> State:
    """Each gap from its full conditional: its own model times the response's likelihood."""
    residual = pseudo.value - linear_predictor(state, problem)
    weight = pseudo.precision(state, problem)
    bands = (
        problem.evidence.bands / state.sigma**2
        if pseudo.weight is None
        else weighted_bands(problem, weight)
    )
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
