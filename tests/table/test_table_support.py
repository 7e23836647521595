"""Warnings of results that rest on the prior, or on one subject."""

import numpy as np
import pandas as pd
import pytest

import nemo_jax as nemo
from nemo_jax._curves.read import read
from nemo_jax._table import Schema, to_records
from nemo_jax._table.phrases import Doubt


def trial():
    subject, week = np.divmod(np.arange(40 * 7), 7)
    rng = np.random.default_rng(0)
    columns = {"id": subject, "time": 2 * week, "value": rng.normal(size=week.size)}
    arm, age = np.array(["control", "drug"])[subject % 2], rng.normal(50, 9, 40)[subject]
    return pd.DataFrame(columns).assign(arm=arm, age=age, treated=subject % 2)


def doubts(table, **schema):
    notes = to_records(table, Schema("id", "time", "value", **schema)).notes
    return [note for note in notes if isinstance(note, Doubt)]


@pytest.mark.parametrize(
    ("blank", "covariate", "words"),
    [
        ("arm == 'drug'", "arm", "never measured where 'arm' is 'drug'"),
        ("arm == 'control'", "arm", "never measured where 'arm' is 'control'"),
        ("treated == 1", "treated", "never measured where 'treated' is 1"),
        ("arm == 'drug' and id > 1", "arm", "Only one subject has 'value' where 'arm' is 'drug'"),
        ("arm == 'drug' and time > 8", "arm", "No subject has 'value' after time 8 where 'arm'"),
        ("arm == 'drug' and time < 2", "arm", "No subject has 'value' before time 2 where 'arm'"),
        ("arm == 'drug' and time == 6", "arm", "between time 4 and 8 where 'arm' is 'drug'"),
        ("arm == 'drug' and time > 6 and id > 1", "arm", "Only one subject has 'value' after"),
        ("time > 6 and id > 0", "age", "Only one subject has values of 'value' after time 6"),
        ("time > 8", "age", "no value of 'value' after time 8, so whatever is reported there is a"),
    ],
)
def test_what_the_data_cannot_show_is_named(blank, covariate, words):
    table = trial()
    table["value"] = table["value"].mask(table.eval(blank))
    [doubt] = doubts(table, covariates=(covariate,))
    assert words in doubt


def test_a_number_that_is_the_same_wherever_there_are_values():
    table = trial()
    table.loc[table["id"] < 5, "age"] = 50.0
    table["value"] = table["value"].where(table["id"] < 5)
    [doubt] = doubts(table, covariates=("age",))
    assert "its effect on 'value' is the prior alone" in doubt


@pytest.mark.parametrize("share", [1, 0.4])
def test_values_missing_at_random_raise_no_alarm(share):
    table = trial().sample(frac=share, random_state=0)
    assert not doubts(table, covariates=("arm", "age", "arm:age"))


def test_many_thin_levels_are_counted():
    table = trial().assign(site=lambda rows: "s" + rows["id"].clip(upper=8).astype(str))
    *named, counted = doubts(table, covariates=("site",))
    assert len(named) == 3 and "5 more levels of 'site'" in counted


def test_an_outcome_in_one_arm_is_a_warning():
    table = trial().assign(b=lambda rows: rows["value"].where(rows["arm"] == "control") ** 2)
    with pytest.warns(nemo.DataWarning, match="effect of 'arm' on 'b'.* is the prior alone"):
        read(nemo.Model(value=["value", "b"], covariates=["arm"]), table)


def test_curves_that_repeat_have_no_unseen_stretch():
    table = trial()
    table["value"] = table["value"].mask(table["time"] > 8)
    model = nemo.Model(prior=nemo.Prior(kernel="periodic", period=6))
    assert not any(isinstance(note, Doubt) for note in read(model, table)[0].notes)


@pytest.mark.parametrize(
    ("visits", "words"),
    [
        ([200] + [1] * 39, "Only 1 subject has more than one visit"),
        ([200] + [2] * 39, "One subject has 199 of the 238 repeat visits"),
        ([3] * 10 + [1] * 30, None),
    ],
)
def test_a_share_between_subjects_needs_repeats(visits, words):
    curves = [(subject, visit) for subject, count in enumerate(visits) for visit in range(count)]
    table = pd.DataFrame(curves, columns=["id", "visit"]).merge(
        pd.DataFrame({"time": range(4)}), how="cross"
    )
    table["value"] = np.random.default_rng(0).normal(size=len(table))
    found = doubts(table, visit="visit")
    assert [words in doubt for doubt in found] == ([True] if words else [])
