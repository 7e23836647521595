"""Config files: TOML that mirrors `Model` and the options of `Model.fit`."""

import dataclasses
import inspect
import os
import tomllib
from collections.abc import Callable, Collection, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Any

import nemo_jax as nemo
from nemo_jax._errors import DataError
from nemo_jax._table import (
    EndpointColumns,
    Options,
    Records,
    Schema,
    check_outcomes,
    read_numbered,
    to_records,
)
from nemo_jax._table.files.encoding import decode
from nemo_jax._table.roles.endpoint import STATUS

if TYPE_CHECKING:
    from pandas import DataFrame

    from nemo_jax._model import Model

Settings = dict[str, Any]

_TERMS = {"historical": "Historical", "concurrent": "Concurrent"}
# The keys that may be lists, and their defaults.
_COLUMNS = {"subject": "id", "value": "value", "visit": None}
_TYPES = {
    **dict.fromkeys(("time", "cluster", "origin", "effects", "sampler"), (str, "text in quotes")),
    **dict.fromkeys(
        ("chains", "draws", "tune", "thin", "seed", "max_sweeps", "shards"), (int, "a whole number")
    ),
    "progress": (bool, "true or false"),
    "prior": (dict, "a [prior] table"),
    "read": (dict, "a [read] table"),
    "terms": (list, "a list of [[terms]] tables"),
    "covariates": (list, 'a list, such as ["sex"]'),
}


def load_config(path: str | os.PathLike[str], **overrides: Any) -> tuple["Model", Settings]:
    """The model of a config file, and the keyword arguments for its `fit`."""
    return build(load_settings(path, overrides))


def load_settings(path: str | os.PathLike[str] | None, overrides: Mapping[str, Any]) -> Settings:
    """The keys of a config file, if there is one, under those of `overrides`."""
    settings = {} if path is None else _parse(Path(path))
    for name, (kind, wording) in _TYPES.items():
        if name in settings and type(settings[name]) is not kind:
            raise DataError(f"Config key {name!r} must be {wording}, not {settings[name]!r}.")
    for key in _COLUMNS.keys() & settings.keys():
        if not (names := _columns(settings, key)) or not all(isinstance(x, str) for x in names):
            raise DataError(f"Config key {key!r} must be text in quotes, or a list of such.")
    for key in ("family", "transform", "censored"):
        if not isinstance(settings.get(key, ""), str | dict):
            raise DataError(f"Config key {key!r} must be text in quotes, or a table by outcome.")
    if not all(isinstance(name, str) for name in settings.get("covariates", ())):
        raise DataError("Config key 'covariates' must list column names in quotes.")
    merged = {**settings, **overrides}
    for name in settings.keys() & overrides.keys():
        if isinstance(settings[name], dict) and isinstance(overrides[name], dict):
            merged[name] = settings[name] | overrides[name]
    if not _is_endpoint(merged.get("endpoint", "")):
        raise DataError(
            "The endpoint must be a column in quotes or, for an event, "
            '{ time = "COLUMN", status = "COLUMN" } (--event), and perhaps its event, entry and '
            "association."
        )
    return {"read": {}} | merged


def build(settings: Settings) -> tuple["Model", Settings]:
    """The model that the settings describe, and the keyword arguments for its `fit`."""
    fields = _fields(nemo.Model)
    options = set(inspect.signature(nemo.Model.fit).parameters) - {"self", "data"}
    _refuse_unknown(settings, {*fields, *options, "read"}, "")
    read_options(settings)
    model = {name: value for name, value in settings.items() if name in fields}
    if "prior" in model:
        model["prior"] = _prior(model["prior"])
    if isinstance(model.get("noise"), dict):
        _refuse_unknown(model["noise"], _fields(nemo.Noise), " in [noise]")
        model["noise"] = _make(nemo.Noise, model["noise"], " in [noise]")
    for key in {"transform", "bounds"} & model.keys():
        model[key] = _or_none(model[key])
    if isinstance(model.get("endpoint"), dict):
        model["endpoint"] = _make(nemo.Event, model["endpoint"], " in endpoint")
    if "terms" in model:
        model["terms"] = [_term(term) for term in model["terms"]]
    return _make(nemo.Model, model, ""), {k: v for k, v in settings.items() if k in options}


def read_options(settings: Settings) -> Options:
    """The `[read]` table."""
    table = settings.get("read", {})
    _refuse_unknown(table, _fields(Options), " in [read]")
    return Options(**table)


def schemas_of(settings: Settings) -> list[Schema]:
    """The columns that the settings name, for each outcome. This loads JAX only for a family."""
    values, given = _columns(settings, "value"), settings.get("family", {})
    families: Settings = given if isinstance(given, dict) else dict.fromkeys(values, given)
    endpoint = _endpoint(settings.get("endpoint"), families)
    if unknown := sorted(families.keys() - {*values, endpoint and endpoint.name}):
        raise DataError(f"family names {unknown[0]!r}, which is not among value={list(values)}.")
    flags = settings.get("censored")
    if not isinstance(flags, dict):  # One column is for the Gaussian outcomes, if there are any.
        gaussian = [name for name in values if families.get(name, "gaussian") == "gaussian"]
        flags = dict.fromkeys(gaussian or values, flags)
    return [
        Schema(
            subject=_columns(settings, "subject"),
            time=settings.get("time", "time"),
            values=name,
            family=_accepted(families[name]) if name in families else Schema.family,
            censored=flags.get(name),
            covariates=tuple(settings.get("covariates", ())),
            varying=tuple(dict.fromkeys(term["name"] for term in settings.get("terms", ()))),
            visit=_frozen(settings.get("visit")),
            origin=settings.get("origin"),
            endpoint=endpoint,
            cluster=settings.get("cluster"),
        )
        for name in values
    ]


