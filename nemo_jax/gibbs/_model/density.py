"""The log posterior density of the whole model.

No kernel calls it: each works with the few terms that its move changes. It states what they must
all leave invariant, and the tests compare them with it.
"""

import jax
import jax.numpy as jnp
from jax.scipy import stats
from jaxtyping import Array, Float

from nemo_jax._core import banded
from nemo_jax._core.data import Outcome
from nemo_jax._core.noise import subject_shape
from nemo_jax._core.priors import ProcessPrior
from nemo_jax._core.serial import SerialPrior
from nemo_jax.gibbs._model import hazard, nemo
from nemo_jax.gibbs._model.evidence import completed
from nemo_jax.gibbs._model.likelihood import likelihood_parameters
from nemo_jax.gibbs._model.position import MEAN, Parameters, Position
from nemo_jax.gibbs._model.predictor import linear_predictor
from nemo_jax.gibbs._model.problem import Problem

Scalar = Float[Array, ""]

# Of the gamma prior on the scores' precision 1/ψ, in the paper's sampler.
VARIANCE_SHAPE, VARIANCE_RATE = 11.0, 10.0


def log_density(position: Position, problem: Problem) -> Scalar:
    """Up to a constant, and without the NeMO prior's -log Z, for which see `nemo`.

    It is a density in the logs of σ and of the amplitudes, and in all other unknowns as they are.
    """
    total = jnp.zeros((), problem.dtype)
    for number, outcome in enumerate(problem.outcomes):
        parameters = position.outcomes[number]
        total += log_likelihood(position, problem, number)
        total += _log_regression_prior(parameters, outcome)
        total += outcome.family.log_nuisance_prior(parameters.nuisance)
        if outcome.family.is_gaussian:
            total += _log_noise_prior(parameters, outcome, problem)
        if outcome.serial is not None:
            total += _log_serial_prior(parameters, outcome.serial, problem)
    for level in range(len(problem.levels)):
        if problem.levels[level].factors:
            total += _log_loadings_prior(position, problem, level)
            total += _log_scores_prior(position, problem, level)
    for normals in position.hazard:
        total += hazard.log_likelihood(position, problem) - normals @ normals / 2
    for covariate, imputed in zip(problem.varying, position.imputed, strict=True):
        total += log_density(imputed.model, completed(covariate.model, imputed.values))
    return total


def log_likelihood(position: Position, problem: Problem, number: int) -> Scalar:
    """Of one outcome's values, given the noise's precisions but no other auxiliary variables."""
    outcome, parameters = problem.outcomes[number], position.outcomes[number]
    family, rows = outcome.family, outcome.rows
    given = likelihood_parameters(parameters, outcome)
    by_row = family.log_likelihood(rows.value, linear_predictor(position, problem, number), given)
    by_row += family.log_constant(rows.value, given)
    return problem.total(by_row @ rows.present)


def _log_regression_prior(parameters: Parameters, outcome: Outcome) -> Scalar:
    """The mean with its hyperparameters, the free effects, and the terms' coefficients."""
    prior = outcome.prior
    return (
        _log_process_density(parameters, prior.mean, MEAN)
        + prior.mean.log_hyperprior(parameters.length_index[MEAN], parameters.amplitude[MEAN])
        + prior.effects.log_density(parameters.effects.T).sum()
        + stats.norm.logpdf(parameters.coefficients, scale=prior.coefficient_scale).sum()
    )


def _log_process_density(parameters: Parameters, process: ProcessPrior, column: int) -> Scalar:
    return parameters.basis(process, column).log_density(parameters.functions[:, column])


def _log_loadings_prior(position: Position, problem: Problem, level: int) -> Scalar:
    """The parent processes with their hyperparameters, and the penalty on each pair."""
    columns = range(position.columns(level).start, position.columns(level).stop)
    gram = nemo.inner_products(position.loadings(level), problem)
    total = -jnp.triu(nemo.penalties(gram, problem.levels[level].nu_loadings)).sum()
    for parameters, outcome in zip(position.outcomes, problem.outcomes, strict=True):
        parent = outcome.parent(level)
        for column in columns:
            total += _log_process_density(parameters, parent, column)
        for column in columns[:1] if problem.shared else columns:
            hyperparameters = parameters.length_index[column], parameters.amplitude[column]
            total += parent.log_hyperprior(*hyperparameters)
    return total


def _log_scores_prior(position: Position, problem: Problem, level: int) -> Scalar:
    """Deviations and slopes are N(0, ψ), and the deviations' sum is held to within √(νψ) of 0."""
    (deviations, slopes, variance), units = position.levels[level], problem.levels[level]
    count, squares, summed = problem.total(
        (units.counted.sum(), deviations**2 @ units.counted, deviations @ units.counted)
    )
    squares += (slopes**2).sum(1) + summed**2 / units.nu_scores
    log_normal = -(squares / variance + (count + slopes.shape[1]) * jnp.log(variance)) / 2
    log_inverse_gamma = -(VARIANCE_SHAPE + 1) * jnp.log(variance) - VARIANCE_RATE / variance
    return (log_normal + log_inverse_gamma).sum()


def _log_serial_prior(parameters: Parameters, prior: SerialPrior, problem: Problem) -> Scalar:
    whitener = prior.whitener(parameters.serial)
    normals = banded.lower_times(whitener[..., None], parameters.paths)
    by_curve = jnp.log(whitener[0]).sum() - (normals**2).sum(0) / 2
    return problem.total(by_curve @ problem.counted) + prior.log_density(parameters.serial)


def _log_noise_prior(parameters: Parameters, outcome: Outcome, problem: Problem) -> Scalar:
    """Of σ and of the parts in use, whose uniform priors are taken to be within their limits."""
    noise, parts = parameters.noise, outcome.parts
    total = outcome.sigma_prior(parameters.serial).log_density(noise.sigma)

    def log_gamma(precisions: Array, shape: Array, counted: jax.typing.ArrayLike) -> Scalar:
        densities = stats.gamma.logpdf(precisions, shape, scale=1 / shape)
        return problem.total(jnp.where(counted, densities, 0).sum())

    if parts.over_time:
        total += stats.norm.logpdf(noise.profile).sum()
    if parts.heavy_tails:
        total += log_gamma(noise.row_precisions, 1 / (2 * noise.tails), outcome.rows.present > 0)
    if parts.by_subject and outcome.noise is not None:
        has_rows = outcome.noise.rows_of_subject > 0
        total += log_gamma(noise.subject_precisions, subject_shape(noise.spread), has_rows)
    return total
