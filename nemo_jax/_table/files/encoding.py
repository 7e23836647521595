"""Bytes to text."""

import codecs
import re

from nemo_jax._errors import DataError
from nemo_jax._table.files import code_pages
from nemo_jax._table.phrases import Doubt, quote

_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
REMEDY = "save it as UTF-8, or pass encoding to nemo.read (--encoding on the command line)"


def known_encoding(encoding: str) -> str:
    """Its standard name."""
    try:
        b" ".decode(encoding, "ignore")  # Some codecs, such as base64, are not for text.
    except LookupError:
        raise DataError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    return codecs.lookup(encoding).name


def decode(content: bytes, name: str, encoding: str | None) -> tuple[str, list[str]]:
    """A file's text, and a note if its encoding had to be guessed."""
    encoding = encoding or _marked(content)
    try:
        return content.decode(known_encoding(encoding or "utf-8")).lstrip("\ufeff"), []
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
    failure = DataError(f"Line {line} of {name!r} is not {encoding or 'UTF-8'} text: {REMEDY}.")
    guess = None if encoding else code_pages.guess(content)
    if guess is None:
        raise failure
    try:
        text = content.decode(guess)
    except UnicodeDecodeError:
        raise failure from None
    sample = re.findall(r"[\w ]{0,15}[^\0-\x7f]+[\w ]{0,15}", text.split("\n", line)[line - 1])
    return text, [
        Doubt(
            f"The file is not UTF-8 and was read as {guess}, giving {quote(''.join(sample[:1]))}. "
            f"If that is wrong, {REMEDY}."
        )
    ]


def _marked(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:400]
    for zeros, others, encoding in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
        if head[zeros::2].count(0) > len(head) / 4 and not head[others::2].count(0):
            return encoding
    return None
