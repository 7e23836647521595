"""Numbers, however they were typed: decimal commas, grouped thousands, typographic signs."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nemo_jax._table.cells.text import MISSING, distinct, is_nested, is_text, matches, spread
from nemo_jax._table.table import Table

# With Python's None, and Stata's and SAS's lettered missing values.
NO_NUMBER = MISSING | {"none"} | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}

OR_A_LIMIT = "; if it stands for a limit, give that in limits= to nemo.read (--limit)"
"""A further remedy for a word among the values of a response."""

_GROUPING = {".": "[, '’]", ",": "[. '’]"}
_NUMBER = {
    mark: rf"[+-]?(?:(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    rf"|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+(?:[{mark}][0-9]*)?|(?i:inf|infinity))"
    for mark, group in _GROUPING.items()
}
_EITHER = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"
_USUAL_GAPS = ["", "NA", "N/A", "NaN", "nan", "NULL", "."]
_TOP = 1000  # cells, which nearly always settle a column's decimal mark
_REMEDY = "Pass decimal='.' or decimal=',' to nemo.read (--decimal on the command line)."


def numbers(table: Table, name: str, remedy: str = "") -> np.ndarray:
    """A column as float64, NaN where missing. Text and infinite values are errors."""
    column = table.frame[name]
    if column.dtype.kind in "biuf":
        values = column.to_numpy(np.float64, na_value=np.nan, copy=True)
    elif (plain := plain_numbers(table, name)) is not None:
        values = plain
    else:
        codes, labels = distinct(column, NO_NUMBER, table.options.decimal)
        if labels.dtype.kind in "mM" and len(labels):
            row = int((codes >= 0).argmax())
            raise table.error(name, row, f"{labels[codes[row]]} is not a number. Convert it.")
        if is_text(labels):
            values = spread(_parse(table, name, codes, labels, remedy), codes)
        else:
            values = spread(labels.to_numpy(np.float64), codes)
    infinite = np.isinf(values)
    if infinite.any():
        problem = "the value is infinite. Correct it or leave it empty."
        raise table.error(name, int(infinite.argmax()), problem)
    return values


def plain_numbers(table: Table, name: str) -> np.ndarray | None:
    """A text column of finite numbers with no quirk, by a far quicker way. Otherwise None."""
    column = table.frame[name]
    if not is_text(column):
        return None
    top = column.iloc[:_TOP].dropna()
    top = top[~top.isin(_USUAL_GAPS)]
    marks = [mark for mark, pattern in _NUMBER.items() if matches(top, pattern).all()]
    if not len(top) or not marks:
        return None
    text, mark = pa.array(column.array), table.options.decimal or marks[0]
    if table.options.decimal is None and len(marks) == 2:
        mark = "" if table.separator in (";", "\t") else "."  # 1.234 may be a thousand and more.
    if mark != "." and pc.any(pc.match_substring(text, ".")).as_py():
        return None
    if mark == ",":
        text = pc.replace_substring(text, ",", ".")
    text = pc.if_else(pc.is_in(text, pa.array(_USUAL_GAPS)), None, text)
    try:
        values = np.array(pc.cast(text, pa.float64()))
    except pa.ArrowInvalid:
        return None
    return None if np.isinf(values).any() else values


def each_number(labels: pd.Index, decimal: str | None) -> np.ndarray:
    """Each label as a number, NaN if it is none. Unless `decimal` says, the point comes first."""
    text, values = _plain(labels), np.full(len(labels), np.nan)
    for mark in decimal or ",.":
        valid = matches(text, _NUMBER[mark])
        values[valid] = _convert(text[valid], mark)
    return values


def spell(value: float) -> str:
    """A number as text that reads back the same whatever the rest of its table is like."""
    text = repr(float(value)).removesuffix(".0")
    return text + "0" if re.fullmatch(_EITHER, text) else text


def look_numeric(labels: pd.Index) -> np.ndarray:
    """Which text labels are numbers under either decimal mark."""
    return matches(_plain(labels), f"{_NUMBER['.']}|{_NUMBER[',']}")


def mostly_numbers(labels: pd.Index) -> bool:
    """Whether these are the labels of a number column, perhaps with some stray text."""
    if not is_text(labels):
        return labels.dtype.kind in "iuf"
    present = labels[~labels.str.lower().isin(list(NO_NUMBER))]
    return len(present) > 0 and bool(look_numeric(present).mean() >= 0.5)


def _plain(labels: pd.Index) -> pd.Series:
    """Text with ordinary digits, spaces and minus signs."""
    text = pd.Series(labels, dtype="string[pyarrow]")
    if matches(text, "[ -~]*").all():
        return text
    narrow = {0xFF00 + offset: 0x20 + offset for offset in range(1, 0x5F)}
    return text.str.translate(narrow | str.maketrans("−–\u00a0\u2009\u202f", "--   "))


def _parse(table: Table, name: str, codes: np.ndarray, labels: pd.Index, remedy: str) -> np.ndarray:
    text = _plain(labels)
    valid = {mark: matches(text, pattern) for mark, pattern in _NUMBER.items()}
    fail = partial(table.label_error, name, codes, labels)
    words = ~(valid["."] | valid[","])
    if words.any():
        raise fail(words, f"is not a number. Correct it or leave it empty{remedy}.")
    mark = table.options.decimal or max(valid, key=lambda mark: valid[mark].sum())
    if not valid[mark].all():
        raise fail(~valid[mark], f"does not use the decimal mark {mark!r}. Use one mark only.")
    if table.options.decimal is None and valid["."].all() and valid[","].all():
        either = matches(text, _EITHER)
        if either.any():
            settled = _mark_from_context(table, text[either])
            if settled is None:
                raise fail(either, f"may hold a decimal mark or a thousands mark. {_REMEDY}")
            mark = settled
    return _convert(text, mark)


def _convert(text: pd.Series, mark: str) -> np.ndarray:
    text = text.str.replace(_GROUPING[mark], "", regex=True).str.replace(",", ".", regex=False)
    return text.astype("float64[pyarrow]").to_numpy(np.float64)


def _mark_from_context(table: Table, doubtful: pd.Series) -> str | None:
    """The decimal mark of a column like `1.234` or `1,234`, judged by the rest of the table."""
    points = not doubtful.str.contains(",", regex=False).any()
    if points and table.separator not in (";", "\t"):
        return "."
    seen: set[str] = set()
    for _, column in table.frame.items():
        if is_nested(column):
            continue
        _, labels = distinct(column.iloc[:10_000], NO_NUMBER)
        if is_text(labels):
            fits = [mark for mark in _NUMBER if matches(_plain(labels), _NUMBER[mark]).all()]
            seen.update(fits if len(fits) == 1 else ())
    if len(seen) == 1:
        return seen.pop()
    return "." if points and not seen and table.separator != ";" else None
