"""From tables to results, by the approximate fit alone."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from nemo_jax import _paper
from nemo_jax._approximate.data import LEAST_IN_A_CHUNK
from nemo_jax._approximate.estimate import Estimate
from nemo_jax._approximate.fit import Approximation, fit
from nemo_jax._approximate.iterate import Tick
from nemo_jax._bar import bar, steps
from nemo_jax._choosing import bends, ceilings
from nemo_jax._choosing.size import Size, request_for, size_of
from nemo_jax._choosing.transform import measured
from nemo_jax._curves.events import notes_on_event
from nemo_jax._curves.problem import Block, Prepared, split
from nemo_jax._curves.read import read
from nemo_jax._curves.setup import Setup
from nemo_jax._draws import independent, kept
from nemo_jax._draws.verdict import Iteration
from nemo_jax._errors import DataError, SamplingError
from nemo_jax._memory import require_memory
from nemo_jax._posterior import convert
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.result import Ending, Result
from nemo_jax._spec import Settings, Spec
from nemo_jax._table import Records
from nemo_jax._threads import serial_blas

# Beyond so many numbers, drawing the scores would take longer than all the rest of the fit. They
# are then thinned, but to no fewer independent draws than a 95% interval needs.
QUICK_SCORES, LEAST_SCORED = 10**7, 200
MOST_UNKNOWNS = 8000  # of an approximate fit. The time grows as their cube, and is then a minute.


@serial_blas()
def fit_one(spec: Spec, data: Any, settings: Settings, *, progress: bool, **_: Any) -> Result:
    _check_options(spec, settings)
    return _fit(spec, read(spec, data), settings, progress)


@serial_blas()
def fit_batch(
    spec: Spec, tables: list[Any], settings: Settings, width: int | None, progress: bool
) -> dict[int, Result | Exception]:
    """One table after another, whatever the `width`."""
    _check_options(spec, settings)
    results: dict[int, Result | Exception] = {}
    with suppress(KeyboardInterrupt):
        for number, table in enumerate(bar(progress, iterable=tables, unit=" tables")):
            try:
                results[number] = _fit(spec, read(spec, table), settings, False, number)
            except (DataError, SamplingError) as error:
                results[number] = error
    return results


def _check_options(spec: Spec, settings: Settings) -> None:
    """Refuse the options that would change the answer, and that only chains can honour."""
    if settings.shards > 1:
        raise ValueError("sampler='approximate' runs on the host, in one piece. Leave shards out.")
    if _paper.needs_pilot(spec):
        raise ValueError(
            "The paper's rule chooses the factors from a run of the chains, which "
            "sampler='approximate' does not make. Give Model(factors=...) a number, or use "
            "Prior(selection='support')."
        )


def _check_late_entry(setup: Setup) -> None:
    if setup.has_clusters and setup.endpoint is not None and setup.endpoint.has_late_entry:
        raise DataError(
            "Subjects entered late, and sampler='approximate' cannot allow for that within "
            "clusters. Use the default sampler. If all were at risk from the start, say so with "
            "Event(..., entry=0)."
        )


def _fit(
    spec: Spec, records: tuple[Records, ...], settings: Settings, progress: bool, number: int = 0
) -> Result:
    """`number` is the table's in a batch."""
    settings = replace(settings, precision="float64")
    count = settings.draws or kept.FIRST_DRAWS
    with steps(progress) as tick:
        setups, block, approximation = settle(spec, records, tick)
        _check_late_entry(setups[0])
        size = size_of(approximation)
        stride = _score_stride(settings, count, setups[0], size)
        ending = Ending(
            **size.choices,
            number=number,
            tune=0,
            thin=1,
            stride=stride,
            interrupted=False,
        )
        seed = [settings.seed or 0, number, 0]
        shape = settings.chains, count
        posterior = _draw(spec, records, setups, block, approximation, shape, stride, seed, tick)
    verdict = Iteration(approximation.estimate.steps, approximation.settled)
    notes = *ceilings.notes_on_factors(spec, setups, size), *notes_on_event(spec, setups[0])
    return Result(spec, convert.align(posterior), settings, verdict, notes, ending, None)


