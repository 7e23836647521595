"""The prior as arrays on the grid."""

from collections.abc import Callable
from functools import partial

import numpy as np

from nemo_jax._core.priors import OutcomePrior, ProcessPrior, SigmaPrior
from nemo_jax._curves.interpolation import trapezoid
from nemo_jax._curves.processes import GaussianProcess, effect_process, processes
from nemo_jax._curves.setup import Scale, Setup
from nemo_jax._families.base import Family
from nemo_jax._spec import Prior


def padded_size(points: int) -> int:
    return -(-points // 8) * 8


def outcome_prior(prior: Prior, setup: Setup, family: Family, value: Scale) -> OutcomePrior:
    every = *processes(prior, setup, family, value), effect_process(prior, setup, family)
    weights = trapezoid(setup.points)
    return assemble(prior, *(tabulate(x, weights, partial(x.on_grid, setup)) for x in every))


def assemble(
    prior: Prior, mean: ProcessPrior, loadings: ProcessPrior, effects: ProcessPrior
) -> OutcomePrior:
    return OutcomePrior(
        mean=mean,
        loadings=loadings,
        effects=effects.basis(0, effects.amplitude),
        coefficient_scale=np.array(prior.coefficient_scale),
        sigma=SigmaPrior(np.array(prior.noise_shape), np.array(prior.noise_rate)),
    )


def tabulate(
    process: GaussianProcess, weights: np.ndarray, on_grid: Callable[[np.ndarray], np.ndarray]
) -> ProcessPrior:
    """At each length scale, the eigenfunctions and root eigenvalues, largest first, and padded.

    `on_grid` gives the covariances at some length scales, on a grid with this quadrature.
    """
    distinct, place = np.unique(process.log_lengths, return_inverse=True)
    covariance = on_grid(np.exp(distinct)) * np.sqrt(np.outer(weights, weights))
    values, vectors = np.linalg.eigh(covariance)
    sds = np.sqrt(values.clip(process.nugget * weights.min()))
    padding = (0, padded_size(weights.size) - weights.size)
    eigenfunctions = (vectors.mT / np.sqrt(weights))[place, ::-1]
    return ProcessPrior(
        log_lengths=process.log_lengths,
        log_mass=process.log_mass,
        eigenfunctions=np.pad(eigenfunctions, ((0, 0), padding, padding)),
        sds=np.pad(sds[place, ::-1], ((0, 0), padding), constant_values=1),
        quadrature=np.pad(weights, padding),
        amplitude=np.array(process.amplitude),
        learn_length=process.learn_length,
        learn_amplitude=process.learn_amplitude,
    )
