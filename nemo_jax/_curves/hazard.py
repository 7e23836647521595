"""The data and the prior of a hazard that reads the curves. See `_core.hazard`."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from nemo_jax._core.hazard import ALWAYS, Hazard, Terms
from nemo_jax._curves import intervals, visits
from nemo_jax._curves.constants import padded_size
from nemo_jax._curves.interpolation import BANDS
from nemo_jax._curves.setup import EndpointSetup, Setup, snap
from nemo_jax._table import Endpoints

# The priors' sds, for log odds. They are fixed, since events say too little to learn them from.
# The baseline is about the crude rate. Where subjects differ much, the typical one's is far lower.
LEVEL = 10.0
TREND = 3.0  # As the frail leave, the hazard of the typical curve can rise a hundredfold.
# Of the baseline's further changes over time, which an exponential kernel allows to be sudden. Its
# length is in shares of all the intervals, and serves for an effect's changes too.
CHANGES, LENGTH = 1.0, 0.5
DATE = 1.5  # of one date's own, if events come on few. Then each says little of the next.
COVARIATE, VALUE = 2.0, 2.0  # for one sd
SLOPE = 4.0  # for one sd of the value over the whole range. Slopes may vary far less than that.
# A protocol's limit makes the event certain on one side, and impossible on the other.
RECORD, FRESHNESS = 10.0, 5.0
# The chains get room for so many times the subjects whom late entry should hide, and a few more.
# That number is a rough one, since it ignores the covariates and the doubt about the hazard.
ROOM, SPARE = 2.0, 40
# Shares of the range. A covariate's effect may wiggle between visits. A slope at one instant would
# be mostly those wiggles, with which the hazard could fit its own noise.
WINDOW = (0.2, 0.4)


def slope_window(setups: Sequence[Setup]) -> float:
    """The time over which a slope is averaged: two gaps between visits, within limits."""
    return float(np.clip(2 * min(x.gap for x in setups), *setups[0].time.spread * np.array(WINDOW)))


def terms_of(setups: Sequence[Setup]) -> Terms:
    """In the user's units: for the `centred` covariates, and curves on the predictor's scale."""
    endpoint, first = setups[0].endpoint, setups[0]
    assert endpoint is not None
    # Beyond its range a curve keeps the value and the slope that it had at the end.
    start, end, width = first.grid[0], first.grid[-1], slope_window(setups)
    time = first.wrap(intervals.middles(endpoint)).clip(start, end)
    before = (time - width / 2).clip(start, end - width)
    readers = np.array(
        [[x.reader(time), (x.reader(before + width) - x.reader(before)) / width] for x in setups]
    )[:, : endpoint.kinds]
    typical = np.array([x.value.centre + x.value.spread * np.array(x.typical) for x in setups])
    centres = (readers @ typical[:, None, :, None])[..., 0]
    is_read = abs(readers).sum(1) > 0
    bands = (is_read.shape[-1] - is_read[..., ::-1].argmax(-1) - is_read.argmax(-1)).max()
    covariates = np.eye(len(first.covariates), first.sources.size)
    return Terms(
        covariates,
        readers,
        centres,
        np.arange(max(bands, min(BANDS, len(first.grid))), dtype=np.int32),
    )


def term_units(setups: Sequence[Setup]) -> Float[np.ndarray, " term"]:
    """What is 1 in the standardised units, of each term and then of each outcome's records."""
    endpoint, first = setups[0].endpoint, setups[0]
    assert endpoint is not None
    spreads = np.array([x.value.spread * x.scatter for x in setups])
    of_curves = spreads[:, None] / first.time.spread ** np.arange(endpoint.kinds)
    of_records = np.pad(spreads[:, None], ((0, 0), (0, visits.TERMS - 1)), constant_values=1)
    return np.r_[1, [x.spread for x in first.covariates], of_curves.ravel(), of_records.ravel()]


def offsets_of(endpoint: EndpointSetup) -> Float[np.ndarray, " interval"]:
    """The log of the steps' length, which takes a log hazard to their log odds."""
    return np.log(np.diff(endpoint.edges) / endpoint.steps)


