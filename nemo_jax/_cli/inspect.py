"""`nemo-jax inspect`."""

from argparse import Namespace

from nemo_jax._cli.arguments import flag_settings
from nemo_jax._cli.config import build, load_settings, read_data
from nemo_jax._table import describe


def run(arguments: Namespace) -> int:
    settings = load_settings(arguments.config, flag_settings(arguments))
    if arguments.config:
        build(settings)  # Refuses what `fit` would refuse.
    first, *others = read_data(arguments.data, settings)[1]
    print(describe(*first, *others))
    return 0
