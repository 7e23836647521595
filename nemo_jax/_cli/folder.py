"""The folder of results. A ledger in it tells this program's files from the user's."""

import json
import re
import shutil
from collections.abc import Collection, Iterator
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from nemo_jax._cli.export import write_csv, write_whole
from nemo_jax._errors import DataError
from nemo_jax._files import replace_file, writable_folder

if TYPE_CHECKING:
    from nemo_jax._fit import Fit

FIT, REPORT, CHECKPOINT, _LEDGER = "fit.nc", "report.html", "checkpoint", ".nemo-jax.json"


class ResultFolder:
    """A place for one run. Creating it fails if the run could not be saved there."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        writable_folder(path)
        self.path, self.checkpoint = path, path / CHECKPOINT
        self._ours, self._complete = self._read_ledger()
        for name in (FIT, REPORT):
            partial = name in self._ours and not self._complete
            if (path / name).exists() and not (overwrite or partial):
                raise DataError(
                    f"{str(path / name)!r} exists. Pass --overwrite, or choose another --out."
                )
        if self.checkpoint.exists() and CHECKPOINT not in self._ours:
            raise DataError(
                f"{str(self.checkpoint)!r} exists and was not written by this command. "
                "Move it, or choose another --out."
            )
        self._record(self._ours | {CHECKPOINT}, self._complete)

    def save(self, fit: "Fit", ids: bool) -> list[str]:
        """Write the results aside, and move them in together. Until then the checkpoint stays."""
        with TemporaryDirectory(prefix=".part-", dir=self.path) as folder:
            aside, written = Path(folder), [FIT, REPORT]
            fit.save(aside / FIT)
            try:
                fit.report(aside / REPORT, ids=ids)
                for title, table in fit.tables().items():
                    written.append(self._table_name(title, written))
                    write_csv(table, aside / written[-1])
            except BaseException:
                if not any(
                    (self.path / name).exists() for name in {FIT, *self._ours} - {CHECKPOINT}
                ):
                    self._move_in(aside, [FIT])  # With no old result beside them, the draws stay.
                raise
            self._move_in(aside, written)
        for stale in self._ours - {*written, CHECKPOINT}:  # Tables of the model just replaced.
            (self.path / stale).unlink(missing_ok=True)
        if fit.interrupted:
            self._record({*written, CHECKPOINT}, complete=False)
        else:
            self._record({*written, CHECKPOINT}, complete=True)
            shutil.rmtree(self.checkpoint, ignore_errors=True)
            self._record(set(written), complete=True)
        return written

    def _move_in(self, aside: Path, names: list[str]) -> None:
        self._record(self._ours | set(names), complete=False)
        for name in names:
            replace_file(self.path / name, aside / name)

    def _table_name(self, title: str, taken: Collection[str]) -> str:
        """A portable file name that neither another table nor a file of the user's has."""
        stem = re.sub(r"[^\w-]+", "_", title)[:60]
        used = {name.casefold() for name in taken}
        return next(
            name
            for name in numbered(stem, ".csv")
            if name.casefold() not in used
            and (name in self._ours or not (self.path / name).exists())
        )

    def _read_ledger(self) -> tuple[set[str], bool]:
        try:
            ledger = json.loads((self.path / _LEDGER).read_bytes())
            names = {name for name in ledger["files"] if name == Path(name).name}
            return names, bool(ledger["complete"])
        except (OSError, ValueError, KeyError, TypeError):
            return set(), False

    def _record(self, ours: set[str], complete: bool) -> None:
        self._ours, self._complete = ours, complete
        write_whole(self.path / _LEDGER, json.dumps({"files": sorted(ours), "complete": complete}))


def numbered(stem: str, suffix: str = "") -> Iterator[str]:
    """`stem`, `stem-2`, `stem-3`, ..."""
    yield f"{stem}{suffix}"
    yield from (f"{stem}-{number}{suffix}" for number in count(2))
