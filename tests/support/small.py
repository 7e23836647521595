"""Small problems for testing the sweep, built as real ones are."""

import warnings
from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from nemo_jax import _families
from nemo_jax._approximate.fit import fit
from nemo_jax._approximate.iterate import no_tick
from nemo_jax._approximate.preconditioner import preconditioner
from nemo_jax._chains.padding import pad
from nemo_jax._chains.planning import moves
from nemo_jax._chains.prepare import sized
from nemo_jax._choosing.size import Size, request_for
from nemo_jax._core.noise import NO_PARTS
from nemo_jax._curves.measure import measure
from nemo_jax._curves.problem import split
from nemo_jax._curves.read import read
from nemo_jax._curves.setup import noise_on_offer
from nemo_jax._spec import Event, Noise, Prior, Spec
from nemo_jax.gibbs import Problem
from nemo_jax.gibbs._kernels.augment import Augment
from nemo_jax.gibbs._kernels.base import Info, Phase, Schedule
from nemo_jax.gibbs._kernels.joint_hmc.kernel import JointHMC
from nemo_jax.gibbs._schedule import scheduled
from nemo_jax.gibbs._state import blank

FAMILIES = _families.FAMILIES | {"inflated": _families.WITH_EXTRA_ZEROS["count"]}
UNEVEN = Noise(over_time=True, heavy_tails=True, by_subject=True)
LIMITS = (-0.4, 0.9)
EVENT = Event("followed", "event", association="scores")
HAZARD = Event("followed", "event", entry=0)
LATE = Event("followed", "event")  # from each first row
COMPETING = replace(HAZARD, event=[1, 2])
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
    limits=False,
    between=2,
    clusters=None,
    endpoints=1,
    grids=None,
    sampler="blocked",
    trajectory=False,
    preconditioned=False,
    collapsed=None,
    options=(),
    **model,
):
    """`between` counts the factors of the level above the last. `grids` has each outcome's size.

    `clusters` counts the factors of two clusters above the subjects, and `endpoints` repeats the
    endpoint. No `Model` has those.

    `options` are a hazard's.

    A preconditioner comes from the placeholder values, so it suits no replicate well.
    """
    settings = (
        FIXED
        | {"nugget": 1e-7, "noise_shape": 6.0, "noise_rate": 2.0, "nu_scores": 0.05}
        | (prior or {})
    )
    if model.get("family") == "inflated":
        model |= {"family": "count", "extra_zeros": True}
    model = {"effects": "free" if "visit" in model else "factors"} | model
    spec = Spec(prior=Prior(**settings), grid=6 if irregular else None, **model)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*events")  # Seven subjects have too few.
        records = read(spec, outcomes(spec, irregular))
    setups = measure(spec, records, choose=False)
    if setups[0].has_hazard:  # Steps that are rare events, with an entry that hides a few.
        own = setups[0].endpoint._replace(steps=2, hidden=3.0 * (spec.endpoint.entry is None))
        setups = [replace(setup, endpoint=own) for setup in setups]
    if grids:
        specs = (replace(spec, grid=size) for size in grids)
        setups = [measure(x, records, choose=False)[i] for i, x in enumerate(specs)]
    [block] = split(spec, records, setups)
    whole = block.problem if clusters is None else with_clusters(block.problem)
    if whole.hazard is not None:
        whole = replace(whole, hazard=_tamed(whole.hazard))
    whole = replace(
        whole, outcomes=whole.outcomes + whole.outcomes[len(setups) :] * (endpoints - 1)
    )
    counts = (clusters, between, factors)[-len(whole.levels) :]
    size = Size(
        factors=counts, noise=noise_on_offer(setups) + (NO_PARTS,) * (endpoints - 1), hazard=options
    )
    [padded] = pad([Problem.of(whole)], np.float64)
    padded = sized(padded, size.factors, size.noise, size.hazard)
    if limits:  # Each replicate's values set the sides.
        padded = with_outcome(padded, side=np.zeros_like(padded.outcomes[0].rows.value))
    collapsed = len(setups) == 1 if collapsed is None else collapsed
    if preconditioned:
        fitted = fit(whole, request_for(size), no_tick)
        count = moves.directions(padded, padded.factors)
        padded = replace(padded, preconditioner=preconditioner(fitted, padded, count))
    return scheduled(padded, sampler, trajectory=trajectory, collapsed=collapsed)


def _tamed(hazard):
    """Under the real prior, most replicates would have all their events at once, or none."""
    sds = np.sqrt((hazard.root**2).sum(0)).max((0, 1))
    # With late entry they are smaller still, or the hidden subjects would find no room.
    usual, association = (0.3, [0.35, 0.06]) if hazard.has_late_entry else (0.6, [1.4, 0.4])
    wanted = np.full(sds.size, usual)
    wanted[hazard.terms.of_curves] = np.tile(association, len(hazard.terms.readers))
    root = hazard.root * wanted / np.where(sds > 0, sds, 1)
    return hazard._replace(root=root, offsets=0 * hazard.offsets - 2.5 - np.log(len(hazard.trials)))


