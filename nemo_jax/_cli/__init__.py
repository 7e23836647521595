"""The `nemo-jax` command. Heavy libraries load only once the arguments are known to be valid."""

import warnings
from collections.abc import Sequence
from importlib import import_module

from nemo_jax._cli.arguments import parser
from nemo_jax._cli.console import prepare_streams, say, show_warning
from nemo_jax._errors import ConvergenceWarning, SamplingError


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command.

    Returns 0; 1 if sampling failed, 2 for bad input, 3 if it did not converge, or 130 after Ctrl-C.
    """
    prepare_streams()
    try:
        arguments = parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", ConvergenceWarning)
            warnings.showwarning = show_warning
            home = "fitting" if arguments.command in ("inspect", "fit", "demo") else "questions"
            return getattr(import_module(f"nemo_jax._cli.{home}"), arguments.command)(arguments)
    except BrokenPipeError:
        return 1
    except (ValueError, OSError) as error:
        say("error", error)
        return 2
    except (SamplingError, MemoryError) as error:
        say("error", str(error) or "Out of memory. Use fewer draws, chains or grid points.")
        return 1
    except KeyboardInterrupt:
        say("interrupted", "There is no result yet.")
        return 130
