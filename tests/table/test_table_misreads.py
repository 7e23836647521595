"""Tables that invite a wrong answer are read rightly, or get a note that names the cause."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import nemo_jax as nemo
from nemo_jax._cli import main
from nemo_jax._table import Schema, to_records

PLAIN = Schema("id", "time", "value")


def curves(times=range(6), subjects=20):
    rng, size = np.random.default_rng(0), len(times)
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(1, subjects + 1), size),
            "time": list(times) * subjects,
            "value": rng.normal(55, 5, subjects * size).round(2),
            "age": np.repeat(rng.integers(20, 70, subjects), size),
        }
    )


def notes(data, schema=PLAIN):
    return " ".join(to_records(data, schema).notes)


def warned(data, schema=PLAIN):
    """The notes that `fit` gives as warnings too."""
    found = to_records(data, schema).notes
    return " ".join(note for note in found if type(note) is not str)


def refused(data, schema=PLAIN):
    with pytest.raises(nemo.DataError) as caught:
        to_records(data, schema)
    return str(caught.value)


def test_long_ids_never_pass_through_a_float(tmp_path):
    ids = [10**16 + k for k in range(6)]
    columns = {"id": [*ids, None], "time": [*range(6), None], "value": [*range(6), None]}
    frame = pl.DataFrame(columns)
    frame.write_parquet(tmp_path / "a.parquet")
    for data in (tmp_path / "a.parquet", frame, frame.to_arrow(), columns, frame.to_dicts()):
        for table in (data, nemo.read(data)):
            assert to_records(table, PLAIN).subjects.tolist() == ids
            assert not warned(table)


@pytest.mark.parametrize(
    "ids",
    [
        1e16 + 2 * np.arange(6),
        np.float32(2e7) + 2 * np.arange(6, dtype="f"),
        ["1.2E+16", "1.3E+16"] * 3,
    ],
)
def test_ids_that_came_as_floats_are_doubted(ids):
    assert "may have merged" in warned({"id": ids, "time": range(6), "value": range(6)})


def test_the_reference_does_not_follow_the_order_of_rows(tmp_path):
    data = curves().assign(arm=lambda x: np.where(x.id < 9, "placebo", "drug"))
    schema = Schema("id", "time", "value", covariates=("arm",))
    for rows in (data, data[::-1]):
        frame = pl.from_pandas(rows).with_columns(pl.col("arm").cast(pl.Categorical))
        frame.write_parquet(tmp_path / "a.parquet")
        for source in (frame, tmp_path / "a.parquet"):
            assert to_records(source, schema).coding.columns[0].reference == "drug"
    data.astype({"arm": pd.CategoricalDtype(["placebo", "drug"])}).to_parquet(
        tmp_path / "b.parquet"
    )
    assert to_records(tmp_path / "b.parquet", schema).coding.columns[0].reference == "placebo"


@pytest.mark.parametrize("codes", [[-99, -88], [-9, 999], [997, 998, 999], [-1], [12345], [531.5]])
def test_far_values_are_named_and_can_be_blanked(tmp_path, codes):
    data = curves()
    data.loc[52 : 51 + len(codes), "value"] = codes
    if codes == [-1]:
        data["value"] = data["value"].where(data["value"] < 0, data["value"] + 20)
    message = refused(data) if {-99, 999} & set(codes) else warned(data)
    assert f"holds {', '.join(map(str, codes))}, far" in message
    assert "subject 9, time 4" in message
    data.to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=False)
    for source in (data, tmp_path / "a.csv"):
        table = nemo.read(source, missing=codes)
        assert np.flatnonzero(table["value"].isna()).tolist() == [52 + k for k in range(len(codes))]
        assert not warned(table)
    assert data["value"].notna().all()


@pytest.mark.parametrize(
    ("column", "code"), [("value", -9), ("age", 999), ("dose", -88), ("time", 9999), ("final", -99)]
)
def test_a_code_stops_the_fit_in_every_column_in_use(column, code):
    data = curves().assign(dose=lambda x: x.value / 10, final=lambda x: x.age / 2)
    data.loc[data.id.isin([1, 2, 3]) & ((column != "time") | (data.time == 5)), column] = code
    model = nemo.Model(covariates=["age"], terms=[nemo.Concurrent("dose")], factors=1)
    schema = (nemo.Model(endpoint="final") if column == "final" else model)._schema
    for table in (data, nemo.read(data), nemo.read(data, missing=[12345])):
        assert f"{column!r} holds {code}," in refused(table, schema)
        assert f"missing=[{code}]" in refused(table, schema)
    for statement in ([], {column: []}):
        assert f"{column!r} holds {code}," in notes(nemo.read(data, missing=statement), schema)
        assert not warned(nemo.read(data, missing=statement), schema)
    if column not in ("time", "value"):
        assert not notes(data)


def test_skewed_columns_are_seldom_doubted():
    rng, data = np.random.default_rng(1), curves()
    draws = [rng.lognormal(0, 2, len(data)) for _ in range(20)]
    draws += [rng.negative_binomial(1, 0.05, len(data)) for _ in range(20)]
    assert sum(bool(warned(data.assign(value=each))) for each in draws) <= 2
    assert "999" in refused(data.assign(value=[999, *draws[-1][1:]]))


def test_codes_spare_ids_and_ordinary_times():
    data = curves(range(95, 101), subjects=100).assign(age=99, note="refused")
    table = nemo.read(data, missing=[99, "Refused"])
    assert table.isna().all().tolist() == [False, False, False, True, True]
    assert table[["id", "time"]].notna().all(axis=None)
    assert nemo.read(data, missing={"note": "refused"})["age"].notna().all()
    with pytest.raises(nemo.DataError, match="missing must list"):
        nemo.read(data, missing=[None])


def test_codes_and_several_ids_on_the_command_line(tmp_path, capsys):
    data = pd.concat([curves().assign(site=site) for site in "ab"], ignore_index=True)
    data.loc[:1, "value"] = [-99, -88]
    data.to_csv(path := tmp_path / "a.csv", index=False)
    (config := tmp_path / "a.toml").write_text(
        'subject = ["site", "id"]\n[read]\nmissing = [-99, -88]'
    )
    for flags in (
        ["--subjects", "site", "id", "--missing", "-99", "-88"],
        ["--config", str(config)],
    ):
        assert main(["inspect", str(path), *flags]) == 0
        shown = capsys.readouterr().out
        assert "40 in 'site/id'" in shown
        assert "240, of which 238 have a value" in shown


def test_the_error_for_a_missing_covariate_offers_a_way_on():
    data, schema = curves(), Schema("id", "time", "value", covariates=("age",))
    table = data.assign(age=data["age"].where(data["id"] > 2))
    way = "table[table.groupby('id')['age'].transform('count') > 0]"
    with pytest.raises(nemo.DataError, match="missing for 2 subjects") as caught:
        to_records(table, schema)
    assert str(caught.value).endswith(way)
    assert len(to_records(eval(way), schema).subjects) == 18


def test_the_column_that_separates_repeats_is_named():
    data = pd.concat([curves().assign(what=name) for name in ("height", "weight")])
    data = data.assign(row=range(240), noise=np.random.default_rng(0).integers(2, size=240))
    message = refused(data.sample(frac=1, random_state=0))
    assert all(x in message for x in ("separates them is 'what' (", "keep=", "visit=['what']"))
    both = pd.concat([data.assign(eye=eye) for eye in "LR"])
    assert "separates them is 'what' and 'eye'" in refused(both)
    assert "Each counts as a separate" in notes(data.drop(columns="what"))
    pooled = nemo.read(data.assign(a_copy=data["what"]), keep={"a_copy": ["height", "weight"]})
    assert "Each counts as a separate" in notes(pooled)


@pytest.mark.parametrize(
    ("column", "labels", "mixes"),
    [
        ("unit", ["kg", "lb"], "units"),
        ("Value Units", ["mmol/L", "mg/dL"], "units"),
        ("VALUEU", ["Inches", "cm"], "units"),
        ("time_unit", ["days", "weeks"], "units"),
        ("PARAMCD", ["SYSBP", "DIABP"], "measures"),
        ("unit", ["kg", "KGs"], None),
        ("unit", ["ICU", "ward"], None),
        ("dose_unit", ["mg", "g"], None),
    ],
)
def test_values_in_several_units_or_of_several_measures(column, labels, mixes):
    data = curves().assign(**{column: lambda x: np.array(labels)[x.id % 2]})
    if mixes is None:
        assert not notes(data)
        return
    assert f"{column!r} holds" in refused(data)
    assert f"mixes {mixes}" in refused(data)
    assert len(to_records(nemo.read(data, keep={column: labels[0]}), PLAIN).subjects) == 10
    assert len(to_records(nemo.read(data, keep={column: labels}), PLAIN).subjects) == 20


@pytest.mark.parametrize(
    ("marker", "usual", "mark"), [("MDV", 0, 1), ("evid", 0, 4), ("DTYPE", "", "LOCF")]
)
def test_values_that_a_standard_marks_are_left_out_and_counted(marker, usual, mark, tmp_path):
    data = curves().assign(**{marker: lambda x: np.where(x.time == 5, mark, usual)})
    data.to_csv(path := tmp_path / "a.csv", index=False)
    for source in (data, path, nemo.read(path)):
        records = to_records(source, PLAIN)
        assert (
            records.value[~np.isnan(records.value)].tolist() == data.value[data.time < 5].tolist()
        )
        assert f"Left out 20 values of 'value' that {marker!r} marks" in records.notes[0]
        assert records.time.max() == (4 if marker == "DTYPE" else 5)  # a dose has a true time
    kept = to_records(nemo.read(path, keep={marker: [usual, mark]}), PLAIN)
    assert kept.value.tolist() == data.value.tolist()


def test_no_note_quotes_a_skipped_line(tmp_path):
    table = curves().to_csv(index=False).replace("\n3,", "\n# seen by Zoë Secret\n3,", 1)
    text = f"Export for: Zoë Secret\n{table}\nSigned by Zoë Secret\nOn,a Monday\n"
    (path := tmp_path / "a.csv").write_bytes(text.encode("cp1252"))
    found = notes(path)
    assert all(x in found for x in ("above the header", "1 comment", "below the table"))
    assert not any(x in found for x in ("Zoë", "Secret", "Export", "Signed"))


@pytest.mark.parametrize("roles", [{"visit": "period"}, {"subject": ["period", "id"]}])
def test_a_column_of_labels_may_be_a_covariate_too(roles):
    data = pd.concat([curves().assign(period=name) for name in ("P1", "P2")])
    records = to_records(data, nemo.Model(covariates=["period"], **roles)._schema)
    assert records.covariates[:, 0].tolist() == ["P2" in label for label in records.subjects]


def test_ids_shared_by_sites():
    data = pd.concat([curves().assign(site=site) for site in ("north", "south")])
    data["time"] += np.random.default_rng(0).uniform(size=240)
    data.iloc[[0, 120], 1] = 0  # the same by chance
    assert "subject=['id', 'site']" in refused(data)
    table = nemo.read(data, subject=["site", "id"])
    records = to_records(table, Schema(("site", "id"), "time", "value"))
    [note] = records.notes
    assert len(records.subjects) == 40 and "does not cluster" in note and "cluster='site'" in note
    assert records.subjects[[1, 19, 20]].tolist() == ["north/2", "north/20", "south/1"]
    phases = curves().assign(phase=lambda x: np.where(x.time < 3, "run-in", "main"))
    assert not notes(phases.sort_values("phase", kind="stable"))


@pytest.mark.parametrize(
    ("times", "note"),
    [
        (["0800", "0845", "0910"], "clock times"),
        ([800, 830, 900, 930], "clock times"),
        (["20:00", "22:00", "00:00", "07:00"], "wrap round midnight"),
        (["01:00", "03:00", "10:00 PM"], "wrap round midnight"),
        ([f"{hour % 24}:00" for hour in range(9, 33)], "wrap round midnight"),
        ([21, 22, 23, 0, 1], "wrap round midnight"),
    ],
)
def test_clock_times_that_mislead(times, note):
    for data in (curves(times), nemo.read(curves(times))):
        assert warned(data).count(note) == 1


@pytest.mark.parametrize(
    "times",
    [
        [0, 15, 30, 120, 240],
        [0, 7, 14, 28, 56, 112],
        range(400, 700, 50),
        range(2000, 2024),
        ["08:00", "09:00", "17:00"],
        [f"{hour}:00" for hour in range(24)],
    ],
)
def test_ordinary_times_pass(times):
    assert not notes(curves(times))
    assert not notes(curves(times).sample(frac=1, random_state=0))


@pytest.mark.parametrize("label", ["µg/L", "kg/m²", "Größe"])
def test_keep_finds_text_that_changes_when_folded(label):
    data = curves().assign(kind=lambda x: np.where(x["id"] > 5, "other", label))
    assert len(nemo.read(data, keep={"kind": label})) == 30


def test_spellings_of_micro_are_one_unit():
    data = curves().assign(unit=["ug/L", "µg/L", "mcg/L"] * 40)
    assert to_records(data, PLAIN).value.size == 120


def test_summaries_under_a_wide_table_are_no_subjects(tmp_path):
    wide = curves().pivot(index="id", columns="time", values="value")
    pd.concat([wide, wide.agg(["mean", "std"])]).rename_axis("id").to_csv(tmp_path / "a.csv")
    assert "line 22, 'mean') looks like a summary" in refused(tmp_path / "a.csv")


def test_a_signature_under_ids_of_text_is_no_subject(tmp_path):
    text = curves().assign(id=lambda x: "P" + x["id"].astype(str)).to_csv(index=False)
    (path := tmp_path / "a.csv").write_text(f"{text}\nExported by Secret\n")
    assert len(to_records(path, PLAIN).subjects) == 20
    assert "Secret" not in notes(path)


def test_the_rows_advised_for_keeping_are_the_measurements_and_not_the_doses():
    doses = curves(times=[0, 3]).assign(amount=100, value=0)
    data = pd.concat([doses, curves().assign(amount=0)]).drop(columns="age")
    assert "keep={'amount': 0}" in refused(data)
