"""Which of the costly kernels are worth their time on a data set."""

from collections.abc import Sequence

from nemo_jax._chains.devices import SUBJECT
from nemo_jax._chains.planning.traits import LARGE, is_plain, is_sparse, observations
from nemo_jax._chains.progress import Size
from nemo_jax._curves.prepare import Prepared, sharded, sized
from nemo_jax._curves.setup import Setup
from nemo_jax._spec import Spec
from nemo_jax.gibbs import Problem
from nemo_jax.gibbs._schedule import scheduled

MOST_CURVATURE = 3 * 10**7  # numbers in one chain's mass for `JointHMC`; beyond, it is left out


def check_sampler(spec: Spec, sampler: str) -> None:
    if sampler == "paper" and (spec.visit is not None or len(spec._outcomes) > 1):
        raise ValueError("sampler='paper' fits neither visit= nor several outcomes. Leave it out.")


def problem_for(spec: Spec, data: Prepared, sampler: str, shards: int, size: Size) -> Problem:
    """With its factors, its noise and its schedule."""
    problem = sharded(
        sized(data.problem, size.factors, size.noise), SUBJECT if shards > 1 else None
    )
    trajectory = uses_trajectory(spec, data.setups, size.factors[-1])
    collapsed = collapses(data.setups, size.factors[-1])
    return scheduled(problem, sampler, trajectory=trajectory, collapsed=collapsed)


def uses_trajectory(spec: Spec, setups: Sequence[Setup], factors: int) -> bool:
    """Whether Gibbs steps alone may crawl, and the data are small enough for the remedy to pay."""
    if not spec.prior.shared or observations(setups) > 5 * LARGE:
        return False
    if is_plain(spec, setups):
        return is_sparse(setups)
    return len(setups) > 1 or curvature_size(setups[0], factors) <= MOST_CURVATURE


def curvature_size(setup: Setup, factors: int) -> int:
    """Its square matrices count tenfold, since each sweep factorises one."""
    unknowns = len(setup.grid) * (factors + 1)
    return unknowns * (factors * setup.curves + 10 * unknowns)


def collapses(setups: Sequence[Setup], factors: int) -> bool:
    """Whether free effects are few enough to be drawn with the scores integrated out.

    That costs the square of their number, and is worth more where subjects have few points. With
    several outcomes it is compiled anew for each, which pays only for time-varying terms.
    """
    setup = setups[0]
    if len(setups) > 1 and not setup.varying:
        return False
    functions = 1 + len(setup.covariates) if setup.free_effects else 1
    return (functions**2 - 1) * len(setup.grid) ** 2 * factors < (2e5 if is_sparse(setups) else 2e4)
