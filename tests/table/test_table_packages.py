"""The files of Stata, SPSS, SAS and R, with their value labels."""

import gzip
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from rdata.conversion import to_r
from rdata.parser import RObject

import nemo_jax as nemo
from nemo_jax._families import FAMILIES
from nemo_jax._table import Schema, describe, to_records

FRAME = pd.DataFrame({"id": [1.0, 1, 2, 2, 3, 3], "time": [0.0, 1] * 3, "value": np.arange(6) / 2})
REFUSALS = {-9: "Refused", -8: "Don't know"}


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def write(labels, **columns):
        path, frame = tmp_path / f"a.{request.param}", FRAME.assign(**columns)
        if request.param == "dta":
            frame.to_stata(path, write_index=False, value_labels=labels)
        else:
            pyreadstat.write_sav(frame, path, variable_value_labels=labels)
        return path

    return write


AS_MADE = {RObject: lambda made, _: made}


def vector(values, attributes):
    converter = to_r.ConverterFromPythonToR(constructor_dict=AS_MADE)
    r_object = converter.convert_to_r_object(values)
    r_object.attributes = converter.convert_to_r_attributes(attributes)
    r_object.info.attributes, r_object.info.object = True, "class" in attributes
    return r_object


def write_tibble(path, columns):
    """Of three rows."""
    about = {"names": np.array(list(columns)), "row.names": np.arange(1, 4, dtype=np.int32)}
    tibble = vector(list(columns.values()), about | {"class": np.array(["tbl_df", "data.frame"])})
    rdata.write_rds(path, tibble, constructor_dict=AS_MADE)
    return path


def both(path, family="gaussian", **roles):
    schema = Schema("id", "time", "value", FAMILIES[family].accepts, **roles)
    direct, through = (to_records(data, schema) for data in (path, nemo.read(path)))
    assert direct.notes == through.notes
    return through


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.sav", pyreadstat.write_sav),
        ("a.xpt", pyreadstat.write_xport),
        ("a.rds", lambda frame, path: rdata.write_rds(path, frame)),
        ("a.RData", lambda frame, path: rdata.write_rda(path, {"visits": frame, "n": 3})),
    ],
)
def test_formats(tmp_path, monkeypatch, name, write):
    frame = FRAME.assign(arm=pd.array(list("aabbaa"), dtype="string[python]"))
    frame.columns = frame.columns.astype(object)
    write(frame, path := tmp_path / name)
    assert nemo.read(path).to_dict("list") == frame.to_dict("list")
    path.write_text("something else")
    with pytest.raises(nemo.DataError, match="is not a whole"):
        nemo.read(path)
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(
        nemo.DataError, match=r"nemo-jax\[formats\]: pip install (pyreadstat|rdata)"
    ):
        nemo.read(path)


def test_the_classes_of_r(tmp_path):
    """A tibble of bit64 ids, a Date, a haven_labelled, a POSIXct and a difftime."""
    ids = 10**16 + np.arange(3)
    labels = vector(np.array([-9.0]), {"names": "Refused"})
    days = np.array([19753, 19754, np.nan])
    columns = {
        "id": vector(ids.view(float), {"class": "integer64"}),
        "time": vector(days, {"class": "Date"}),
        "value": vector(np.array([1.0, -9, 3]), {"labels": labels, "class": "haven_labelled"}),
        "at": vector(
            86400 * days, {"class": np.array(["POSIXct", "POSIXt"]), "tzone": "Asia/Tokyo"}
        ),
        "wait": vector(np.ones(3), {"class": "difftime", "units": "hours"}),
    }
    table = nemo.read(write_tibble(tmp_path / "a.rds", columns))
    assert table["id"].tolist() == ids.tolist()
    assert table["time"].tolist()[::2] == [pd.Timestamp("2024-01-31"), pd.NaT]
    np.testing.assert_array_equal(table["value"], [1, np.nan, 3])
    assert str(table["at"][0]) == "2024-01-31 09:00:00+09:00"
    assert table["wait"][0] == pd.Timedelta("1h")


