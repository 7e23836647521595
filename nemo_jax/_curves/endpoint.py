"""An endpoint as one more outcome: a grid of one point, or of an event's intervals.

Its loadings and effects are constant on that grid, and an event's baseline is smooth.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nemo_jax._core.data import Outcome
from nemo_jax._curves import intervals
from nemo_jax._curves.constants import assemble, tabulate
from nemo_jax._curves.processes import LENGTHS, LONGEST, GaussianProcess
from nemo_jax._curves.rows import no_evidence, rows_of
from nemo_jax._curves.setup import EndpointSetup, snap
from nemo_jax._spec import Prior
from nemo_jax._table import Endpoints

ENDLESS = 1e9  # a length scale at which a process is a constant
NUGGET = 1e-6  # A constant then varies by a thousandth of its size, which float32 can still hold.
# A baseline's length scale is lognormal, in shares of all the intervals. Events show little detail.
SHORTEST, LENGTH_MEDIAN, LENGTH_SPREAD = 0.05, 0.5, 0.7
# Its bends seldom change the hazard e-fold. But as the frail leave, the hazard of the average
# subject can rise a hundredfold, so its straight line is wider.
BASELINE_SCALE, BASELINE_TREND = 1.0, 3.0


class EndpointRows(NamedTuple):
    curve: np.ndarray
    point: np.ndarray
    value: np.ndarray  # in the user's units. For an event's, see `_families.hazard`.


class Processes(NamedTuple):
    mean: GaussianProcess
    loadings: GaussianProcess
    effects: GaussianProcess


def endpoint_rows(setup: EndpointSetup, endpoints: Endpoints) -> EndpointRows:
    """In order of curve."""
    curves = np.flatnonzero(~np.isnan(endpoints.value))
    if not setup.is_event:
        return EndpointRows(curves, np.zeros_like(curves), endpoints.value[curves])
    subject, *stretches = intervals.stretches(np.array(setup.edges), endpoints.take(curves))
    return EndpointRows(curves[subject], *stretches)


def endpoint_processes(prior: Prior, setup: EndpointSetup) -> Processes:
    """The loadings' amplitude is learnt if the curves' is, since one kernel moves them all."""
    of_mean, of_loadings = setup.family.amplitudes(prior.amplitude_scale, setup.level)
    constant = GaussianProcess(
        kernel="matern52",
        period=None,
        log_lengths=np.full(LENGTHS, np.log(ENDLESS)),
        log_mass=np.full(LENGTHS, -np.log(LENGTHS)),
        amplitude=float(snap(np.array(of_loadings))),
        learn_length=False,
        learn_amplitude=False,
        trend=0.0,
        nugget=NUGGET,
    )
    mean = replace(constant, amplitude=float(snap(np.array(of_mean))))
    if setup.is_event:
        log_lengths = np.linspace(np.log(SHORTEST), np.log(LONGEST), LENGTHS)
        log_mass = -(((log_lengths - np.log(LENGTH_MEDIAN)) / LENGTH_SPREAD) ** 2) / 2
        mean = replace(
            constant,
            log_lengths=log_lengths,
            log_mass=log_mass - np.logaddexp.reduce(log_mass),
            amplitude=BASELINE_SCALE,
            learn_length=True,
            learn_amplitude=True,
            trend=BASELINE_TREND,
        )
    return Processes(mean, replace(constant, learn_amplitude=prior.amplitude is None), constant)


def endpoint_covariance(
    setup: EndpointSetup, process: GaussianProcess, lengths: np.ndarray
) -> np.ndarray:
    """(length, point, point). Intervals count as evenly spaced, so detail goes where events are."""
    readings = (np.arange(setup.points) + 0.5) / setup.points
    return process.covariance(readings, lengths) + process.nugget * np.eye(setup.points)


def endpoint_outcome(
    prior: Prior, setup: EndpointSetup, endpoints: Endpoints, categories: int, level: int
) -> Outcome:
    """`endpoints` has the block's curves, in their order. `level` is the subjects'."""
    curve, point, value = endpoint_rows(setup, endpoints)
    value = snap(value * setup.level) if setup.is_event else setup.value.standardise(value)
    rows = rows_of(curve, point, np.ones((1, value.size)), value)
    weights = np.full(setup.points, 1 / setup.points)
    tables = (
        tabulate(process, weights, partial(endpoint_covariance, setup, process))
        for process in endpoint_processes(prior, setup)
    )
    return Outcome(
        rows=rows,
        evidence=no_evidence(setup.points, rows),
        prior=assemble(prior, *tables),
        family=setup.family,
        categories=categories,
        endpoint_level=level,
    )
