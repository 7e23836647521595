"""Bytes to text."""

import codecs

from charset_normalizer import from_bytes

from nemo_jax._errors import DataError
from nemo_jax._table.phrases import Doubt

# A table has too few words to tell other code pages from the Western one, so they must be named.
_USUAL = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
REMEDY = "save it as UTF-8, or pass encoding to nemo.read (--encoding on the command line)"


def known_encoding(encoding: str) -> str:
    """Its standard name."""
    try:
        b" ".decode(encoding, "ignore")  # Some codecs, such as base64, are not for text.
    except LookupError:
        raise DataError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    return codecs.lookup(encoding).name


def decode(content: bytes, name: str, encoding: str | None) -> tuple[str, list[str]]:
    """A file's text, and a note if nothing in the file says which encoding it has."""
    if encoding is not None:
        try:
            return content.decode(known_encoding(encoding)).lstrip("\ufeff"), []
        except UnicodeError:
            raise DataError(f"The text in {name!r} is not {encoding}: {REMEDY}.") from None
    found = from_bytes(content, cp_isolation=_USUAL, preemptive_behaviour=False).best()
    if found is None:
        raise DataError(f"The text in {name!r} is not UTF-8: {REMEDY}.")
    note = Doubt(f"The file is not UTF-8, and was read as cp1252. If labels look wrong, {REMEDY}.")
    return str(found), [note] if found.encoding == "cp1252" else []
