"""Guessing the Windows code page of text that is not UTF-8."""

import re

from charset_normalizer import from_bytes

_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"]
_CODE_PAGES += ["cp874", "cp932", "cp949", "cp950", "gb18030"]
# The accented letters of each language, the most written first.
_WESTERN = ("áéíóúñüªº", "àâçéèêëîïôœùûüÿ", "áàâãçéêíóôõúªº", "äöüßé", "àèéìòù", "åäöæøéšž")
_ALPHABETS = (
    *(("cp1252", letters) for letters in _WESTERN),
    ("cp1254", "âçğıİîöşûü"),
    *(("cp1250", letters) for letters in ("ąćęłńóśźż", "ăâîşţ", "áéíóöőúüű", "čćđšž")),
    ("cp1250", "áäčďéěíĺľňóôŕřšťúůýž"),
    *(("cp1257", letters) for letters in ("ąčęėįšųūž", "āčēģīķļņšūž")),
    ("cp1252", "áðéíóúýþæö"),
)
_SYMBOLS = "\u00a0µ°±×€§–—‘’“”„«»…"


def guess(content: bytes) -> str | None:
    """The likeliest code page, or None for a binary file or a mix of encodings."""
    lines = [line for line in content.splitlines() if not line.isascii()][:2000]
    # Reading a mix as one code page would split a subject into two spellings.
    valid = sum(line.decode(errors="ignore").encode() == line for line in lines)
    if valid > len(lines) / 20 or re.search(rb"[\x01-\x08]", content[:4096]):
        return None
    sample = b"\n".join(lines)
    found = from_bytes(sample, cp_isolation=_CODE_PAGES)
    best = found[0].encoding if found else None
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(map(len, runs)) > 2 * len(runs):  # Accents stand alone or in pairs among ASCII letters.
        return best
    # A few names are too little for the library to tell the Latin pages apart. But under the right
    # one their accents tend to belong to one language.
    odd = b"".join(runs)
    fitting = [page for page, letters in _ALPHABETS if _spelled_in(sample, page, letters)]
    if _is_western(sample):
        return "cp1252"
    scores = [(match.chaos, match.coherence) for match in found]
    if best in fitting and scores.count(scores[0]) == 1:
        return best
    if all(_is_western(word) for word in set(re.findall(rb"[A-Za-z\x80-\xff]+", sample))):
        return "cp1252"
    lone = len(odd) < 1.5 * len(runs) and "\ufffd" not in odd.decode("cp1252", "replace")
    return fitting[0] if fitting else "cp1252" if lone else best


def _is_western(content: bytes) -> bool:
    return any(_spelled_in(content, "cp1252", letters) for letters in _WESTERN)


def _spelled_in(content: bytes, page: str, letters: str) -> bool:
    known = letters + letters.upper() + _SYMBOLS
    text = content.decode(page, "replace")
    # Ordinal marks, as in 1º, end a word.
    return all(x.isascii() or x in known for x in set(text)) and not re.search("[ªº][a-z]", text)
