"""Which moves a data set's sweep has."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from nemo_jax._chains.devices import SUBJECT
from nemo_jax._chains.planning.traits import LARGE, is_plain, is_sparse, observations
from nemo_jax._chains.progress import Size
from nemo_jax._curves.frame import Frame
from nemo_jax._curves.prepare import Prepared, configure
from nemo_jax._spec import Spec
from nemo_jax.gibbs import Problem

MOST_GUIDE = 3 * 10**7  # numbers in a chain's guide; beyond, there are no trajectories


def check_sampler(spec: Spec, sampler: str) -> None:
    if sampler == "paper" and (spec.visit is not None or len(spec._outcomes) > 1):
        raise ValueError("sampler='paper' fits neither visit= nor several outcomes. Leave it out.")


def uses_hamiltonian(spec: Spec, frame: Frame) -> bool:
    """Whether Gibbs steps alone may crawl, and the data are small enough for the remedy to pay."""
    if not spec.prior.shared or observations(frame) > 5 * LARGE:
        return False
    return is_sparse(frame) or not is_plain(spec, frame)


def guide_size(frame: Frame, factors: int) -> int:
    """Its square matrices count tenfold, since each sweep factorises one."""
    whole = len(frame.grid) * (factors + 1)
    return whole * (factors * frame.subjects + 10 * whole)


def problem_for(spec: Spec, data: Prepared, sampler: str, shards: int, size: Size) -> Problem:
    frame, problem = (
        data.frame,
        configure(data.problem, sampler=sampler, axis=SUBJECT if shards > 1 else None),
    )
    hamiltonian = sampler == "blocked" and uses_hamiltonian(spec, frame)
    if is_plain(spec, frame) or frame.others:
        hamiltonian &= size.capacity > 0
    else:
        hamiltonian &= guide_size(frame, size.capacity) <= MOST_GUIDE

    def sized(number: int, own: Any) -> Problem:
        uneven = own.uneven if size.noise else None
        return replace(
            own,
            factors=size.capacity,
            active=np.int32(size.factors),
            between=own.between
            and replace(own.between, factors=size.between_capacity, active=np.int32(size.between)),
            hamiltonian=hamiltonian,
            uneven=uneven and uneven._replace(parts=jax.tree.map(np.array, size.parts(number))),
            collapsed=collapses(frame, size.capacity),
        )

    first, *others = (sized(*each) for each in enumerate(problem.outcomes))
    return replace(first, others=tuple(others))


def collapses(frame: Frame, factors: int) -> bool:
    """Whether free effects are few enough to be drawn with the scores integrated out.

    That costs the square of their number. It is worth more where subjects have few points.
    Outcomes could not then be drawn side by side.
    """
    extra = (len(frame.covariates) * frame.free_effects + 1) ** 2 - 1
    cheap = extra * len(frame.grid) ** 2 * factors < (2e5 if is_sparse(frame) else 2e4)
    return cheap and not frame.others
