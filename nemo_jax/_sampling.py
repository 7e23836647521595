"""From tables to results, by chains of the sweep."""

import os
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nemo_jax import _paper
from nemo_jax._approximate.iterate import no_tick
from nemo_jax._chains import devices
from nemo_jax._chains.checkpoint import Checkpoint
from nemo_jax._chains.planning import budget, moves
from nemo_jax._chains.prepare import prepare
from nemo_jax._chains.running.progress import Progress
from nemo_jax._chains.running.run import Run
from nemo_jax._chains.sample import sample
from nemo_jax._chains.starting.start import Starter
from nemo_jax._choosing import bends, ceilings
from nemo_jax._choosing.size import Size
from nemo_jax._choosing.transform import measured
from nemo_jax._curves.measure import measure
from nemo_jax._curves.pool import pooled
from nemo_jax._curves.problem import Dataset
from nemo_jax._curves.read import read
from nemo_jax._curves.setup import Setup, alone, noise_on_offer
from nemo_jax._draws.kept import Shared
from nemo_jax._draws.verdict import Verdict, judge
from nemo_jax._errors import DataError, SamplingError
from nemo_jax._posterior import convert
from nemo_jax._posterior.identified import quantities
from nemo_jax._posterior.result import Ending, Result
from nemo_jax._spec import Settings, Spec
from nemo_jax._table import Records
from nemo_jax._threads import serial_blas
from nemo_jax.gibbs import Problem

FEWEST_DRAWS = 4  # that diagnostics can be computed from


def _settled(settings: Settings, tables: int = 1) -> tuple[Settings, devices.Placement]:
    placement = devices.place(settings, tables)
    seed = (
        int(placement.gather(np.array([settings.seed]))[0][0])
        if placement.processes > 1
        else settings.seed
    )
    return replace(
        settings, seed=seed, precision=settings.precision or devices.default_precision()
    ), placement


def _setups(
    spec: Spec, settings: Settings, placement: devices.Placement, records: tuple[Records, ...]
) -> tuple[Setup, ...]:
    columns = bends.candidates(spec, records[0], placement.gather)
    setups = measured(spec, records, placement.gather)
    budget.check_memory(spec, settings, setups, placement)
    if columns:
        block = pooled(spec, records, setups, placement.gather)
        straight = ceilings.chosen(spec, setups, block, no_tick).estimate
        setups = bends.with_bends(spec, setups, columns, straight, placement.gather)
    return setups


def _runs(
    spec: Spec, settings: Settings, placement: devices.Placement, data: dict[int, Dataset]
) -> list[Run]:
    """One for each data set, which keeps its number in the batch."""

    def verdict(dataset: Dataset, draws: tuple[Shared, ...], progress: Progress) -> Verdict:
        return judge(quantities(convert.common(spec, *dataset, draws, progress)))

    shards = settings.shards // placement.processes
    prepared = prepare(spec, list(data.values()), settings.precision, shards, placement.gather)
    return [
        Run(
            Starter(spec, dataset[0], ready, shards, placement.gather),
            settings,
            partial(verdict, dataset),
            number,
        )
        for (number, dataset), ready in zip(data.items(), prepared, strict=True)
    ]


def _result(run: Run, interrupted: bool, earlier: Result | None = None) -> Result:
    """Of a run's draws, which follow those of an `earlier` result if it was extended."""
    progress, records = run.progress, run.starter.records
    seed = [run.settings.seed or 0, run.number, progress.sweeps]
    [draws] = progress.merged().chunks
    posterior = convert.convert(run.spec, records, run.data, draws, progress, progress.stride, seed)
    divergences: Any = None if np.isnan(draws.divergences).any() else draws.divergences
    if earlier is not None:
        posterior = convert.append(earlier.posterior, posterior)
        before = earlier.divergences
        divergences = None if before is None else np.hstack([before, divergences])
    posterior = convert.align(posterior)
    ending = Ending(
        **progress.choices,
        number=run.number,
        tune=progress.tune,
        thin=progress.thin,
        stride=progress.stride,
        interrupted=interrupted,
    )
    verdict, notes = progress.verdict or judge(quantities(posterior.parts)), progress.notes
    return Result(
        run.spec, posterior, run.settings, verdict, notes, ending, progress.states, divergences
    )


