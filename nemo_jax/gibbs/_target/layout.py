"""Which axis of each array belongs to subjects. Only those axes are padded and sharded."""

from dataclasses import dataclass, replace
from typing import Any

import jax

from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.state import Imputed, State

NOWHERE = 2**30  # an index past the end of any array


@dataclass(frozen=True)
class Local:
    axis: int | None = None  # counted from the end; None if the array is common to all subjects
    fill: int = 0
    owners: bool = False  # whether it runs over the subjects even where curves are visits


def everywhere(tree: Any, local: Local) -> Any:
    return jax.tree.map(lambda _: local, tree)


def problem_layout(problem: Problem) -> Any:
    """A `Problem` with a `Local` in place of each array."""
    last: Any = Local(-1)
    common: dict[str, Any] = {"missing": last, "feedback": Local()}
    terms = tuple(
        replace(term, model=problem_layout(term.model), **common | term.layout())
        for term in problem.terms
    )
    own = {name: getattr(problem, name) for name in ("rows", "evidence", "counted", "covariates")}
    own["side"] = problem.side
    layout = replace(everywhere(problem, Local()), terms=terms, **everywhere(own, last))
    owners: Any = Local(-1, owners=True)
    earlier = everywhere(problem.uneven and problem.uneven.earlier, last)
    earlier = earlier and earlier._replace(most=Local())
    return replace(
        layout,
        uneven=layout.uneven
        and layout.uneven._replace(nearest=last, owner=last, of_subject=owners, earlier=earlier),
        between=layout.between and replace(layout.between, owner=last, counted=owners),
        others=tuple(map(problem_layout, problem.others)),
    )


def state_layout(state: State) -> Any:
    """A `State` with a `Local` in place of each array."""
    last: Any = Local(-1)
    imputed = tuple(Imputed(last, state_layout(z.model)) for z in state.imputed)
    layout = everywhere(state, Local())._replace(deviations=last, imputed=imputed)
    layout = layout._replace(noise=layout.noise._replace(subjects=last, rows=last))
    nested: Any = {
        name: tuple(map(state_layout, getattr(state, name))) for name in ("between", "others")
    }
    layout = layout._replace(**nested)
    guide = layout.tuning.guide._replace(coupling=last, scores=last)
    return layout.with_tuning(score_information=last, guide=guide)
