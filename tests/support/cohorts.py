"""Tables with endpoints, and approximate fits of them, which compile nothing."""

from functools import cache

import numpy as np
from fits import approximate

import nemo_jax as nemo

EVENT = nemo.Event("followed", "event")
ON_SCORES = nemo.Event("followed", "event", association="scores")


@cache
def simulation(seed=0, subjects=150):
    return nemo.simulate.dropout(seed=seed, subjects=subjects)


def table(seed=0, subjects=150):
    """Also with `final` as a yes or no, a grade and a count."""
    rows = simulation(seed, subjects).table
    grade = np.array(["mild", "moderate", "severe"], object)[np.digitize(rows["final"], [4, 7])]
    known = rows["final"].notna()
    return rows.assign(
        ill=np.where(known, np.where(rows["final"] > 5, "yes", "no"), None),
        grade=np.where(known, grade, None),
        attacks=np.floor(np.exp(rows["final"] / 4)),
    )


@cache
def fit(endpoint=EVENT, family="gaussian"):
    families = {endpoint: family} if isinstance(endpoint, str) else family
    options = {"covariates": ["arm"], "noise": "constant", "factors": 2}
    return approximate(table(), endpoint=endpoint, family=families, **options)


@cache
def visits():
    """Two curves a subject, with endpoints that depend on what they share."""
    rng, (rows, truth) = np.random.default_rng(0), nemo.simulate.visits(subjects=80, visits=(2, 2))
    score = truth["subject"].scores[:, 0]
    exits = 1 + rng.exponential(np.exp(-1.5 * score))
    columns = {"y": rng.normal(2 * score, 0.5), "followed": exits.clip(max=3), "event": exits < 3}
    return rows.assign(**{name: column[rows["id"]] for name, column in columns.items()}), score
