"""A run's progress on disk, so that a killed run goes on to the very same draws."""

import hashlib
import json
import time
import warnings
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nemo_jax._chains.devices import Placement
from nemo_jax._chains.running.progress import Progress
from nemo_jax._chains.running.run import Run
from nemo_jax._curves.setup import Setup
from nemo_jax._draws.kept import Draw
from nemo_jax._draws.verdict import Verdict
from nemo_jax._errors import DataError
from nemo_jax._files import atomically, writable_folder
from nemo_jax._saving import file_format, migrations
from nemo_jax._saving.file_format import Saved, describe, fields_of
from nemo_jax._spec import Settings, Spec
from nemo_jax._table import Records
from nemo_jax.gibbs import State

INTERVAL = 2.0  # seconds between checkpoints, or longer if writing would take a tenth of the time


class Checkpoint:
    """Each process keeps its last two files, so one generation is whole whenever a process dies."""

    def __init__(self, folder: Path, placement: Placement):
        self.folder, self.gather = writable_folder(folder), placement.gather
        self.prefix = f"process{jax.process_index() if placement.processes > 1 else 0}-"
        self.generation, self.identity = 0, ""
        self._due, self._warned = time.monotonic() + INTERVAL, False

    def resume(
        self,
        spec: Spec,
        settings: Settings,
        records: tuple[Records, ...],
        seeded: bool,
        begin: Callable[[tuple[Setup, ...] | None], Run],
    ) -> Run:
        """A run from where the newest whole generation left it. An unseeded one takes its seed.

        It keeps the setups that it had, whatever this release would choose.
        """
        self.identity = _identity(spec, settings, records)
        here = [int(path.stem.removeprefix(self.prefix)) for path in self._files()]
        by_process = self.gather(np.array(here or [0]))
        common = set.intersection(*(set(numbers.tolist()) for numbers in by_process)) - {0}
        if not common:
            return begin(None)
        self.generation = max(common)
        path = self._path(self.generation)
        try:
            with np.load(path, allow_pickle=False) as file:
                arrays = dict(file)
            meta = json.loads(arrays.pop("meta").item())
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise DataError(f"The checkpoint {path} is damaged. Remove it to go on.") from None
        with file_format.understanding(path):
            saved = Saved(meta, arrays)
            migrations.upgrade(saved, file_format.readable(meta["version"], path))
            identities = [self.identity]
            if meta["version"] <= 3 and spec.transform is None:  # which was then the default
                identities.append(
                    _identity(replace(spec, transform=Spec.transform), settings, records)
                )
            if meta["identity"] not in identities or (seeded and meta["seed"] != settings.seed):
                raise DataError(
                    f"The checkpoint in {self.folder} is from a run with other data or settings. "
                    "Repeat that run's call to resume it, or use another folder."
                )
            migrations.complete_checkpoint(saved, spec, records, self.gather)
            return self._restore(begin(file_format.setups_from(meta["setups"])), saved)

    def _restore(self, run: Run, saved: Saved) -> Run:
        meta = saved.description
        plain = fields_of(Progress, meta["progress"])
        run.settings = replace(run.settings, seed=meta["seed"])
        if plain["stage"] == "choosing":
            return run
        restored = {
            "states": saved.get("state", State) if saved.has("state") else None,
            "chunks": saved.get("draws", tuple[Draw, ...]),
            "verdict": plain["verdict"] and Verdict(**fields_of(Verdict, plain["verdict"])),
            "notes": tuple(plain["notes"]),
        }
        run.resume(Progress(**plain | restored))
        return run

    def offer(self, run: Run) -> None:
        """Write if it is time to. All processes decide alike."""
        due = np.array([run.finished or time.monotonic() > self._due], int)
        if run.error is None and np.any(self.gather(due)):
            self.write(run)

    def write(self, run: Run) -> None:
        began, progress = time.monotonic(), run.progress.merged()
        meta = {
            "version": file_format.FORMAT,
            "identity": self.identity,
            "seed": run.settings.seed,
            "setups": list(map(describe, run.data.setups)),
            "progress": describe(progress)
            | {"verdict": progress.verdict and describe(progress.verdict)},
        }
        saved = Saved(meta, {})
        saved.put("draws", progress.chunks)
        saved.put("state", jax.tree.map(np.asarray, progress.states or ()))
        contents: dict[str, Any] = saved.arrays | {"meta": np.array(json.dumps(meta))}
        # No process moves on to the next generation until all of them have this one.
        written = np.array([self._store(contents, self.generation + 1)], int)
        if np.all(self.gather(written)):
            self.generation += 1
            latest = {self._path(self.generation - back) for back in (0, 1)}
            with suppress(OSError):  # An old file that stays does no harm.
                for path in set(self._files()) - latest:
                    path.unlink()
        elif written.all():  # or it could later be paired with another process's newer one
            self._path(self.generation + 1).unlink(missing_ok=True)
        self._due = time.monotonic() + max(INTERVAL, 10 * (time.monotonic() - began))

    def _store(self, contents: dict[str, Any], generation: int) -> bool:
        """Whether the file was written. A run is worth more than its checkpoint, and goes on."""
        try:
            with (
                atomically(self._path(generation), overwrite=True) as temporary,
                temporary.open("wb") as file,
            ):
                np.savez(file, **contents)
        except (OSError, DataError) as error:
            if not self._warned:
                self._warned = True
                message = f"The checkpoint was not written, and the run goes on. {error}"
                warnings.warn(message, stacklevel=2)
            return False
        return True

    def _path(self, generation: int) -> Path:
        return self.folder / f"{self.prefix}{generation}.npz"

    def _files(self) -> list[Path]:
        return [
            path
            for path in self.folder.glob(f"{self.prefix}*.npz")
            if path.stem.removeprefix(self.prefix).isdigit()
        ]


def _identity(spec: Spec, settings: Settings, records: tuple[Records, ...]) -> str:
    """A digest of the options but the seed, and of the data before any arithmetic on them."""
    ignored = {"seed", "chain_method"}
    options = [
        _chosen(spec),
        {k: value for k, value in _chosen(settings).items() if k not in ignored},
    ]
    options[0]["prior"].pop("paper_model", None)  # Saved digests were made without it.
    digest = hashlib.sha256(json.dumps(options, default=str, sort_keys=True).encode())
    first, values = records[0], [outcome.value for outcome in records]
    sides = [outcome.censored for outcome in records if outcome.censored is not None]
    # Saved checkpoints hold this digest, so the order of the columns must stay.
    rows = np.stack(
        [first.subject, first.time, values[0], *first.varying.values(), *values[1:], *sides]
    )
    by_curve = [first.covariates, *(first.endpoints or ())]
    if first.clusters is not None:
        by_curve.append(first.clusters.of_curve)
    for numbers in (rows[:, np.lexsort(rows)], *by_curve):
        digest.update(np.nan_to_num(numbers, nan=np.inf).astype("<f8").tobytes())
    return digest.hexdigest()


def _chosen(option: Any) -> Any:
    """Without the fields left at their defaults, so that a release may add one."""
    if isinstance(option, tuple):
        return [{type(x).__name__: _chosen(x)} if is_dataclass(x) else x for x in option]
    if not is_dataclass(option):
        return option
    values = ((field, getattr(option, field.name)) for field in fields(option))
    return {field.name: _chosen(value) for field, value in values if value != field.default}
