"""Several outcomes that share their scores."""

import numpy as np

from nemo_jax.simulate._observe import check_sizes, observe
from nemo_jax.simulate._truth import Simulations, Truth


def outcomes(
    *, seed: int | None = 0, subjects: int = 150, times: int = 21, missing: float = 0.75
) -> Simulations:
    """Two factors behind `length`, `weight` and a probit `ill`, on [0, 1].

    Each outcome lacks the share `missing` of a subject's times, and is empty there.
    The loadings are orthogonal within every outcome, and so in any units.
    """
    check_sizes(subjects=subjects, times=times)
    rng, time = np.random.default_rng(seed), np.linspace(0, 1, times)
    scores, level = rng.standard_normal((subjects, 2)), np.ones(times)
    arch, wave = np.sin(np.pi * time), np.cos(np.pi * time)
    designs = {
        "length": (50 + 8 * time - 3 * time**2, [2 + arch, 1.8 * wave], 1.0),
        "weight": (3 + 2 * time, [0.7 * level, 0.6 - 1.2 * time], 0.4),
        "ill": (-0.5 * wave, [-0.5 - 0.5 * arch, 0.6 * wave], 1.0),
    }
    truth = {
        name: Truth(time=time, mean=mean, loadings=np.column_stack(shapes), scores=scores, sigma=sd)
        for name, (mean, shapes, sd) in designs.items()
    }
    table, *others = (
        observe(rng, own, missing).rename(columns={"value": name}) for name, own in truth.items()
    )
    for other in others:
        table = table.merge(other, "outer", ["id", "time"], sort=True)
    return Simulations(
        table.assign(ill=(table["ill"] > 0).astype(float).where(table["ill"].notna())), truth
    )
