"""The paper's study of the orthogonality penalty."""

import numpy as np

from nemo_jax.simulate._observe import check_sizes, observe
from nemo_jax.simulate._truth import Simulation, Truth


def sine(
    *, seed: int | None = 0, subjects: int = 100, times: int = 30, missing: float = 0.5
) -> Simulation:
    """Loadings sin t and sin(2t)/2 on [-π, π], a zero mean and noise of standard deviation 0.5.

    Each subject lacks the share `missing` of the grid's times.
    """
    check_sizes(subjects=subjects, times=times)
    rng = np.random.default_rng(seed)
    time = np.linspace(-np.pi, np.pi, times)
    truth = Truth(
        time=time,
        mean=np.zeros(times),
        loadings=np.column_stack([np.sin(time), np.sin(2 * time) / 2]),
        scores=rng.standard_normal((subjects, 2)),
        sigma=0.5,
    )
    return Simulation(observe(rng, truth, missing), truth)