def test_refusals_are_not_levels(labelled):
    labels = REFUSALS | {1: "Poor", 2: "Fair", 3: "Good", 9: "Not applicable"}
    records = both(labelled({"value": labels}, value=[1, -9, -8, 2, 3, 9]), "ordinal")
    assert records.coding.levels == ("Poor", "Fair", "Good")
    np.testing.assert_array_equal(records.value, [0, np.nan, np.nan, 1, 2, np.nan])
    assert "'Refused', \"Don't know\", 'Not applicable' read as missing" in records.notes[0]


def test_refusals_are_not_scores(labelled):
    records = both(labelled({"value": REFUSALS}, value=[0, -9, 4, -8, 7, 10]))
    np.testing.assert_array_equal(records.value, [0, np.nan, 4, np.nan, 7, 10])
    assert "-9 'Refused'" in records.notes[0]


def test_refusals_in_other_words_are_named(labelled):
    path = labelled({"value": {-8: "Vet ikke", 1: "Lav", 2: "Middels"}}, value=[1, 2, -8] * 2)
    assert "-8 'Vet ikke'" in both(path, "ordinal").notes[0]
    table = nemo.read(path, missing=["Vet ikke"])
    records = to_records(table, Schema("id", "time", "value", FAMILIES["ordinal"].accepts))
    assert records.coding.levels == ("Lav", "Middels")


def test_a_refusal_is_not_the_reference(labelled):
    path = labelled({"area": REFUSALS | {1: "Town", 2: "Farm"}}, area=[-9, -9, 1, 1, 2, 2])
    assert both(path, covariates=("area",)).coding.columns[0].reference == "Town"


def test_a_partly_labelled_column_is_noted_where_it_is_used(labelled):
    path = labelled({"region": {1: "North", 2: "South"}}, region=[1, 1, 2, 2, 4, 4])
    assert "others have none (4)" in both(path, covariates=("region",)).notes[0]
    assert both(path).notes == ()


def test_the_event_is_named(labelled):
    records = both(labelled({"value": {1: "Smoker", 2: "Non-smoker"}}, value=[1, 2] * 3), "logit")
    text = describe(records, Schema("id", "time", "value", FAMILIES["logit"].accepts))
    assert "probability of 'Non-smoker' against 'Smoker'" in text


@pytest.mark.parametrize(
    ("write", "name", "form"),
    [
        (pyreadstat.write_sav, "a.sav", "TIME8"),
        (pyreadstat.write_sav, "a.sav", "DTIME11"),
        (pyreadstat.write_xport, "a.xpt", "TIME8."),
    ],
)
def test_durations_keep_their_days(tmp_path, write, name, form):
    hours = [0, 4.5, 26, 51, 78, np.nan]
    frame = FRAME.assign(time=3600 * np.array(hours))
    write(frame, tmp_path / name, variable_format={"time": form})
    np.testing.assert_array_equal(nemo.read(tmp_path / name)["time"] / pd.Timedelta("1h"), hours)


@pytest.mark.parametrize("declared", [{"na_values": 99.0}, {"na_range": np.array([90, np.inf])}])
def test_codes_that_haven_declares_missing(tmp_path, declared):
    about = declared | {"class": np.array(["haven_labelled_spss", "haven_labelled"])}
    columns = {
        "id": np.ones(3),
        "time": np.arange(3.0),
        "value": vector(np.array([1.0, 99, 3]), about),
    }
    table = nemo.read(write_tibble(tmp_path / "a.rds", columns))
    np.testing.assert_array_equal(table["value"], [1, np.nan, 3])


