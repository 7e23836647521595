"""One sweep of the whole model, the models of its time-varying covariates included."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from nemo_jax.gibbs._moves.impute import completed
from nemo_jax.gibbs._moves.noise.serial import draw_correlation, innovations
from nemo_jax.gibbs._moves.rotate import CANDIDATES
from nemo_jax.gibbs._moves.shared import rounds
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._sweeps.blocked import blocked_sweep
from nemo_jax.gibbs._sweeps.paper import paper_sweep
from nemo_jax.gibbs._target.outcomes import over_outcomes
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.state import Imputed, State
from nemo_jax.gibbs._target.terms import Term

MEAN_ONLY_PERIOD = 4  # sweeps between updates of a covariate's mean alone, which mixes at once
SWEEPS = {"blocked": blocked_sweep, "paper": paper_sweep}


def step(key: PRNGKeyArray, state: State, problem: Problem, *, tune: Array | bool = False) -> State:
    """Advance one chain by one sweep. Pure: put it under `jit`, `scan` and `vmap` as you like.

    With `tune`, proposals adapt, and the draws belong to warm-up. The first sweeps of a chain
    should tune. A failed factorisation shows as NaN in the state.
    """
    return over_outcomes(partial(_step, key, jnp.asarray(tune)), state, problem)


def _step(key: PRNGKeyArray, tune: Array, state: State, problem: Problem) -> State:
    random = Randomness(key, problem, _normals_needed(state, problem))
    with jax.default_matmul_precision("highest"):
        terms = zip(problem.terms, state.imputed, strict=True)
        imputed = tuple(
            _step_covariate(random.key(), z, term, state.sweeps, tune) for term, z in terms
        )
        sweep, state = SWEEPS[problem.sampler], state._replace(imputed=imputed)
        state = sweep(random, state, innovations(state, problem), tune)
        state = draw_correlation(random, state, problem)
    return _counted(state, tune)


def _counted(state: State, tune: Array) -> State:
    between = tuple(_counted(level, tune) for level in state.between)
    state = state._replace(sweeps=state.sweeps + 1, between=between)
    return state.with_tuning(sweeps=state.tuning.sweeps + tune)


def _step_covariate(
    key: PRNGKeyArray, z: Imputed, term: Term, sweeps: Array, tune: Array
) -> Imputed:
    def advanced() -> State:
        return step(key, z.model, completed(term, z), tune=tune)

    if term.model.factors:
        return z._replace(model=advanced())
    return z._replace(model=jax.lax.cond(sweeps % MEAN_ONLY_PERIOD == 0, advanced, lambda: z.model))


def _normals_needed(state: State, problem: Problem) -> int:
    """A close upper bound; a wrong one would only cost time."""
    size, count = state.functions.shape
    functions = count * (size * (2 if problem.hamiltonian else 1) + count + 15)
    rotations = 4 * CANDIDATES * problem.factors**2
    regression = count + 2 * state.slopes.size + state.effects.size + state.coefficients.size
    regression += size * problem.has_regression + 82 * (problem.uneven is not None)
    hyperparameters = (
        problem.attempts * (14 + size * problem.guided + state.nuisance.size) + count**2 + 24
    )
    hyperparameters += 6 * rounds(problem)
    own = state.deviations.size * (1 + problem.guided) + sum(z.values.size for z in state.imputed)
    for level in state.between:
        functions += _normals_needed(level, problem.subject_level) + count * level.slopes.shape[0]
    return functions + rotations + regression + hyperparameters + 20 + own * (not problem.axis)
