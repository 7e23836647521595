"""A design with nothing to find."""

import numpy as np

from nemo_jax.simulate._observe import check_sizes, observe
from nemo_jax.simulate._truth import Simulation, Truth


def noise(
    *, seed: int | None = 0, subjects: int = 100, times: int = 30, missing: float = 0.0
) -> Simulation:
    """The mean sin 2πt on [0, 1] plus standard normal noise, with no factors.

    Each subject lacks the share `missing` of the grid's times.
    """
    check_sizes(subjects=subjects, times=times)
    time = np.linspace(0.0, 1.0, times)
    truth = Truth(
        time=time,
        mean=np.sin(2 * np.pi * time),
        loadings=np.zeros((times, 0)),
        scores=np.zeros((subjects, 0)),
        sigma=1.0,
    )
    return Simulation(observe(np.random.default_rng(seed), truth, missing), truth)
