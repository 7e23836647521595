"""`nemo-jax inspect`."""

from argparse import Namespace

from nemo_jax._cli.arguments import flag_settings
from nemo_jax._cli.config import build, load_settings, read_options, schema_of
from nemo_jax._table import describe, read_numbered, to_records


def run(arguments: Namespace) -> int:
    settings = load_settings(arguments.config, flag_settings(arguments))
    if arguments.config:
        build(settings)  # Refuses what `fit` would refuse.
    schema = schema_of(settings)
    table = read_numbered(arguments.data, schema, read_options(settings))
    print(describe(to_records(table, schema), schema))
    return 0
