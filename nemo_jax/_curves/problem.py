"""From records to the arrays that a sweep reads."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._curves import bases, cells
from nemo_jax._curves.constants import constants, padded_size
from nemo_jax._curves.frame import Frame
from nemo_jax._curves.measure import signatures
from nemo_jax._curves.noise import unevenness, with_earlier
from nemo_jax._curves.rows import no_evidence, place, tied_part
from nemo_jax._curves.values import modelled
from nemo_jax._errors import DataError
from nemo_jax._families import covariate_family
from nemo_jax._spec import Concurrent, Historical, Spec, Term
from nemo_jax._table import Records, owners_of
from nemo_jax.gibbs._target import terms as kinds
from nemo_jax.gibbs._target.layout import NOWHERE
from nemo_jax.gibbs._target.problem import Between, Problem

_FREE = 1e20  # a variance for a sum of scores that no number of curves comes near
_ORDER = ("side", "value", "time", "subject")  # of rows, by the last first


@dataclass(frozen=True)
class Block:
    """Some subjects' data as a problem of NumPy arrays, and the way back to the records."""

    problem: Problem
    subjects: np.ndarray  # the record's subject at each position
    cells: tuple[cells.Cells, ...]  # for each term, with subjects by position


def split(
    spec: Spec, records: Records, frame: Frame, count: int = 1, owner: np.ndarray | None = None
) -> list[Block]:
    """The data in `count` blocks of whole subjects, as mean-only problems.

    Subjects and rows are put in an order that depends on their numbers alone, so that labels and
    the order of the input cannot change a single draw. `owner` numbers each curve's subject, where
    the records' labels do not say it.
    """
    outcomes = list(zip(spec._outcomes, records.outcomes, frame.outcomes, strict=True))
    tables, design = [_table(*each) for each in outcomes], frame.design(records.covariates)
    size = len(records.subjects)
    owner = owners_of(records.subjects, spec._schema) if owner is None else owner.copy()
    signature = np.sum([signatures(records.subject, table, size) for table in tables], 0)
    order = np.lexsort([*design.T, signature])
    owner[order] = pd.factorize(owner[order])[0]
    order = order[np.argsort(owner[order], kind="stable")]
    blocks = []
    for first in range(count):
        members, place = order[owner[order] % count == first], np.full(size, -1)
        place[members] = np.arange(members.size)
        own, parts = place[records.subject], []
        for outcome, table in zip(outcomes, tables, strict=True):
            table = table.assign(subject=own)
            table = table if count == 1 else table[own >= 0]
            table = table.iloc[np.lexsort([table[name] for name in _ORDER if name in table])]
            parts.append(_block(*outcome, table, members, design, owner[members] // count))
        problem, *others = (replace(each.problem, joint=len(parts) > 1) for each in parts)
        blocks.append(replace(parts[0], problem=replace(problem, others=tuple(others))))
    return blocks


def _table(spec: Spec, records: Records, frame: Frame) -> pd.DataFrame:
    columns = {
        "time": frame.time.standardise(records.time),
        "value": frame.value.standardise(modelled(spec, records, frame)),
    }
    columns |= {
        f"z{i}": frame.varying[name].standardise(z)
        for i, (name, z) in enumerate(records.varying.items())
    }
    if records.censored is not None:
        columns["side"] = records.censored
    return pd.DataFrame(columns, copy=False)


def _nested(problem: Problem, frame: Frame, owner: np.ndarray) -> Problem:
    """The subjects' scores sum to zero, and the visits' are free."""
    between = Between(
        owner=owner.astype(np.int32),
        counted=np.ones(owner.max(initial=-1) + 1),
        fixed=np.array(frame.fixed, bool),
        nu_scores=problem.prior.nu_scores,
        active=np.int32(0),
    )
    return replace(
        problem, between=between, prior=problem.prior._replace(nu_scores=np.array(_FREE))
    )


def _block(
    spec: Spec,
    records: Records,
    frame: Frame,
    table: pd.DataFrame,
    subjects: np.ndarray,
    design: np.ndarray,
    owner: np.ndarray,
) -> Block:
    subject, time, value = (table[name].to_numpy() for name in ("subject", "time", "value"))
    seen = ~np.isnan(value)
    rows = place(frame, subject[seen], time[seen], value[seen])
    rows = rows._replace(value=rows.value - tied_part(frame, rows))
    rows, earlier = with_earlier(frame, rows, time[seen]) if frame.noise.serial else (rows, None)
    owners = owner.max(initial=-1) + 1
    problem = Problem(
        rows=rows,
        evidence=no_evidence(frame, rows),
        counted=np.ones(subjects.size),
        covariates=design[subjects].T,
        prior=constants(spec.prior, frame, spec._family, frame.value),
        active=np.int32(0),
        family=frame.family(spec),
        shared=spec.prior.shared,
        levels=len(records.coding.levels),
        free_effects=frame.free_effects,
        uneven=unevenness(frame, owner[subject[seen]], time[seen], owners, earlier)
        if any(frame.noise)
        else None,
        side=table["side"].to_numpy(float)[seen] if "side" in table else None,
    )
    problem = problem if spec.visit is None else _nested(problem, frame, owner)
    terms, all_cells = [], []
    for i, term in enumerate(spec.terms):
        needed = cells.needs(term, frame, subject[seen], time[seen])
        own = cells.cells((subject, time, table[f"z{i}"].to_numpy()), needed)
        binary = records.coding.varying_levels[term.name] is not None
        if binary and (clash := np.flatnonzero(own.value % 1 > 0)).size:
            raise DataError(
                f"{term.name!r} has both of its values at one time for subject "
                f"{records.subjects[subjects[own.subject[clash[0]]]]}. Keep one."
            )
        model = _own_model(spec, term, frame, own, binary, subjects.size)
        terms.append(_term(term, frame, model, own, needed))
        all_cells.append(own)
    return Block(replace(problem, terms=tuple(terms)), subjects, tuple(all_cells))


def _own_model(
    spec: Spec, term: Term, frame: Frame, own: cells.Cells, binary: bool, subjects: int
) -> Problem:
    family = covariate_family(binary)
    rows = place(frame, own.subject, own.time, np.nan_to_num(own.value))
    prior = replace(spec.prior, amplitude=None, mean_amplitude=None, amplitude_scale=None)
    factors = min(term.factors, len(frame.grid) - 1)
    # The ties and the scatter are the response's, and a covariate is never forecast.
    frame = replace(frame, tied=(), tied_values=(), log_scatter=(), trend=False)
    return Problem(
        rows=rows,
        evidence=no_evidence(frame, rows),
        counted=np.ones(subjects),
        covariates=np.zeros((0, subjects)),
        prior=constants(prior, frame, family, frame.varying[term.name]),
        active=np.int32(factors),
        factors=factors,
        family=family,
        shared=prior.shared,
    )


def _term(
    term: Term,
    frame: Frame,
    model: Problem,
    own: cells.Cells,
    needed: tuple[np.ndarray, np.ndarray],
) -> kinds.Term:
    common: dict[str, Any] = {
        "model": model,
        "missing": np.isnan(own.value),
        "feedback": np.array(float(term.feedback)),
    }
    if isinstance(term, Concurrent):
        basis = bases.splines(term.splines, needed[1]).T
        return kinds.ConcurrentTerm(basis=basis, cell=own.needed.astype(np.int32), **common)
    assert isinstance(term, Historical)
    size = padded_size(len(frame.grid))
    extra = (0, size - len(frame.grid))
    cell = np.full((size, model.counted.size), NOWHERE, np.int32)
    cell[np.searchsorted(frame.points, needed[1]), needed[0]] = own.needed
    basis = np.pad(bases.history(term.nodes, frame.points), (extra, extra, (0, 0)))
    return kinds.HistoricalTerm(basis=basis, cell=cell, **common)
