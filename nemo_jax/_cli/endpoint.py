"""`nemo-jax endpoint`."""

from argparse import Namespace

from nemo_jax._cli.saved import check_out, deliver, load_fit, read_table


def run(arguments: Namespace) -> int:
    check_out(arguments)
    fit = load_fit(arguments)
    given = read_table(arguments, "given", fit)
    table = fit.predict_endpoint(given=given, kind=arguments.kind, prob=arguments.prob)
    return deliver(arguments, table)
