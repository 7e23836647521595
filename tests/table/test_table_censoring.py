"""Values beyond a limit, from cells and from a column."""

import numpy as np
import pandas as pd
import pytest

import nemo_jax as nemo
from nemo_jax._families import FAMILIES
from nemo_jax._table import Schema, new_records, to_records

PLAIN = Schema("id", "time", "value")
FLAGGED = Schema("id", "time", "value", censored="side")


def table(value, **more):
    return pd.DataFrame({"id": list("aabbcc"), "time": [0, 1] * 3, "value": value, **more})


def test_cells_give_the_limit_and_the_side():
    data = table(["<5", "< 5", "<=2.5", "≥750000", 7.5, None])
    records = to_records(data, PLAIN)
    new = new_records(data, PLAIN, records.coding, need_value=True)
    for each in (records, new):
        np.testing.assert_array_equal(each.value, [5, 5, 2.5, 750000, 7.5, np.nan])
        assert each.censored.tolist() == [-1, -1, -1, 1, 0, 0]
        assert each.censored.dtype == np.int8
    assert "4 rows are censored" in records.notes[0]
    assert data["value"][0] == "<5"


def test_a_column_gives_the_side():
    records = to_records(table([1, 2, 3, 4, 5, "<6"], side=[-1, 0, None, 1, 0, 0]), FLAGGED)
    assert records.censored.tolist() == [-1, 0, 0, 1, 0, -1]
    assert to_records(table(range(6), side=0), FLAGGED).censored is None
    assert new_records(table(range(6)), FLAGGED, records.coding, need_value=True).censored is None


@pytest.mark.parametrize(
    "text",
    [
        "id;time;value\na;0;<1,234\na;1;2,125\nb;0;>9,500\nb;1;\n",
        "id;0;1\na;<1,234;2,125\nb;>9,500;\n",
    ],
)
def test_read_keeps_the_limits(tmp_path, text):
    (path := tmp_path / "data.csv").write_text(text)
    records = to_records(nemo.read(path, decimal=","), PLAIN)
    np.testing.assert_array_equal(records.value, [1.234, 2.125, 9.5, np.nan])
    assert records.censored.tolist() == [-1, 0, 1, 0]


@pytest.mark.parametrize("cell", ["BLQ", "<LOD", "ND", "n.d.", "> ULOQ", "Not detected", "<"])
def test_a_limit_must_be_given(cell):
    for attempt in (nemo.read, lambda data: to_records(data, PLAIN)):
        with pytest.raises(nemo.DataError, match=r"row 2.*Write the limit in the cell"):
            attempt(table([1, 2, cell, 4, 5, 6]))


@pytest.mark.parametrize(
    ("data", "schema", "message"),
    [
        (
            table([1, 2, "<3", 4, 5, 6]),
            Schema("id", "time", "value", FAMILIES["count"].accepts),
            "'count' does not",
        ),
        (table(range(6), side=[True, False] * 3), FLAGGED, "True is not a side"),
        (table([1, 2, "<3", 4, 5, 6], side=[0, 0, 1, 0, 0, 0]), FLAGGED, "the other side"),
        (table([1, 2, None, 4, 5, 6], side=[0, 0, 1, 0, 0, 0]), FLAGGED, "Put the limit there"),
        (table(range(6)), FLAGGED, "no column 'side' for the censoring"),
    ],
)
def test_censoring_that_cannot_be_used(data, schema, message):
    with pytest.raises(nemo.DataError, match=message):
        to_records(data, schema)


def test_ordered_categories_may_be_named_by_their_limits():
    levels = ["<5", "5", ">5"]
    data = table(pd.Categorical(levels * 2, levels, ordered=True))
    records = to_records(
        nemo.read(data), Schema("id", "time", "value", FAMILIES["ordinal"].accepts)
    )
    assert records.coding.levels == tuple(levels)
    assert records.censored is None
