"""`keep=`, `drop=`, `limits=`, and several files as one table."""

import gzip

import numpy as np
import pandas as pd
import pytest

import nemo_jax as nemo
from nemo_jax._cli import main
from nemo_jax._table import Schema, to_records
from nemo_jax._table.phrases import Doubt

PLAIN = Schema("id", "time", "value")


def curves(subjects=12, times=6):
    rng = np.random.default_rng(0)
    subject, time = np.divmod(np.arange(subjects * times), times)
    return pd.DataFrame(
        {"id": subject, "time": time, "value": rng.normal(10, 2, time.size).round(3)}
    )


def doubts(data, schema=PLAIN):
    return [note for note in to_records(data, schema).notes if isinstance(note, Doubt)]


def test_dose_rows_are_named_and_can_be_left_out():
    marker = "dosed"
    table = curves().assign(**{marker: lambda x: 1 * (x["time"] == 0)})
    table.loc[table["time"] == 0, "value"] = 0
    [note] = doubts(table)
    assert "marks 12 rows" in note
    assert f"keep={{'{marker}': 0}}" in note
    kept = nemo.read(table, keep={marker: 0})
    assert kept["value"].tolist() == table["value"][table["time"] > 0].tolist()
    assert doubts(kept) == []


def test_values_carried_forward_are_named_and_can_be_left_out(tmp_path):
    table, marker = curves(), "source"
    gone = (table["time"] > 3) & (table["id"] % 2 == 0)
    table = table.assign(
        value=table["value"].mask(gone).ffill(), **{marker: gone.map({True: "LOCF"})}
    )
    table.to_csv(path := tmp_path / "a.csv", index=False)
    [note] = doubts(path)
    assert f"keep={{'{marker}': None}}" in note
    assert len(nemo.read(path, keep={marker: None})) == 60


def test_an_ordinary_column_marks_nothing():
    table = curves(40).round(0)
    assert doubts(table.assign(fasting=np.arange(240) % 7 == 0, MDV=0, DTYPE="")) == []


def test_keep_takes_lists_and_several_columns_and_counts_the_rows():
    table = curves().assign(arm=lambda x: np.array(["a", "b", "c"])[x["id"] % 3])
    kept = nemo.read(table, keep={"ARM": ["a", "c"], "time": [0, 1, 2]})
    assert (set(kept["arm"]), set(kept["time"]), len(kept)) == ({"a", "c"}, {0, 1, 2}, 24)
    assert "Kept 48 of 72 rows" in to_records(kept, PLAIN).notes[0]
    assert "No row has 'd' in 'arm'" in doubts(nemo.read(table, keep={"arm": ["a", "d"]}))[0]


def test_keep_chooses_rows_of_a_wide_table_before_and_after_it_is_lengthened():
    wide = pd.DataFrame(
        {"id": [1, 1, 2, 2], "test": list("abab"), "t1": range(4), "t2": 5, "t3": 6}
    )
    kept = nemo.read(wide, keep={"test": "b", "time": [1, 3]})
    assert kept["value"].tolist() == [1, 6, 3, 6]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": {"time": "> 2"}}, "leaves no row: 'time' holds 0, 1.*no expressions"),
        ({"keep": {"tim": 2}}, "Did you mean 'time'"),
        ({"keep": "time > 2"}, "keep must be a dict"),
        ({"drop": ["weight"]}, "no column 'weight' to drop"),
        ({"limits": {"Low": 40}}, "a side and a number"),
        ({"limits": {"Low": "<forty"}}, "a side and a number"),
        ({"visit": []}, "visit is an empty list"),
    ],
)
def test_bad_choices_are_named(options, message):
    with pytest.raises(nemo.DataError, match=message):
        nemo.read(curves(), **options)


def test_one_subject_unlike_the_rest_is_named_and_can_be_dropped():
    plate = curves().pivot(index="time", columns="id", values="value").add_prefix("A")
    plate = plate.assign(**{"T° 600": [137, 137.1, 136.9, 137, 137, 137.2]}).reset_index()
    [note] = doubts(plate)
    assert "1 subject is unlike the rest" in note
    assert "drop=['T° 600']" in note
    assert nemo.read(plate, drop="T° 600")["id"].nunique() == 12


def test_words_for_limits(tmp_path):
    table = curves().astype({"value": object})
    table.loc[[3, 4], "value"], table.loc[9, "value"] = "Low", "HIGH"
    with pytest.raises(nemo.DataError, match=r"limits=\{'Low': '<...', 'HIGH': '>...'\}"):
        nemo.read(table)
    text = table.to_csv(index=False, sep=";").replace(".", ",")
    (path := tmp_path / "a.csv").write_text(text)
    for data in (table, path):
        records = to_records(nemo.read(data, limits={"low": "<4.5", "High": "> 20"}), PLAIN)
        assert records.value[[3, 4, 9]].tolist() == [4.5, 4.5, 20]
        assert records.censored[[3, 4, 9, 10]].tolist() == [-1, -1, 1, 0]
        assert records.value[0] == table["value"][0]


def test_any_other_word_is_told_of_limits():
    with pytest.raises(nemo.DataError, match=r"'trace' is not a number.*limits="):
        nemo.read(curves().astype({"value": object}).replace({curves()["value"][3]: "trace"}))


