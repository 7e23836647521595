"""One sweep: the models of any time-varying covariates, and then each kernel of the schedule."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nemo_jax.gibbs._kernels.base import Info, Phase
from nemo_jax.gibbs._model import density
from nemo_jax.gibbs._model.evidence import completed
from nemo_jax.gibbs._model.hazard import joined
from nemo_jax.gibbs._model.position import Imputed, Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._state import Adaptation, State

MEAN_ONLY_PERIOD = 4  # sweeps between updates of a covariate's mean alone, which mixes at once


def step(key: PRNGKeyArray, state: State, problem: Problem, *, tune: Array | bool = False) -> State:
    """Advance one chain by one sweep. Pure: put it under `jit`, `scan` and `vmap` as you like.

    With `tune`, proposals adapt, and the draws belong to warm-up. The first sweeps of a chain
    should tune. A proposal that cannot be computed is refused and counted, and a Gibbs step whose
    factorisation fails shows as NaN in the state.
    """
    phase = Phase(state.sweeps, state.tuned, jnp.asarray(tune))
    with jax.default_matmul_precision("highest"):
        position, adaptation, reports = _sweep(
            key, state.position, state.adaptation, problem, phase
        )
    diagnostics = {}
    for name, info in reports.items():
        old = state.diagnostics[name]
        new = Info(old.acceptance + jnp.nanmean(info.acceptance), old.failures + info.failures)
        diagnostics[name] = jax.tree.map(lambda a, b: jnp.where(phase.tune, a, b), old, new)
    return State(position, adaptation, diagnostics, state.sweeps + 1, state.tuned + phase.tune)


def log_density(state: State, problem: Problem) -> Float[Array, ""]:
    """The log posterior density at a state, up to a constant.

    It leaves out the NeMO prior's normalising constant, which depends on the loadings' length
    scales and amplitudes. So compare only states in which those are the same.
    """
    with jax.default_matmul_precision("highest"):
        return density.log_density(state.position, problem)


def _sweep(
    key: PRNGKeyArray, position: Position, adaptation: Adaptation, problem: Problem, phase: Phase
) -> tuple[Position, Adaptation, dict[str, Info]]:
    assert problem.schedule is not None
    kernels = problem.schedule.kernels
    random = Randomness(key, problem.dtype, problem.axis, _normals_needed(position, problem))
    covariates = [
        _sweep_covariate(random.key(), imputed, tuned, covariate.model, phase)
        for imputed, tuned, covariate in zip(
            position.imputed, adaptation.varying, problem.varying, strict=True
        )
    ]
    position = position._replace(imputed=tuple(imputed for imputed, _ in covariates))

    tunings, reports = dict(adaptation.kernels), {}
    for kernel in kernels:
        tuning = tunings.get(kernel.name or "", {})
        with jax.named_scope(type(kernel).__name__):  # for profiles
            position, info = kernel.step(random, position, problem, tuning, phase)
        if (hidden := position.hidden) is not None:
            position, problem = position._replace(hidden=None), joined(problem, hidden)
        if kernel.name and info is not None:
            reports[kernel.name] = info
            if tuning:
                tunings[kernel.name] = kernel.adapt(tuning, info, position, problem, phase)
    adaptation = Adaptation(tunings, tuple(tuned for _, tuned in covariates))
    return position._replace(augmented=()), adaptation, reports


def _sweep_covariate(
    key: PRNGKeyArray, imputed: Imputed, adaptation: Adaptation, model: Problem, phase: Phase
) -> tuple[Imputed, Adaptation]:
    def advanced() -> tuple[Position, Adaptation]:
        return _sweep(key, imputed.model, adaptation, completed(model, imputed.values), phase)[:2]

    if model.factors:
        position, adapted = advanced()
    else:
        is_due = phase.sweeps % MEAN_ONLY_PERIOD == 0
        position, adapted = jax.lax.cond(is_due, advanced, lambda: (imputed.model, adaptation))
    return imputed._replace(model=position), adapted


def _normals_needed(position: Position, problem: Problem) -> int:
    """A rough upper bound. A wrong one would only cost time."""
    for_functions = sum(3 * x.functions.size + 2 * x.effects.size + 200 for x in position.outcomes)
    for_factors = 16 * problem.factors * (problem.factors + len(problem.covariates))
    if problem.axis is not None:  # Each shard draws the numbers for its subjects separately.
        return for_functions + for_factors
    draws_of_scores = 2 if problem.outcomes[0].is_latent else 1
    for_scores = draws_of_scores * sum(level.deviations.size for level in position.levels)
    return for_functions + for_factors + for_scores + sum(x.values.size for x in position.imputed)
