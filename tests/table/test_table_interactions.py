"""Interactions, whose columns are those of R's `model.matrix`."""

import json
from dataclasses import asdict
from itertools import product

import numpy as np
import pandas as pd
import pytest

import nemo_jax as nemo
from nemo_jax._table import Coding, Schema, new_records, to_records

PEOPLE = pd.DataFrame(list(product("fm", "abc", range(3))), columns=["sex", "arm", "copy"]).assign(
    id=range(18), age=np.arange(18) ** 1.5, dose=np.cos(np.arange(18))
)
DATA = PEOPLE.merge(pd.DataFrame({"time": [0, 1]}), how="cross").assign(value=range(36))


def schema(*covariates):
    return Schema("id", "time", "value", covariates=covariates)


@pytest.mark.parametrize(
    ("covariates", "levels"),
    [
        (("sex", "arm", "sex:arm"), ["m:b", "m:c"]),
        (("sex", "sex:arm"), ["f:b", "m:b", "f:c", "m:c"]),
        (("sex:arm",), ["f:a", "m:a", "f:b", "m:b", "f:c"]),
        (("age", "arm", "age:arm"), ["b", "c"]),
        (("age:arm",), ["a", "b", "c"]),
        (("age:dose",), [None]),
        (("sex", "arm", "age", "sex:arm", "sex:age", "arm:age", "sex:arm:age"), ["m:b", "m:c"]),
    ],
)
def test_the_columns_are_products(covariates, levels):
    name, records = covariates[-1], to_records(DATA, schema(*covariates))
    assert [c.level for c in records.coding.columns if c.covariate == name] == levels
    for level, values in zip(levels, records.covariates.T[-len(levels) :], strict=True):
        labels = iter(str(level).split(":"))
        parts = [
            PEOPLE[part] == next(labels) if part in ("sex", "arm") else PEOPLE[part]
            for part in name.split(":")
        ]
        np.testing.assert_allclose(values, np.prod(np.array(parts, float), axis=0))
    assert records.coding.columns[-1].indicator == ("age" not in name)
    coding = Coding.from_dict(json.loads(json.dumps(asdict(records.coding))))
    assert coding == records.coding
    rows = DATA.tail(2).rename(columns=str.upper)
    new = new_records(rows, schema(*covariates), coding, need_value=False)
    np.testing.assert_array_equal(new.covariates, records.covariates[-1:])


def test_new_rows_without_a_part_leave_the_interaction_unknown():
    coding = to_records(DATA, schema("sex", "sex:age")).coding
    new = new_records(DATA.drop(columns="age"), schema("sex", "sex:age"), coding, need_value=False)
    assert np.isnan(new.covariates).all(0).tolist() == [False, True, True]


def test_a_column_may_have_a_colon_in_its_name():
    records = to_records(DATA.assign(**{"age:dose": DATA.id}), schema("age:dose", "age:dose:sex"))
    np.testing.assert_array_equal(records.covariates.T, [PEOPLE.id, PEOPLE.id * (PEOPLE.id > 8)])


def test_a_combination_with_no_subject_is_left_out_with_a_note():
    records = to_records(DATA[DATA.id < 15], schema("sex", "arm", "sex:arm"))
    assert records.coding.columns[-1].level == "m:b"
    assert "no effect of its own at 'm:c'" in records.notes[0]


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (("sex:arms",), "Did you mean 'arm'"),
        (("time:arm",), "already changes with 'time'"),
        (("age:age",), "different columns"),
        (("sex:arm", "arm:sex"), "adds nothing"),
    ],
)
def test_interactions_that_cannot_be_used(covariates, message):
    with pytest.raises(nemo.DataError, match=message):
        to_records(DATA, schema(*covariates))
