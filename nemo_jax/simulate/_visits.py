"""Several curves for each subject."""

import numpy as np
import pandas as pd

from nemo_jax.simulate._observe import check_count, check_sizes, observe
from nemo_jax.simulate._truth import Simulations, Truth


def visits(
    *,
    seed: int | None = 0,
    subjects: int = 60,
    visits: tuple[int, int] = (1, 6),
    times: int = 20,
    missing: float = 0.4,
) -> Simulations:
    """Two factors between subjects and two between visits, on [0, 1], with noise of sd 0.4.

    Subjects differ by a sine and a cosine, and visits by a level and a slope, which overlaps the
    sine. Each subject has a number of visits in the range `visits`, and each curve lacks the share
    `missing` of the times. The covariate `arm` (0 or 1) is fixed for a subject, and `dose` for a
    visit. The truths are "subject" and "visit"; only the second's `curves` are the table's.
    """
    check_sizes(subjects=subjects, times=times)
    check_count("visits", visits[0], least=1)
    check_count("the most visits", visits[1], least=max(visits[0], 2))
    rng, time = np.random.default_rng(seed), np.linspace(0, 1, times)
    counts = rng.integers(*visits, size=subjects, endpoint=True)
    owner = np.repeat(np.arange(subjects), counts)
    covariates = {"arm": owner % 2, "dose": rng.normal(size=owner.size)}
    effects = {
        "arm": 0.8 * np.exp(-(((time - 0.4) / 0.2) ** 2)),
        "dose": 0.3 * np.cos(np.pi * time),
    }
    mean, turn = 2 + np.sin(3 * time), 2 * np.pi * time
    between = Truth(
        time=time,
        mean=mean,
        loadings=np.column_stack([1.4 * np.sin(turn), 0.8 * np.cos(turn)]),
        scores=rng.standard_normal((subjects, 2)),
        sigma=0.4,
        effects={"arm": effects["arm"]},
    )
    added = sum(np.outer(x - x.mean(), effects[name]) for name, x in covariates.items())
    within = Truth(
        time=time,
        mean=mean,
        loadings=np.column_stack([np.full(times, 0.7), 0.7 * (2 * time - 1)]),
        scores=rng.standard_normal((owner.size, 2)),
        sigma=between.sigma,
        effects={"dose": effects["dose"]},
        _exposure=between.scores[owner] @ between.loadings.T + added,
    )
    number = np.arange(owner.size) - (counts.cumsum() - counts)[owner] + 1
    curves = pd.DataFrame({"id": owner, "visit": number, **covariates})
    rows = observe(rng, within, missing)
    table = curves.iloc[rows.pop("id")].reset_index(drop=True).join(rows)
    return Simulations(
        table[["id", "visit", "time", "value", *covariates]], {"subject": between, "visit": within}
    )
