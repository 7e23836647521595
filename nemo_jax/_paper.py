"""Fitting as Matuk, Herring and Dunson do: what their sampler can fit, and their rule for factors.

Their prior is `Prior.paper`, and their sampler's steps are in `gibbs._kernels.paper`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from nemo_jax._choosing.ceilings import most_factors
from nemo_jax._curves.setup import Setup
from nemo_jax._draws import alignment, bands
from nemo_jax._spec import Spec

PILOT_FACTORS = 8  # that the rule first chooses among; its answer depends on the number
BAND_LEVEL = 0.05

CEILINGS = (4, 6, 8, 12, 16, 24, 32)  # the numbers of factors that pilots have, in turn


def with_defaults(spec: Spec, sampler: str) -> Spec:
    """The model to set up. Under the paper's sampler, what the user left alone is the paper's."""
    if sampler != "paper":
        return spec
    if spec.visit is not None or len(spec._outcomes) > 1:
        raise ValueError("sampler='paper' fits neither visit= nor several outcomes. Leave it out.")
    if spec.endpoint is not None or spec.cluster is not None:
        raise ValueError("sampler='paper' fits no endpoint, and no cluster=. Leave it out.")
    return replace(spec, prior=replace(spec.prior, paper_model=True))


def is_followed(spec: Spec, sampler: str) -> bool:
    """Whether the sampler or the rule is the paper's. Such runs are long, and never restarted."""
    return sampler == "paper" or spec.prior.selection == "bands"


def needs_pilot(spec: Spec) -> bool:
    """Whether the factors are to be chosen by the rule, from a run with too many."""
    return spec.prior.selection == "bands" and "auto" in spec._wanted


def pilot_counts(spec: Spec, setups: Sequence[Setup], least: int = PILOT_FACTORS) -> tuple[int]:
    """A round number of factors, within the ceiling."""
    [most] = most_factors(spec, setups)
    return (min(most, min((ceiling for ceiling in CEILINGS if ceiling >= least), default=least)),)


def by_bands(loadings: Float[np.ndarray, "draw grid factor"], quadrature: np.ndarray) -> int:
    """The rule: count the loadings whose simultaneous band, at level 0.05/K, leaves zero."""
    order, signs = alignment.match(loadings, quadrature, nearest=True)
    aligned = np.take_along_axis(loadings, order[:, None], 2) * signs[:, None]
    band = bands.simultaneous(aligned, 1 - BAND_LEVEL / loadings.shape[-1])
    return int(((band.lower > 0) | (band.upper < 0)).any(0).sum())