def with_clusters(problem):
    """With the subjects in two clusters, whose scores are the ones that sum to zero."""
    subjects, visits = problem.levels
    clusters = replace(subjects, counted=np.ones(2), varies=np.zeros_like(subjects.varies))
    outer = (np.arange(subjects.units) > subjects.units // 2).astype(np.int32)
    outcomes = (replace(x, endpoint_level=1) if x.is_endpoint else x for x in problem.outcomes)
    levels = clusters, replace(subjects, outer=outer, nu_scores=visits.nu_scores), visits
    return replace(problem, outcomes=tuple(outcomes), levels=levels, subject_level=1)


def with_outcome(problem, **changes):
    """With the first outcome changed."""
    return replace(
        problem, outcomes=(replace(problem.outcomes[0], **changes), *problem.outcomes[1:])
    )


def only(problem, *kernels):
    """With a sweep of these kernels alone, after the auxiliary variables."""
    still = (replace(x, model=replace(x.model, schedule=Schedule(()))) for x in problem.varying)
    return replace(problem, schedule=Schedule((Augment(), *kernels)), varying=tuple(still))


def outcomes(spec, irregular):
    """With visits, the seven curves belong to four subjects. Later outcomes lack some rows."""
    rows = table(irregular=irregular)
    for i, outcome in enumerate(spec._outcomes):
        values = table(outcome.family, irregular=irregular)["value"]
        rows[outcome.value] = values.mask((rows.index % 4 == 1) & (i > 0))
    if spec.cluster:
        rows[spec.cluster] = rows["id"] // 2
    if spec.visit:
        rows[spec.visit], rows["id"] = rows["id"], np.array([0, 1, 0, 1, 2, 3, 0])[rows["id"]]
    if isinstance(spec.endpoint, Event):
        last = rows.groupby("id")["time"].transform("max")
        causes = np.array([1, 0, 1 + (spec.endpoint == COMPETING)])
        rows = rows.assign(followed=last + 0.1 * (1 + rows["id"]), event=causes[rows["id"] % 3])
    elif spec.endpoint:  # The third subject's is missing.
        levels = 2 if spec._endpoint.family.name in ("probit", "logit") else 4
        rows[spec.endpoint] = (rows["id"] % levels).mask(rows["id"] == 2)
    return rows


LOG_STEPS = {"trajectory": -1.2, "stretch": -1.2, "family": -0.7, "shear": -0.3}


def empty_state(problem):
    """A state of zeros in NumPy, with tuning that suits these small problems."""
    state = jax.tree.map(np.array, blank(problem))
    for name, tuning in state.adaptation.kernels.items():
        if JointHMC() in problem.schedule.kernels and name == "trajectory":
            tuning |= _some_curvature(state.position, problem, tuning)
        tuning["log_step"] = np.full_like(
            tuning["log_step"], LOG_STEPS.get(name.split("_")[0], -0.5)
        )
        for key, array in tuning.items():
            if key.startswith("information_"):
                array += np.array([12, 3])[:, None, None] * np.eye(array.shape[-1])
            if key.startswith("mass_"):
                array[...] = 4 * np.eye(len(array))
            if key == "curvature_by_curve":
                array[0] += 0.2
        if name.startswith("endpoint"):
            tuning["information"] += 0.5 * np.eye(len(tuning["information"]))
        if name.startswith("family"):
            tuning["information"] += 0.5
        if "spent" in tuning:
            tuning["spent"] += 15
    return state


def _some_curvature(position, problem, tuning):
    """Learnt at one arbitrary position, so it suits no replicate well."""
    rng, outcome = np.random.default_rng(0), problem.outcomes[0]
    shapes = outcome.prior.loadings.eigenfunctions[0, : problem.factors + 1].T
    deviations = rng.normal(size=position.levels[-1].deviations.shape) * problem.counted
    position = position.with_outcome(0, functions=0.4 * np.roll(shapes, 1, 1))
    position = position.with_scores(-1, deviations=deviations)
    adapt = jax.jit(JointHMC().adapt)
    return jax.tree.map(
        np.array, adapt(tuning, Info(0.75, 0), position, problem, Phase(0, 0.0, True))
    )


def reading(outcome):
    """The dense (row, grid) matrix of interpolation weights."""
    rows = outcome.rows
    dense = np.zeros((rows.value.size, outcome.points))
    for band, weight in enumerate(rows.stencil):
        dense[np.arange(rows.value.size), rows.start + band] += weight
    return dense
