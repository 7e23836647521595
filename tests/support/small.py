"""Small problems for testing the sweep, built as real ones are."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from nemo_jax import _families
from nemo_jax._curves.measure import measure
from nemo_jax._curves.padding import pad
from nemo_jax._curves.problem import split
from nemo_jax._fitting import read
from nemo_jax._spec import Noise, Prior, Spec
from nemo_jax.gibbs._moves.guided_trajectory.guide import learn_guide
from nemo_jax.gibbs._target.blank import blank

FAMILIES = _families.FAMILIES | {"inflated": _families.WITH_EXTRA_ZEROS["count"]}
UNEVEN = Noise(over_time=True, heavy_tails=True, by_subject=True)
LIMITS = (-0.4, 0.9)
FIXED = {"length_scale": 0.3, "mean_length_scale": 0.4, "amplitude": 0.8, "mean_amplitude": 0.7}


def table(family="gaussian", subjects=7, irregular=False, seed=0):
    """Subjects with 1 to 5 rows each on [0, 1], some repeated. The values are placeholders."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(subjects), 1 + np.arange(subjects) % 5)
    time = (
        rng.random(subject.size) if irregular else rng.choice([0.2, 0.35, 0.6, 0.8], subject.size)
    )
    time[[0, -1]] = 0, 1
    value = np.arange(subject.size) % {"ordinal": 4, "count": 5}.get(family, 2)
    if family == "gaussian":
        value = (value - value.mean()) / value.std()
    gaps = np.where(rng.random((2, subject.size)) < 0.4, np.nan, 1)
    flag = np.floor(time * 7 + subject) % 2
    return pd.DataFrame(
        {
            "id": subject,
            "time": time,
            "value": value,
            "x": rng.normal(size=subjects)[subject],
            "group": np.array(["a", "b"])[subject % 2],
            "flag": flag * gaps[0],
            "dose": rng.normal(size=subject.size) * gaps[1],
        }
    )


def problem(
    factors=3,
    *,
    prior=None,
    irregular=False,
    capacity=None,
    static=None,
    limits=False,
    between=2,
    **model,
):
    settings = (
        FIXED
        | {"nugget": 1e-7, "noise_shape": 6.0, "noise_rate": 2.0, "nu_scores": 0.05}
        | (prior or {})
    )
    if model.get("family") == "inflated":
        model |= {"family": "count", "extra_zeros": True}
    model = {"effects": "free" if "visit" in model else "factors"} | model
    spec = Spec(prior=Prior(**settings), grid=6 if irregular else None, **model)
    records = read(spec, outcomes(spec, irregular))
    [block] = split(spec, records, measure(spec, records, choose=False))
    [padded] = pad([block.problem], np.float64)

    def sized(own):
        sizes = {"factors": capacity or factors, "active": np.int32(factors)}
        if limits:  # each replicate's values set the sides
            sizes["side"] = np.zeros_like(own.rows.value)
        if own.between is not None:
            sizes["between"] = replace(
                own.between, factors=between + bool(capacity), active=np.int32(between)
            )
        return replace(own, **sizes, **{"collapsed": not padded.others} | (static or {}))

    first, *others = map(sized, padded.outcomes)
    return replace(first, others=tuple(others))


def outcomes(spec, irregular):
    """With visits, the seven curves belong to four subjects. Later outcomes lack some rows."""
    rows = table(irregular=irregular)
    for i, own in enumerate(spec._outcomes):
        values = table(own.family, irregular=irregular)["value"]
        rows[own.value] = values.mask((rows.index % 4 == 1) & (i > 0))
    if spec.visit:
        rows[spec.visit], rows["id"] = rows["id"], np.array([0, 1, 0, 1, 2, 3, 0])[rows["id"]]
    return rows


def empty_state(problem):
    """A state of zeros in NumPy, with proposal settings that suit these small problems."""
    state = jax.tree.map(np.array, blank(problem.outcomes[0])._replace(imputed=()))
    size = len(state.functions)
    if problem.guided:
        state = state.with_tuning(guide=_some_guide(state, problem))
    between = tuple(own.with_tuning(log_family_step=np.full(2, -0.3)) for own in state.between)
    return state._replace(between=between).with_tuning(
        information=np.stack([12 * np.eye(size), 3 * np.eye(size)]),
        score_information=np.ones_like(state.deviations),
        nuisance_information=np.full_like(state.tuning.nuisance_information, 0.5),
        log_leapfrog_step=np.array(-1.2),
        log_family_step=np.array([-1.2, -0.7]),
        log_hyper_step=np.full_like(state.tuning.log_hyper_step, -0.5),
    )


def _some_guide(state, problem):
    """Learnt at one arbitrary state, so it suits no replicate well."""
    rng, used = np.random.default_rng(0), np.arange(problem.factors + 1) <= problem.active
    shapes = problem.prior.ladder.shapes[1, 0, : problem.factors + 1].T
    deviations = rng.normal(size=state.deviations.shape) * problem.counted * used[1:, None]
    state = state._replace(functions=0.4 * np.roll(shapes, 1, 1) * used, deviations=deviations)
    return jax.device_get(
        jax.jit(learn_guide)(state, replace(problem, terms=()), True).tuning.guide
    )


def reading(problem):
    """The dense (row, grid) matrix of interpolation weights."""
    rows = problem.rows
    dense = np.zeros((rows.value.size, len(problem.prior.quadrature)))
    for band, weight in enumerate(rows.stencil):
        dense[np.arange(rows.value.size), rows.start + band] += weight
    return dense
