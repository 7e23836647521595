"""The log density against the model written out with SciPy's distributions."""

import generative
import jax
import numpy as np
import pytest
import small
from scipy import stats

from nemo_jax import Concurrent, Historical, Noise, gibbs
from nemo_jax.gibbs._model.density import log_density

pytestmark = pytest.mark.usefixtures("float64")
LOOSE = {"nu_loadings": 0.01, **dict.fromkeys(small.FIXED)}


def grid_of(outcome):
    """From the weights of the trapezoid rule."""
    weights = outcome.prior.quadrature[outcome.prior.quadrature > 0]
    steps = [2 * weights[0]]
    for weight in weights[1:-1]:
        steps.append(2 * weight - steps[-1])
    return np.r_[0, np.cumsum(steps)], weights


def covariance(outcome, is_mean, length, amplitude):
    """Matérn 5/2 from its formula, plus a straight line.

    The ordinal outcome has that line too, since its grid goes on beyond its last value.
    """
    points, _ = grid_of(outcome)
    r = np.sqrt(5) * np.abs(points[:, None] - points) / length
    of_mean = 25 if outcome.family.is_gaussian else 1
    line = (of_mean if is_mean else 0.25) * (1 + np.outer(2 * points - 1, 2 * points - 1))
    nugget = (1e-8 if is_mean else 1e-7) * np.eye(points.size)
    return amplitude**2 * ((1 + r + r**2 / 3) * np.exp(-r) + line + nugget)


def log_function_prior(outcome, parameters, column, with_hyperprior):
    process = outcome.prior.loadings if column else outcome.prior.mean
    log_length, amplitude = (
        process.log_lengths[parameters.length_index[column]],
        parameters.amplitude[column],
    )
    matrix = covariance(outcome, column == 0, np.exp(log_length), amplitude)
    total = stats.multivariate_normal.logpdf(
        parameters.functions[: len(matrix), column], cov=matrix
    )
    if with_hyperprior:
        total += stats.norm.logpdf(log_length, np.log(0.3), 0.7) + np.log(amplitude)
        total += stats.halfnorm.logpdf(amplitude, scale=1 if outcome.family.is_gaussian else 2)
    return total


def log_likelihood(problem, position, number):
    outcome, parameters = problem.outcomes[number], position.outcomes[number]
    [f] = generative.predictor(problem, generative.repeated(position, 1), number)
    y, sd, present = (
        outcome.rows.value,
        generative.noise_sd(outcome, parameters.noise),
        outcome.rows.present,
    )
    if generative.family_name(outcome) == "ordinal":
        cuts = np.r_[-np.inf, generative.cut_points(parameters.nuisance[None])[0], np.inf]
        low, high = cuts[y.astype(int)], cuts[y.astype(int) + 1]
        inside = np.clip(f, low, high)  # A truncated density is the whole one over the mass.
        log_mass = stats.norm.logpdf(inside, f) - stats.truncnorm.logpdf(
            inside, low - f, high - f, f
        )
        return log_mass @ present + stats.norm.logpdf(parameters.nuisance, scale=2).sum()
    by_row = stats.norm.logpdf(y, f, sd)
    if outcome.side is not None:
        by_row = np.where(outcome.side, stats.norm.logsf(outcome.side * (y - f) / sd), by_row)
    return by_row @ present + log_noise_prior(outcome, parameters.noise)


def log_serial_prior(problem, outcome, parameters):
    (size, length), (shortest, longest) = np.exp(parameters.serial[:2]), outcome.serial.lengths
    [covariance] = generative.serial_covariance(outcome, parameters.serial[None])
    total = stats.multivariate_normal.logpdf(parameters.paths.T, cov=covariance) @ problem.counted
    total += (
        stats.halfnorm.logpdf(size) + np.log(size) + stats.norm.logpdf(parameters.serial[2:]).sum()
    )
    total += np.sum(generative.log_wall(outcome, parameters.serial[None], parameters.noise.sigma))
    return total - (shortest / length) ** 2 - (length / longest) ** 2