@serial_blas()
def extend(result: Result, draws: int, progress: bool) -> Result:
    """The fit is deterministic, so it is simply made again."""
    spec, old, ending, settings = result.model, result.posterior, result.ending, result.settings
    records, setups = old.data
    [block] = split(spec, records, setups)
    size = Size(**ending.choices)
    with steps(progress) as tick:
        approximation = ceilings.chosen(spec, setups, block, tick)
        # Another release or machine may have made a different choice.
        if size_of(approximation) != size:
            approximation = fit(block.problem, request_for(size), tick)
        seed = [settings.seed or 0, ending.number, old.draws.sizes["draw"]]
        shape = settings.chains, draws
        new = _draw(spec, records, setups, block, approximation, shape, ending.stride, seed, tick)
    return replace(result, posterior=convert.align(convert.append(old, new)))


def _score_stride(settings: Settings, count: int, setup: Setup, size: Size) -> int:
    """Keep the scores of every so many draws. By default, fewer than memory would allow."""
    numbers = kept.numbers_a_curve(setup, size.factors, size.noise)
    stride = kept.score_stride(replace(settings, draws=count), setup, numbers)
    if settings.draws is not None:
        return stride
    draws = settings.chains * count
    quick = -(-draws * setup.curves * numbers // QUICK_SCORES)
    return max(stride, min(quick, draws // LEAST_SCORED, count // 2))


def settle(
    spec: Spec, records: tuple[Records, ...], tick: Tick
) -> tuple[tuple[Setup, ...], Block, Approximation]:
    """The approximate fit, with its choice of whatever is "auto"."""
    columns, setups = bends.candidates(spec, records[0]), measured(spec, records)
    [block] = split(spec, records, setups)
    approximation = ceilings.chosen(spec, setups, block, tick)
    if columns:
        setups = bends.with_bends(spec, setups, columns, approximation.estimate)
    if setups[0].splines:
        [block] = split(spec, records, setups)
        approximation = ceilings.chosen(spec, setups, block, tick)
    return setups, block, approximation


def _draw(
    spec: Spec,
    records: tuple[Records, ...],
    setups: tuple[Setup, ...],
    block: Block,
    approximation: Approximation,
    shape: tuple[int, int],
    stride: int,
    seed: list[int],
    tick: Tick,
) -> Posterior:
    _check_memory(approximation.estimate, shape[0] * shape[1], stride)
    # `convert` draws from the plain seed, so these numbers need a stream of their own.
    [rng] = np.random.default_rng(seed).spawn(1)
    raw = independent.draw(approximation, block, rng, shape, stride, tick)
    data, size = Prepared.of([block], block.problem, setups), size_of(approximation)
    return convert.convert(spec, records, data, raw, size, stride, seed)


def _check_memory(estimate: Estimate, draws: int, stride: int) -> None:
    """Refuse to draw from an approximate fit if its information matrix or draws cannot fit."""
    unknowns, curves = estimate.functions.size, estimate.data.curves
    if unknowns > MOST_UNKNOWNS:
        raise DataError(
            f"The approximate fit has {unknowns:,} unknowns (grid points × outcomes × factors and "
            f"covariates), and draws at most {MOST_UNKNOWNS:,} together. Use fewer of any, or the "
            "default sampler."
        )
    together = max(LEAST_IN_A_CHUNK, np.bincount(estimate.data.owner).max())
    matrices = 8 * unknowns**2 + 4 * together * estimate.data.points**2
    paths = sum(process.grid for process in estimate.processes if process)  # in single precision
    drawn = draws * (5 * unknowns + curves * (estimate.factors + paths / 2) / stride)
    remedy = "Use fewer draws or factors, or a smaller grid."
    require_memory("This fit needs", 8 * (matrices + drawn), remedy)
