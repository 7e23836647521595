"""What is kept of a state."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from nemo_jax.gibbs import Problem, State
from nemo_jax.gibbs._target.layout import Local, everywhere


class Shared(NamedTuple):
    """The part of a draw that is common to all subjects."""

    functions: Float[Array, "grid function"]
    slopes: Float[Array, "factor covariate"]
    coefficients: Float[Array, "coefficient"]
    rung: Int[Array, "function"]
    amplitude: Float[Array, "function"]
    sigma: Float[Array, ""]
    nuisance: Float[Array, "nuisance"]
    effects: Float[Array, "grid covariate"]
    profile: Float[Array, "wave"]
    tails: Float[Array, ""]
    spread: Float[Array, ""]
    correlation: Float[Array, ""]


class Draw(NamedTuple):
    """What is kept of a state. `shared` and `scores` end with those of any covariates' models."""

    shared: tuple[Shared, ...]  # one for each outcome
    scores: tuple[Float[Array, "factor subject"], ...]
    imputed: tuple[Float[Array, "cell"], ...]
    scales: tuple[Float[Array, "subject"], ...]  # of each outcome's noise; empty if it is even


def draw_layout(problem: Problem) -> Any:
    shared = Shared(*[Local()] * len(Shared._fields))  # type: ignore[arg-type]
    terms, outcomes = len(problem.terms), 1 + len(problem.others)
    own = everywhere(((0,) * (1 + terms), (0,) * terms, (0,) * outcomes), Local(-1))
    return Draw((shared,) * (outcomes + terms), *own)


def keep(state: State, problem: Problem) -> Draw:
    outcomes = list(map(_one_level, map(_unit_variance, state.outcomes), problem.outcomes))
    if state.effects.size:
        outcomes = _along_loadings(outcomes, problem)
    models = [_unit_variance(z.model) for z in state.imputed]
    problems = [problem, *(term.model for term in problem.terms)]
    scores = tuple(map(State.scores, [outcomes[0], *models], problems))
    scales = [own.noise.subjects**-0.5 for own in outcomes]
    if problem.between is not None:
        scales = [own[problem.between.owner] if own.size else own for own in scales]
    imputed = tuple(z.values for z in state.imputed)
    return Draw(tuple(map(_shared, outcomes + models)), scores, imputed, tuple(scales))


def _shared(state: State) -> Shared:
    parts = state._asdict() | state.noise._asdict()
    return Shared(*(parts[name] for name in Shared._fields))


def _unit_variance(state: State) -> State:
    spread = jnp.sqrt(state.score_variance)
    growth = jnp.pad(spread, (1, 0), constant_values=1)
    return state._replace(
        functions=state.functions * growth,
        amplitude=state.amplitude * growth,
        deviations=state.deviations / spread[:, None],
        slopes=state.slopes / spread[:, None],
    )


def _one_level(state: State, problem: Problem) -> State:
    """With the subjects' factors in front of the visits', and their scores at every visit."""
    if problem.between is None:
        return state
    [level] = state.between
    level = level._replace(deviations=level.deviations[:, problem.between.owner])
    joined: dict[str, Any] = {
        name: jnp.concatenate([getattr(level, name), getattr(state, name)])
        for name in ("deviations", "slopes")
    }
    for name in ("functions", "rung", "amplitude"):
        upper, own = getattr(level, name), getattr(state, name)
        joined[name] = jnp.concatenate([own[..., :1], upper[..., 1:], own[..., 1:]], -1)
    return state._replace(**joined)


def _along_loadings(outcomes: list[State], problem: Problem) -> list[State]:
    """The same curves, with all of the effects that lies along the loadings in the slopes.

    With visits, a covariate's slopes are on the factors of the level at which it varies.
    """
    quadrature = problem.prior.quadrature
    whole = [own.effects + own.loadings @ own.slopes for own in outcomes]
    sizes = jnp.stack([quadrature @ own.loadings**2 for own in outcomes]).sum(0)[:, None]
    slopes = sum(own.loadings.T * quadrature @ x for own, x in zip(outcomes, whole, strict=True))
    slopes /= jnp.where(sizes > 0, sizes, 1)
    if problem.between is not None:
        upper = jnp.arange(len(sizes))[:, None] < problem.between.factors
        slopes *= upper == problem.between.fixed
    return [
        own._replace(slopes=slopes, effects=x - own.loadings @ slopes)
        for own, x in zip(outcomes, whole, strict=True)
    ]
