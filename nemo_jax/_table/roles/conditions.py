"""The covariates of fitted subjects as the user gave them, and under other conditions."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from nemo_jax._errors import DataError
from nemo_jax._table.records import Records
from nemo_jax._table.roles.covariates import design
from nemo_jax._table.roles.interactions import Variables, multiply
from nemo_jax._table.roles.new_covariates import main_values, variable_levels


def variables_of(records: Records) -> Variables:
    """The user's columns, read back from the matrix. A value that it does not tell is NaN."""
    variables = {
        name: (main_values(records, name, levels), levels)
        for name, levels in variable_levels(records.coding).items()
    }
    hidden = [name for name, (values, _) in variables.items() if np.isnan(values).all()]
    return {**variables, **_from_interactions(records, variables, hidden)} if hidden else variables


def _from_interactions(records: Records, variables: Variables, hidden: list[str]) -> Variables:
    """Columns with no main effect: the one combination of them that gives a subject's row."""
    columns, matrix = records.coding.columns, records.covariates
    count = len(matrix)
    choices = [range(len(levels)) if (levels := variables[name][1]) else [1] for name in hidden]
    solution, matches = np.full((len(hidden), count), np.nan), np.zeros(count, int)
    for combination in product(*choices):
        trial = dict(variables) | {
            name: (np.full(count, float(value)), variables[name][1])
            for name, value in zip(hidden, combination, strict=True)
        }
        per_unit = design(columns, trial, count)
        for name in (name for name in hidden if variables[name][1] is None):
            uses = [name in dict(column.parts) for column in columns]
            with np.errstate(invalid="ignore"):  # 0/0, where the number multiplies only zeros
                ratio = (per_unit * matrix)[:, uses].sum(1) / (per_unit[:, uses] ** 2).sum(1)
            trial[name] = ratio, None
        fits = np.isclose(np.nan_to_num(design(columns, trial, count)), matrix, atol=0).all(1)
        solution[:, fits] = np.array([trial[name][0] for name in hidden])[:, fits]
        matches += fits
    solution[:, matches != 1] = np.nan
    return {name: (x, variables[name][1]) for name, x in zip(hidden, solution, strict=True)}


def under(
    records: Records, variables: Variables, conditions: Mapping[str, float | np.ndarray]
) -> np.ndarray:
    """The subjects × columns matrix, were some variables set to these numbers or categories."""
    matrix = records.covariates.copy()
    changed = dict(variables) | {
        name: (np.broadcast_to(value, len(matrix)), variables[name][1])
        for name, value in conditions.items()
    }
    for place, column in enumerate(records.coding.columns):
        parts = [name for name, _ in column.parts] or [column.covariate]
        if conditions.keys() & parts:
            matrix[:, place] = multiply(column, changed)
        if np.isnan(matrix[:, place]).any():
            unknown = next(name for name in parts if np.isnan(changed[name][0]).any())
            raise DataError(
                f"{unknown!r} is only in the interaction {column.covariate!r}, which does not tell "
                f"its value for every subject. Fix it with at=, or refit with {unknown!r} among "
                "the covariates."
            )
    return matrix
