"""The prior as arrays on the grid."""

import numpy as np

from nemo_jax._curves.interpolation import trapezoid
from nemo_jax._curves.processes import Process, effect_process, processes
from nemo_jax._curves.setup import Scale, Setup
from nemo_jax._families.base import Family
from nemo_jax._spec import Prior
from nemo_jax.gibbs._model.priors import OutcomePrior, ProcessPrior, SigmaPrior


def padded_size(points: int) -> int:
    return -(-points // 8) * 8


def outcome_prior(prior: Prior, setup: Setup, family: Family, value: Scale) -> OutcomePrior:
    mean, loadings = processes(prior, setup, family, value)
    effects = _tabulate(setup, effect_process(prior, setup, family))
    return OutcomePrior(
        mean=_tabulate(setup, mean),
        loadings=_tabulate(setup, loadings),
        effects=effects.basis(0, effects.amplitude),
        coefficient_scale=np.array(prior.coefficient_scale),
        sigma=SigmaPrior(np.array(prior.noise_shape), np.array(prior.noise_rate)),
    )


def _tabulate(setup: Setup, process: Process) -> ProcessPrior:
    """At each length scale, the eigenfunctions and root eigenvalues, largest first, and padded."""
    weights, size = trapezoid(setup.points), len(setup.grid)
    distinct, place = np.unique(process.log_lengths, return_inverse=True)
    covariance = process.on_grid(setup, np.exp(distinct)) * np.sqrt(np.outer(weights, weights))
    values, vectors = np.linalg.eigh(covariance)
    sds = np.sqrt(values.clip(process.nugget * weights.min()))
    padding = (0, padded_size(size) - size)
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