@pytest.mark.parametrize(("names", "times"), [(None, [1, 2]), (["t_5", "t_10"], [5, 10])])
def test_a_matrix_column_is_a_wide_table(tmp_path, names, times):
    def matrix(values, **about):
        return vector(values, {"dim": np.array([3, values.size // 3], np.int32)} | about)

    about = {} if names is None else {"dimnames": [None, np.array(names)]}
    columns = {
        "id": np.arange(3.0),
        "z": matrix(np.ones(3)),
        "cca": matrix(np.arange(6.0), **about),
    }
    table = nemo.read(write_tibble(tmp_path / "a.rds", columns), value="cca")
    assert table["cca"].tolist() == [0, 3, 1, 4, 2, 5]
    assert (table["time"].tolist(), table["z"].tolist()) == (times * 3, [1] * 6)


@pytest.mark.parametrize(("encoding", "town"), [("cp1251", "Томск"), ("cp1252", "Malmö")])
@pytest.mark.parametrize("suffix", ["dta", "xpt"])
def test_the_encoding_reaches_the_text(tmp_path, suffix, encoding, town):
    path, frame = tmp_path / f"a.{suffix}", FRAME.assign(site="XXXXX", code=1)
    if suffix == "dta":
        frame.to_stata(path, write_index=False, version=117, value_labels={"code": {1: "XXXXX"}})
    else:
        pyreadstat.write_xport(frame, path)
    path.write_bytes(path.read_bytes().replace(b"XXXXX", town.encode(encoding)))
    table = nemo.read(path, encoding=encoding)
    assert (table["site"][0], table["code"][0]) == (town, town if suffix == "dta" else 1)
    if (suffix, encoding) == ("dta", "cp1252"):
        assert "pass encoding" in both(path).notes[0]
    else:
        with pytest.raises(nemo.DataError, match=r"not UTF-8.*pass encoding"):
            nemo.read(path)


def test_a_packed_file(tmp_path):
    pyreadstat.write_sav(FRAME, path := tmp_path / "a.sav")
    (packed := tmp_path / "a.sav.gz").write_bytes(gzip.compress(path.read_bytes()))
    pd.testing.assert_frame_equal(nemo.read(packed), nemo.read(path))


@pytest.mark.parametrize(
    ("labels", "times"),
    [
        (["Baseline", "Week 12"], [0, 12]),
        (["6 months", "1 year"], [6, 12]),
        (["0.5", "24"], [0.5, 24]),
        (["Visit 7", "Visit 8"], [1, 2]),
    ],
)
def test_a_time_whose_labels_are_times_is_read_from_them(labelled, labels, times):
    path = labelled({"time": dict(zip([1, 2], labels, strict=True))}, time=[1, 2] * 3)
    assert both(path).time.tolist() == times * 3


def test_value_labels_do_not_say_which_status_is_the_event(labelled):
    def events(path, **event):
        schema = nemo.Model(endpoint=nemo.Event("until", "status", **event))._schema
        direct, through = (to_records(x, schema).endpoints.value for x in (path, nemo.read(path)))
        assert direct.tolist() == through.tolist()
        return direct.tolist()

    path = labelled({"status": {1: "Dead", 2: "Alive"}}, until=2.0, status=[1, 1, 2, 2, 2, 2])
    with pytest.raises(nemo.DataError, match=r"unclear which is the event.*event="):
        events(path)
    assert events(path, event="dead") == events(path, event=1) == [1, 0, 0]
    columns = {"until": 2.0, "status": [1, 1, 0, 0, 0, 0]}
    assert events(labelled({"status": {0: "Alive", 1: "Dead"}}, **columns)) == [1, 0, 0]
    with pytest.raises(nemo.DataError, match="unclear which is the event"):
        events(labelled({"status": {0: "Dead", 1: "Alive"}}, **columns))


def test_an_encoding_leaves_strings_that_r_has_marked(tmp_path):
    columns = {"id": np.array(["Zoë", "Зоя", "x"]), "time": np.arange(3.0), "value": np.ones(3)}
    table = nemo.read(write_tibble(tmp_path / "a.rds", columns), encoding="cp1252")
    assert table["id"].tolist() == ["Zoë", "Зоя", "x"]
