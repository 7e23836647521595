"""The files of statistical packages: Stata, SPSS and SAS."""

import io
import warnings
from collections.abc import Callable, Sequence
from datetime import time
from typing import Any, NamedTuple

import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._table.cells.text import first_cell
from nemo_jax._table.files.encoding import REMEDY, decode, known_encoding
from nemo_jax._table.files.value_labels import Labels

_TIME_OF_DAY = ("TOD", "TIMEAMPM")  # SAS formats that show only the clock time of a date


class Loaded(NamedTuple):
    frame: pd.DataFrame
    labels: dict[str, Labels]  # of the values, by column
    notes: Sequence[str] = ()


def read_stata(content: bytes, name: str, encoding: str | None) -> Loaded:
    with warnings.catch_warnings(), pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        warnings.simplefilter("ignore", UnicodeWarning)  # Such text is recoded below.
        frame, sets = reader.read(convert_categoricals=False), reader.value_labels()
        # pandas has no public way to tell which set of labels a column uses.
        names = dict(zip(frame.columns, reader._lbllist, strict=True))
    labels: dict[str, Labels] = {
        column: {int(code): label for code, label in sets[name].items()}
        for column, name in names.items()
        if name in sets
    }
    return _recoded(Loaded(frame, labels), content, name, encoding)


def _recoded(loaded: Loaded, content: bytes, name: str, encoding: str | None) -> Loaded:
    """Before version 14 Stata did not record its encoding. pandas reads such text as Latin-1."""
    frame, labels, _ = loaded
    textual = [column for column in frame if frame[column].dtype.kind == "O"]
    texts = [*frame.columns, *(text for column in textual for text in frame[column].unique())]
    texts += [text for own in labels.values() for text in own.values()]
    foreign = [text for text in texts if isinstance(text, str) and not text.isascii()]
    if not foreign or foreign[0].encode() in content:
        return loaded
    raw = [text for text in foreign if max(text) <= "\xff"]
    decoded, notes = decode("\t\n".join(raw).encode("latin-1"), name, encoding)
    right = dict(zip(raw, decoded.split("\t\n"), strict=True))

    def mend(text: Any) -> Any:
        return right.get(text, text)

    frame = frame.assign(**{column: frame[column].map(mend) for column in textual})
    labels = {mend(x): {code: mend(y) for code, y in own.items()} for x, own in labels.items()}
    return Loaded(frame.rename(columns=mend), labels, notes)


def read_spss_or_sas(content: bytes, name: str, kind: str, encoding: str | None) -> Loaded:
    """`kind` ends the name of one of pyreadstat's readers. Declared missing values are NaN."""
    import pyreadstat

    reader = getattr(pyreadstat, f"read_{kind}")
    for_iconv = encoding and known_encoding(encoding).replace("_", "-")

    def read(**options: Any) -> Any:
        return reader(io.BytesIO(content), encoding=for_iconv, **options)

    try:
        frame, about = read()
    except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
        if isinstance(error, UnicodeDecodeError) or "encoding" in str(error):
            expected = encoding or "UTF-8"
            raise DataError(f"The text in {name!r} is not {expected}: {REMEDY}.") from None
        raise
    _restore_days(frame, about.original_variable_types, read)
    return Loaded(frame, about.variable_value_labels)


def _restore_days(frame: pd.DataFrame, formats: dict[str, str], read: Callable[..., Any]) -> None:
    """pyreadstat gives a duration as a time of day, so that 26 hours would be 2."""
    clocked = [
        name
        for name, column in frame.items()
        if isinstance(first_cell(column), time) and not formats[name].startswith(_TIME_OF_DAY)
    ]
    if clocked:
        seconds, _ = read(usecols=clocked, disable_datetime_conversion=True)
        for name in clocked:
            frame[name] = pd.to_timedelta(seconds[name], unit="s").dt.round("us")
