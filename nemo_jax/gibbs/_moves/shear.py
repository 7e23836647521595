"""Move variance between subjects and visits, leaving the fitted curves unchanged.

Where the two levels' loadings overlap, precise data pin each level given the other's scores. The
move is Λ → Λ + ΨA with ζ → ζ - Aη, after which Λ is turned to its principal axes again.

For small ν, the NeMO prior of Λ is that of the principal axes of independent Gaussian processes,
divided by ∏ |e_j - e_k| over their eigenvalues. Without that divisor A is Gaussian. So a proposal
that is reversible for that Gaussian is accepted on the divisor alone.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.metropolis import acceptance
from nemo_jax.gibbs._numerics.randomness import Randomness
from nemo_jax.gibbs._target import priors
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.state import State

TARGET_ACCEPTANCE = 0.4
LOOSEST = 1e-10  # of ν. Beyond, the limit is not exact, and the move is left out.


def shear(random: Randomness, state: State, problem: Problem, tune: Array) -> State:
    assert problem.between is not None
    [level], upper = state.between, problem.subject_level
    root, scores = priors.current_root(level, upper, 1), level.deviations[:, problem.between.owner]
    scores *= problem.counted
    visits, subjects = root.whiten(state.loadings.T), root.whiten(level.loadings.T)
    rough, pull = problem.across((jnp.inner(visits, visits), jnp.inner(visits, subjects)))
    spread, linear = problem.total((jnp.inner(scores, scores), jnp.inner(state.deviations, scores)))
    slopes = level.slopes * upper.in_use[:, None]
    spread += jnp.inner(slopes, slopes) + upper.idle
    linear += jnp.inner(state.slopes, slopes) - pull

    # A's precision is rough ⊗ I + I ⊗ spread, which their eigenvectors make diagonal.
    left, right = linalg.eigenvectors(rough), linalg.eigenvectors(spread)
    precision = (rough @ left * left).sum(0).clip(0)[:, None] + (spread @ right * right).sum(0)
    size = jnp.exp(level.tuning.log_family_step[1])
    step = (1 - jnp.sqrt(1 - size**2)) * (left.T @ linear @ right) / precision
    step += size * random.normal(*linear.shape) * lax.rsqrt(precision)
    step = left @ step @ right.T * (problem.in_use[:, None] & upper.in_use)

    sheared = level.with_loadings(level.loadings + state.loadings @ step)
    turned, log_ratio = principal_axes(random, level, sheared, upper)
    accept = (log_ratio + random.exponential() > 0) & (problem.prior.nu_loadings < LOOSEST)
    moved = state._replace(
        deviations=state.deviations - step @ scores,
        slopes=state.slopes - step @ level.slopes,
        between=(turned,),
    )
    state = jax.tree.map(lambda a, b: a if a is b else jnp.where(accept, a, b), moved, state)
    nudge = level.tuning.gain(tune) * (acceptance(log_ratio) - TARGET_ACCEPTANCE)
    log_step = jnp.minimum(level.tuning.log_family_step + nudge, 0)
    return state._replace(between=(state.between[0].with_tuning(log_family_step=log_step),))


def principal_axes(
    random: Randomness, old: State, new: State, problem: Problem
) -> tuple[State, Float[Array, ""]]:
    """The new state turned until its loadings are orthogonal, and the log of the divisors' ratio.

    Each axis takes the place of the old loading of the same rank. The inner products that ν allows
    are drawn afresh.
    """
    idle = problem.idle
    before = (priors.inner_products(old.loadings, problem) - idle).diagonal()
    gram = priors.inner_products(new.loadings, problem) - idle
    axes = linalg.eigenvectors(gram)[:, jnp.argsort(jnp.argsort(-before))]
    axes = jnp.where(problem.in_use & problem.in_use[:, None], axes, idle)
    axes *= jnp.where(axes.diagonal() < 0, -1, 1)
    after = (gram @ axes * axes).sum(0)
    pairs = jnp.triu(problem.in_use & problem.in_use[:, None], 1)
    was, gaps = (jnp.where(pairs, each[:, None] - each, 1) for each in (before, after))
    slack = pairs * jnp.sqrt(problem.prior.nu_loadings) * random.normal(*gram.shape) / gaps
    return new.turned(axes + axes @ (slack - slack.T)), jnp.log(abs(was / gaps)).sum()
