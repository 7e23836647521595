"""`nemo-jax predict`."""

from argparse import Namespace

from nemo_jax._cli.export import write_csv
from nemo_jax._cli.saved import check_out, load_fit, read_table
from nemo_jax._table.phrases import count


def run(arguments: Namespace) -> int:
    check_out(arguments)
    fit = load_fit(arguments)
    table = fit.predict(
        read_table(arguments, "rows", fit),
        given=read_table(arguments, "given", fit),
        kind=arguments.kind,
        prob=arguments.prob,
        outcome=arguments.outcome,
    )
    write_csv(table.reset_index(drop=True), arguments.out)
    print(f"Wrote {count(len(table), 'prediction')} to {arguments.out}")
    return 0
