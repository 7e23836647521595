"""The commands that question a saved fit, such as `predict`, `derive` and `risk`."""

import inspect
from argparse import Namespace
from typing import TYPE_CHECKING, Any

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


def predict(arguments: Namespace) -> int:
    _check_out(arguments)
    fit = _load_fit(arguments)
    table = fit.predict(
        _read_table(arguments, "rows", fit),
        given=_read_table(arguments, "given", fit),
        kind=arguments.kind,
        prob=arguments.prob,
        outcome=arguments.outcome,
    )
    write_csv(table.reset_index(drop=True), arguments.out)
    print(f"Wrote {count(len(table), 'prediction')} to {arguments.out}")
    return 0


def derive(arguments: Namespace) -> int:
    _check_out(arguments)
    what = [*arguments.what, *map(_crossing, arguments.crossing)]
    what += [nemo.TimeIn(*ends) for ends in arguments.time_in]
    if not what:
        raise ValueError("Name a quantity, such as auc, or give --crossing or --time-in.")
    fit = _load_fit(arguments)
    at: dict[str, list[str]] = {}
    for name, value in arguments.at:
        at.setdefault(name, []).append(value)
    table = fit.derive(
        what,
        over=arguments.over,
        given=_read_table(arguments, "given", fit),
        by=arguments.by,
        at={name: x if x[1:] else x[0] for name, x in at.items()} or None,
        contrast="ratio" if arguments.ratio else arguments.contrast,
        reference=arguments.reference,
        summary=arguments.summary,
        prob=arguments.prob,
        outcome=arguments.outcome,
    )
    return _deliver(arguments, table)


def _crossing(words: list[str]) -> Any:
    if words[2:]:
        raise ValueError("--crossing takes one level, and then perhaps up or down.")
    try:
        level = float(words[0])
    except ValueError:
        raise ValueError(f"--crossing needs a number first, not {words[0]!r}.") from None
    return nemo.Crossing(level, *words[1:])


def classes(arguments: Namespace) -> int:
    _check_out(arguments)
    fit, table = _load_fit(arguments), arguments.table
    asked = {
        "outcome": arguments.outcome,
        "given": _read_table(arguments, "given", fit),
        "names": arguments.columns or None,
        "data": arguments.data,
    }
    taken = inspect.signature(getattr(nemo.Classes, table)).parameters
    for name in (x for x, value in asked.items() if value is not None and x not in taken):
        raise ValueError(
            f"The table {table!r} takes no {'columns' if name == 'names' else '--' + name}."
        )
    if "names" in taken and not arguments.columns:
        raise ValueError("Name the columns after 'predictors'.")
    found = fit.classes("auto" if arguments.count is None else arguments.count)
    say("note", str(found).splitlines()[0])
    options = {x: value for x, value in (asked | {"prob": arguments.prob}).items() if x in taken}
    return _deliver(arguments, getattr(found, table)(**options))


def risk(arguments: Namespace) -> int:
    _check_out(arguments)
    fit = _load_fit(arguments)
    given = _read_table(arguments, "given", fit)
    table = fit.risk(
        arguments.until,
        given=given,
        since=arguments.since,
        cause=arguments.cause,
        prob=arguments.prob,
    )
    return _deliver(arguments, table)


def validate(arguments: Namespace) -> int:
    _check_out(arguments)
    fit = _load_fit(arguments)
    times = {"since": arguments.since, "time": arguments.until, "cause": arguments.cause}
    table = fit.validate(_read_table(arguments, "data", fit), **times, prob=arguments.prob)
    return _deliver(arguments, table)


def endpoint(arguments: Namespace) -> int:
    _check_out(arguments)
    fit = _load_fit(arguments)
    given = _read_table(arguments, "given", fit)
    table = fit.predict_endpoint(given=given, kind=arguments.kind, prob=arguments.prob)
    return _deliver(arguments, table)


def _check_out(arguments: Namespace) -> None:
    """Fail before the work, if its table could not be written."""
    if (out := arguments.out) is None:
        return
    if out.is_dir():
        raise DataError(f"{str(out)!r} is a folder. Give --out the name of a CSV file.")
    if out.exists() and not arguments.overwrite:
        raise DataError(f"{str(out)!r} exists. Pass --overwrite, or choose another --out.")
    writable_folder(out.parent)


def _load_fit(arguments: Namespace) -> "Fit":
    use_cache(not arguments.no_cache)
    return nemo.load(arguments.fit / FIT if arguments.fit.is_dir() else arguments.fit)


def _read_table(arguments: Namespace, role: str, fit: "Fit") -> pd.DataFrame | None:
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


def _deliver(arguments: Namespace, table: pd.DataFrame) -> int:
    """Write the table to --out, or else print it. Returns the exit status."""
    if caption := table.attrs.get("caption"):
        say("note", caption)
    if arguments.out is None:
        print(table.to_string(index=False))
    else:
        write_csv(table, arguments.out)
        print(f"Wrote {count(len(table), 'row')} to {arguments.out}")
    return 0
