"""Long and wide tables from every library, and matrices."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import nemo_jax as nemo
from nemo_jax._table import Schema, to_records

SCHEMA = Schema("id", "time", "value")
VALUES = np.array([[1.0, np.nan, 3.0], [4.0, 5.0, 6.5]])
IDS, TIMES = ["a", "b"], [0.0, 1.5, 12.0]
LONG = {"id": ["a"] * 3 + ["b"] * 3, "time": TIMES * 2, "value": VALUES.ravel().tolist()}
ARRAY = xr.DataArray(VALUES, coords={"id": IDS, "time": TIMES})


def wide(names, **columns):
    return pd.DataFrame({"id": IDS, **columns, **dict(zip(names, VALUES.T, strict=True))})


def assert_expected(data, schema=SCHEMA):
    records = to_records(data, schema)
    assert records.subjects[records.subject].tolist() == LONG["id"]
    np.testing.assert_array_equal(records.time, LONG["time"])
    np.testing.assert_array_equal(records.value, LONG["value"])
    return records


FORMS = {
    "dict": LONG,
    "pandas": pd.DataFrame(LONG),
    "nullable": pd.DataFrame(LONG).convert_dtypes(),
    "arrow": pd.DataFrame(LONG).convert_dtypes(dtype_backend="pyarrow"),
    "objects": pd.DataFrame(LONG).astype(object),
    "categories": pd.DataFrame(LONG).astype("category"),
    "indexed": pd.DataFrame(LONG).set_index(["id", "time"]),
    "series": pd.DataFrame(LONG).set_index(["id", "time"])["value"],
    "polars": pl.DataFrame(LONG),
    "lazy polars": pl.LazyFrame(LONG),
    "data array": ARRAY,
    "dataset": ARRAY.to_dataset(name="value"),
    "matrix": nemo.from_matrix(VALUES, TIMES, IDS),
    "masked": nemo.from_matrix(np.ma.masked_equal(np.nan_to_num(VALUES), 0), TIMES, IDS),
    "pivot": pd.DataFrame(LONG).pivot(index="id", columns="time", values="value"),
    "pivot with a level": pd.DataFrame(LONG).pivot(index="id", columns="time"),
    "unnamed index": pd.DataFrame(VALUES, IDS, TIMES),
    "first column": wide(TIMES).rename(columns={"id": "child"}),
    "wide": wide(["0", "1.5", "12"]),
    "stems": wide(["week_0", "week_1.5", "week_12"]),
    "hyphens": wide(["week-0", "week-1.5", "week-12"]),
    "from R": wide(["X0", "X1.5", "X12"]),
    "units": wide(["0 months", "1.5 months", "12 months"]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_agrees_directly_and_through_read(form):
    assert assert_expected(FORMS[form]).notes == assert_expected(nemo.read(FORMS[form])).notes


def test_wide_file_with_a_title_and_a_covariate(tmp_path):
    path = tmp_path / "wide.csv"
    path.write_text("Weights\nchild;sex;0;1,5;12\na;f;1;;3\nb;m;4;5;6,5\n")
    records = assert_expected(path, Schema("id", "time", "value", covariates=("sex",)))
    assert records.covariates.tolist() == [[0], [1]]
    assert "wide table" in records.notes[1]
    assert "Not read as times: 'sex'" in records.notes[1]


def test_wide_dates():
    table = nemo.read(wide(["13/01/2024", "01/02/2024", "01/03/2024"]))
    assert table["time"][1] == pd.Timestamp("2024-02-01")


def test_wide_with_a_time_varying_set():
    table = wide(["height_0", "height_1.5", "height_12"], fever_0=[0, 1], fever_12=[1, 1])
    records = assert_expected(table, Schema("id", "age", "height", varying=("fever",)))
    np.testing.assert_array_equal(records.varying["fever"], [0, np.nan, 1, 1, np.nan, 1])
    with pytest.raises(nemo.DataError, match="several sets of columns"):
        nemo.read(table)


def test_a_long_table_with_other_names_is_not_taken_for_wide():
    table = pd.DataFrame({"id": [1, 1, 2], "age": [1, 2, 1], "cm": [3, 4, 5], "x1": 0, "x2": 1})
    with pytest.raises(nemo.DataError, match=r"no column 'time'.*'age'"):
        nemo.read(table)


def test_the_layout_can_be_forced():
    table = wide(["t0", "t1.5", "t12"], a=0, b=0, c=0)
    with pytest.raises(nemo.DataError, match="no column 'time'"):
        nemo.read(table)
    assert_expected(nemo.read(table, wide=True))
    with pytest.raises(nemo.DataError, match="no column 'time'"):
        nemo.read(wide(TIMES), wide=False)
    with pytest.raises(nemo.DataError, match="needs times in its column names"):
        nemo.read(LONG, wide=True)


def test_a_matrix_suits_a_model_with_other_names():
    table = nemo.from_matrix(VALUES, TIMES, IDS)
    assert_expected(table, Schema("child", "age", "height"))
    doubled = table.assign(twice=2 * table["value"])
    assert to_records(doubled, Schema("child", "age", "twice")).value[0] == 2
    with pytest.raises(nemo.DataError, match="Did you mean 'twice'"):
        to_records(doubled, Schema("id", "time", "twise"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((VALUES.T, TIMES), "Transpose"),
        ((VALUES[0], TIMES), "subjects × times"),
        (([[1, 2], [3]], [1, 2]), "rectangular"),
        ((VALUES, TIMES, ["a"]), "2 rows, but there are 1 subjects"),
        ((VALUES, TIMES, ["a", "a"]), "'a' labels several rows"),
    ],
)
def test_matrix_errors(arguments, message):
    with pytest.raises(nemo.DataError, match=message):
        nemo.from_matrix(*arguments)


def test_a_bare_array_points_to_from_matrix():
    with pytest.raises(nemo.DataError, match="from_matrix"):
        to_records(VALUES, SCHEMA)


def test_the_input_is_left_alone():
    table = pd.DataFrame(LONG).rename(columns=str.upper)
    before = table.copy()
    to_records(table, SCHEMA).value[:] = 0
    nemo.read(table)
    pd.testing.assert_frame_equal(table, before)


def test_reading_does_not_import_jax():
    code = "import sys, nemo_jax._table; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("form", ["hba1c_{}", "cd4 week {}", "m{}_spo2", "il-6 ({} h)"])
def test_a_stem_may_hold_digits(form):
    assert_expected(wide([form.format(time) for time in (0, 1.5, 12)]))


def test_the_digits_of_the_value_are_not_a_time():
    table = wide(["cd4.0", "cd4.1.5", "cd4.12"], cd8_0=1, cd8_12=2)
    assert_expected(table, Schema("id", "time", "cd4"))


def test_an_unnumbered_column_needs_a_time():
    table = wide(["cesd", "cesd1", "cesd2"], cesd3=1.0)
    for options in ({}, {"wide": True}):
        with pytest.raises(nemo.DataError, match="'cesd' needs a time"):
            nemo.read(table, value="cesd", **options)
    assert "'cesd' needs a time" in to_records(table, SCHEMA).notes[1]


@pytest.mark.parametrize("names", [["S1", "S2", "S3"], [101, 102, 103], ["ann", "bob", "cy"]])
def test_a_column_for_each_subject(names):
    values = np.arange(12.0).reshape(3, 4)
    table = pd.DataFrame({"hour": [0, 1, 2, 4], **dict(zip(names, values, strict=True)), "mean": 1})
    for data in (table, table.set_index("hour")):
        records = to_records(data, Schema("id", "hour", "value"))
        assert records.subjects[records.subject].tolist() == np.repeat(names, 4).tolist()
        assert records.time.tolist() == [0, 1, 2, 4] * 3
        assert records.value.tolist() == values.ravel().tolist()


def test_a_subject_s_column_may_hold_no_plain_number():
    table = {"time": [0, 1], "S1": [1, 2], "S2": [3, 4], "S3": ["<1", "<1"], "S4": [None, None]}
    assert to_records(table, SCHEMA).subjects.tolist() == ["S1", "S2", "S3", "S4"]


def test_times_taken_for_subjects_are_noted():
    table = wide(["S1", "S2", "S3"]).assign(id=[0, 1]).rename(columns={"id": "hour"})
    assert "pass time='hour'" in to_records(table, SCHEMA).notes[1]


def test_a_long_table_with_other_names_has_no_subjects_in_its_columns():
    with pytest.raises(nemo.DataError, match="no column 'id'"):
        nemo.read({"child": [1, 1, 2], "time": [1, 2, 3], "kg": [3, 4, 5]})


def test_lists_in_cells(tmp_path):
    lists = {"id": IDS, "time": [TIMES] * 2, "value": VALUES.tolist(), "tags": [["x"], []]}
    records = (
        pl.DataFrame(LONG)
        .group_by("id", maintain_order=True)
        .agg(pl.struct("time", "value").alias("visits"))
    )
    pd.DataFrame(lists).to_parquet(tmp_path / "a.parquet")
    unused = pl.DataFrame(LONG).with_columns(a=pl.struct("time"), b=pl.concat_list("time", "time"))
    tuples = lists | {"time": [tuple(TIMES)] * 2, "stray": [1, [2]], "set": [{1}, {2}]}
    for data in (lists, tuples, pl.DataFrame(lists), tmp_path / "a.parquet", records, unused):
        assert_expected(data)
        assert_expected(nemo.read(data))
    with pytest.raises(nemo.DataError, match="'value', row 1: the list is not as long"):
        nemo.read(lists | {"value": [[1, 2, 3], [4, 5]]})
    with pytest.raises(nemo.DataError, match="'b' holds lists"):
        to_records(unused, Schema("id", "time", "b"))
