"""A file as people save it gives what a clean one gives, or a message that names the cause."""

import gzip
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import psutil
import pytest

import nemo_jax as nemo
from nemo_jax._families import FAMILIES
from nemo_jax._table import Schema, to_records

SCHEMA = Schema("id", "time", "value", covariates=("sex",))
CLEAN = """id,time,value,sex
Zoë,0.5,1250.5,f
Zoë,1.25,,f
bob,0.5,-980.75,m
bob,2,1100,m
"""
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def save(tmp_path):
    def write(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def assert_clean(data):
    records = to_records(data, SCHEMA)
    assert list(records.subjects[records.subject]) == ["Zoë", "Zoë", "bob", "bob"]
    np.testing.assert_array_equal(records.time, [0.5, 1.25, 0.5, 2])
    np.testing.assert_array_equal(records.value, [1250.5, np.nan, -980.75, 1100])
    np.testing.assert_array_equal(records.covariates[records.subject, 0], [0, 0, 1, 1])
    return records


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "decomposed accent": CLEAN.replace("ë", "e\u0308", 1),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1250", "1.250").replace("1100", "1.100"),
    "thousands spaces": EUROPEAN.replace("1250", "1\u00a0250"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "  "),
    "padding": CLEAN.replace(",", " , ").replace("bob ", "bob"),
    "title": "Growth study, wave 2\nid,4711\n\n" + CLEAN,
    "footnote": CLEAN + "\nSource: the clinic\n",
    "blank rows": CLEAN.replace("\n", "\n,,,\n \n"),
    "empty last column": CLEAN.replace("\n", ",\n"),
    "header case": CLEAN.replace("id,time,value,sex", " ID,Time ,VALUE,Sex"),
    **{
        f"missing as {word}": CLEAN.replace(",,", f",{word},")
        for word in ("NA", "n/a", "#N/A", "NaN", ".", "NULL", "None", "-", ".a")
    },
}


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize("quoted", [False, True])
def test_saved_forms_agree_directly_and_through_read(save, form, quoted):
    content = SAVED[form]
    path = save(content.replace("bob", '"bob"') if quoted and type(content) is str else content)
    assert assert_clean(path).notes == assert_clean(nemo.read(path)).notes


@pytest.mark.parametrize(
    ("form", "note"),
    [("title", "Skipped 2 lines"), ("cp1252", "read as cp1252"), ("footnote", "line 7")],
)
def test_guesses_and_skips_are_noted(save, form, note):
    assert note in " ".join(assert_clean(save(SAVED[form])).notes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("id,time,value,sex\n", "no rows"),
        (CLEAN.replace("1100", "about 3"), "'value', line 5: 'about 3' is not a number"),
        (CLEAN.replace("1100", "-inf"), "line 5: the value is infinite"),
        (CLEAN.replace("1100", "1,5"), "Line 5 has 5 fields"),
        (CLEAN.replace("1100", '"1,5"'), "line 5: '1,5' does not use the decimal mark"),
        (CLEAN.replace("bob,0.5", '"bob,0.5'), "Line 4 has a stray or unclosed quote"),
        (CLEAN + "Total,4.25,1369.75,\n", "looks like a summary"),
        (CLEAN.replace("bob,2", "NA,2"), "'id', line 5: the subject is missing"),
        (CLEAN.replace("sex", "value"), "2 columns could be 'value'"),
        (CLEAN.replace("value", "values"), "Did you mean 'values'"),
        (CLEAN.replace("Zoë", "张三").encode("gb18030") + b"\x81\x8d", "is not UTF-8"),
        (b"PK\x03\x04 cut short", "cannot be opened as a workbook"),
        (b"PAR1 cut short", "not a whole Parquet file"),
    ],
)
def test_damage_is_named_in_one_line(save, content, message):
    with pytest.raises(nemo.DataError, match=message) as caught:
        to_records(save(content), SCHEMA)
    assert "\n" not in str(caught.value)


def test_an_absent_file_is_named(tmp_path):
    with pytest.raises(nemo.DataError, match=r"absent\.csv"):
        nemo.read(tmp_path / "absent.csv")


def test_a_short_line_is_noted(save):
    records = to_records(save(CLEAN + "bob,3\n"), SCHEMA)
    assert "fewer fields than the header (first at line 6)" in " ".join(records.notes)


def test_encoding_can_be_given(save):
    path = save(CLEAN.replace("Zoë", "Зоя").encode("cp1251"))
    assert nemo.read(path, encoding="cp1251")["id"][0] == "Зоя"
    with pytest.raises(nemo.DataError, match="Unknown encoding"):
        nemo.read(path, encoding="windows")


@pytest.mark.parametrize("mark", ".,")
def test_decimal_or_thousands_mark_is_not_guessed(save, mark):
    path = save(f"id;time;value\n1;1;1{mark}250\n2;2;980\n")
    with pytest.raises(nemo.DataError, match=r"line 2.*--decimal"):
        nemo.read(path)
    other = ".,".replace(mark, "")
    assert nemo.read(path, decimal=mark)["value"][0] == 1.25
    assert nemo.read(path, decimal=other)["value"][0] == 1250


def test_another_column_settles_the_decimal_mark(save):
    assert nemo.read(save("id;time;value\n1;0,5;1.250\n2;2;980\n"))["value"][0] == 1250


def test_an_ambiguous_covariate_stays_ambiguous_through_read(save):
    table = nemo.read(save("id;time;value;weight\n1;1;1;3.250\n2;2;2;980\n"))
    with pytest.raises(nemo.DataError, match=r"'weight'.*decimal mark"):
        to_records(table, Schema("id", "time", "value", covariates=("weight",)))


