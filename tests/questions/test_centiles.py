"""Centile charts, and where a value lies on them."""

import numpy as np
import pandas as pd
import pytest
from fits import approximate, binary, drug, pooled, saved, trial
from numpy.testing import assert_allclose, assert_array_equal

import nemo_jax as nemo
from nemo_jax._families.count import CountLink
from nemo_jax._families.gaussian import GaussianLink
from nemo_jax._families.inflated import InflatedLink
from nemo_jax._families.logit import LogitLink
from nemo_jax._families.ordinal import OrdinalLink
from nemo_jax._families.probit import ProbitLink

ONE = np.ones(1)
LINKS = {
    "normal": (GaussianLink(0.5 * ONE), [-2, 0.3, 3]),
    "heavy tails": (GaussianLink(ONE, noise_df=3 * ONE), [-6, -2, 0.3, 3]),
    "probit": (ProbitLink(), [-1, 0, 1]),
    "logit": (LogitLink(), [0]),
    "ordinal": (OrdinalLink(np.array([[0, 1, 2.5]])), [-1, 0, 2, 3]),
    "count": (CountLink(40 * ONE), [-1, 0, 3, 30]),
    "extra zeros": (InflatedLink(3 * ONE, -ONE, -0.7 * ONE), [-1, 0, 3, 30]),
}


@pytest.mark.parametrize("sd", [0.0, 1.2])
@pytest.mark.parametrize("name", LINKS)
def test_a_links_distribution_and_mean_are_those_of_its_simulations(name, sd):
    (link, values), rng, count = LINKS[name], np.random.default_rng(0), 400_000
    predictor = 0.8 + sd * rng.normal(size=(1, count))
    simulated = link.simulate(rng, predictor, rng.normal(size=(1, count)))[0]
    centre, sds = np.full((1, len(values)), 0.8), np.full((1, len(values)), sd)
    shares = (simulated[:, None] <= values).mean(0)
    assert_allclose(link.cdf(np.array(values, float), centre, sds)[0], shares, atol=0.003)
    error = 4 * simulated.std() / np.sqrt(count)
    assert link.average(centre, sds)[0, 0] == pytest.approx(simulated.mean(), abs=error)


def new_values(fit, rows, copies):
    """(draw × copy, row) values of new subjects, by `predict`."""
    many = pd.concat([rows] * copies)
    many = many.assign(**{fit.model.subject: [f"new {i}" for i in range(len(many))]})
    return pooled(fit.predict(many, kind="observation", draws=True)).reshape(-1, len(rows))


