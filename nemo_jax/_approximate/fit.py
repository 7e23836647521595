"""The approximate fit of a whole model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nemo_jax._approximate.choices import Request
from nemo_jax._approximate.data import Data
from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.iterate import Tick
from nemo_jax._approximate.optimise import for_rows, optimise
from nemo_jax._approximate.terms import Covariate, fit_covariate, with_terms
from nemo_jax._core.data import ModelData
from nemo_jax._errors import SamplingError


class Approximation(NamedTuple):
    estimate: Estimate
    covariates: list[Covariate]  # that vary with time
    request: Request

    @property
    def estimates(self) -> list[Estimate]:
        """The response's, and then the covariates'."""
        return [self.estimate, *(covariate.estimate for covariate in self.covariates)]

    @property
    def settled(self) -> bool:
        return all(estimate.settled for estimate in self.estimates)


def fit(problem: ModelData, request: Request, tick: Tick) -> Approximation:
    """`problem` has NumPy arrays, and no padding of its subjects or rows."""
    return _assemble(problem, request, partial(optimise, tick=tick))


def for_subjects(fitted: Approximation, problem: ModelData, tick: Tick) -> Approximation:
    """The same functions, applied to the subjects of another problem."""
    estimates = iter([*fitted.estimates[1:], fitted.estimate])
    return _assemble(problem, fitted.request, lambda data, _: for_rows(next(estimates), data, tick))


def _assemble(
    problem: ModelData, request: Request, solve: Callable[[Data, Request], Estimate]
) -> Approximation:
    """Solve the covariates' models in turn, and then the response's."""
    try:
        with np.errstate(over="ignore", under="ignore"):
            data, covariates = Data.of(problem), [fit_covariate(x, solve) for x in problem.varying]
            if covariates:
                data = replace(
                    data, outcomes=tuple(with_terms(x, covariates) for x in data.outcomes)
                )
            estimate = solve(data, request)
        if np.isfinite(estimate.functions).all():
            return Approximation(estimate, covariates, request)
    except np.linalg.LinAlgError:
        pass
    raise SamplingError(
        "The approximate fit met a value that is not finite. Try fewer factors, or a larger "
        "Prior(nugget=..., noise_rate=...)."
    )
