"""The commands and their flags."""

from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from pathlib import Path
from typing import Any, NoReturn

from nemo_jax import __version__
from nemo_jax._cli.console import say

_READ_FLAGS = ("sheet", "encoding", "decimal", "dayfirst", "wide", "missing", "drop")
_EVENT_FLAGS = {"event_value": "event", "entry": "entry", "association": "association"}
_SETTING_FLAGS = (
    *("subject", "time", "value", "family", "extra_zeros", "covariates", "factors", "grid"),
    *("visit", "origin", "censored", "noise", "effects", "transform", "bounds", "endpoint"),
    *("cluster", "smooth", "sampler", "chains", "draws", "tune", "thin", "seed", "progress"),
)


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        say("error", f"{message}. See '{self.prog} --help'.")
        raise SystemExit(2)


def parser() -> ArgumentParser:
    root = _Parser(prog="nemo-jax", description="Bayesian functional factor analysis of curves.")
    root.add_argument("--version", action="version", version=f"nemo-jax {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    demo = command("demo", "Fit simulated curves and write a report.")
    demo.add_argument("--out", type=Path, metavar="DIR", help="default: a new folder nemo-demo")
    _add_run(demo)

    fit = command("fit", "Fit a data file; write fit.nc, report.html and tables.")
    _add_data(fit)
    fit.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder for results")
    _add_run(fit)

    _add_data(command("inspect", "Show what is read from a data file, without sampling."))

    predict = command("predict", "Predict curves at given subjects and times.")
    _add_saved(predict)
    add = predict.add_argument
    add("rows", type=Path, metavar="ROWS", help="a table of subjects and times")
    add("--out", type=Path, required=True, metavar="FILE.csv", help="file for the predictions")
    add("--kind", default="curve", help="curve (default), or observation to include noise")

    _add_derive(
        command("derive", "Sum up curves: areas, peaks and crossings, or groups' averages.")
    )

    _add_classes(command("classes", "Find subgroups of subjects whose curves are distinct."))

    endpoint = command("endpoint", "Predict each subject's endpoint from its curves.")
    _add_saved(endpoint, outcome=False)
    add = endpoint.add_argument
    add("--kind", default="expected", help="expected (default), or observation to include noise")
    _add_table(endpoint)

    risk = command("risk", "Predict each subject's risk of the event by some times.")
    _add_saved(risk, outcome=False)
    risk.add_argument("until", nargs="+", metavar="TIME", help="on the curves' clock")
    risk.add_argument("--since", metavar="TIME", help="default: each subject's last value's")
    risk.add_argument("--cause", metavar="VALUE", help="of competing ones; default: any")
    _add_table(risk)

    validate = command("validate", "Say how well the risks foretell the events of new subjects.")
    _add_saved(validate, outcome=False, given=False)
    add = validate.add_argument
    add("data", type=Path, metavar="DATA", help="their values, and what became of them")
    times: dict[str, Any] = {"nargs": "+", "required": True, "metavar": "TIME"}
    add("--since", help="when the risks are made", **times)
    add("--until", help="when they are for", **times)
    add("--cause", metavar="VALUE", help="of competing ones; default: any")
    _add_table(validate)
    return root


def flag_settings(arguments: Namespace) -> dict[str, Any]:
    """The flags that were given, shaped like a config file."""
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    settings = {name: given[name] for name in _SETTING_FLAGS if name in given}
    for name in {"family", "transform"} & settings.keys():
        settings[name] = _by_outcome(name, settings[name])
    settings["read"] = {name: given[name] for name in _READ_FLAGS if name in given}
    for column, value in given.get("keep", ()):
        settings["read"].setdefault("keep", {}).setdefault(column, []).append(value)
    if "limits" in given:
        settings["read"]["limits"] = dict(given["limits"])
    if "clock" in given:
        settings["prior"] = {"clock": given["clock"]}
    event = dict(zip(("time", "status"), given.get("event", ()), strict=False))
    event |= {key: given[flag] for flag, key in _EVENT_FLAGS.items() if flag in given}
    if event:
        settings["endpoint"] = event
    kinds = ("historical", "concurrent")
    if terms := [{"kind": kind, "name": name} for kind in kinds for name in given.get(kind, ())]:
        settings["terms"] = terms
    return settings


def _add_data(command: ArgumentParser) -> None:
    add = command.add_argument
    kinds = "text, Excel, Parquet, Stata, SPSS, SAS or R; several, or a folder, are stacked"
    add("data", type=Path, nargs="+", metavar="DATA", help=kinds)
    add("--config", type=Path, metavar="FILE.toml", help="model and options; flags override it")
    columns = command.add_argument_group("columns")
    add = columns.add_argument
    add("--subject", metavar="C", help="the ids (default: id)")
    add("--subjects", dest="subject", nargs="+", metavar="C", help="several that name a subject")
    add("--time", metavar="C", help="numbers, dates or durations (default: time)")
    add("--value", metavar="C", help="the response (default: value)")
    add("--values", dest="value", nargs="+", metavar="C", help="several outcomes")
    add("--visit", metavar="C", help="tells a subject's curves apart")
    add("--visits", dest="visit", nargs="+", metavar="C", help="several that do so together")
    add("--cluster", metavar="C", help="the clinics, litters or schools that subjects belong to")
    add("--origin", metavar="FROM", help="time counts from: subject, visit, midnight or a column")
    add("--censored", metavar="C", help="-1 where the truth is below the value, 1 above, else 0")
    either = columns.add_mutually_exclusive_group().add_argument
    either(
        "--endpoint", metavar="C", help="measured once for a subject, and fitted with the curves"
    )
    either(
        "--event", nargs=2, metavar=("TIME", "STATUS"), help="an endpoint that is a time to event"
    )
    add(
        "--event-value",
        action="append",
        metavar="VALUE",
        help="the status that is the event, if not 1 or yes; repeat it for competing causes",
    )
    add(
        "--association",
        metavar="WHAT",
        help="that the hazard reads: 'value and slope', value or scores",
    )
    add("--entry", type=_entry, metavar="WHEN", help="when risk begins: a number or a column")
    several: dict[str, Any] = {"action": "extend", "nargs": "+", "metavar": "C"}
    add("--covariate", dest="covariates", help="fixed for a subject; a:b interacts", **several)
    add("--historical", help="time-varying columns whose past acts on the response", **several)
    add("--concurrent", help="time-varying columns that act at the same time", **several)
    model = command.add_argument_group("model")
    add = model.add_argument
    # `Model` checks the family, since loading the families would slow down --help.
    families = "gaussian (default), probit, logit, ordinal, count; or, repeated, OUTCOME=NAME"
    add("--family", action="append", metavar="NAME", help=families)
    transforms = "of Gaussian values: log, sqrt, auto or none; or, repeated, OUTCOME=NAME"
    add("--transform", action="append", metavar="NAME", help=f"{transforms} (default: if needed)")
    bounds = "the lowest and highest possible value, or none (default: where values pile up)"
    add("--bounds", nargs=2, type=_end, metavar=("LOW", "HIGH"), help=bounds)
    add("--extra-zeros", action=BooleanOptionalAction, help="in counts (default: if they show)")
    add("--noise", choices=("auto", "constant"), help="default: auto, what the data call for")
    add("--effects", choices=("free", "factors"), help="of any shape (default), or the loadings'")
    add("--clock", choices=("auto", "linear", "log"), help="log suits curves that start fast")
    either = model.add_mutually_exclusive_group().add_argument
    either("--smooth", nargs="+", metavar="C", help="effects that may bend (default: if they do)")
    either("--no-smooth", dest="smooth", action="store_const", const=False, help="all are straight")
    _add_reading(command)


def _add_saved(command: ArgumentParser, outcome: bool = True, given: bool = True) -> None:
    add = command.add_argument
    add("fit", type=Path, metavar="FIT", help="a fit.nc, or the folder that holds it")
    if given:
        add("--given", type=Path, metavar="DATA", help="measurements that are not in the fit")
    if outcome:
        add("--outcome", metavar="C", help="one of several outcomes (default: all)")
    add("--prob", type=float, default=0.95, metavar="P", help="mass of the band (default: 0.95)")
    _add_housekeeping(command)
    _add_reading(command)


def _add_derive(command: ArgumentParser) -> None:
    _add_saved(command)
    add = command.add_argument
    names = "auc, average; or max, min, max_slope, min_slope, each also as time_of_max and so on"
    add("what", nargs="*", metavar="WHAT", help=names)
    repeated: dict[str, Any] = {"action": "append", "default": []}
    crossing = "the first time that a curve passes a level, going up, down or either way"
    add("--crossing", nargs="+", metavar=("LEVEL", "up|down"), help=crossing, **repeated)
    within = "how long a curve is in this range; either end may be 'none'"
    add("--time-in", nargs=2, type=_end, metavar=("LOW", "HIGH"), help=within, **repeated)
    add("--over", nargs=2, metavar=("FIRST", "LAST"), help="the window (default: the fitted range)")
    add("--by", nargs="+", metavar="C", help="the population's average for each level")
    pairs: dict[str, Any] = {"action": "extend", "nargs": "+", "type": _pair, "default": []}
    add("--at", metavar="C=VALUE", help="fixes a covariate; repeat it for several values", **pairs)
    compare = command.add_mutually_exclusive_group().add_argument
    compare("--contrast", action="store_true", help="each level less the reference")
    compare("--ratio", action="store_true", help="each level over the reference")
    add("--reference", metavar="LEVEL", help="default: the first")
    add("--summary", choices=("mean", "sd"), default="mean", help="of each level's subjects")
    _add_table(command)


def _add_classes(command: ArgumentParser) -> None:
    _add_saved(command)
    add = command.add_argument
    tables = "shares", "mean", "membership", "likeliest", "predictors", "evidence"
    add("table", nargs="?", choices=tables, default="shares", help="default: shares")
    add("columns", nargs="*", metavar="C", help="for predictors, those fixed for a subject")
    add("--count", type=int, metavar="N", help="of classes (default: what the data show)")
    add("--data", type=Path, metavar="DATA", help="has the predictors that are not in the model")
    _add_table(command)


def _add_table(command: ArgumentParser) -> None:
    where = "file for the table (default: print it)"
    command.add_argument("--out", type=Path, metavar="FILE.csv", help=where)


def _add_reading(command: ArgumentParser) -> None:
    add = command.add_argument_group("reading, where a file is ambiguous").add_argument
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--encoding", metavar="NAME", help="such as cp1252")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    add("--dayfirst", action=BooleanOptionalAction, help="01/02/2024 is the first of February")
    add("--wide", action=BooleanOptionalAction, help="a row a subject, a column a time")
    codes = "such as -99 999 refused; with no code, all numbers are data"
    add("--missing", action="extend", nargs="*", metavar="CODE", help=codes)
    pairs: dict[str, Any] = {"action": "extend", "nargs": "+", "type": _pair}
    add("--keep", metavar="C=VALUE", help="only such rows; C= is an empty cell", **pairs)
    add("--drop", action="extend", nargs="+", metavar="C", help="columns to leave out")
    add("--limit", dest="limits", metavar="WORD=LIMIT", help="such as 'Low=<40'", **pairs)


def _add_run(command: ArgumentParser) -> None:
    add = command.add_argument_group("fitting").add_argument
    add(
        "--factors",
        type=_factors,
        metavar="K",
        help="a number or auto (default); with --cluster or --visit, also one a level, as K,K",
    )
    add("--grid", type=int, metavar="N", help="points of the working grid")
    add(
        "--sampler",
        choices=("blocked", "approximate", "paper"),
        help="blocked (default) is exact; approximate answers in about a second",
    )
    add("--chains", type=int, metavar="N", help="default: 4")
    add("--draws", type=int, metavar="N", help="draws a chain (default: until converged)")
    add("--tune", type=int, metavar="N", help="warm-up sweeps a chain")
    add("--thin", type=int, metavar="N", help="keep every Nth sweep")
    add("--seed", type=int, metavar="N", help="on a CPU, the same seed gives the same draws")
    add("--ids", action="store_true", help="show subjects' own ids in the report, not numbers")
    add("--progress", action=BooleanOptionalAction, help="show a progress bar (default)")
    _add_housekeeping(command)


def _add_housekeeping(command: ArgumentParser) -> None:
    command.add_argument("--overwrite", action="store_true", help="replace an existing result")
    command.add_argument("--no-cache", action="store_true", help="keep no compiled code on disk")


def _pair(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not (name and sign):
        raise ArgumentTypeError(f"{text!r} is not a name and a value with '=' between them")
    return name, value


def _end(text: str) -> float | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a number or 'none'") from None


def _entry(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _factors(text: str) -> int | str | list[int | str]:
    parts = [part.strip() for part in text.split(",")]
    if parts[3:] or not all(part == "auto" or part.isdecimal() for part in parts):
        raise ArgumentTypeError(f"{text!r} is not a whole number, 'auto', or a pair such as 3,2")
    numbers = [part if part == "auto" else int(part) for part in parts]
    return numbers if numbers[1:] else numbers[0]


def _by_outcome(name: str, flags: list[str]) -> str | dict[str, str]:
    """One for all outcomes, or one for each that is named. An outcome's name may hold a "="."""
    pairs = {outcome: choice for outcome, _, choice in (flag.rpartition("=") for flag in flags)}
    if "" in pairs and len(pairs) > 1:
        raise ValueError(f"Give --{name} once for all outcomes, or each time as OUTCOME=NAME.")
    return pairs.get("", pairs)
