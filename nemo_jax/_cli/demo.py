"""`nemo-jax demo`."""

from argparse import Namespace
from pathlib import Path

from nemo_jax import simulate
from nemo_jax._cli.arguments import flag_settings
from nemo_jax._cli.cache import use_cache
from nemo_jax._cli.config import build
from nemo_jax._cli.console import say
from nemo_jax._cli.fit import fit_into
from nemo_jax._cli.folder import numbered

_SETTINGS = {
    "subject": "participant",
    "time": "minutes",
    "value": "glucose (mg/dL)",
    "covariates": ["arm"],
    "seed": 1,
}


def run(arguments: Namespace) -> int:
    use_cache(not arguments.no_cache)
    model, options = build({**_SETTINGS, **flag_settings(arguments)})
    table, _ = simulate.trial()
    names = map(Path, numbered("nemo-demo"))
    folder = arguments.out or next(x for x in names if arguments.overwrite or not x.exists())
    say("note", "These data are simulated: a glucose test in two arms, with one value mistyped.")
    return fit_into(folder, model, table, options, arguments)
