"""From records to the arrays that the engines read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, Self

import numpy as np
import pandas as pd
from jaxtyping import Int

from nemo_jax._core.data import Data, Level, ModelData, Outcome, VaryingCovariate, nestings
from nemo_jax._curves import cells
from nemo_jax._curves.constants import outcome_prior
from nemo_jax._curves.endpoint import endpoint_outcome
from nemo_jax._curves.hazard import hazard_of
from nemo_jax._curves.noise import noise_design
from nemo_jax._curves.rows import no_evidence, place, tied_part
from nemo_jax._curves.serial import serial_prior
from nemo_jax._curves.setup import Setup
from nemo_jax._curves.signatures import signatures
from nemo_jax._curves.values import modelled, sides
from nemo_jax._errors import DataError
from nemo_jax._families import covariate_family
from nemo_jax._spec import Event, Prior, Spec, Term
from nemo_jax._table import Records, owners_of

_UNCONSTRAINED = 1e20  # a variance for a sum of scores that no number of curves comes near
_ORDER = ("side", "value", "time", "curve")  # of rows, by the last first

Units = Int[np.ndarray, "level curve"]
Dataset = tuple[tuple[Records, ...], tuple[Setup, ...]]
"""Each outcome's records, and each outcome's setup."""


@dataclass(frozen=True)
class Block:
    """Some subjects' data as a problem of NumPy arrays, and the way back to the records."""

    problem: ModelData
    curves: np.ndarray  # the records' curve at each position
    cells: tuple[cells.Cells, ...]  # for each term, with curves by position


@dataclass(frozen=True)
class Prepared(Generic[Data]):
    """A problem of NumPy arrays without factors, and the places of the records' curves and gaps."""

    problem: Data
    setups: tuple[Setup, ...]
    positions: np.ndarray  # of each of the records' curves
    gaps: tuple[tuple[np.ndarray, np.ndarray], ...]  # per term: curve and time of missing cells

    @classmethod
    def of(cls, blocks: list[Block], problem: Data, setups: tuple[Setup, ...]) -> Self:
        """`problem` has the blocks end to end, each padded to the same width."""
        width = problem.counted.size // len(blocks)
        positions = np.empty(sum(block.curves.size for block in blocks), int)
        for i, block in enumerate(blocks):
            positions[block.curves] = i * width + np.arange(block.curves.size)
        gaps = []
        for by_block in zip(*(block.cells for block in blocks), strict=True):
            pairs = zip(blocks, by_block, strict=True)
            curve = np.concatenate([block.curves[cells.subject] for block, cells in pairs])
            time = np.concatenate([cells.time for cells in by_block])
            missing = np.isnan(np.concatenate([cells.value for cells in by_block]))
            gaps.append((curve[missing], time[missing]))
        return cls(problem, setups, positions, tuple(gaps))


def split(
    spec: Spec,
    records: Sequence[Records],
    setups: Sequence[Setup],
    count: int = 1,
    subject: np.ndarray | None = None,
) -> list[Block]:
    """The outcomes' data in `count` blocks of whole outermost units, as problems without factors.

    Curves and rows are put in an order that depends on their numbers alone, so that labels and the
    order of the input cannot change a single draw. `subject` numbers each curve's subject, where
    the records' labels do not say it.
    """
    tables = list(map(_table, spec._outcomes, records, setups))
    labels, curve = records[0].subjects, records[0].subject
    design = setups[0].design(records[0].covariates)
    units = [owners_of(labels, spec._schema) if subject is None else subject]
    if records[0].clusters is not None:
        units.insert(0, records[0].clusters.of_curve)
    signature = np.sum([signatures(curve, table, labels.size) for table in tables], 0)
    order = np.lexsort([*(records[0].endpoints or ()), *design.T, signature])
    numbers = _numbered(np.array(units)[:, order])
    order, outermost = order[np.lexsort(numbers[::-1])], np.sort(numbers[0])
    if setups[0].has_visits:
        units.append(np.arange(labels.size))
    blocks = []
    for first in range(count):
        members, position = order[outermost % count == first], np.full(labels.size, -1)
        position[members] = np.arange(members.size)
        parts = [_in_order(table.assign(curve=position[curve]), count) for table in tables]
        own = _numbered(np.array(units)[:, members])
        blocks.append(_block(spec, records, setups, parts, members, design, own))
    return blocks


def _numbered(units: Units) -> Units:
    """From 0 at each level, in the order in which they first come."""
    return np.array([pd.factorize(level)[0] for level in units])


def _table(spec: Spec, records: Records, setup: Setup) -> pd.DataFrame:
    columns = {
        "time": setup.time.standardise(records.time),
        "value": setup.value.standardise(modelled(spec, records, setup)),
    }
    columns |= {
        f"z{i}": setup.varying[name].standardise(z)
        for i, (name, z) in enumerate(records.varying.items())
    }
    if (side := sides(records, setup.bounds)) is not None:
        columns["side"] = side
    return pd.DataFrame(columns, copy=False)


def _in_order(table: pd.DataFrame, blocks: int) -> pd.DataFrame:
    """The rows of this block, sorted."""
    table = table if blocks == 1 else table[table["curve"] >= 0]
    return table.iloc[np.lexsort([table[name] for name in _ORDER if name in table])]