def hazard_of(
    setups: Sequence[Setup],
    with_records: Sequence[bool],
    endpoints: Endpoints,
    tables: Sequence[pd.DataFrame],
) -> Hazard:
    """With all its options. `tables` have each outcome's standardised rows, of these curves."""
    endpoint = setups[0].endpoint
    assert endpoint is not None
    steps = intervals.Steps.of(endpoint, endpoints)
    records = []
    for setup, rows in zip(setups, tables, strict=True):
        time = setup.time.centre + setup.time.spread * rows["time"].to_numpy()
        value = rows["value"].to_numpy() / setup.scatter
        own = visits.Visits.of(rows["curve"].to_numpy(), time, value)
        records.append(own.terms(setup, endpoints.value.size))
    trials, events, recorded = (
        by_piece(endpoint, x) for x in (*steps.trials(endpoint), snap(np.concatenate(records)))
    )
    options, roots = zip(*_prior(setups, with_records), strict=True)
    return Hazard(
        trials=trials,
        events=events,
        records=recorded,
        before=steps.before(endpoint)[: endpoint.points * endpoint.has_late_entry],
        room=np.array(
            endpoint.has_late_entry * (ROOM * endpoint.hidden + SPARE) / endpoint.subjects
        ),
        terms=_standardised(setups),
        offsets=snap(offsets_of(endpoint) + endpoint.value.centre),
        root=np.concatenate(roots),
        option=np.repeat(options, list(map(len, roots))).astype(np.int32),
    )


def by_piece(endpoint: EndpointSetup, by_step: np.ndarray) -> np.ndarray:
    """From (..., step, curve) to (..., piece, interval, curve)."""
    *first, _, curves = by_step.shape
    return by_step.reshape(*first, endpoint.points, endpoint.steps, curves).swapaxes(-2, -3)


def _standardised(setups: Sequence[Setup]) -> Terms:
    """The sweep holds the mean at zero where all values are tied, which the centres allow for."""
    terms, first = terms_of(setups), setups[0]
    units = term_units(setups)[terms.of_curves].reshape(terms.readers.shape[:2])
    spreads = np.array([x.value.spread for x in setups])[:, None]
    readers, typical = terms.readers * (spreads / units)[..., None, None], []
    for setup in setups:
        typical.append(own := np.array(setup.typical))
        own[list(setup.tied)] -= setup.value.standardise(np.array(setup.tied_values))
    centres = (readers @ np.array(typical)[:, None, :, None])[..., 0]
    covariates = (np.linalg.inv(first.to_design) / first.spreads).T[: len(first.covariates)]
    padding = padded_size(len(first.grid)) - len(first.grid)
    readers = np.pad(readers, [(0, 0)] * 3 + [(0, padding)])
    return Terms(snap(covariates), snap(readers), snap(centres), terms.bands)


def _prior(
    setups: Sequence[Setup], with_records: Sequence[bool]
) -> Iterator[tuple[int, np.ndarray]]:
    """Each option's number, or `ALWAYS`, with its rows of the root.

    For each cause, the options are each covariate's change over time, and each outcome's records.
    """
    endpoint, covariates = setups[0].endpoint, len(setups[0].covariates)
    assert endpoint is not None
    place = (np.arange(endpoint.points) + 0.5) / endpoint.points
    changes, constant = np.exp(-abs(place[:, None] - place) / LENGTH), np.ones((1, place.size))
    baseline = LEVEL**2 + TREND**2 * np.outer(2 * place - 1, 2 * place - 1) + CHANGES**2 * changes
    baseline += DATE**2 * endpoint.is_dated * np.eye(place.size)
    sds = [COVARIATE] * covariates + [VALUE, SLOPE][: endpoint.kinds] * len(setups)

    terms = 1 + len(sds) + visits.TERMS * len(setups)

    def of_term(cause: int, term: int, rows: np.ndarray) -> np.ndarray:
        root = np.zeros((len(rows), endpoint.causes, place.size, terms))
        root[:, cause, :, term] = rows
        return root

    for cause in range(endpoint.causes):
        first = cause * (covariates + len(setups))
        yield ALWAYS, of_term(cause, 0, np.linalg.cholesky(baseline).T)
        for term, sd in enumerate(sds, 1):
            yield ALWAYS, of_term(cause, term, sd * constant)
        for number in range(covariates):
            yield first + number, of_term(cause, 1 + number, np.linalg.cholesky(changes).T)
        for number in np.flatnonzero(with_records).tolist():
            for term, sd in enumerate([RECORD, *[FRESHNESS] * len(visits.FADING)]):
                place_of_term = 1 + len(sds) + visits.TERMS * number + term
                yield first + covariates + number, of_term(cause, place_of_term, sd * constant)
