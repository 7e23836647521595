"""Bytes to text."""

import codecs
import re

from charset_normalizer import from_bytes

from nemo_jax._errors import DataError
from nemo_jax._table.phrases import quote

_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"]
_CODE_PAGES += ["cp874", "cp932", "cp949", "cp950", "gb18030"]
_REMEDY = "save it as UTF-8, or pass encoding to nemo.read (--encoding on the command line)"


def decode(content: bytes, name: str, encoding: str | None) -> tuple[str, list[str]]:
    """A file's text, and a note if its encoding had to be guessed."""
    encoding = encoding or _marked(content)
    try:
        return content.decode(encoding or "utf-8").lstrip("\ufeff"), []
    except LookupError:
        raise DataError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
    failure = DataError(f"Line {line} of {name!r} is not {encoding or 'UTF-8'} text: {_REMEDY}.")
    guess = None if encoding else _code_page(content)
    if guess is None:
        raise failure
    try:
        text = content.decode(guess)
    except UnicodeDecodeError:
        raise failure from None
    sample = re.findall(r"[\w ]{0,15}[^\0-\x7f]+[\w ]{0,15}", text.split("\n", line)[line - 1])
    return text, [
        f"The file is not UTF-8 and was read as {guess}, giving {quote(''.join(sample[:1]))}. "
        f"If that is wrong, {_REMEDY}."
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


def _code_page(content: bytes) -> str | None:
    """The likeliest Windows code page, or None for a binary file or a mix of encodings."""
    lines = [line for line in content.splitlines() if not line.isascii()][:2000]
    # Reading a mix as one code page would split a subject into two spellings.
    valid = sum(line.decode(errors="ignore").encode() == line for line in lines)
    if valid > len(lines) / 20 or re.search(rb"[\x01-\x08]", content[:4096]):
        return None
    sample = b"\n".join(lines)
    runs = re.findall(rb"[\x80-\xff]+", sample)
    western = sum(map(len, runs)) < 1.5 * len(runs)  # Accents stand alone among ASCII letters.
    found = [match.encoding for match in from_bytes(sample, cp_isolation=_CODE_PAGES)]
    if western and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    return found[0] if found else None
