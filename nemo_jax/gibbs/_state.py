"""One chain's state: its position, its kernels' tuning, and what has happened to them."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from nemo_jax._core.arrays import namespace
from nemo_jax._core.data import Outcome
from nemo_jax._core.noise import NoiseParameters
from nemo_jax.gibbs._kernels.base import Info, Kernel, Tuning
from nemo_jax.gibbs._model.position import MEAN, Imputed, Parameters, Position, Scores
from nemo_jax.gibbs._model.problem import Problem


class Adaptation(NamedTuple):
    """What changes only in sweeps that are run with `tune=True`."""

    kernels: dict[str, Tuning]  # by name
    varying: tuple["Adaptation", ...]  # for the time-varying covariates' models


class State(NamedTuple):
    """One chain, in standardised units.

    With several outcomes, `mean`, `loadings` and `sigma` are those of the first in alphabetical
    order. With visits, `loadings` and `scores` are those of the visits.
    """

    position: Position
    adaptation: Adaptation
    diagnostics: dict[str, Info]  # by kernel, the sums of its reports since warm-up
    sweeps: Int[Array, ""]
    tuned: Float[Array, ""]  # how many of the sweeps were warm-up

    @property
    def mean(self) -> Float[Array, "grid"]:
        return self.position.outcomes[0].functions[..., MEAN]

    @property
    def loadings(self) -> Float[Array, "grid factor"]:
        columns = self.position.columns(len(self.position.levels) - 1)
        return self.position.outcomes[0].functions[..., columns]

    @property
    def sigma(self) -> Float[Array, ""]:
        return self.position.outcomes[0].noise.sigma

    def scores(self, problem: Problem) -> Float[Array, "factor curve"]:
        deviations, slopes, _ = self.position.levels[-1]
        return deviations + slopes @ problem.covariates


def blank(problem: Problem) -> State:
    """A state of the right shapes, to make a start from. It is NumPy's if the problem is."""
    xp = namespace(problem.counted)
    reports: Any = {name: Info(*np.zeros(2)) for name in named_kernels(problem)}
    adaptation, diagnostics, tuned = jax.tree.map(
        lambda x: xp.asarray(x, problem.dtype), (_first_adaptation(problem), reports, 0)
    )
    return State(blank_position(problem), adaptation, diagnostics, xp.zeros((), np.int32), tuned)


def named_kernels(problem: Problem) -> dict[str, Kernel]:
    assert problem.schedule is not None
    return {kernel.name: kernel for kernel in problem.schedule.kernels if kernel.name}


def _first_adaptation(problem: Problem) -> Adaptation:
    tunings = {name: x.initial_tuning(problem) for name, x in named_kernels(problem).items()}
    return Adaptation(
        {name: tuning for name, tuning in tunings.items() if tuning},
        tuple(_first_adaptation(covariate.model) for covariate in problem.varying),
    )


def blank_position(problem: Problem) -> Position:
    """Zero functions and scores, typical hyperparameters and even noise."""
    xp, covariates = namespace(problem.counted), len(problem.covariates)

    def full(value: float, *shape: int) -> Any:
        return xp.full(shape, value, problem.dtype)

    def parameters(outcome: Outcome) -> Parameters:
        processes = [outcome.prior.mean]
        for number, level in enumerate(problem.levels):
            processes += [outcome.parent(number)] * level.factors
        design, rows = outcome.noise, outcome.rows
        waves, subjects, weighted_rows = 0, 0, 0
        if design is not None:
            waves = len(design.basis)
            subjects = design.rows_of_subject.size
            weighted_rows = rows.value.size
        in_category = rows.value == np.arange(outcome.categories)[:, None]
        frequencies = problem.total(xp.where(in_category, rows.present, 0).sum(-1))
        return Parameters(
            functions=full(0, outcome.points, len(processes)),
            length_index=xp.stack([x.log_mass.argmax() for x in processes]).astype(np.int32),
            amplitude=xp.stack([process.amplitude for process in processes]),
            effects=full(0, outcome.points, covariates if problem.free_effects else 0),
            coefficients=full(0, sum(term.size for term in outcome.terms)),
            noise=NoiseParameters(
                sigma=full(1),
                profile=full(0, waves),
                tails=full(0),
                spread=full(0),
                subject_precisions=full(1, subjects),
                row_precisions=full(1, weighted_rows),
            ),
            nuisance=outcome.family.initial_nuisance(frequencies),
            serial=full(0, outcome.serial.size if outcome.serial else 0),
            paths=full(0, outcome.points if outcome.serial else 0, problem.counted.size),
        )

    levels = (
        Scores(
            full(0, x.factors, x.counted.size), full(0, x.factors, covariates), full(1, x.factors)
        )
        for x in problem.levels
    )
    imputed = (
        Imputed(x.model.outcomes[0].rows.value, blank_position(x.model)) for x in problem.varying
    )
    hazard = () if problem.hazard is None else (full(0, len(problem.hazard.root)),)
    outcomes = tuple(map(parameters, problem.outcomes))
    return Position(outcomes, tuple(levels), tuple(imputed), hazard=hazard)
