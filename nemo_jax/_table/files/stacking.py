"""Several files as one table."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._table.cells.columns import find, key, unknown
from nemo_jax._table.files.formats import SUFFIXES, plain_name
from nemo_jax._table.phrases import Doubt, count, some
from nemo_jax._table.records import Schema
from nemo_jax._table.table import FILE_LEVEL, Table

FILE = "file"
"""The column of the files' names, if the model names it or they tell a subject's curves apart."""


class Listing(NamedTuple):
    paths: list[Path]
    passed_over: list[str]  # what else a folder holds


def files_of(data: Any) -> Listing | None:
    """The files of a folder or a list of paths. None for any other source."""
    if isinstance(data, list | tuple) and data and all(map(_is_path, data)):
        return Listing([Path(path).expanduser() for path in data], [])
    if not _is_path(data) or not (folder := Path(data).expanduser()).is_dir():
        return None
    try:  # Office keeps "~$" files beside those that are open.
        entries = sorted(x for x in folder.iterdir() if not x.name.startswith((".", "~$")))
    except OSError as error:
        raise DataError(f"Cannot read the folder {str(folder)!r}: {error.strerror}.") from None
    paths = [x for x in entries if x.is_file() and plain_name(x).suffix.lower() in SUFFIXES]
    if not paths:
        raise DataError(f"The folder {str(folder)!r} holds no data file. Check the path.")
    return Listing(paths, [x.name for x in entries if x not in paths])


def stack(listing: Listing, schema: Schema, lay_out: Callable[[Path, Schema], Table]) -> Table:
    """The files' long tables, one after another. Columns match by name."""
    names, tables = _names(listing.paths), {}
    for name, path in zip(names, listing.paths, strict=True):
        try:
            tables[name] = _complete(lay_out(path, _without_file(schema)), name, schema)
        except DataError as error:
            raise DataError(f"In {path.name!r}: {error}") from None
    spelling: dict[str, Any] = {}
    frames = {
        name: table.frame.rename(columns=lambda label: spelling.setdefault(key(label), label))
        for name, table in tables.items()
    }
    unit = "line" if all(x.index.name == "line" for x in frames.values()) else "row"
    frame = pd.concat(
        [x.set_axis(x.index.to_flat_index()) for x in frames.values()],
        keys=[
            x.name if x.stem == name else name for x, name in zip(listing.paths, names, strict=True)
        ],
        names=[FILE_LEVEL, unit],
    )
    if FILE not in spelling and _curves_overlap(list(frames.values()), schema):
        frame[FILE] = pd.Index(names).repeat(list(map(len, frames.values()))).array
    notes = [f"Stacked {count(len(names), 'file')}: {some([x.name for x in listing.paths], 3)}."]
    if listing.passed_over:
        notes.append(f"Not read, of the same folder: {some(listing.passed_over)}.")
    notes += _uneven_columns(frames, frame) + _gathered_notes(tables)
    separators = {table.separator for table in tables.values()}
    return replace(
        tables[names[0]],
        frame=frame,
        notes=notes,
        untyped=any(table.untyped for table in tables.values()),
        separator=next((x for x in (";", "\t", ",") if x in separators), None),
    )


def _is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def _names(paths: list[Path]) -> list[str]:
    """Each file's name without its suffix; with its folders, if that is what tells them apart."""
    names = [plain_name(path).stem for path in paths]
    if len(set(names)) < len(names):
        whole = [plain_name(path.absolute()).with_suffix("") for path in paths]
        root = os.path.commonpath([path.parent for path in whole])
        names = [path.relative_to(root).as_posix() for path in whole]
    if twice := [name for name, uses in Counter(names).items() if uses > 1]:
        raise DataError(f"Two of the files are named {twice[0]!r}. List each table once.")
    return names


def _without_file(schema: Schema) -> Schema:
    """What one file is laid out by, since its name is no part of it."""
    subject = tuple(name for name in schema.subject_ids if key(name) != FILE)
    visit = tuple(name for name in schema.visit_ids if key(name) != FILE)
    return replace(schema, subject=subject or schema.subject, visit=visit or None)


def _complete(table: Table, name: str, schema: Schema) -> Table:
    """With the file's name in the first column of ids that it lacks."""
    header = list(table.frame.columns)
    if len(set(map(key, header))) < len(header):
        twice = next(x for x in header if sum(key(x) == key(y) for y in header) > 1)
        raise DataError(f"Two columns are named {twice!r}. Rename one.")
    if find(header, schema.time) is None:
        raise unknown(header, schema.time, "time")
    lacking = [column for column in schema.ids if find(header, column) is None]
    if lacking[1:]:
        raise unknown(header, lacking[1], dict(schema.roles)[lacking[1]])
    if lacking:
        table.notes.append(f"There is no column {lacking[0]!r}, so it holds the file's name.")
        table = table.with_column(
            lacking[0], pd.array([name], "string[pyarrow]").repeat(len(table.frame))
        )
    return table


def _curves_overlap(frames: list[pd.DataFrame], schema: Schema) -> bool:
    """Whether two files have the same curve at the same time."""
    places = [[find(list(x.columns), name) for name in (*schema.ids, schema.time)] for x in frames]
    keys = [x.iloc[:, own].drop_duplicates() for x, own in zip(frames, places, strict=True)]
    return bool(pd.concat(keys).duplicated().any())


def _uneven_columns(frames: dict[str, pd.DataFrame], whole: pd.DataFrame) -> list[str]:
    notes: list[str] = []
    for column in whole.columns:
        lacking = [name for name, frame in frames.items() if column not in frame]
        if 0 < len(lacking) < len(frames):
            who = count(len(lacking), "file has", "files have")
            text = f"{who} no column {column!r}, which is empty in their rows: {some(lacking)}."
            notes.append(Doubt.about(column, text))
    return notes


def _gathered_notes(tables: dict[str, Table]) -> list[str]:
    """One note for all that differ only in their numbers and quotations."""
    kinds = defaultdict(list)
    for name, table in tables.items():
        for note in table.notes:
            kinds[re.sub(r"'[^']*'|[0-9,]+", "", note)].append((name, note))
    notes = []
    for (name, note), *alike in kinds.values():
        more = len({other for other, _ in alike} - {name})
        others = f", and likewise in {count(more, 'more file')}" if more else ""
        same_file = [x for other, x in alike if other == name]
        for each in (note, *same_file):
            text = f"In {name!r}{others}: {each}"
            notes.append(Doubt.about(each.column, text) if isinstance(each, Doubt) else text)
    return notes
