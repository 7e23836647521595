"""Completed tables: what stays, what is drawn, and what a shift does."""

import numpy as np
import pandas as pd
import pytest
from fits import SAVED, TRIAL, approximate, binary_table, saved, trial
from numpy.testing import assert_allclose, assert_array_equal

import nemo_jax as nemo

WEEKS = [1, 2, 4, 6, 8]


def test_recorded_rows_stay_and_the_rest_are_filled():
    fit, table = trial()
    completed = fit.impute(WEEKS, m=7)
    assert list(completed.columns) == ["imputation", *table.columns, "imputed"]
    assert_array_equal(completed.groupby("imputation").size(), [90 * 5] * 7)
    recorded = completed.query("imputation == 7 and not imputed")[table.columns]
    pd.testing.assert_frame_equal(recorded.reset_index(drop=True), table, check_dtype=False)
    drawn = completed.query("imputed").groupby(["patient", "week"])["score"]
    assert (drawn.nunique() == 7).all()
    assert len(fit.impute(8, m=1)) == len(table) + 90 - (table["week"] == 8).sum()


def test_imputed_values_are_predicted_observations():
    fit, _ = trial()
    drawn = fit.impute(WEEKS, m=400).query("imputed")
    rows = drawn.query("imputation == 1")
    predicted = fit.predict(rows, kind="observation", draws=True)
    values, sd = drawn["score"].to_numpy().reshape(400, -1), predicted.std(("chain", "draw"))
    z = (values - predicted.mean(("chain", "draw")).to_numpy()) / sd.to_numpy()
    assert abs(z.mean(0)).max() < 0.25 and z.std() == pytest.approx(1, abs=0.03)


def test_delta_moves_only_values_after_the_last_record():
    table = nemo.simulate.depression(subjects=40).table
    table = table[(table["week"] != 2) | (table["patient"] > 9)]
    fit = approximate(table, **TRIAL, covariates=["arm"], factors=1, noise="constant")
    plain = fit.impute(WEEKS, m=3)
    after = plain["week"] > plain["patient"].map(table.groupby("patient")["week"].max())
    assert (plain["imputed"] & ~after).any()
    treated = plain["arm"] == "treated"
    for delta, expected in [(2, 2 * after), ({"arm": {"treated": 5}}, 5 * (after & treated))]:
        assert_allclose(
            fit.impute(WEEKS, m=3, delta=delta)["score"] - plain["score"], expected, atol=1e-12
        )
    assert not fit.impute(WEEKS, m=3, seed=2)["score"].equals(plain["score"])


def test_labels_stay_labels_and_delta_moves_their_predictor():
    table = binary_table(subjects=60).query("time < 5 or id < 40")
    fit = approximate(table, family="logit", factors=1)
    plain, shifted = (fit.impute(range(8), delta=x).query("imputed")["value"] for x in (None, 2))
    assert set(plain) == set(shifted) == {"no", "yes"}
    assert (shifted >= plain).all() and (shifted > plain).mean() > 0.15


@pytest.mark.parametrize("case", SAVED)
def test_every_kind_of_model_gives_a_table_that_it_can_read(case):
    fit, table = saved(case)
    values, times = list(np.atleast_1d(fit.model.value)), table[fit.model.time].unique()[:3]
    completed = fit.impute(times, m=2).query("imputation == 2")
    assert completed[values].notna().all().all()
    assert set(table.columns) - set(completed.columns) <= {"arm", "dose"} - set(
        fit.model.covariates
    )
    flags = [f"imputed_{name}" for name in values] if values[1:] else ["imputed"]
    assert_array_equal((~completed[flags]).sum(), table[values].notna().sum())
    assert len(fit.predict(completed[:20], outcome=values[0])) == 20


def test_each_outcome_can_have_its_own_delta():
    fit, _ = saved("0.2.0/mixed_outcomes")
    plain, shifted = (fit.impute(1.0, m=2, delta=x) for x in (None, {"length": {"arm": {1: 3}}}))
    assert set((shifted["length"] - plain["length"]).round(9)) == {0, 3}
    assert shifted[["ill", "falls"]].equals(plain[["ill", "falls"]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"m": 0}, "m must be a whole number"),
        ({"m": 10**5}, "Lower m"),
        ({"delta": {"arm": {"drug": 5}}}, "no level 'drug'"),
        ({"delta": {"site": {"north": 5}}}, "'site' is not among"),
        ({"delta": {"treated": 5}}, r"\{'arm': \{'drug': 5\}\}"),
        ({"delta": {"baseline": {99: 5}}}, "No subject has baseline = 99"),
        ({"delta": "5"}, "delta must be a number"),
    ],
)
def test_errors_say_what_to_change(options, message):
    with pytest.raises(ValueError, match=message):
        trial()[0].impute(WEEKS, **options)
