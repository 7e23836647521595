"""A fit with `origin=` is the fit of the elapsed times, and reads new rows as it read its own."""

import numpy as np
import pandas as pd
import pytest
import quick
from numpy.testing import assert_allclose

import nemo_jax as nemo

ELAPSED = quick.table().assign(time=lambda x: x.index % 12 / 1.0)
START = 40.0 * ELAPSED["id"]


@pytest.mark.parametrize("dates", [False, True])
def test_fit_predict_plot_and_save(dates, tmp_path):
    time = ELAPSED["time"] + START
    table = ELAPSED.assign(
        time=pd.Timestamp("2024-01-01") + pd.to_timedelta(time, "D") if dates else time
    )
    plain = quick.fit(ELAPSED)
    quick.fit(table, nemo.Model(factors=2, origin="subject")).save(tmp_path / "fit.nc")
    fit = nemo.load(tmp_path / "fit.nc")
    quick.assert_same_draws(fit, plain)

    later = (ELAPSED["time"] > 4) & (ELAPSED["id"] == 3)
    found = fit.predict(table[later])
    assert found["time"].tolist() == table["time"][later].tolist()
    assert_allclose(found["estimate"], plain.predict(ELAPSED[later])["estimate"])
    earlier = (ELAPSED["time"] <= 4) & (ELAPSED["id"] == 3)
    new = [
        each.predict(rows[later].assign(id=99), given=rows[earlier].assign(id=99))["estimate"]
        for each, rows in ((fit, table), (plain, ELAPSED))
    ]
    assert_allclose(*new)
    ours, theirs = (x.plot_subjects([3]).axes[0].lines[0].get_ydata() for x in (fit, plain))
    assert_allclose(ours, theirs)
    if dates:
        rows = ELAPSED[later].assign(time=lambda x: pd.to_timedelta(x["time"], "D"))
        assert_allclose(fit.predict(rows)["estimate"], found["estimate"])


def test_a_limit_far_above_the_values_does_not_enter_their_scale():
    table = ELAPSED.assign(value=ELAPSED["value"] + 12)
    loose = table.astype({"value": object})
    loose.loc[::37, "value"] = "<1000000"
    model = nemo.Model(factors=2)
    exact = (table.index % 37 > 0).sum()
    [outcome] = model.problem(loose).outcomes
    values = np.asarray(outcome.rows.value)[np.asarray(outcome.side) == 0]
    assert (values**2).sum() == pytest.approx(exact, rel=1e-4)
