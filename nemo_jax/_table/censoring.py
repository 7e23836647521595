"""Values known only to lie below or above a limit."""

import re
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._errors import DataError
from nemo_jax._table.cells.numbers import (
    NO_NUMBER,
    each_number,
    look_numeric,
    mostly_numbers,
    numbers,
    plain_numbers,
    spell,
)
from nemo_jax._table.cells.scales import word
from nemo_jax._table.cells.text import as_text, distinct, is_text, matches, spread
from nemo_jax._table.labels import labelled
from nemo_jax._table.missing import holds
from nemo_jax._table.phrases import count, quote
from nemo_jax._table.records import Schema
from nemo_jax._table.table import Table, first_row

_BELOW, _ABOVE = "(?:<=?|=<|[≤≦⩽＜])", "(?:>=?|=>|[≥≧⩾＞])"
_SIGN = f"(?:{_BELOW}|{_ABOVE}) *"
# What laboratories write for a result beyond a limit that they leave unstated.
_NO_LIMIT = (
    rf"{_SIGN}[^0-9]*|(?i:[ab]lo?[dq]|b[dq]l|aql|[lu]?lo[dq]|n[./]?[dq][.]?|tnd|tntc"
    r"|(?:target )?(?:not|non|un)[- ]?(?:detect|quantifi).*"
    r"|(?:below|above) .*(?:limit|range|detection|lo[dq]).*)"
)
_SIDES = {"-1": -1, "left": -1, "below": -1, "<": -1, "1": 1, "right": 1, "above": 1, ">": 1}
_SIDES |= {"+1": 1, "0": 0, "none": 0, "exact": 0, "=": 0}
# What instruments write. These are also the levels of scales, so they count only among numbers.
_TOO_HIGH = "(?i:(?:too )?(?:high|hi)|over(?:flow| ?range)?|ovrflw|sat(?:urated)?)"
_OFF_SCALE = f"{_TOO_HIGH}|(?i:(?:too )?(?:low|lo)|under(?:flow| ?range)?|out of range|oor)"
_UPPER = f"{_TOO_HIGH}|{_ABOVE}.*|(?i:a.*|ul.*|tntc)"


def split_censoring(table: Table, schema: Schema) -> tuple[Table, np.ndarray | None]:
    """The table with limits as plain values, and each row's side: -1 below, 1 above, 0 exact."""
    if schema.value not in table.frame:
        return table, None
    categories = isinstance(table.frame[schema.value].dtype, pd.CategoricalDtype)
    if categories and not schema.family.limits:  # "<5" may name a level.
        plain, sides = table, np.zeros(len(table.frame), np.int8)
    else:
        plain, sides = _split_cells(table, schema.value)
    if schema.censored is not None and schema.censored in table.frame:
        sides = _with_column(plain, schema.value, schema.censored, sides)
    if not sides.any():
        return plain, None
    if not schema.family.limits:
        raise table.error(
            schema.value,
            int((sides != 0).argmax()),
            f"the value is censored, which the family 'gaussian' allows and "
            f"{schema.family.name!r} does not. Choose that family, or give exact values or "
            "ordered categories.",
        )
    table.notes.append(
        f"{count(int(np.count_nonzero(sides)), 'row is', 'rows are')} censored: the true "
        f"{schema.value!r} is below the one given in {(sides < 0).sum():,}, and above it in "
        f"{(sides > 0).sum():,}."
    )
    return plain, sides


def state_limits(table: Table, schema: Schema) -> Table:
    """The table with the words of `limits=`, wherever they are values, replaced by their limits."""
    decimal = table.options.decimal
    for code, limit in (table.options.limits or {}).items():
        sign, number = _limit(code, limit)
        counts = []
        for name in (name for name in schema.values if name in table.frame):
            column = table.frame[name]
            if not (rows := holds(column, [code], decimal)).any():
                continue
            codes, labels = distinct(column, [""], decimal)
            cells = spread(np.array([as_text(x, decimal) for x in labels], object), codes, None)
            mark = decimal or ("," if _has_decimal_commas(pd.Series(cells[~rows])) else ".")
            cells[rows] = sign + spell(number).replace(".", mark)
            table = table.with_column(name, pd.array(cells, dtype="string[pyarrow]"))
            counts.append(f"{count(int(rows.sum()), 'cell')} of {name!r}")
        table.notes.append(f"Read {quote(code)} as {limit}: {', '.join(counts) or 'no cell'}.")
    return table


