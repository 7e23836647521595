"""What the reader learns, as a fit shows it."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import quick

import nemo_jax as nemo
from nemo_jax import _sampling

DAILY = nemo.Prior(kernel="periodic", period=pd.Timedelta("24h"))


def clock_table():
    """Twelve ids at each of two sites, every two hours from 00:00 to 22:00."""
    data = quick.table()
    person, slot = data["id"].rank(method="dense") - 1, data["time"].rank(method="dense") - 1
    return data.assign(
        site=np.where(person < 12, "north", "s/e"),
        id=person.astype(int) % 12,
        time=[f"{2 * hour:02.0f}:00" for hour in slot],
        arm=np.where(person % 2, "drug", "placebo"),
    )


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    model = nemo.Model(subject=["site", "id"], factors=2, covariates=["arm"], prior=DAILY)
    path = tmp_path_factory.mktemp("reading") / "fit.nc"
    quick.fit(clock_table(), model).save(path)
    return nemo.load(path)


def test_several_columns_name_a_subject(fit):
    ids = clock_table()[["site", "id"]]
    scores = fit.scores().query("factor == 1")
    assert scores[["site", "id"]].to_numpy().tolist() == ids.drop_duplicates().to_numpy().tolist()
    predicted = fit.predict(clock_table())
    assert predicted[["site", "id"]].to_numpy().tolist() == ids.to_numpy().tolist()
    assert np.corrcoef(predicted["estimate"], clock_table()["value"])[0, 1] > 0.7
    assert fit.plot_subjects(subjects=[("north", 3)]).axes[0].get_title("left") == "site/id north/3"


def test_the_summary_names_the_reference(fit):
    assert "arm (against 'drug')" in str(fit)


def test_periodic_curves_wrap_round(fit):
    times = ["01:00", "25:00", "23:00", "47:00"]
    mean = fit.mean(time=times)
    assert mean["time"].tolist() == [pd.Timedelta(f"{time}:00") for time in times]
    for table in (mean, fit.predict(quick.rows(3, times, site="north"))):
        np.testing.assert_allclose(table["estimate"][::2], table["estimate"][1::2], atol=1e-6)


@pytest.mark.parametrize("period", [timedelta(hours=12), np.timedelta64(12, "h"), "12h"])
def test_a_period_may_be_a_duration(period):
    prior = nemo.Prior(kernel="periodic", period=period)
    assert prior.period == 0.5
    with pytest.raises(nemo.DataError, match="times are plain numbers"):
        nemo.Model(prior=prior).fit(quick.table())


def test_a_likely_misread_is_a_warning_before_sampling(monkeypatch):
    def stop(*_, **__):
        raise InterruptedError

    monkeypatch.setattr(_sampling, "measured", stop)
    model = nemo.Model(subject=["site", "id"], prior=nemo.Prior(kernel="periodic", period=24))
    with pytest.warns(UserWarning, match="24 days") as caught, pytest.raises(InterruptedError):
        model.fit(clock_table())
    assert caught[0].filename == __file__
