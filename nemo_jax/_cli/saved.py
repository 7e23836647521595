"""What the commands that question a saved fit have in common."""

from argparse import Namespace
from typing import TYPE_CHECKING

import pandas as pd

import nemo_jax as nemo
from nemo_jax._cli.arguments import flag_settings
from nemo_jax._cli.cache import use_cache
from nemo_jax._cli.config import read_options
from nemo_jax._cli.console import say
from nemo_jax._cli.export import write_csv
from nemo_jax._cli.folder import FIT
from nemo_jax._errors import DataError
from nemo_jax._files import writable_folder
from nemo_jax._table import read_numbered
from nemo_jax._table.phrases import count
from nemo_jax._table.table import NOTES

if TYPE_CHECKING:
    from nemo_jax._fit import Fit


def check_out(arguments: Namespace) -> None:
    """Fail before the work, if its table could not be written."""
    if (out := arguments.out) is None:
        return
    if out.is_dir():
        raise DataError(f"{str(out)!r} is a folder. Give --out the name of a CSV file.")
    if out.exists() and not arguments.overwrite:
        raise DataError(f"{str(out)!r} exists. Pass --overwrite, or choose another --out.")
    writable_folder(out.parent)


def load_fit(arguments: Namespace) -> "Fit":
    use_cache(not arguments.no_cache)
    return nemo.load(arguments.fit / FIT if arguments.fit.is_dir() else arguments.fit)


def read_table(arguments: Namespace, role: str, fit: "Fit") -> pd.DataFrame | None:
    """The file that this argument names, if any."""
    if (path := getattr(arguments, role)) is None:
        return None
    try:
        table = read_numbered(path, fit.model._schema, read_options(flag_settings(arguments)))
    except DataError as error:
        raise DataError(f"{role.upper()}: {error}") from None
    for note in table.attrs.get(NOTES, ()):
        say("note", f"{path.name}: {note}")
    return table


def deliver(arguments: Namespace, table: pd.DataFrame) -> int:
    """Write the table to --out, or else print it. Returns the exit status."""
    if caption := table.attrs.get("caption"):
        say("note", caption)
    if arguments.out is None:
        print(table.to_string(index=False))
    else:
        write_csv(table, arguments.out)
        print(f"Wrote {count(len(table), 'row')} to {arguments.out}")
    return 0