def _limit(code: Any, limit: Any) -> tuple[str, float]:
    stated = re.fullmatch(f"(?:({_BELOW})|{_ABOVE})(.*)", str(limit).strip())
    text = pd.Index([stated[2].strip() if stated else ""], dtype="string[pyarrow]")
    [number] = each_number(text, None)
    if stated is None or not np.isfinite(number):
        raise DataError(
            f"limits must give {quote(code)} a side and a number, such as '<40' or '>400', not "
            f"{limit!r}."
        )
    return "<" if stated[1] else ">", number


def _has_decimal_commas(cells: pd.Series) -> bool:
    text = pd.Index(cells.dropna().unique(), dtype="string[pyarrow]")
    return bool((np.isnan(each_number(text, ".")) & ~np.isnan(each_number(text, ","))).any())


def censored_text(table: Table, name: str) -> np.ndarray | None:
    """A column with limits, spelled so that no option is needed to read it. None if it has none."""
    plain, sides = _split_cells(table, name)
    if not sides.any():
        return None
    codes, values = pd.factorize(numbers(plain, name))
    text = spread(np.array([spell(value) for value in values], object), codes)
    for side, sign in ((-1, "<"), (1, ">")):
        text[sides == side] = sign + text[sides == side]
    return text


def _split_cells(table: Table, name: str) -> tuple[Table, np.ndarray]:
    column = table.frame[name]
    exact = table, np.zeros(len(column), np.int8)
    if column.dtype.kind in "biuf":
        return exact
    if (plain := plain_numbers(table, name)) is not None:
        return table.with_column(name, plain), exact[1]
    codes, labels = distinct(column, NO_NUMBER, table.options.decimal)
    if not is_text(labels):
        return exact
    unstated, signed = matches(labels, _NO_LIMIT), matches(labels, f"{_SIGN}.*")
    if (words := matches(labels, _OFF_SCALE)).any() and mostly_numbers(labels):
        unstated = unstated | words
    if not (unstated | signed).any():
        return exact
    limits = labels.str.replace(f"^{_SIGN}", "", regex=True)
    numeric = look_numeric(limits)
    if not numeric.any():  # "Not detected" is also a level of a binary response.
        return exact
    if unstated.any():
        row = first_row(codes, unstated)
        example = {x: ">..." if re.fullmatch(_UPPER, x) else "<..." for x in labels[unstated][:4]}
        raise table.error(
            name,
            row,
            f"{quote(labels[codes[row]])} does not say what the limit is. Write the limit in the "
            f"cell, as <0.5 or >100, or pass limits={example} to nemo.read (--limit); or "
            "make the limit the value, and name with censored= a column that holds -1 (below it) "
            "or 1 (above it).",
        )
    sides = np.where(matches(labels, f"{_BELOW}.*"), -1, 1) * (signed & numeric)
    cells = limits.where(numeric, labels).array.take(codes, allow_fill=True)
    return table.with_column(name, cells), spread(sides, codes, 0).astype(np.int8)


def _with_column(table: Table, value: str, name: str, from_cells: np.ndarray) -> np.ndarray:
    column = labelled(table, name)
    words = [word(label).removesuffix(".0").replace("−", "-") for label in column.labels]
    unknown = np.array([each not in _SIDES for each in words], bool)
    if unknown.any():
        row = first_row(column.codes, unknown)
        raise table.error(
            name,
            row,
            f"{quote(column.labels[column.codes[row]])} is not a side. Write -1 where the truth "
            "is below the value, 1 where it is above, and 0 where the value is exact.",
        )
    sides = spread(np.array([_SIDES[each] for each in words]), column.codes, 0).astype(np.int8)
    empty = distinct(table.frame[value], NO_NUMBER)[0] < 0
    for wrong, problem in (
        (sides * from_cells < 0, f"the sign in {value!r} gives the other side. Correct one."),
        (empty & (sides != 0), f"the row is censored but has no {value!r}. Put the limit there."),
    ):
        if wrong.any():
            raise table.error(name, int(wrong.argmax()), problem)
    return np.where(sides == 0, from_cells, sides)