def log_noise_prior(outcome, noise):
    total = stats.gamma.logpdf(noise.sigma**-2, 6, scale=1 / 2) - 2 * np.log(noise.sigma)
    if outcome.noise is not None:
        total += stats.norm.logpdf(noise.profile).sum()
        a, half_df = (2 * noise.spread) ** -2, 1 / (2 * noise.tails)
        subjects = noise.subject_precisions[outcome.noise.rows_of_subject > 0]
        total += stats.gamma.logpdf(subjects, a, scale=1 / a).sum()
        total += (
            stats.gamma.logpdf(noise.row_precisions, half_df, scale=1 / half_df)
            @ outcome.rows.present
        )
    return total


def written_out(problem, position):
    total = 0
    for number, (outcome, parameters) in enumerate(
        zip(problem.outcomes, position.outcomes, strict=True)
    ):
        total += log_likelihood(problem, position, number)
        firsts = [0, *(position.columns(level).start for level in range(len(problem.levels)))]
        for column in range(problem.factors + 1):
            total += log_function_prior(
                outcome, parameters, column, column in firsts or not problem.shared
            )
        points, _ = grid_of(outcome)
        r = np.sqrt(3) * np.abs(points[:, None] - points) / 0.3
        matrix = (1 + r) * np.exp(-r) + 1e-8 * np.eye(points.size)
        matrix += 1 + np.outer(2 * points - 1, 2 * points - 1)
        matrix *= 1 if outcome.family.is_gaussian else 4
        for effect in parameters.effects[: points.size].T:
            total += stats.multivariate_normal.logpdf(effect, cov=matrix)
        total += stats.norm.logpdf(parameters.coefficients, scale=2).sum()
        if outcome.parts.serial:
            total += log_serial_prior(problem, outcome, parameters)
    for number, (level, scores) in enumerate(zip(problem.levels, position.levels, strict=True)):
        [loadings] = generative.loadings_of(generative.repeated(position, 1), number)
        products = (loadings.T * generative.quadrature(problem) @ loadings)[
            np.triu_indices(level.factors, 1)
        ]
        total += (
            stats.norm.logpdf(products, scale=0.1).sum() + stats.norm.logpdf(scores.slopes).sum()
        )
        total += stats.norm.logpdf(scores.deviations).sum()
        if number == 0:
            total += stats.norm.logpdf(scores.deviations.sum(-1), scale=np.sqrt(0.05)).sum()
    for covariate, (cells, model) in zip(problem.varying, position.imputed, strict=True):
        total += log_density(model, generative.with_values(covariate.model, [cells]))
    return total


@pytest.mark.parametrize(
    "options",
    [
        {
            "prior": LOOSE | {"shared": False},
            "terms": [Historical("flag", factors=1), Concurrent("dose")],
        },
        {
            "visit": "visit",
            "noise": Noise(over_time=True, heavy_tails=True, by_subject=True, serial=True),
        },
        {
            "value": ["a", "b"],
            "family": {"b": "ordinal"},
            "grids": (6, 11),
            "noise": small.UNEVEN,
            "limits": True,
        },
    ],
    ids=["terms", "visits", "outcomes"],
)
def test_differences_between_positions(options):
    options = {"prior": LOOSE, "irregular": True, "covariates": ["x"], "effects": "free"} | options
    problem, truth = generative.example(small.problem(2, **options))
    state, others = (
        small.empty_state(problem),
        [generative.example(problem, seed)[1] for seed in (1, 2)],
    )
    ours = [
        float(jax.jit(gibbs.log_density)(state._replace(position=x), problem))
        for x in (truth, *others)
    ]
    theirs = [float(written_out(problem, x)) for x in (truth, *others)]
    # Special functions are computed in float32.
    np.testing.assert_allclose(np.diff(ours), np.diff(theirs), rtol=1e-6, atol=1e-3)
