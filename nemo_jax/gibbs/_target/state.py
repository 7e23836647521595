"""What a sweep changes: one chain's position and its step sizes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from nemo_jax.gibbs._target.problem import Problem

_HASTE = 8
COUNTED = ("trajectory", "mean", "loadings")  # the last two are steps of their hyperparameters


class Guide(NamedTuple):
    """The mean curvature of a likelihood that is not Gaussian. Its grid is empty where unused.

    The axis "all" runs along each function's grid in turn, then the family's steered parameters.
    """

    loadings: Float[Array, "grid factor"]  # where the chain was, on average
    functions: Float[Array, "all all"]
    coupling: Float[Array, "all factor subject"]
    scores: Float[Array, "factor factor subject"]
    information: Float[Array, "all all"]  # about the functions, with the scores integrated out

    @classmethod
    def shapes(cls, problem: Problem) -> tuple[tuple[int, ...], ...]:
        size, subjects, factors = (
            problem.prior.quadrature.size,
            problem.counted.size,
            problem.factors,
        )
        used = problem.guided
        whole = size * (factors + 1) + len(problem.family.steered) if used else 0
        return (
            (used * size, factors),
            (whole, whole),
            (whole, factors, subjects),
            (used * factors, factors, subjects),
            (whole, whole),
        )


class Tuning(NamedTuple):
    """Proposal settings, which change only in sweeps run with `tune=True`, and their success."""

    sweeps: Float[Array, ""]  # of tuning, so far
    log_hyper_step: Float[Array, "2 function"]
    log_leapfrog_step: Float[Array, ""]
    log_family_step: Float[Array, "2"]  # for the stretch, and for the family's own parameters
    nuisance_information: Float[Array, "nuisance nuisance"]  # given the predictor
    information: Float[Array, "2 grid grid"]  # about the mean, and about a loading
    score_information: Float[Array, "factor subject"]
    guide: Guide
    accepted: Float[
        Array, "3"
    ]  # since tuning ended, the sum of each of `COUNTED`'s acceptance rates

    def gain(self, tune: Array) -> Float[Array, ""]:
        """The Robbins-Monro weight of this sweep's acceptance rates; zero once tuning is over."""
        return jnp.where(tune, (self.sweeps + 10) ** -0.6 * 2, 0)

    @property
    def weight(self) -> Float[Array, ""]:
        """Of this sweep in a running mean. Early warm-up would swamp flat directions: forget it."""
        return _HASTE / (self.sweeps + _HASTE)


class NoiseState(NamedTuple):
    """A row's noise has variance σ² v(t) / (its subject's precision × its own).

    The arrays are empty where the noise is even.
    """

    profile: Float[Array, "wave"]  # the coefficients of log v
    tails: Float[Array, ""]  # 1 over the degrees of freedom; 0 is normal
    spread: Float[Array, ""]  # about the sd of subjects' log scales
    subjects: Float[Array, "subject"]
    rows: Float[Array, "row"]
    correlation: Float[Array, ""]  # between successive rows of a run

    @staticmethod
    def sizes(problem: Problem) -> tuple[int, int, int]:
        """Of the waves, the subjects and the rows."""
        model = problem.uneven
        return (len(model.basis), model.of_subject.size, model.nearest.size) if model else (0, 0, 0)


class Imputed(NamedTuple):
    """A time-varying covariate with its gaps filled, and the state of its own model."""

    values: Float[Array, "cell"]
    model: "State"


class State(NamedTuple):
    """One chain's position, in standardised units. A "function" is the mean or a loading."""

    functions: Float[Array, "grid function"]  # the mean, then the loadings
    effects: Float[Array, "grid covariate"]  # beyond the loadings × slopes; none if not free
    deviations: Float[Array, "factor subject"]  # the scores, less what covariates explain
    slopes: Float[Array, "factor covariate"]
    coefficients: Float[Array, "coefficient"]  # of all time-varying terms, in order
    rung: Int[Array, "function"]
    amplitude: Float[Array, "function"]
    score_variance: Float[Array, "factor"]  # 1, except in the paper's sweep
    sigma: Float[Array, ""]  # 1, except in the Gaussian family
    noise: NoiseState
    nuisance: Float[Array, "nuisance"]  # the family's own parameters
    imputed: tuple[Imputed, ...]
    tuning: Tuning
    sweeps: Int[Array, ""]
    between: tuple["State", ...] = ()  # with visits, one for the subjects' factors; its mean is 0
    others: tuple["State", ...] = ()  # for further outcomes; the scores are the same in all

    @property
    def outcomes(self) -> tuple["State", ...]:
        return self._replace(others=()), *self.others

    @property
    def mean(self) -> Float[Array, "grid"]:
        return self.functions[..., 0]

    @property
    def loadings(self) -> Float[Array, "grid factor"]:
        return self.functions[..., 1:]

    def with_loadings(self, loadings: Float[Array, "grid factor"]) -> "State":
        return self._replace(functions=jnp.concatenate([self.functions[:, :1], loadings], 1))

    def with_tuning(self, **changes: Any) -> "State":
        return self._replace(tuning=self.tuning._replace(**changes))

    def with_acceptance(self, move: str, rate: Array, tune: Array) -> "State":
        counted = jnp.logical_not(tune) & (jnp.arange(len(COUNTED)) == COUNTED.index(move))
        return self.with_tuning(accepted=self.tuning.accepted + counted * rate)

    def turned(self, rotation: Float[Array, "factor factor"]) -> "State":
        """The same curves, with the loadings multiplied by an orthogonal matrix."""
        return self.with_loadings(self.loadings @ rotation)._replace(
            deviations=rotation.T @ self.deviations, slopes=rotation.T @ self.slopes
        )

    def scores(self, problem: Problem) -> Float[Array, "factor subject"]:
        return self.deviations + self.slopes @ problem.covariates

    def curves(self, problem: Problem) -> Float[Array, "grid subject"]:
        """The mean plus the factors' part of each subject's curve."""
        return self.mean[:, None] + self.loadings @ self.scores(problem)
