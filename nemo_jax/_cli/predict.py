"""`nemo-jax predict`."""

from argparse import Namespace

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


def run(arguments: Namespace) -> int:
    out = arguments.out
    if out.is_dir():
        raise DataError(f"{str(out)!r} is a folder. Give --out the name of a CSV file.")
    if out.exists() and not arguments.overwrite:
        raise DataError(f"{str(out)!r} exists. Pass --overwrite, or choose another --out.")
    writable_folder(out.parent)
    use_cache(not arguments.no_cache)
    fit = nemo.load(arguments.fit / FIT if arguments.fit.is_dir() else arguments.fit)
    schema, options = fit.model._schema, read_options(flag_settings(arguments))
    tables = {}
    for role in ("rows", "given"):
        if path := getattr(arguments, role):
            try:
                tables[role] = read_numbered(path, schema, options)
            except DataError as error:
                raise DataError(f"{role.upper()}: {error}") from None
            for note in tables[role].attrs.get(NOTES, ()):
                say("note", f"{path.name}: {note}")
    result = fit.predict(
        tables["rows"],
        given=tables.get("given"),
        kind=arguments.kind,
        prob=arguments.prob,
        outcome=arguments.outcome,
    )
    write_csv(result.reset_index(drop=True), out)
    print(f"Wrote {count(len(result), 'prediction')} to {out}")
    return 0
