"""`nemo-jax derive`."""

from argparse import Namespace
from typing import Any

import nemo_jax as nemo
from nemo_jax._cli.saved import check_out, deliver, load_fit, read_table


def run(arguments: Namespace) -> int:
    check_out(arguments)
    what = [*arguments.what, *map(_crossing, arguments.crossing)]
    what += [nemo.TimeIn(*ends) for ends in arguments.time_in]
    if not what:
        raise ValueError("Name a quantity, such as auc, or give --crossing or --time-in.")
    fit = load_fit(arguments)
    at: dict[str, list[str]] = {}
    for name, value in arguments.at:
        at.setdefault(name, []).append(value)
    table = fit.derive(
        what,
        over=arguments.over,
        given=read_table(arguments, "given", fit),
        by=arguments.by,
        at={name: x if x[1:] else x[0] for name, x in at.items()} or None,
        contrast="ratio" if arguments.ratio else arguments.contrast,
        reference=arguments.reference,
        prob=arguments.prob,
        outcome=arguments.outcome,
    )
    return deliver(arguments, table)


def _crossing(words: list[str]) -> Any:
    if words[2:]:
        raise ValueError("--crossing takes one level, and then perhaps up or down.")
    try:
        level = float(words[0])
    except ValueError:
        raise ValueError(f"--crossing needs a number first, not {words[0]!r}.") from None
    return nemo.Crossing(level, *words[1:])
