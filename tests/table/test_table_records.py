"""Responses, covariates and the checks on a whole data set."""

import json
from dataclasses import asdict

import numpy as np
import pandas as pd
import polars as pl
import pytest

import nemo_jax as nemo
from nemo_jax._families import FAMILIES
from nemo_jax._table import Coding, Schema, describe, match_subjects, new_records, to_records

NAN = np.nan


def table(**columns):
    plain = {"id": list("aabbcc"), "time": [0, 1] * 3, "value": [1.0, 2, 3, 4, 5, 6]}
    return pd.DataFrame(plain | columns)


def schema(family="gaussian", **roles):
    return Schema("id", "time", "value", FAMILIES[family].accepts, **roles)


def ordered(values, categories):
    return pd.Categorical(values, categories, ordered=True)


def test_rows_keep_their_order_and_oddities_are_noted():
    data = {
        "id": ["s10", "s2", "s10", "s10", "s3", "S2", "s4", None],
        "time": [2, 1, 0, 2, 7, 1, None, None],
        "value": [1, 2, 3, 4, None, 5, None, None],
    }
    records = to_records(data, schema())
    assert records.subjects.tolist() == ["S2", "s2", "s3", "s4", "s10"]
    assert records.subject.tolist() == [4, 1, 4, 4, 2, 0]
    np.testing.assert_array_equal(records.value, [1, 2, 3, 4, NAN, 5])
    text = describe(records, schema())
    for part in (
        "1 row has neither a time nor a value; the subject is kept (first at row 6)",
        "1 row has no subject, time or value",
        "1 row has no 'value'",
        "2 subjects have no 'value' at all: 's3', 's4'",
        "1 row repeats a subject's 'time' (first in subject 's10')",
        "'S2' and 's2' are kept apart",
        "from 0 to 7",
        "mean 3,",
    ):
        assert part in text


def test_constant_curves_and_long_curves_pass():
    records = to_records(
        nemo.from_matrix(np.arange(20.0)[:, None] + np.zeros(3000), range(3000)), schema()
    )
    assert (len(records.time), records.notes) == (60_000, ())


@pytest.mark.parametrize(
    ("data", "roles", "message"),
    [
        (table(value=[1, 2, np.inf, 4, 5, 6]), {}, "'value', row 2: the value is infinite"),
        (table(value=[1, 2, "~5", 4, 5, 6]), {}, "'value', row 2: '~5' is not a number"),
        (table(value=["yes", "no"] * 3), {}, "family 'probit'"),
        (table(value=[1, 2, -999, 4, 5, 6]), {}, "holds -999"),
        (table(value=3), {}, "'value' is constant"),
        (table(value=NAN), {}, "'value' has no values"),
        (table(id="a"), {}, "only one subject"),
        (table(id=[1, 1, None, 2, 3, 3]), {}, "'id', row 2: the subject is missing"),
        (table(value=[1, 2, 2.5, 4, 5, 6]), {"family": "count"}, "row 2: 2.5 is not a count"),
        (table(value=[1, 2, -1, 4, 5, 6]), {"family": "count"}, "row 2: -1 is not a count"),
        (table(value=[1, 2] * 3), {"family": "probit"}, "unclear which is the event"),
        (table(value=[0, 1, 2] * 2), {"family": "logit"}, "row 2: 2 is not binary"),
        (table(value=[0, 1, -1] * 2), {"family": "logit"}, "row 2: -1 is not binary"),
        (table(value="yes"), {"family": "probit"}, "constant"),
        (table(value=["red", "blue"] * 3), {"family": "ordinal"}, "ordered=True"),
        (table(x=range(6)), {"covariates": ("x",)}, r"changes within subject 'a'.*Concurrent"),
        (table(x=[1, 1, *[NAN] * 4]), {"covariates": ("x",)}, "2 subjects: 'b', 'c'"),
        (table(x=None), {"covariates": ("x",)}, "missing for 3 subjects"),
        (table(x="f"), {"covariates": ("x",)}, "same for every subject"),
        (table(x=[3, 3, 4, 4, "old", "old"]), {"covariates": ("x",)}, "'old' is not a number"),
        (table(x="2020-01-01"), {"varying": ("x",)}, "holds dates"),
        (table(sex=1), {"covariates": ("sexe",)}, "Did you mean 'sex'"),
        (table(), {"covariates": ("time",)}, "named as the time and again"),
        (table(x=list("uvwuvw")), {"varying": ("x",)}, "numeric or have two labels"),
        (table(x=1), {"varying": ("x",)}, "never changes"),
    ],
)
def test_errors_name_the_cause_in_one_line(data, roles, message):
    with pytest.raises(nemo.DataError, match=message) as caught:
        to_records(data, schema(**roles))
    assert "\n" not in str(caught.value)


def test_too_many_levels():
    data = pd.DataFrame({"id": range(60), "time": range(60), "value": range(60)})
    with pytest.raises(nemo.DataError, match="60 categories"):
        to_records(data.assign(x=[f"n{k}" for k in range(60)]), schema(covariates=("x",)))
    with pytest.raises(nemo.DataError, match="60 levels"):
        to_records(data, schema("ordinal"))


@pytest.mark.parametrize(
    "levels",
    [(0, 1), (-1, 1), (False, True), ("No", "Yes"), ("n", "y"), ("FALSE", "TRUE"), ("low", "high")],
)
def test_binary(levels):
    no, yes = levels
    records = to_records(table(value=[yes, no, None, no, yes, yes]), schema("probit"))
    np.testing.assert_array_equal(records.value, [1, 0, NAN, 0, 1, 1])
    assert json.dumps(records.coding.levels) == json.dumps(levels)


