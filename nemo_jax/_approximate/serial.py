"""Serially correlated noise. Every other step takes its independent innovations as the rows."""

from dataclasses import replace

import numpy as np

from nemo_jax._approximate.data import OutcomeRows
from nemo_jax._approximate.noise import NoiseSites
from nemo_jax._approximate.sites import Moments


def innovations(outcome: OutcomeRows, correlation: float) -> OutcomeRows:
    assert outcome.earlier is not None
    linked, stencil, value = outcome.earlier
    gain = 1 + linked * (1 / np.sqrt(1 - correlation**2) - 1)
    return replace(
        outcome,
        stencil=gain * (outcome.stencil - correlation * stencil),
        value=gain * (outcome.value - correlation * value),
    )


def probes(whitened: OutcomeRows) -> tuple[OutcomeRows, OutcomeRows]:
    """The row before each innovation, and the two added up, whose variances give a covariance."""
    assert whitened.earlier is not None
    _, stencil, _ = whitened.earlier
    return replace(whitened, stencil=stencil), replace(whitened, stencil=whitened.stencil + stencil)


def learn_correlation(sites: NoiseSites, now: Moments, before: Moments, both: Moments) -> None:
    """An EM step: regress each innovation on the residual before it. σ√(1 - ρ²) is held."""
    outcome, old = sites.outcome, sites.correlation
    assert outcome.earlier is not None
    linked, _, earlier = outcome.earlier
    weight, lagged = linked * sites.weight, earlier - before.mean
    covariance = (both.variance - now.variance - before.variance) / 2
    cross = weight @ ((outcome.value - now.mean) * lagged + covariance)
    precision = weight @ (lagged**2 + before.variance) / (1 - old.mean**2)
    best = old.mean + cross / np.sqrt(1 - old.mean**2) / max(precision, 1e-12)
    sites.correlation = old.with_density(-precision * (old.points - best) ** 2 / 2)
    sites.rescale(np.sqrt((1 - old.mean**2) / (1 - sites.correlation.mean**2)))
