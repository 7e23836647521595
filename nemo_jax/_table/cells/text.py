"""The distinct labels of a column, tidied, with the usual spellings of missing removed."""

import unicodedata
from collections.abc import Collection, Mapping
from datetime import date, datetime, time
from typing import Any

import numpy as np
import pandas as pd

# "none" is absent: it is a level of many scales.
MISSING = frozenset(
    {"", ".", "..", "-", "--", "---", "–", "—", "?", "na", "n/a", "n.a.", "n.a", "#n/a", "#na"}
    | {"<na>", "nan", "-nan", "nat", "null", "#null!", "\\n", "missing", "(blank)"}
)
_INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\u200e\u200f\u2060\ufeff"))


def tidy(text: str) -> str:
    """Text without what its author cannot see: padding, and two spellings of one accent."""
    if text.isascii() and "\0" not in text:
        return text.strip()
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE)).strip()


def as_text(label: Any, decimal: str | None = None) -> str:
    """A label as a text file would spell it, so that 7, 7.0 and "7" agree."""
    if isinstance(label, str):
        return tidy(label)
    if isinstance(label, bytes):
        return tidy(label.decode(errors="backslashreplace"))
    if isinstance(label, float | np.floating):
        whole = label.is_integer() and abs(float(label)) < 2**63
        return str(int(label)) if whole else str(label).replace(".", decimal or ".")
    if isinstance(label, np.datetime64):
        label = pd.Timestamp(label)
    if isinstance(label, np.timedelta64):
        label = pd.Timedelta(label)
    if isinstance(label, datetime) and label.tzinfo is None and label.time() == time():
        label = label.date()
    return label.isoformat() if isinstance(label, date | time) else str(label)


def fold(label: Any) -> str:
    """A label without regard to letter case or width."""
    return unicodedata.normalize("NFKC", as_text(label)).casefold()


def is_text(labels: pd.Index | pd.Series) -> bool:
    return isinstance(labels.dtype, pd.StringDtype)


def is_nested(column: pd.Series) -> bool:
    """Whether cells hold lists or records. A tuple may be a label."""
    return isinstance(first_cell(column), list | np.ndarray | Mapping | set)


def is_list(cell: Any) -> bool:
    return isinstance(cell, list | tuple | np.ndarray)


def first_cell(column: pd.Series) -> Any:
    """The first cell that holds something, if the column's type allows lists."""
    arrow = isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "O"
    cells = column[column.notna()] if arrow or column.dtype == object else ()
    return next((cell for cell in cells if not is_list(cell) or len(cell)), None)


def distinct(
    column: pd.Series, missing: Collection[str] = MISSING, decimal: str | None = None
) -> tuple[np.ndarray, pd.Index]:
    """Each row's index among the distinct labels (-1 if missing), and those labels.

    Labels keep their type if they share one, and are otherwise text. A categorical column keeps
    the order of the categories in use. Parsers work on the labels, which are often few.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = column.cat.remove_unused_categories()
        codes, labels = used.cat.codes.to_numpy(np.int64), used.cat.categories
    else:
        try:
            codes, labels = pd.factorize(column)
        except TypeError:  # A stray list cannot be hashed.
            codes, labels = pd.factorize(column.map(str, na_action="ignore"))
    if labels.dtype == object or isinstance(labels.dtype, pd.ArrowDtype):
        labels = pd.Index(labels.tolist(), tupleize_cols=False)
    if labels.dtype.kind in "biufmM":
        return codes, labels
    text = _tidy_text(labels, decimal)
    merged, labels = pd.factorize(text.mask(text.str.lower().isin(list(missing))))
    return spread(merged, codes, -1), labels


def spread(per_label: np.ndarray, codes: np.ndarray, missing: Any = np.nan) -> np.ndarray:
    """One entry per row, from one per label."""
    return np.append(per_label, missing)[codes]


def matches(text: pd.Index | pd.Series, pattern: str) -> np.ndarray:
    return np.asarray(text.str.match(f"^(?:{pattern})$"), dtype=bool)


def _tidy_text(labels: pd.Index, decimal: str | None) -> pd.Series:
    if not is_text(labels):
        return pd.Series([as_text(label, decimal) for label in labels], dtype="string[pyarrow]")
    text = pd.Series(labels, dtype="string[pyarrow]").str.strip()
    unusual = ~matches(text, "[ -~]*")
    if unusual.any():
        text = text.mask(unusual, text[unusual].map(tidy))
    return text
