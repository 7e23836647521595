"""Parameter expansion (Liu, Rubin and Wu 1998), without which EM takes thousands of steps.

The scores' mean, their regression on the covariates and their covariance are moved into the
functions. That leaves every curve as it is, and brings the scores back to their prior.
"""

import numpy as np

from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.functions import transformed
from nemo_jax._approximate.scores import Sums


def expand(estimate: Estimate, sums: Sums, with_prior: bool) -> Sums:
    """Each level's factors come out in order, the best known first. Returns the sums to match."""
    data, fixed = estimate.data, estimate.fixed
    # A curve's old weights are `matrix` times its new ones.
    matrix = np.eye(estimate.functions.shape[1])
    slopes = np.zeros_like(matrix)
    slopes[fixed:, 1:fixed] = estimate.slopes
    for number, (level, moments) in enumerate(zip(estimate.levels, sums.by_unit, strict=True)):
        if level.start == level.stop:
            continue
        causes = np.flatnonzero(
            np.r_[data.constant_within(number), estimate.level_of_factor < number]
        )
        units, gram = moments[0, 0], moments[np.ix_(causes, causes)]
        ridge = np.diag(1.0 * (causes > 0))  # the slopes' prior
        cross = moments[causes, level]
        regression = np.linalg.solve(gram + ridge, cross - slopes[level, causes].T)
        shifted = regression.T @ cross
        residual = moments[level, level] - shifted - shifted.T + regression.T @ gram @ regression
        matrix[level] = regression.T @ matrix[causes]
        matrix[level, level] = _scaling(estimate, sums, level, residual / units, units, with_prior)
    inverse = np.linalg.inv(matrix)
    estimate.functions = estimate.functions @ matrix
    if not data.free_effects:
        estimate.slopes = inverse[fixed:, fixed:] @ (estimate.slopes + matrix[fixed:, 1:fixed])
    # A level's new factors are in order of how well they are known, and so, nearly, of support.
    support = [-np.sort(-sums.support[own]) for own in estimate.factors_by_level]
    return transformed(sums, inverse)._replace(support=np.concatenate(support))


def _scaling(
    estimate: Estimate,
    sums: Sums,
    level: slice,
    covariance: np.ndarray,
    units: float,
    with_prior: bool,
) -> np.ndarray:
    """A root of the scores' covariance. `with_prior` scales its columns to maximise the bound."""
    factors = slice(level.start - estimate.fixed, level.stop - estimate.fixed)
    root = np.linalg.cholesky(covariance)
    inverse = np.linalg.inv(root)
    root = root @ np.linalg.eigh(inverse @ sums.unknown[factors, factors] @ inverse.T)[1]
    if not with_prior:
        return root
    roughness = (estimate.roughness[level, level] @ root * root).sum(0)
    # Integrating over a pair's rotation takes a power of the larger loading's size from the
    # density, and gives one to the smaller. The small get that from their draws' errors instead.
    larger = np.arange(len(root))
    rotations = np.maximum(larger[::-1] - larger, 0)
    power = units - sum(outcome.grid for outcome in estimate.data.outcomes) + rotations
    return root * np.sqrt((np.sqrt(power**2 + 4 * roughness * units) - power) / (2 * roughness))