def test_a_devices_settings_above_its_readings_are_left_out():
    settings = pd.DataFrame({"id": range(12), "kind": "Alert", "value": 250.0})
    table = pd.concat([settings, curves().assign(kind="EGV")], ignore_index=True)
    assert "Left out 12 rows without a time, where 'kind' is not 'EGV'" in doubts(table)[0]
    assert nemo.read(table)["value"].tolist() == curves()["value"].tolist()
    for unexplained in (table.assign(kind="EGV"), table[::-1]):
        with pytest.raises(nemo.DataError, match="a value but no time"):
            to_records(unexplained, PLAIN)


@pytest.fixture
def folder(tmp_path):
    for subject, rows in curves(3).groupby("id"):
        rows.drop(columns="id").to_csv(tmp_path / f"s{subject}.csv", index=False)
    return tmp_path


def test_a_files_name_is_its_subject(folder):
    (folder / "s2.csv.gz").write_bytes(gzip.compress((folder / "s2.csv").read_bytes().upper()))
    (folder / "s2.csv").rename(folder / ".hidden.csv")
    (folder / "protocol.pdf").touch()
    table = nemo.read(folder)
    assert table["id"].tolist() == ["s0"] * 6 + ["s1"] * 6 + ["s2"] * 6
    assert table["value"].tolist() == curves(3)["value"].tolist()
    notes = " ".join(to_records(folder, PLAIN).notes)
    assert "'protocol.pdf'" in notes
    assert "In 's0', and likewise in 2 more files" in notes


def test_files_with_subjects_stack_whatever_their_format(tmp_path):
    table, paths = curves(), [tmp_path / "a.csv", tmp_path / "b.parquet"]
    table[:30].to_csv(paths[0], index=False)
    table[30:].to_parquet(paths[1], index=False)
    pd.testing.assert_frame_equal(nemo.read(paths), nemo.read(table))


def test_files_of_one_name_are_told_apart_by_their_folders(tmp_path):
    for name in "ab":
        (tmp_path / name).mkdir()
        curves(1).drop(columns="id").to_csv(tmp_path / name / "data.csv", index=False)
    paths = sorted(tmp_path.glob("*/data.csv"))
    assert nemo.read(paths)["id"].unique().tolist() == ["a/data", "b/data"]
    with pytest.raises(nemo.DataError, match="List each table once"):
        nemo.read([paths[0], paths[0]])


def test_plates_with_the_same_wells_are_not_pooled_in_silence(tmp_path):
    for plate in "12":
        wells = curves(4).pivot(index="time", columns="id", values="value").add_prefix("A")
        wells.to_csv(tmp_path / f"plate{plate}.csv")
    with pytest.raises(nemo.DataError, match=r"subject=\['id', 'file'\]"):
        to_records(tmp_path, PLAIN)
    records = to_records(tmp_path, Schema(("file", "id"), "time", "value"))
    assert records.subjects[[0, -1]].tolist() == ["plate1/A0", "plate2/A3"]


def test_errors_name_the_file(folder):
    (folder / "s1.csv").write_text("time,value\n0,1\n1,oops\n")
    with pytest.raises(nemo.DataError, match=r"line 3 of 's1\.csv': 'oops'"):
        nemo.read(folder)
    (folder / "s1.csv").write_text("when,value\n0,1\n1,2\n")
    with pytest.raises(nemo.DataError, match=r"In 's1\.csv': There is no column 'time'"):
        nemo.read(folder)
    (folder / "s1.csv").write_text("time,result\n0,1\n1,2\n")
    assert any("1 file has no column 'value'" in note for note in doubts(folder))
    (folder / "empty").mkdir()
    with pytest.raises(nemo.DataError, match="holds no data file"):
        nemo.read(folder / "empty")


def test_flags_and_config_keys(tmp_path, capsys):
    table = curves().assign(day=lambda x: x["id"] % 2, run=lambda x: x["id"] // 2 % 2, note="x")
    table = table.assign(id=table["id"] // 4, time=table["time"] + 10 * table["day"], flag=None)
    table = table.astype({"value": object})
    table.loc[1, "value"], table.loc[2, "flag"] = "Low", "LOCF"
    table[:36].to_csv(first := tmp_path / "a.csv", index=False)
    table[36:].to_csv(second := tmp_path / "b.csv", index=False)
    (config := tmp_path / "a.toml").write_text(
        'visit = ["day", "run"]\norigin = "visit"\n'
        '[read]\nkeep = { flag = "" }\ndrop = ["note"]\nlimits = { Low = "<=4" }\n'
    )
    flags = [
        "--visits",
        "day",
        "run",
        "--origin",
        "visit",
        "--keep",
        "flag=",
        "--drop",
        "note",
        "--limit",
        "Low=<=4",
    ]
    outputs = []
    for options in (flags, ["--config", str(config)]):
        assert main(["inspect", str(first), str(second), *options]) == 0
        outputs.append(capsys.readouterr().out)
    assert outputs[0] == outputs[1]
    for expected in (
        "12 in 'day/run'",
        "from 0 to 5",
        "71, of which",
        "'note'",
        "1 row is censored",
    ):
        assert expected in outputs[0]
