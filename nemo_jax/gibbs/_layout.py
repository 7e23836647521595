"""Which axis of each array runs over curves, rows or subjects. Those are padded and sharded."""

from dataclasses import dataclass, replace
from typing import Any

import jax

from nemo_jax._core.data import Outcome
from nemo_jax._core.terms import NOWHERE, HistoricalTerm
from nemo_jax.gibbs._model.position import Imputed, Position
from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._state import State


@dataclass(frozen=True)
class Local:
    axis: int | None = None  # counted from the end; None if the array is common to all subjects
    fill: int = 0  # for padding
    of_units: bool = False  # whether it runs over units that may each have several curves


_COMMON: Any = Local()
_LAST: Any = Local(-1)
_UNITS: Any = Local(-1, of_units=True)


def everywhere(tree: Any, local: Local) -> Any:
    return jax.tree.map(lambda _: local, tree)


def problem_layout(problem: Problem) -> Any:
    """A `Problem` with a `Local` in place of each array."""
    axes = [*[_UNITS] * (len(problem.levels) - 1), _LAST]
    levels = [
        replace(level, counted=own, outer=level.outer and own)
        for level, own in zip(everywhere(problem.levels, _COMMON), axes, strict=True)
    ]
    varying = [replace(x, model=problem_layout(x.model), missing=_LAST) for x in problem.varying]
    outcomes = tuple(map(_outcome_layout, problem.outcomes))
    hazard = problem.hazard and everywhere(problem.hazard, _COMMON)._replace(
        trials=_LAST, events=_LAST, records=_LAST, before=_LAST
    )
    return replace(
        problem,
        outcomes=outcomes,
        levels=tuple(levels),
        covariates=_LAST,
        varying=tuple(varying),
        hazard=hazard,
        preconditioner=everywhere(problem.preconditioner, _COMMON),
    )


def _outcome_layout(outcome: Outcome) -> Any:
    layout = everywhere(outcome, _LAST)
    terms = [
        replace(term, basis=_COMMON, cell=Local(-1, NOWHERE))  # type: ignore[arg-type]
        if isinstance(term, HistoricalTerm)
        else term
        for term in layout.terms
    ]
    noise = layout.noise and layout.noise._replace(
        basis=_COMMON,
        rows_at_point=_COMMON,
        rows_of_subject=_UNITS,
    )
    return replace(
        layout,
        prior=everywhere(outcome.prior, _COMMON),
        serial=everywhere(outcome.serial, _COMMON),
        terms=tuple(terms),
        noise=noise,
    )


def state_layout(state: State) -> Any:
    """A `State` with a `Local` in place of each array."""

    def by_name(path: tuple, _: Any) -> Local:
        return _LAST if path[-1].key.endswith("_by_curve") else _COMMON

    return everywhere(state, _COMMON)._replace(
        position=_position_layout(state.position),
        adaptation=jax.tree.map_with_path(by_name, state.adaptation),
    )


def _position_layout(position: Position) -> Any:
    layout = everywhere(position, _COMMON)
    outcomes = (
        x._replace(
            noise=x.noise._replace(subject_precisions=_LAST, row_precisions=_LAST), paths=_LAST
        )
        for x in layout.outcomes
    )
    levels = (scores._replace(deviations=_LAST) for scores in layout.levels)
    imputed = (Imputed(_LAST, _position_layout(x.model)) for x in position.imputed)
    return Position(tuple(outcomes), tuple(levels), tuple(imputed), hazard=layout.hazard)
