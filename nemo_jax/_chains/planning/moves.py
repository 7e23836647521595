"""Which of the costly kernels are worth their time on a data set."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nemo_jax._chains.devices import SUBJECT
from nemo_jax._chains.prepare import sharded, sized
from nemo_jax._choosing.size import Size
from nemo_jax._choosing.traits import LARGE, is_plain, is_sparse, observations
from nemo_jax._core.preconditioner import Preconditioner
from nemo_jax._curves.problem import Prepared
from nemo_jax._curves.setup import Setup
from nemo_jax._spec import Prior, Spec
from nemo_jax.gibbs import Problem
from nemo_jax.gibbs._kernels.axes import LOOSEST_NU
from nemo_jax.gibbs._schedule import scheduled

MOST_CURVATURE = 3 * 10**7  # numbers in one chain's mass for `JointHMC`; beyond, it is left out
# The most for `MarginalHMC`, of one outcome. With 8 or 10, eigenvalues crowd, many of its ends are
# refused, and `ConstrainedHMC` gives four times the ESS.
FEW_FACTORS = 6
# Each function gets a direction for every factor, and so many more for each outcome,
SPARE_DIRECTIONS, ENDPOINT_DIRECTIONS = 12, 2
MOST_DIRECTIONS = 640  # but all together no more than this, since each sweep factorises their mass.
# With an endpoint, nearly noiseless curves keep factors whose squared size is near the default √ν.
# Those would not be orthogonal, and `Rotate` would refuse most moves. So the default is tightened,
# wherever there is no trajectory that would have to hold the loadings to it.
TIGHT_NU = 1e-24


def problem_for(
    spec: Spec,
    data: Prepared[Problem],
    sampler: str,
    shards: int,
    size: Size,
    preconditioner: Preconditioner | None = None,
) -> Problem:
    """With its factors, its noise and its schedule."""
    problem = sharded(
        sized(data.problem, size.factors, size.noise, size.hazard), SUBJECT if shards > 1 else None
    )
    if data.setups[0].holds_length:
        problem = _with_length_held(problem)
    trajectory = uses_trajectory(spec, data.setups, size.factors[-1])
    is_default = spec.prior.nu_loadings == Prior.nu_loadings
    if problem.endpoints and is_default and not trajectory and preconditioner is None:
        nu: Any = np.array(TIGHT_NU, problem.dtype)
        problem = replace(problem, levels=tuple(replace(x, nu_loadings=nu) for x in problem.levels))
    return scheduled(
        replace(problem, preconditioner=preconditioner),
        sampler,
        trajectory=trajectory,
        collapsed=collapses(data.setups, size.factors[-1]),
    )


def _with_length_held(problem: Problem) -> Problem:
    """The loadings' length scales then stay where the chains start, in covariates' models too."""
    outcomes = (
        replace(x, prior=x.prior._replace(loadings=replace(x.prior.loadings, learn_length=False)))
        for x in problem.outcomes
    )
    varying = (replace(x, model=_with_length_held(x.model)) for x in problem.varying)
    return replace(problem, outcomes=tuple(outcomes), varying=tuple(varying))


def uses_trajectory(spec: Spec, setups: Sequence[Setup], factors: int) -> bool:
    """Whether Gibbs steps alone may crawl, and the data are small enough for the remedy to pay."""
    if not _affords_trajectory(spec, setups):
        return False
    if is_plain(spec, setups):
        return is_sparse(setups)
    return len(setups) > 1 or curvature_size(setups[0], factors) <= MOST_CURVATURE


def uses_marginal_hmc(spec: Spec, setups: Sequence[Setup], sampler: str, size: Size) -> bool:
    """It is the fastest trajectory, and with few factors cheap enough for dense curves too."""
    is_possible = (
        sampler != "paper"
        and any(size.factors)
        and spec.prior.nu_loadings < LOOSEST_NU
        and _affords_trajectory(spec, setups)
    )
    if any(parts.serial for parts in size.noise):  # which overlaps the factors, and pins them
        return is_possible and (is_plain(spec, setups) or len(setups) > 1)
    is_few = sum(size.factors) <= FEW_FACTORS
    if is_sparse(setups):
        return is_possible and is_plain(spec, setups) and (is_few or len(setups) > 1)
    return is_possible and is_plain(spec, setups) and is_few and observations(setups) <= LARGE


def _affords_trajectory(spec: Spec, setups: Sequence[Setup]) -> bool:
    """All kinds turn the loadings, which must therefore share their hyperparameters."""
    return spec.prior.shared and observations(setups) <= 5 * LARGE


def curvature_size(setup: Setup, factors: int) -> int:
    """Its square matrices count tenfold, since each sweep factorises one."""
    unknowns = len(setup.grid) * (factors + 1)
    return unknowns * (factors * setup.curves + 10 * unknowns)


def directions(problem: Problem, factors: int) -> int:
    """In which `MarginalHMC` moves each function. Like a program, it depends on shapes alone."""
    points = sum(outcome.points for outcome in problem.outcomes)
    spare = (ENDPOINT_DIRECTIONS if x.is_endpoint else SPARE_DIRECTIONS for x in problem.outcomes)
    wanted = factors + sum(spare)
    return min(points, wanted, max(MOST_DIRECTIONS // (1 + factors), factors + 1))


def collapses(setups: Sequence[Setup], factors: int) -> bool:
    """Whether free effects are few enough to be drawn with the scores integrated out.

    That costs the square of their number, and is worth more where subjects have few points. With
    several outcomes it is compiled anew for each, which pays only for time-varying terms.
    """
    setup = setups[0]
    if len(setups) > 1 and not setup.varying:
        return False
    functions = 1 + setup.sources.size if setup.free_effects else 1
    return (functions**2 - 1) * len(setup.grid) ** 2 * factors < (2e5 if is_sparse(setups) else 2e4)
