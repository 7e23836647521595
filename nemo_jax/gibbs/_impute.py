"""The gaps in time-varying covariates."""

from dataclasses import replace

from nemo_jax.gibbs import _grid, _predictor
from nemo_jax.gibbs._noise import Noise
from nemo_jax.gibbs._problem import Problem
from nemo_jax.gibbs._state import Imputed, State
from nemo_jax.gibbs._terms import Belief, Term


def completed(term: Term, imputed: Imputed) -> Problem:
    """The covariate's own problem, with the imputed cells taken as data."""
    model = replace(term.model, rows=term.model.rows._replace(value=imputed.values))
    return replace(model, evidence=_grid.gather_evidence(model, imputed.values))


def impute(noise: Noise, state: State, problem: Problem, pseudo: _predictor.Pseudo) -> State:
    """Each gap from its full conditional: its own model times the response's likelihood."""
    residual = pseudo.value - _predictor.predictor(state, problem)
    weight = pseudo.precision(state, problem)
    bands = (
        problem.evidence.bands / state.sigma**2
        if pseudo.weight is None
        else _grid.weighted_bands(problem, weight)
    )
    coefficients = _predictor.term_coefficients(state, problem)
    imputed = []
    for term, (old, model), own in zip(problem.terms, state.imputed, coefficients, strict=True):
        belief = Belief.of(
            _predictor.predictor(model, term.model),
            noise.shard_normal(old.size),
            model.sigma if term.model.family == "gaussian" else None,
        )
        new = term.impute(
            problem, old, own, belief, residual, weight * term.feedback, bands * term.feedback
        )
        residual -= term.contribution(problem, new - old, own)
        imputed.append(Imputed(new, model))
    return state._replace(imputed=tuple(imputed))
