"""Messages on standard error, one line each."""

import io
import sys
from typing import Any

from nemo_jax._cli.cache import discard_unreadable


def prepare_streams() -> None:
    """Let a terminal that cannot show a character show its escape, instead of failing."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def say(kind: str, message: object) -> None:
    text = " ".join(line.strip() for line in str(message).splitlines())
    print(f"nemo-jax: {kind}: {text}", file=sys.stderr)


def show_warning(message: Warning | str, *_place: Any, **_stream: Any) -> None:
    if not discard_unreadable(str(message)):
        say("warning", message)
