"""The commands that read a table: `inspect`, `fit` and `demo`."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from nemo_jax import simulate
from nemo_jax._cli.arguments import flag_settings
from nemo_jax._cli.cache import use_cache
from nemo_jax._cli.config import Settings, build, load_settings, read_data
from nemo_jax._cli.console import say
from nemo_jax._cli.folder import ResultFolder, numbered
from nemo_jax._table import describe
from nemo_jax._table.phrases import Doubt

if TYPE_CHECKING:
    from nemo_jax._model import Model

NOT_CONVERGED = 3  # the exit status. The results are written all the same.
_DEMO = {
    "subject": "participant",
    "time": "minutes",
    "value": "glucose (mg/dL)",
    "covariates": ["arm"],
    "seed": 1,
}


def inspect(arguments: Namespace) -> int:
    settings = load_settings(arguments.config, flag_settings(arguments))
    if arguments.config:
        build(settings)  # Refuses what `fit` would refuse.
    first, *others = read_data(arguments.data, settings)[1]
    print(describe(*first, *others))
    return 0


def fit(arguments: Namespace) -> int:
    settings = load_settings(arguments.config, flag_settings(arguments))
    use_cache(not arguments.no_cache)
    model, options = build(settings)
    # Checked here too, so that bad data leave no folder and notes come before the wait.
    table, outcomes = read_data(arguments.data, settings)
    notes = dict.fromkeys(note for records, _ in outcomes for note in records.notes)
    del outcomes  # as large as the table, and the fit reads its own
    for note in notes:
        if not isinstance(note, Doubt):  # Those come from the fit, as warnings.
            say("note", note)
    return fit_into(arguments.out, model, table, options, arguments)


def demo(arguments: Namespace) -> int:
    use_cache(not arguments.no_cache)
    model, options = build({**_DEMO, **flag_settings(arguments)})
    table, _ = simulate.trial()
    names = map(Path, numbered("nemo-demo"))
    folder = arguments.out or next(x for x in names if arguments.overwrite or not x.exists())
    say("note", "These data are simulated: a glucose test in two arms, with one value mistyped.")
    return fit_into(folder, model, table, options, arguments)


def fit_into(
    path: Path, model: "Model", table: pd.DataFrame, options: Settings, arguments: Namespace
) -> int:
    """Fit, save and print. Returns the exit status."""
    folder = ResultFolder(path, arguments.overwrite)
    result = model.fit(table, **{"checkpoint": folder.checkpoint, **options})
    written = folder.save(result, arguments.ids)
    print(result)
    print(f"\nWrote to {path}: {', '.join(written)}")
    if result.interrupted:
        say("interrupted", f"The finished draws are saved. To resume, run again with --out {path}")
        return 130
    return 0 if result.converged else NOT_CONVERGED
