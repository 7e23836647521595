"""`nemo-jax risk`."""

from argparse import Namespace

from nemo_jax._cli.saved import check_out, deliver, load_fit, read_table


def run(arguments: Namespace) -> int:
    check_out(arguments)
    fit = load_fit(arguments)
    given = read_table(arguments, "given", fit)
    table = fit.risk(arguments.until, given=given, since=arguments.since, prob=arguments.prob)
    return deliver(arguments, table)