def test_numbers_keep_every_digit(save):
    values = np.random.default_rng(0).normal(size=50) * 1e-3
    text = "id,time,value\n" + "".join(f"{k},{k},{v!r}\n" for k, v in enumerate(values.tolist()))
    np.testing.assert_array_equal(nemo.read(save(text))["value"], values)


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (["10", "7", "2"], [2, 7, 10]),
        (["10.0", "7.0", "2.0"], [2, 7, 10]),
        (["7", "007", "10"], ["007", "7", "10"]),
        (["1.10", "1.1", "Nan"], ["1.1", "1.10", "Nan"]),
        (["s10", "s9", "s1"], ["s1", "s9", "s10"]),
    ],
)
def test_ids_in_text_files(save, ids, expected):
    path = save("id,time,value\n" + "".join(f"{x},{k},{k}\n" for k, x in enumerate(ids)))
    for data in (path, nemo.read(path)):
        assert to_records(data, Schema("id", "time", "value")).subjects.tolist() == expected


@pytest.mark.parametrize(
    ("name", "method"), [("a.xlsx", "to_excel"), ("a.parquet", "to_parquet"), ("a.dta", "to_stata")]
)
def test_binary_formats(save, tmp_path, name, method):
    getattr(pd.read_csv(save(CLEAN)), method)(tmp_path / name)
    assert assert_clean(tmp_path / name).notes == assert_clean(nemo.read(tmp_path / name)).notes


def test_stata_labels_name_categories_and_a_time_without_units_keeps_its_codes(tmp_path):
    frame = pd.DataFrame({"id": [1, 1, 2, 2], "time": [0, 6, 0, 6], "value": [2, 1, 3, 1]})
    labels = {"time": {0: "start", 6: "end"}, "value": {1: "c", 2: "b", 3: "a"}}
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    records = to_records(
        tmp_path / "a.dta", Schema("id", "time", "value", FAMILIES["ordinal"].accepts)
    )
    assert records.coding.levels == ("c", "b", "a")
    assert records.time.tolist() == [0, 6, 0, 6]


def test_sheets(save, tmp_path):
    frame, path = pd.read_csv(save(CLEAN)), tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["a study"]}).to_excel(book, sheet_name="Read me", index=False)
        frame.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
    assert "Read the sheet 'Data'" in assert_clean(path).notes[0]
    with pd.ExcelWriter(path, mode="a") as book:
        frame.head(2).to_excel(book, sheet_name="Pilot", index=False)
    with pytest.raises(nemo.DataError, match=r"'Data', 'Pilot'.*--sheet"):
        nemo.read(path)
    assert len(nemo.read(path, sheet="pilot")) == len(nemo.read(path, sheet=2)) == 2
    assert_clean(nemo.read(path, sheet="Data", decimal=","))
    with pytest.raises(nemo.DataError, match="no sheet 'Main'"):
        nemo.read(path, sheet="Main")


def test_an_opendocument_sheet(save, tmp_path):
    pd.read_csv(save(CLEAN)).to_excel(tmp_path / "a.ods", index=False, engine="odf")
    assert_clean(tmp_path / "a.ods")


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_merged_ids_fill_their_rows(tmp_path):
    book = openpyxl.Workbook()
    for row in (["id", "time", "value"], ["007", 1, 5], [None, 2, 6], [7, 1, 7]):
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    book.save(tmp_path / "a.xlsx")
    assert nemo.read(tmp_path / "a.xlsx")["id"].tolist() == ["007", "007", "7"]


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        ("Ayşe", "cp1254"),
        ("Çağla Işıl Gökhan", "cp1254"),
        ("Ştefan Mureşan", "cp1250"),
        ("Michał Żaneta", "cp1250"),
        ("Dvořák Jiří", "cp1250"),
        ("Jānis Bērziņš", "cp1257"),
        ("Hélène Bjørn Muñoz", "cp1252"),
        ("Þór Guðrún", "cp1252"),
        ("µg °C", "cp1252"),
    ],
)
def test_a_code_page_is_western_unless_named(save, names, encoding):
    text = "id,time,value\n" + "".join(f"{name},0,1\n{name},1,2\n" for name in names.split())
    path = save(text.encode(encoding))
    assert nemo.read(path, encoding=encoding)["id"].tolist()[::2] == names.split()
    unnamed = nemo.read(path)
    assert (unnamed["id"].tolist()[::2] == names.split()) == (encoding == "cp1252")
    assert "pass encoding" in unnamed.attrs["nemo_jax.notes"][0]


@pytest.mark.parametrize("form", ["h:mm", "[h]:mm"])
def test_elapsed_hours_in_a_workbook(tmp_path, form):
    book, hours = openpyxl.Workbook(), [0, 8, 24, 40]
    book.active.append(["id", "time", "value"])
    for hour in hours:
        book.active.append([1, hour / 24, 5])
        book.active.cell(book.active.max_row, 2).number_format = form
    book.save(tmp_path / "a.xlsx")
    assert (nemo.read(tmp_path / "a.xlsx")["time"] / pd.Timedelta("1h")).tolist() == hours


def test_line_numbers_count_blank_lines_and_lines_within_a_cell(save):
    for text in (CLEAN.replace("f\nbob", "f\n\nbob"), CLEAN.replace("f\nbob", '"f\n"\nbob')):
        with pytest.raises(nemo.DataError, match="'value', line 6"):
            nemo.read(save(text.replace("1100", "many")))


def test_a_file_too_large_is_refused_before_it_is_unpacked(save, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=10**8))
    cut_short = gzip.compress(b"id,time,value\n" + b"1,2,3\n" * 4_000_000, 1)[:-8]
    with pytest.raises(nemo.DataError, match=r"too large.*0\.1 GB.*million of its rows"):
        nemo.read(save(cut_short))