def read_data(
    paths: list[Path], settings: Settings
) -> tuple["DataFrame", list[tuple[Records, Schema]]]:
    """The long table, and what each outcome makes of it."""
    schemas = schemas_of(settings)
    check_outcomes(len(schemas))
    whole = dataclasses.replace(schemas[0], values=tuple(schema.value for schema in schemas))
    table = read_numbered(paths if paths[1:] else paths[0], whole, read_options(settings))
    return table, [(to_records(table, own), own) for own in schemas]


def _is_endpoint(given: Any) -> bool:
    if isinstance(given, dict) and given.keys() <= _fields(nemo.Event):
        return all(isinstance(given.get(name), str) for name in ("time", "status"))
    return isinstance(given, str)


def _endpoint(given: Any, families: Settings) -> EndpointColumns | None:
    if given is None:
        return None
    if isinstance(given, dict):
        event = _make(nemo.Event, given, " in endpoint")
        return EndpointColumns(event.status, STATUS, event.time, event.event, event.entry)
    return EndpointColumns(
        given, _accepted(families[given]) if given in families else Schema.family
    )


def _or_none(given: Any) -> Any:
    """TOML and flags have no None, so they say "none"."""
    if isinstance(given, dict):
        return {outcome: _or_none(each) for outcome, each in given.items()}
    if isinstance(given, list):
        return list(map(_or_none, given))
    return None if given == "none" else given


def _columns(settings: Settings, key: str) -> tuple[str, ...]:
    given: Any = settings.get(key, _COLUMNS[key])
    return tuple(given) if isinstance(given, list) else (given,)


def _accepted(name: str) -> Any:
    from nemo_jax._families import FAMILIES
    from nemo_jax._spec import checks

    return FAMILIES[checks.one_of("family", name, FAMILIES)].accepts


def _parse(path: Path) -> Settings:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read the config {str(path)!r}: {error.strerror}.") from None
    try:
        text, guessed = decode(content, path.name, None)
    except DataError:
        guessed = ["undecodable"]
    if guessed:
        raise DataError(f"The config {path.name!r} is not UTF-8 text. Save it as UTF-8.")
    try:
        return tomllib.loads("\n".join(text.splitlines()))
    except tomllib.TOMLDecodeError as error:
        raise DataError(f"The config {path.name!r} is not valid TOML: {error}.") from None


def _prior(table: Settings) -> Any:
    _refuse_unknown(table, {*_fields(nemo.Prior), "preset"}, " in [prior]")
    fields = dict(table)
    preset = fields.pop("preset", None)
    if preset not in (None, "paper"):
        raise DataError(f"Unknown preset {preset!r} in [prior]. The one preset is 'paper'.")
    return _make(nemo.Prior.paper if preset else nemo.Prior, fields, " in [prior]")


def _term(table: Any) -> Any:
    fields = dict(table) if isinstance(table, dict) else {}
    kind = str(fields.pop("kind", None))
    if kind not in _TERMS or not isinstance(fields.get("name"), str):
        raise DataError(
            'Each [[terms]] table needs kind = "historical" or "concurrent" and name = "COLUMN", '
            f"but one holds {table!r}."
        )
    term, place = getattr(nemo, _TERMS[kind]), f" in the {kind} term {fields['name']!r}"
    _refuse_unknown(fields, _fields(term), place)
    return _make(term, fields, place)


def _fields(kind: type) -> set[str]:
    return {field.name for field in dataclasses.fields(kind) if field.init}


def _refuse_unknown(table: Settings, valid: Collection[str], place: str) -> None:
    for name in table:
        if name not in valid:
            near = get_close_matches(name.lower(), valid, n=1)
            hint = f"Did you mean {near[0]!r}?" if near else f"Use {', '.join(sorted(valid))}."
            if not place and name in _fields(Options):
                hint = "Move it into a [read] table."
            if not place and name in _fields(nemo.Prior):
                hint = "Move it into a [prior] table."
            if not place and name in _fields(nemo.Noise):
                hint = "Move it into a [noise] table."
            if place and name in {"family", "noise", "endpoint", *_COLUMNS, *_TYPES}:
                hint = "Move it above the first [table]."
            raise DataError(f"Unknown config key {name!r}{place}. {hint}")


def _make(factory: Callable[..., Any], fields: Settings, place: str) -> Any:
    try:
        return factory(**{name: _frozen(value) for name, value in fields.items()})
    except (TypeError, ValueError) as error:
        raise DataError(f"Invalid setting{place}: {error}") from None


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
