"""What is kept of a state."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nemo_jax._core.arrays import join
from nemo_jax._draws.kept import Draw, Shared
from nemo_jax.gibbs._layout import Local
from nemo_jax.gibbs._model.position import MEAN, Position
from nemo_jax.gibbs._model.problem import Problem


def draw_layout(problem: Problem) -> Any:
    common: Any = Local()
    last: Any = (Local(-1),)
    shared = Shared(*[common] * len(Shared._fields))._replace(hazard=())
    hazard = (common,) * len(problem.hazard.trials) if problem.hazard else ()
    terms, outcomes = len(problem.varying), len(problem.outcomes)
    return Draw(
        (shared._replace(hazard=hazard),) * outcomes + (shared,) * terms,
        common,
        last * (1 + terms),
        last * terms,
        last * outcomes,
        last * outcomes,
    )


def keep(position: Position, problem: Problem, divergences: Array) -> Draw:
    position = _centred(position, problem) if problem.needs_centring else position
    shared, scores = _factor_model(position, problem)
    models = [
        _factor_model(imputed.model, covariate.model)
        for imputed, covariate in zip(position.imputed, problem.varying, strict=True)
    ]
    scales = (
        _at_curves(problem, parameters.noise.subject_precisions**-0.5)
        if outcome.parts.by_subject
        else jnp.zeros(0, problem.dtype)
        for parameters, outcome in zip(position.outcomes, problem.outcomes, strict=True)
    )
    return Draw(
        shared=(*shared, *(covariate for [covariate], _ in models)),
        divergences=divergences,
        scores=(scores, *(covariate_scores for _, covariate_scores in models)),
        imputed=tuple(imputed.values for imputed in position.imputed),
        scales=tuple(scales),
        paths=tuple(parameters.paths.astype(jnp.float32) for parameters in position.outcomes),
    )


def _at_curves(problem: Problem, by_subject: Array) -> Array:
    """Within clusters, subjects that are curves may be padded otherwise than the curves are."""
    units = problem.levels[problem.subject_level].units
    return problem.at_curves(problem.subject_level, jnp.resize(by_subject, (units,)))


def _centred(position: Position, problem: Problem) -> Position:
    """The same curves, with deviations that sum to zero."""
    deviations, functions = position.levels[0].deviations, position.functions
    summed, count = problem.total((deviations @ problem.counted, problem.counted.sum()))
    functions = functions.at[:, MEAN].add(position.loadings(0) @ summed / count)
    deviations -= jnp.outer(summed / count, problem.counted)
    return position.with_functions(functions).with_scores(0, deviations=deviations)


def _factor_model(position: Position, problem: Problem) -> tuple[list[Shared], Array]:
    """Each outcome's draw, and the scores, rescaled to a prior variance of 1."""
    sd = jnp.sqrt(join([level.variance for level in position.levels]))
    growth = jnp.pad(sd, (1, 0), constant_values=1)
    slopes = position.slopes / sd[:, None]
    scores, shared = position.scores(problem) / sd[:, None], []
    hazard = tuple(problem.hazard.coefficients(*position.hazard)) if problem.hazard else ()
    for parameters in position.outcomes:
        grown = {
            "functions": parameters.functions * growth,
            "amplitude": parameters.amplitude * growth,
        }
        summed, curves = problem.total((parameters.paths @ problem.counted, problem.counted.sum()))
        grown["mean_path"] = summed / curves
        fields: dict[str, Any] = parameters._asdict() | parameters.noise._asdict() | grown
        fields |= {"slopes": slopes, "hazard": hazard}
        shared.append(Shared(*(fields[name] for name in Shared._fields)))
    if position.outcomes[0].effects.size:
        shared = _project_effects(shared, problem)
        scores += (shared[0].slopes - slopes) @ problem.covariates
    return shared, scores


def _project_effects(outcomes: list[Shared], problem: Problem) -> list[Shared]:
    """The same effects, with all that lies along the loadings in the slopes.

    A covariate's slopes are on the factors of the level at which it varies.
    """
    effects = [x.effects + x.functions[:, 1:] @ x.slopes for x in outcomes]
    loadings = jnp.concatenate([x.functions[:, 1:] for x in outcomes])
    sizes = problem.quadrature @ loadings**2
    slopes = loadings.T * problem.quadrature @ jnp.concatenate(effects) / sizes[:, None]
    level = np.repeat(np.arange(len(problem.levels)), [x.factors for x in problem.levels])
    slopes = jnp.where(jnp.stack([x.varies for x in problem.levels])[level], slopes, 0)
    return [
        outcome._replace(slopes=slopes, effects=whole - outcome.functions[:, 1:] @ slopes)
        for outcome, whole in zip(outcomes, effects, strict=True)
    ]
