"""Looking at an event's follow-up, and at the curves beside it, to set up its hazard."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nemo_jax._curves import clock, intervals
from nemo_jax._curves.mesh import ROUND_OFF
from nemo_jax._curves.setup import EndpointSetup, Gather, Scale, Setup
from nemo_jax._curves.values import transformed
from nemo_jax._curves.visits import Visits
from nemo_jax._errors import DataError
from nemo_jax._spec import Event, Spec
from nemo_jax._table import Endpoints, Records

# With so many steps in an interval, a log odds ratio is within 3% of the log hazard ratio even if
# most subjects fail. More would slow the chains, whose auxiliary variables overstate rare events.
STEPS = 4
# Late entry is left uncorrected if it hides fewer subjects than this times the root of their
# number. It then moves a mean by under a sixth of its standard error.
FEW_HIDDEN = 0.1
DEGREE = 5  # of the typical curve, which need only leave the baseline little to undo


def measure_event(spec: Spec, setups: list[Setup], known: Endpoints) -> EndpointSetup:
    """`known` is of all processes' subjects."""
    assert isinstance(spec.endpoint, Event) and spec._endpoint is not None
    event, events = spec.endpoint, int((known.value > 0).sum())
    rate = events / float(np.sort(known.exit - known.entry).sum())
    edges = tuple(intervals.edges(known).tolist())
    name, family, centre = event.status, spec._endpoint.family.name, Scale(float(np.log(rate)))
    setup = EndpointSetup(name, family, centre, rate, known.value.size, events, edges)
    if (hidden := _hidden(np.array(edges), known)) > FEW_HIDDEN * np.sqrt(setup.subjects):
        setup = setup._replace(hidden=round(hidden, 1))
    obstacle = why_scores(spec, setups[0], edges[0])
    if obstacle is not None and event._causes[1:]:
        raise DataError(
            f"Competing causes need a hazard that reads the curves' values, and {obstacle}. Give "
            "event= one cause."
        )
    if obstacle is not None:
        return setup
    return setup._replace(
        association=event.association,
        causes=max(len(event._causes), 1),
        steps=1 if intervals.are_dated(known) else STEPS,
    )


def why_scores(spec: Spec, setup: Setup, start: float) -> str | None:
    """What keeps the hazard from reading the curves, if anything. Risk begins at `start`."""
    assert isinstance(spec.endpoint, Event)
    if spec.endpoint.association == "scores":
        return "association='scores' was asked for"
    if setup.has_visits:
        return "a subject has a curve for each visit"
    if any(outcome._noise_parts().serial is True for outcome in spec._outcomes):
        return "the curves have a serial process"
    if start >= setup.grid[-1] - ROUND_OFF * setup.time.spread and setup.period is None:
        return "risk begins only when the curves end"
    return None


def notes_on_event(spec: Spec, setup: Setup) -> Iterator[str]:
    """Where the hazard is not the one that was asked for, or late entry goes uncorrected."""
    if not isinstance(spec.endpoint, Event) or (endpoint := setup.endpoint) is None:
        return
    if endpoint.association != spec.endpoint.association:
        obstacle = why_scores(spec, setup, endpoint.edges[0])
        yield f"The hazard reads the scores, and not the current value, since {obstacle}."
    if endpoint.hidden and not endpoint.has_late_entry:
        reason = (
            "that is too many to allow for" if endpoint.kinds else "the hazard reads the scores"
        )
        yield (
            f"About {endpoint.hidden:,.0f} subjects would have had the event before they could "
            f"enter, and {reason}. So the curves and the survival are those of subjects like the "
            "entrants, who are healthier than the population. Count time from entry, or keep to "
            "those who entered early."
        )


def _hidden(edges: np.ndarray, known: Endpoints) -> float:
    """About how many had the event too early to enter, if each interval has its crude rate."""
    if not (known.entry > edges[0]).any():
        return 0.0
    entry, exits = np.sort(known.entry), np.sort(known.exit)
    before, until = intervals.elapsed(edges, entry), intervals.elapsed(edges, exits)
    interval = intervals.containing(edges, known.exit[known.value > 0])
    events = np.bincount(interval, minlength=edges.size - 1)
    hazards = events / ((until - before).sum(0) + events / 2 + 1)
    return float(np.expm1(before @ hazards).sum())


def for_hazard(spec: Spec, records: Records, setup: Setup, gather: Gather) -> Setup:
    """An outcome's setup with its `typical` curve, `scatter` and `gap`, and no serial process.

    The hazard reads a curve's departure from that polynomial. Were it to read the whole curve, the
    baseline would have to undo a steep mean, and its prior would hold the association back.
    """
    value = transformed(spec, records, setup.transform, setup.bounds)
    seen = ~np.isnan(value)
    own = (
        setup.standard_time(records.time[seen]),
        spec._family.rough(value[seen], setup.value.standardise),
    )
    time, value = (np.concatenate(gather(column)) for column in own)

    def basis(time: np.ndarray) -> np.ndarray:
        return np.polynomial.legendre.legvander(2 * clock.reading(time, setup.bend) - 1, DEGREE)

    design, ridge = basis(time), np.diag(np.arange(DEGREE + 1.0) ** 2)  # for where rows are few
    coefficients = np.linalg.solve(design.T @ design + ridge, value @ design)
    scatter = np.std(value - design @ coefficients) if spec._family.is_gaussian else 1.0
    visits = Visits.of(records.subject[seen], records.time[seen], records.value[seen])
    gaps = np.concatenate(gather(visits.gaps))
    return replace(
        setup,
        gap=float(np.median(gaps)) if gaps.size else setup.time.spread,
        typical=tuple(np.round(basis(setup.points) @ coefficients, 4).tolist()),
        scatter=float(f"{scatter:.3g}") or 1.0,  # Rounding keeps the rows' order from mattering.
        noise=setup.noise._replace(serial=False),
    )
