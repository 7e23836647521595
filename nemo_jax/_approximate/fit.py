"""The approximate fit of a whole model."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nemo_jax._approximate.choices import Request
from nemo_jax._approximate.data import Data
from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.hazard.fit import HazardFit
from nemo_jax._approximate.hazard.options import fit_hazard
from nemo_jax._approximate.iterate import Tick
from nemo_jax._approximate.optimise import for_rows, optimise
from nemo_jax._approximate.terms import Covariate, fit_covariate, with_terms
from nemo_jax._core.data import ModelData
from nemo_jax._errors import SamplingError


class Approximation(NamedTuple):
    estimate: Estimate
    covariates: list[Covariate]  # that vary with time
    request: Request
    hazard: HazardFit | None = None  # which has had its say in `estimate`

    @property
    def estimates(self) -> list[Estimate]:
        """The response's, and then the covariates'."""
        return [self.estimate, *(covariate.estimate for covariate in self.covariates)]

    @property
    def settled(self) -> bool:
        return all(x.settled for x in (*self.estimates, self.hazard) if x is not None)


def fit(problem: ModelData, request: Request, tick: Tick) -> Approximation:
    """`problem` has NumPy arrays, and no padding of its subjects or rows."""
    with _finite():
        fitted = _assemble(problem, request, partial(optimise, tick=tick))
        if problem.hazard is not None:
            hazard = fit_hazard(fitted.estimate, problem.hazard, request.hazard, tick)
            fitted = fitted._replace(hazard=hazard)
        if not np.isfinite(fitted.estimate.functions).all():
            raise np.linalg.LinAlgError
    return fitted


def for_subjects(fitted: Approximation, problem: ModelData, tick: Tick) -> Approximation:
    """The same functions, applied to the subjects of another problem."""
    estimates = iter([*fitted.estimates[1:], fitted.estimate])
    with _finite():
        return _assemble(
            problem, fitted.request, lambda data, _: for_rows(next(estimates), data, tick)
        )


def _assemble(
    problem: ModelData, request: Request, solve: Callable[[Data, Request], Estimate]
) -> Approximation:
    """Solve the covariates' models in turn, and then the response's."""
    data, covariates = Data.of(problem), [fit_covariate(x, solve) for x in problem.varying]
    if covariates:
        data = replace(data, outcomes=tuple(with_terms(x, covariates) for x in data.outcomes))
    return Approximation(solve(data, request), covariates, request)


@contextmanager
def _finite() -> Iterator[None]:
    try:
        with np.errstate(over="ignore", under="ignore"):
            yield
    except np.linalg.LinAlgError:
        raise SamplingError(
            "The approximate fit met a value that is not finite. Try fewer factors, or a larger "
            "Prior(nugget=..., noise_rate=...)."
        ) from None
