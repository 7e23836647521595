"""What a reader wants first where there are covariates: their groups, and one table of effects."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._answers.effects import EffectRequest, effect
from nemo_jax._answers.groups import MOST_VALUES, Groups, has_levels
from nemo_jax._draws.bands import Band
from nemo_jax._posterior.group_checks import EVERYONE, Group
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._spec import Historical
from nemo_jax._table.roles.conditions import variables_of
from nemo_jax._table.roles.interactions import Variables

ACROSS = 41  # even values of a covariate, at which a bend looks smooth


def grouping(posterior: Posterior) -> list[str]:
    """The covariates whose levels can each be given a mean curve."""
    variables = variables_of(posterior.records)
    return [x for x in variables if has_levels(variables, x)] if _all_known(variables) else []


def amounts(posterior: Posterior) -> list[str]:
    """The covariates that the mean can be drawn against: numbers with three values or more."""
    variables = variables_of(posterior.records)
    numbers = (
        x for x, (values, levels) in variables.items() if not levels and np.unique(values).size > 2
    )
    return list(numbers) if _all_known(variables) else []


def across(posterior: Posterior, name: str) -> np.ndarray:
    """Values over a numeric covariate's range, with its own if they are few."""
    own = np.unique(variables_of(posterior.records)[name][0])
    own = own if own.size <= MOST_VALUES else np.quantile(own, np.linspace(0, 1, MOST_VALUES))
    return np.union1d(own, np.linspace(own[0], own[-1], ACROSS)[1:-1])


def checked_groups(posterior: Posterior) -> Iterator[Group]:
    """Everyone, and then those at each level of each of the `grouping` covariates."""
    yield Group(EVERYONE, EVERYONE, np.arange(len(posterior.records.subjects)))
    for name in grouping(posterior):
        groups = Groups.of(posterior.records, name)
        [(_, levels)] = groups.columns
        for level, curves in zip(levels, groups.subjects(), strict=True):
            yield Group(name, level, curves)


def effect_names(posterior: Posterior) -> list[str]:
    """The covariates, and then the time-varying terms."""
    return [*posterior.spec.covariates, *(term.name for term in posterior.spec.terms)]


def is_historical(posterior: Posterior, name: str) -> bool:
    return any(isinstance(term, Historical) and term.name == name for term in posterior.spec.terms)


def scale_name(posterior: Posterior, response: bool) -> str:
    """What an effect is a difference in."""
    name, levels = posterior.spec.value, posterior.records.coding.levels
    if posterior.is_linear:
        return name
    if response:
        return f"{posterior.family.mean_name(name, levels)}, population"
    scale = posterior.family.scale or posterior.setup.scale_title
    return f"{scale} scale, subject-specific"


def comparisons(
    posterior: Posterior, name: str, level: str = "", reference: Any = None
) -> list[str]:
    """What is set against what in each of an effect's curves, unless these words are to stand."""
    if reference is not None:
        return [f"{level} against {reference}"]
    coding = posterior.records.coding
    if any(term.name == name for term in posterior.spec.terms):
        levels = coding.varying_levels[name]
        return [f"{levels[1]} against {levels[0]}" if levels else "per unit"]
    words = []
    for column in (x for x in coding.columns if x.covariate == name):
        parts = (
            [] if column.indicator else ["per unit" + " on average" * (name in posterior.bending)]
        )
        if column.level is not None:
            against = "" if column.reference is None else f" against {column.reference}"
            parts.append(f"{level or column.level}{against}")
        words.append(", ".join(parts))
    return words


def effects_table(posterior: Posterior) -> pd.DataFrame:
    """Each effect averaged from the `first` time to the `last`, and then at the last time alone."""
    ends = posterior.records.coding.decode_time([posterior.setup.grid[0], posterior.setup.grid[-1]])
    parts = []
    for name in effect_names(posterior):
        historical = is_historical(posterior, name)
        words = [f"{x}, throughout" if historical else x for x in comparisons(posterior, name)]
        for response in [True, False] if has_population_effect(posterior, name) else [False]:
            asked = EffectRequest(
                name=name, until=ends[1:] if historical else None, response=response
            )
            for first, request in enumerate(
                [replace(asked, over=ends), replace(asked, time=ends[1:])]
            ):
                band = effect(posterior, request).table[list(Band._fields)]
                index = {
                    "covariate": name,
                    "comparison": words,
                    "scale": scale_name(posterior, response),
                    "first": ends[[first] * len(words)],
                    "last": ends[[1] * len(words)],
                }
                parts.append(pd.concat([pd.DataFrame(index), band], axis=1))
    return pd.concat(parts, ignore_index=True)


def has_population_effect(posterior: Posterior, name: str) -> bool:
    """Whether there is one on the response's scale that differs from the link's."""
    interaction = any(x.parts for x in posterior.records.coding.columns if x.covariate == name)
    return not (posterior.is_linear or interaction) and _all_known(variables_of(posterior.records))


def _all_known(variables: Variables) -> bool:
    return not any(np.isnan(values).any() for values, _ in variables.values())