def problem(spec: Spec, data: Any, sampler: str) -> Problem:
    """For a model whose factors are given, with all else that is "auto" at its simplest."""
    to_measure, records = _paper.with_defaults(spec, sampler), read(spec, data)
    setups = bends.as_named(spec, records[0], measure(to_measure, records, choose=False))
    [prepared] = prepare(spec, [(records, setups)], jax.dtypes.canonicalize_dtype(float))
    noise: Any = noise_on_offer(setups)
    size, preconditioner = Size(factors=ceilings.most_factors(spec, setups), noise=noise), None
    if moves.uses_marginal_hmc(spec, setups, sampler, size):
        starter = Starter(spec, records, prepared, 1, alone)
        with serial_blas():
            preconditioner = starter.preconditioner(starter.fit(size))
    return jax.device_put(moves.problem_for(spec, prepared, sampler, 1, size, preconditioner))


def _sample_one(
    run: Run, placement: devices.Placement, progress: bool, checkpoint: Checkpoint | None = None
) -> bool:
    """Whether Ctrl-C cut the run short. It is passed on if there are no draws to keep."""
    interrupted = not sample([run], placement, progress=progress, checkpoint=checkpoint)
    if run.error is not None:
        raise run.error
    if interrupted and (run.progress.stage == "pilot" or run.progress.drawn < FEWEST_DRAWS):
        raise KeyboardInterrupt
    return interrupted


@serial_blas()
def fit_one(
    spec: Spec,
    data: Any,
    settings: Settings,
    *,
    progress: bool,
    checkpoint: str | os.PathLike[str] | None,
    seeded: bool,
) -> Result:
    settings, placement = _settled(settings)
    to_measure = _paper.with_defaults(spec, settings.sampler)
    store = None if checkpoint is None else Checkpoint(Path(checkpoint).expanduser(), placement)
    records = read(spec, data, placement.gather)

    def begin(setups: tuple[Setup, ...] | None) -> Run:
        setups = setups or _setups(to_measure, settings, placement, records)
        return _runs(spec, settings, placement, {0: (records, setups)})[0]

    run = begin(None) if store is None else store.resume(spec, settings, records, seeded, begin)
    interrupted = _sample_one(run, placement, progress, store)
    return _result(run, interrupted)


@serial_blas()
def fit_batch(
    spec: Spec, tables: list[Any], settings: Settings, width: int | None, progress: bool
) -> dict[int, Result | Exception]:
    """By its number, each table's result or the error that stopped it, until any Ctrl-C."""
    results: dict[int, Result | Exception] = {}
    if settings.chain_method == "vectorized" and width is None and devices.platform() == "cpu":
        settings = replace(settings, chain_method="parallel")  # the same chains, sooner
    settings, placement = _settled(settings, max(min(width or len(tables), len(tables)), 1))
    to_measure = _paper.with_defaults(spec, settings.sampler)
    data = {}
    for number, table in enumerate(tables):
        try:
            records = read(spec, table, placement.gather)
            data[number] = records, _setups(to_measure, settings, placement, records)
        except (DataError, SamplingError) as error:
            results[number] = error
    if not data:
        return results
    setups = [setups for _, setups in data.values()]
    width, at_once = budget.batch_sizes(spec, settings, setups, placement, width)
    waiting = iter(data.items())
    while group := dict(islice(waiting, at_once)):
        runs = _runs(spec, settings, placement, group)
        completed = sample(runs, placement, progress=progress, width=width)
        for run in filter(lambda run: run.finished, runs):
            results[run.number] = run.error or _result(run, False)
        if not completed:
            break
    return results


@serial_blas()
def extend(result: Result, draws: int, progress: bool) -> Result:
    (records, setups), ending = result.posterior.data, result.ending
    settings, placement = _settled(replace(result.settings, draws=draws))
    budget.check_memory(result.model, settings, setups, placement)
    [run] = _runs(result.model, settings, placement, {ending.number: (records, setups)})
    saved = Progress(
        stage="main",
        **ending.choices,
        tune=ending.tune,
        thin=ending.thin,
        stride=ending.stride,
        goal=draws,
        notes=result.notes,
        states=result.states,
    )
    run.resume(saved)
    interrupted = _sample_one(run, placement, progress)
    return _result(run, interrupted, earlier=result)
