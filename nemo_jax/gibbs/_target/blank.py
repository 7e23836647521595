"""A state of the right shapes for a problem, from which a start is made."""

from dataclasses import replace
from typing import Any

import numpy as np

from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.state import COUNTED, Guide, Imputed, NoiseState, State, Tuning


def blank(problem: Problem) -> State:
    """Zero functions and scores, typical hyperparameters, and the first settings of the proposals.

    The arrays are NumPy's if the problem's are.
    """
    size, subjects, factors = problem.prior.quadrature.size, problem.counted.size, problem.factors
    prior, xp = problem.prior, problem.counted.__array_namespace__()
    kind = np.minimum(np.arange(factors + 1), 1)

    def full(value: float, *shape: int) -> Any:
        return xp.full(shape, value, problem.dtype)

    levels = np.arange(problem.levels)[:, None]
    frequencies = problem.total(((problem.rows.value == levels) * problem.rows.present).sum(-1))
    nuisance = problem.family.initial_nuisance(frequencies)
    waves, owners, rows = NoiseState.sizes(problem)
    return State(
        functions=full(0, size, factors + 1),
        effects=full(0, size, len(problem.covariates) * problem.free_effects),
        deviations=full(0, factors, subjects),
        slopes=full(0, factors, len(problem.covariates)),
        coefficients=full(0, sum(term.size for term in problem.terms)),
        rung=prior.ladder.start[kind],
        amplitude=prior.amplitude[kind],
        score_variance=full(1, factors),
        sigma=full(1),
        noise=NoiseState(full(0, waves), full(0), full(0), full(1, owners), full(1, rows), full(0)),
        nuisance=nuisance,
        imputed=tuple(Imputed(term.model.rows.value, blank(term.model)) for term in problem.terms),
        tuning=Tuning(
            sweeps=full(0),
            log_hyper_step=full(-1, 2, factors + 1),
            log_leapfrog_step=full(-2),
            log_family_step=xp.array([-3, 0], problem.dtype),
            nuisance_information=full(0, nuisance.size, nuisance.size),
            information=full(0, 2, size, size),
            score_information=full(0, factors, subjects),
            guide=Guide(*(full(0, *shape) for shape in Guide.shapes(problem))),
            accepted=full(0, len(COUNTED)),
        ),
        sweeps=xp.zeros((), np.int32),
        between=(_blank_level(problem),) if problem.between else (),
        others=tuple(map(blank, problem.others)),
    )


def _blank_level(problem: Problem) -> State:
    """The subjects' factors have no noise, effects or family parameters of their own."""
    level = blank(replace(problem.subject_level, free_effects=False))
    none = level.tuning.nuisance_information[:0, :0]
    return level._replace(nuisance=level.nuisance[:0]).with_tuning(nuisance_information=none)
