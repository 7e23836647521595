"""The whole way from tables to results: records, setups, runs, posteriors."""

import json
import os
import zlib
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from nemo_jax import _approximating
from nemo_jax._chains import devices
from nemo_jax._chains.bar import bar
from nemo_jax._chains.draws import Shared
from nemo_jax._chains.planning import budget, ceilings, moves
from nemo_jax._chains.progress import Ending, Progress, Size
from nemo_jax._chains.running.run import Run
from nemo_jax._chains.sample import sample
from nemo_jax._chains.starting.start import Starter
from nemo_jax._chains.starting.transform import measured
from nemo_jax._chains.storing.checkpoint import Checkpoint
from nemo_jax._chains.threads import serial_blas
from nemo_jax._chains.verdict import Verdict, judge
from nemo_jax._curves import period
from nemo_jax._curves.measure import measure
from nemo_jax._curves.prepare import Dataset, prepare
from nemo_jax._curves.setup import Gather, Setup, alone, noise_on_offer
from nemo_jax._errors import DataError, SamplingError
from nemo_jax._posterior import convert
from nemo_jax._posterior.identified import quantities
from nemo_jax._posterior.result import Result
from nemo_jax._spec import Prior, Settings, Spec
from nemo_jax._table import Records, Schema, announce_doubts, check_outcomes, in_common, to_records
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


def read(spec: Spec, data: Any, gather: Gather = alone) -> tuple[Records, ...]:
    """The records of each outcome. They have the same rows, and the notes on the whole table."""
    check_outcomes(len(spec._outcomes))
    data = in_common(data, spec._schema)
    schemas = (replace(x._schema, endpoint=spec._schema.endpoint) for x in spec._outcomes)
    outcomes = [_read_outcome(spec.prior, schema, data, gather) for schema in schemas]
    notes = tuple(dict.fromkeys(note for records in outcomes for note in records.notes))
    announce_doubts(notes, stacklevel=5)
    return tuple(replace(records, notes=notes) for records in outcomes)


def _read_outcome(prior: Prior, schema: Schema, data: Any, gather: Gather) -> Records:
    records = period.checked(prior, to_records(data, schema))
    digest = np.array([zlib.crc32(json.dumps(asdict(records.coding), default=str).encode())])
    if np.ptp(gather(digest)):
        raise DataError(
            "The processes' tables have different categories. Give each one every category."
        )
    censored = records.censored is not None
    if np.any(gather(np.array([censored], int))) and not censored:
        records = replace(records, censored=np.zeros(records.time.size, np.int8))  # one program
    return records


def _setups(
    spec: Spec, settings: Settings, placement: devices.Placement, records: tuple[Records, ...]
) -> tuple[Setup, ...]:
    setups = measured(spec, records, placement.gather, paper=settings.sampler == "paper")
    budget.check_memory(spec, settings, setups, placement)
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
        factors=progress.factors,
        noise=progress.noise,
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


def problem(spec: Spec, data: Any, sampler: str, dtype: Any) -> Problem:
    """For a model whose factors are given, with all else that is "auto" at its simplest."""
    moves.check_sampler(spec, sampler)
    records = read(spec, data)
    setups = measure(spec, records, paper=sampler == "paper", choose=False)
    [prepared] = prepare(spec, [(records, setups)], dtype)
    noise: Any = noise_on_offer(setups)
    size, preconditioner = Size(factors=ceilings.most_factors(spec, setups), noise=noise), None
    if moves.uses_marginal_hmc(spec, setups, sampler, size):
        starter = Starter(spec, records, prepared, 1, alone)
        with serial_blas():
            preconditioner = starter.preconditioner(starter.fit(size))
    return moves.problem_for(spec, prepared, sampler, 1, size, preconditioner)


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
    if settings.sampler == "approximate":
        _approximating.check(spec, settings)
        return _approximating.fit_one(spec, read(spec, data), settings, progress)
    settings, placement = _settled(settings)
    moves.check_sampler(spec, settings.sampler)
    store = None if checkpoint is None else Checkpoint(Path(checkpoint).expanduser(), placement)
    records = read(spec, data, placement.gather)

    def begin(setups: tuple[Setup, ...] | None) -> Run:
        setups = setups or _setups(spec, settings, placement, records)
        return _runs(spec, settings, placement, {0: (records, setups)})[0]

    run = begin(None) if store is None else store.resume(spec, settings, records, seeded, begin)
    interrupted = _sample_one(run, placement, progress, store)
    return _result(run, interrupted)


@serial_blas()
def fit_batch(
    spec: Spec, tables: list[Any], settings: Settings, width: int | None, progress: bool
) -> list[Result | Exception]:
    """Each table's result, or the error that stopped it."""
    results: list[Result | Exception] = [
        InterruptedError("Ctrl-C came before this fit ended.")
    ] * len(tables)
    if settings.sampler == "approximate":
        _approximating.check(spec, settings)
        with suppress(KeyboardInterrupt):
            for number, table in enumerate(bar(progress, iterable=tables, unit=" tables")):
                try:
                    records = read(spec, table)
                    results[number] = _approximating.fit_one(spec, records, settings, False, number)
                except (DataError, SamplingError) as error:
                    results[number] = error
        return results
    if settings.chain_method == "vectorized" and width is None and devices.platform() == "cpu":
        settings = replace(settings, chain_method="parallel")  # the same chains, sooner
    settings, placement = _settled(settings, max(min(width or len(tables), len(tables)), 1))
    moves.check_sampler(spec, settings.sampler)
    data = {}
    for number, table in enumerate(tables):
        try:
            records = read(spec, table, placement.gather)
            data[number] = records, _setups(spec, settings, placement, records)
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
    if result.states is None:
        return _approximating.extend(result, draws, progress)
    (records, setups), ending = result.posterior.data, result.ending
    settings, placement = _settled(replace(result.settings, draws=draws))
    budget.check_memory(result.model, settings, setups, placement)
    [run] = _runs(result.model, settings, placement, {ending.number: (records, setups)})
    saved = Progress(
        stage="main",
        factors=ending.factors,
        noise=ending.noise,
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
