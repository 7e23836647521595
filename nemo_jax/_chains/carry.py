"""From where a pilot ended to where the main stage starts, so that its warm-up is not lost."""

from typing import Any

import numpy as np

from nemo_jax._curves.padding import resize
from nemo_jax.gibbs import Problem, State
from nemo_jax.gibbs._target.problem import NO_PARTS


def carry_over(states: Any, problem: Problem) -> State:
    """Each chain keeps its largest factors, the parts of the noise in use, and its step sizes."""
    outcomes = list(zip(states.outcomes, problem.outcomes, strict=True))
    kept = _largest(outcomes)
    if problem.between is not None:
        levels = _largest([(own.between[0], each.subject_level) for own, each in outcomes])
        kept = [own._replace(between=(level,)) for own, level in zip(kept, levels, strict=True)]
    return resize(kept[0]._replace(others=tuple(kept[1:])), problem)


def _largest(outcomes: list[tuple[Any, Problem]]) -> list[State]:
    sizes = sum(np.asarray(problem.prior.quadrature) @ own.loadings**2 for own, problem in outcomes)
    order = np.argsort(-sizes, 1, kind="stable")
    return [_keep(own, problem, order[:, : problem.factors]) for own, problem in outcomes]


def _keep(states: Any, problem: Problem, order: np.ndarray) -> State:
    used = np.arange(problem.factors) < problem.active

    def pick(array: np.ndarray, axis: int, mean: bool = False, idle: bool = False) -> np.ndarray:
        """Along an axis of factors, or with `mean` of functions. `idle` ones become zero."""
        index = np.pad(order + 1, ((0, 0), (1, 0))) if mean else order
        others = [each for each in range(1, array.ndim) if each != axis]
        kept = np.pad(used, (int(mean), 0), constant_values=True) | (not idle)
        picked = np.take_along_axis(array, np.expand_dims(index, others), axis)
        return picked * np.expand_dims(kept[None], others)

    noise, tuning = states.noise, states.tuning
    parts = problem.uneven.parts if problem.uneven else NO_PARTS
    return states._replace(
        functions=pick(states.functions, 2, mean=True, idle=True),
        deviations=pick(states.deviations, 1, idle=True),
        slopes=pick(states.slopes, 1, idle=True),
        rung=pick(states.rung, 1, mean=True),
        amplitude=pick(states.amplitude, 1, mean=True),
        score_variance=pick(states.score_variance, 1),
        support=pick(states.support, 1, idle=True),
        noise=noise._replace(
            profile=noise.profile * parts.over_time,
            tails=noise.tails * parts.heavy_tails,
            spread=noise.spread * parts.by_subject,
            correlation=noise.correlation * parts.serial,
            subjects=np.where(parts.by_subject, noise.subjects, 1),
            rows=np.where(parts.heavy_tails, noise.rows, 1),
        ),
        sweeps=0 * states.sweeps,
    ).with_tuning(
        sweeps=0 * tuning.sweeps,
        accepted=0 * tuning.accepted,
        log_hyper_step=pick(tuning.log_hyper_step, 2, mean=True),
        score_information=pick(tuning.score_information, 1, idle=True),
        guide=(None,) * len(tuning.guide),
    )