def test_binary_spellings_merge_and_categoricals_give_their_order():
    records = to_records(table(value=["Yes", "no", "yes", "yes", "NO", "no"]), schema("logit"))
    assert (records.coding.levels, records.value.tolist()) == (("no", "yes"), [1, 0, 1, 1, 0, 0])
    data = table(value=ordered(["well", "ill"] * 3, ["well", "ill"]))
    assert to_records(data, schema("logit")).coding.levels == ("well", "ill")


@pytest.mark.parametrize(
    "levels",
    [
        (2, 9, 10),
        (0, 0.5, 1),
        ("None", "Mild", "Severe"),
        ("low", "medium", "high"),
        ("Strongly disagree", "Neutral", "Agree"),
    ],
)
def test_ordinal(levels):
    codes = [2, 0, 1, 1, 2, 0]
    records = to_records(table(value=[levels[code] for code in codes]), schema("ordinal"))
    assert (records.coding.levels, records.value.tolist()) == (levels, codes)


def test_ordinal_categoricals_keep_their_order_and_note_unused_levels():
    data = table(value=ordered(list("zxzxww"), list("zyxw")))
    records = to_records(data, schema("ordinal"))
    assert records.coding.levels == ("z", "x", "w")
    assert "Only these levels" in records.notes[0]
    enum = pl.from_pandas(table()).with_columns(
        value=pl.Series(list("zxzxww"), dtype=pl.Enum(list("zxw")))
    )
    assert to_records(enum, schema("ordinal")).coding.levels == ("z", "x", "w")


FULL = schema("ordinal", covariates=("age", "site", "twin"), varying=("fever", "dose", "fed"))
COHORT = table(
    value=["low", "high", "medium"] * 2,
    age=[30, NAN, 41.5, 41.5, NAN, 25],
    site=pd.Categorical(
        ["north"] * 2 + ["south"] * 2 + ["missing"] * 2, ["south", "north", "missing"]
    ),
    twin=[True, True, False, False, False, False],
    fever=["yes", "no", None, "no", "no", "yes"],
    dose=[0, 1, 2.5, NAN, 0, 1],
    fed=[0, 1, 1, NAN, 0, 1],
)


def test_covariates_are_coded():
    records = to_records(COHORT, FULL)
    coding = records.coding
    assert [(c.covariate, c.level, c.reference) for c in coding.columns] == [
        ("age", None, None),
        ("site", "north", "south"),
        ("site", "missing", "south"),
        ("twin", True, False),
    ]
    assert records.covariates.tolist() == [[30, 1, 0, 1], [41.5, 0, 0, 0], [25, 0, 1, 0]]
    assert coding.varying_levels == {"fever": ("no", "yes"), "dose": None, "fed": (0, 1)}
    np.testing.assert_array_equal(records.varying["fever"], [1, 0, NAN, 0, 0, 1])
    assert Coding.from_dict(json.loads(json.dumps(asdict(coding)))) == coding
    assert "not separable" in describe(records, FULL)


def test_digits_as_text_are_categories(tmp_path):
    roles = schema(covariates=("x",))
    assert len(to_records(table(x=list("112233")), roles).coding.columns) == 2
    for cells, width in ((list("112233"), 1), ([f"0{k}" for k in "112233"], 2)):
        table(x=cells).to_csv(tmp_path / "a.csv", index=False)
        for data in (tmp_path / "a.csv", nemo.read(tmp_path / "a.csv")):
            assert len(to_records(data, roles).coding.columns) == width


def test_new_rows_use_the_fitted_coding(tmp_path):
    coding = to_records(COHORT, FULL).coding
    path = tmp_path / "rows.csv"
    path.write_text("id,time,site,twin,fever\nz,5,North,TRUE,1\ny,5,,no,\nz,5,,,0\n")
    records = new_records(path, FULL, coding, need_value=False)
    assert records.subjects[records.subject].tolist() == ["z", "y", "z"]
    assert np.isnan(records.value).all() and np.isnan(records.varying["dose"]).all()
    np.testing.assert_array_equal(records.covariates, [[NAN, NAN, NAN, 0], [NAN, 1, 0, 1]])
    np.testing.assert_array_equal(records.varying["fever"], [1, NAN, 0])
    one = {"id": [1], "time": [0], "value": ["HIGH"]}
    assert new_records(one, FULL, coding, need_value=True).value.tolist() == [2]
    assert new_records(COHORT.head(0), FULL, coding, need_value=True).covariates.shape == (0, 4)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({}, "no column 'value'"),
        ({"value": ["extreme"]}, "never saw 'extreme'"),
        ({"value": ["low"], "site": ["east"]}, "never saw 'east'. Use one of 'south'"),
        ({"value": ["low"], "fed": [2]}, "never saw 2"),
        ({"value": [None], "time": [None]}, "'time', row 0: it is missing"),
    ],
)
def test_bad_new_rows(columns, message):
    coding = to_records(COHORT, FULL).coding
    with pytest.raises(nemo.DataError, match=message):
        new_records({"id": [1], "time": [0]} | columns, FULL, coding, need_value=True)


def test_match_subjects():
    assert match_subjects(np.array([7, 12]), ["12", "007", "7", 7.0, None]).tolist() == [
        1,
        -1,
        0,
        0,
        -1,
    ]
    assert match_subjects(np.array(["007", "7"]), np.array([7, 8])).tolist() == [1, -1]
    days = np.array(["2024-01-01", "2024-01-02"], "M8[s]")
    assert match_subjects(days, ["2024-01-02"]).tolist() == [1]