def _block(
    spec: Spec,
    records: Sequence[Records],
    setups: Sequence[Setup],
    tables: list[pd.DataFrame],
    curves: np.ndarray,
    design: np.ndarray,
    units: Units,
) -> Block:
    level = setups[0].subject_level
    seen = [table[table["value"].notna()] for table in tables]
    outcomes = [
        _outcome(*parts, units[level])
        for parts in zip(spec._outcomes, records, setups, seen, strict=True)
    ]
    varying, all_cells = [], []
    for i, term in enumerate(spec.terms):
        needs = [
            cells.needs(term, setup, rows["curve"].to_numpy(), rows["time"].to_numpy())
            for setup, rows in zip(setups, seen, strict=True)
        ]
        recorded = tuple(tables[0][name].to_numpy() for name in ("curve", "time", f"z{i}"))
        merged = cells.cells(recorded, cells.Needs(*map(np.concatenate, zip(*needs, strict=True))))
        is_binary = records[0].coding.varying_levels[term.name] is not None
        if is_binary and (clash := np.flatnonzero(merged.value % 1 > 0)).size:
            raise DataError(
                f"{term.name!r} has both of its values at one time for subject "
                f"{records[0].subjects[curves[merged.subject[clash[0]]]]}. Keep one."
            )
        needed = np.split(merged.needed, np.cumsum([need.time.size for need in needs])[:-1])
        outcomes = [
            replace(
                outcome, terms=(*outcome.terms, cells.on_rows(term, setup, need, cell, curves.size))
            )
            for outcome, setup, need, cell in zip(outcomes, setups, needs, needed, strict=True)
        ]
        model = _covariate_model(spec.prior, term, setups[0], merged, is_binary, curves.size)
        missing = np.isnan(merged.value)
        varying.append(VaryingCovariate(model=model, missing=missing, feedback=term.feedback))
        all_cells.append(merged)
    hazard = None
    if setups[0].endpoint is not None and records[0].endpoints is not None:
        own, levels = records[0].endpoints.take(curves), records[0].coding.endpoint_levels
        if setups[0].has_hazard:
            has_rule = isinstance(spec.endpoint, Event) and bool(spec.endpoint.stopping_rule)
            with_records = [has_rule and x.family.is_gaussian for x in outcomes]
            hazard = hazard_of(setups, with_records, own, seen)
        else:
            outcomes.append(
                endpoint_outcome(spec.prior, setups[0].endpoint, own, len(levels), level)
            )
    # Scores whose sum is free let the hazard's trajectory move the mean, which doubles its ESS.
    is_free = hazard is not None and len(units) == 1
    prior = replace(spec.prior, nu_scores=_UNCONSTRAINED) if is_free else spec.prior
    problem = ModelData(
        outcomes=tuple(outcomes),
        levels=_levels(prior, units, setups[0].varies),
        hazard=hazard,
        subject_level=level,
        covariates=design[curves].T,
        varying=tuple(varying),
        shared=spec.prior.shared,
        free_effects=setups[0].free_effects,
    )
    return Block(problem, curves, tuple(all_cells))


def _outcome(
    spec: Spec, records: Records, setup: Setup, table: pd.DataFrame, subject: np.ndarray
) -> Outcome:
    curve, time, value = (table[name].to_numpy() for name in ("curve", "time", "value"))
    rows, noise = place(setup, curve, time, value), None
    rows = rows._replace(value=rows.value - tied_part(setup, rows))
    if setup.noise.is_uneven:
        noise = noise_design(setup, subject[curve], time, subject.max(initial=-1) + 1)
    return Outcome(
        rows=rows,
        evidence=no_evidence(len(setup.grid), rows),
        prior=outcome_prior(spec.prior, setup, spec._family, setup.value),
        noise=noise,
        serial=serial_prior(spec, setup) if setup.noise.serial else None,
        side=table["side"].to_numpy(float) if "side" in table else None,
        family=setup.family(spec),
        categories=len(records.coding.levels),
    )


def _levels(prior: Prior, units: Units, varies: np.ndarray) -> tuple[Level, ...]:
    """The outermost level's scores sum to zero, and all others are free."""
    return tuple(
        Level(
            counted=level.counted,
            outer=None if level.outer is None else level.outer.astype(np.int32),
            varies=own,
            nu_scores=np.array(prior.nu_scores if level.outer is None else _UNCONSTRAINED),
            nu_loadings=np.array(prior.nu_loadings),
        )
        for level, own in zip(nestings(units, [0] * len(units)), varies, strict=True)
    )


def _covariate_model(
    prior: Prior, term: Term, setup: Setup, merged: cells.Cells, is_binary: bool, curves: int
) -> ModelData:
    family = covariate_family(is_binary)
    rows = place(setup, merged.subject, merged.time, np.nan_to_num(merged.value))
    prior = replace(prior, amplitude=None, mean_amplitude=None, amplitude_scale=None)
    # The ties and the scatter are the outcome's, and a covariate is never forecast.
    setup = replace(setup, tied=(), tied_values=(), log_scatter=(), trend=False)
    outcome = Outcome(
        rows=rows,
        evidence=no_evidence(len(setup.grid), rows),
        prior=outcome_prior(prior, setup, family, setup.varying[term.name]),
        family=family,
    )
    [level] = _levels(prior, np.arange(curves)[None], np.ones((1, 0), bool))
    return ModelData(
        outcomes=(outcome,),
        levels=(replace(level, factors=min(term.factors, len(setup.grid) - 1)),),
        covariates=np.zeros((0, curves)),
        shared=prior.shared,
    )