@pytest.mark.parametrize(
    ("case", "at"),
    [
        ("drug", {"meal": "fed"}),
        ("0.2.0/uneven_noise", {"arm": "control", "age": 40}),
        ("0.2.0/serial_visits", {"arm": 1, "dose": 0.5}),
        ("ordinal", {}),
        ("extra_zeros", {}),
    ],
)
def test_centiles_cut_off_their_shares_of_new_subjects(case, at):
    fit, table = drug() if case == "drug" else saved(case)
    time, levels = table[fit.model.time].quantile(0.6, "nearest"), np.array([3, 50, 90])
    chart = fit.centiles(levels, time=time, at=at)
    row = pd.DataFrame({fit.model.time: [time], "visit": 1} | at)
    values = new_values(fit, row, 20_000 // fit._posterior.size)
    # In opposite pairs, 20,000 values are worth half as many.
    error = 4 * np.sqrt(levels * (100 - levels) / 10_000)
    below, at_most = (
        100 * x(values, chart["estimate"].to_numpy()).mean(0) for x in (np.less, np.less_equal)
    )
    assert (below < levels + error).all() and (at_most > levels - error).all()
    assert (chart["lower"] <= chart["estimate"]).all() and (
        chart["estimate"] <= chart["upper"]
    ).all()


def test_a_value_on_a_centile_is_placed_there():
    """Without a baseline, both average over the fitted subjects'."""
    chart = trial()[0].centiles([0.4, 25, 97], by="arm", time=[1, 5.5])
    assert list(chart.columns[:3]) == ["arm", "centile", "week"]
    rows = chart[["arm", "week"]].assign(score=chart["estimate"]).set_axis(range(100, 112))
    placed = trial()[0].centile_of(rows)
    assert_array_equal(placed.index, rows.index)
    assert_allclose(placed["estimate"], chart["centile"], atol=0.05)


def test_a_fitted_subjects_covariates_are_known_and_no_row_is_dropped():
    fit, table = drug()
    rows = table[table["subject"] == 1][:4].assign(concentration=[3, np.nan, 0, 1e6])
    placed = fit.centile_of(rows.drop(columns="meal"))
    pd.testing.assert_frame_equal(placed, fit.centile_of(rows))
    assert_allclose(placed["estimate"][1:], [np.nan, 0, 100], atol=1e-6)


def test_equal_categories_count_half():
    fit, table = binary()
    rows = table[:1].drop(columns=["id", "age"]).iloc[[0, 0]].assign(value=["no", "yes"])
    at = {name: rows[name].iloc[0] for name in ("arm", "sex")}
    risk = fit.mean(time=0, at=at, scale="response")["estimate"][0]
    assert_allclose(fit.centile_of(rows)["estimate"], [50 * (1 - risk), 100 - 50 * risk], atol=0.5)


@pytest.mark.parametrize("subject", [4, "new"])
def test_given_values_count_only_if_they_are_earlier(subject):
    fit, table = trial()
    rows = table[table["patient"] == table["patient"].mode()[0]].assign(patient=subject)[::-1]
    placed = fit.centile_of(rows, given=rows)["estimate"]
    for index, row in rows.iterrows():
        earlier = rows[rows["week"] < row["week"]].assign(patient="other")
        asked = rows.loc[[index]].assign(patient="other")
        values = fit.predict(
            asked, given=earlier if len(earlier) else None, kind="observation", draws=True
        )
        assert placed[index] == pytest.approx(100 * float((values < row["score"]).mean()), abs=5)


def test_with_nothing_earlier_the_interval_is_the_populations():
    fit, table = trial()
    first = table[table["week"] == 1][:8]
    given, plain = (fit.centile_of(first, given=x).iloc[:, -3:] for x in (first, None))
    assert_allclose(given, plain, atol=5)  # With 400 draws, the Monte Carlo error is about 1.5.


def test_with_visits_the_other_visits_count_whole():
    fit, table = saved("0.2.0/serial_visits")
    rows = table[table["id"] == table["id"].mode()[0]].assign(id="new")
    first = rows[rows["visit"] == 1][:1]
    others = rows[rows["visit"] > 1]
    mirrored = pd.concat([others.assign(value=5 - others["value"]), first])
    alone, lower = (fit.centile_of(first, given=x)["estimate"].iloc[0] for x in (others, mirrored))
    assert fit.centile_of(rows, given=rows)["estimate"].iloc[0] == pytest.approx(alone)
    assert lower < alone / 2


def test_a_time_of_equal_values_has_one_centile():
    table = nemo.simulate.trial(subjects=30).table.set_axis(["id", "arm", "time", "value"], axis=1)
    table["value"] -= table.groupby("id")["value"].transform("first")
    fit = approximate(table, noise="constant")
    assert_allclose(fit.centiles([3, 97], time=0).iloc[:, -3:], 0, atol=1e-9)
    placed = fit.centile_of({"time": [0, 0], "value": [-1, 1]})
    assert_allclose(placed["estimate"], [0, 100])


@pytest.mark.parametrize("levels", [[0, 50], [100], ["P3"], [], [0.03, 0.5, 0.97]])
def test_centiles_are_in_percent(levels):
    with pytest.raises(ValueError, match=r"between 0 and 100|Give \[3.0, 50.0, 97.0\]"):
        trial()[0].centiles(levels)


def test_rows_need_values():
    with pytest.raises(nemo.DataError, match="no values of 'score'"):
        trial()[0].centile_of({"week": [2]})
