"""Several outcomes with time-varying terms, and with columns that mark censored values."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import quick

import nemo_jax as nemo
from nemo_jax._cli import config

pytestmark = pytest.mark.filterwarnings("ignore::nemo_jax.ConvergenceWarning")
EFFECTS = {"a": 1.0, "b": -0.5}
MODEL = nemo.Model(
    value=["b", "a"], factors=1, noise="constant", terms=[nemo.Concurrent("dose", factors=0)]
)


def table():
    """Each outcome, and the dose, is missing in rows of its own."""
    rng = np.random.default_rng(0)
    subject, time = np.indices((60, 8)).reshape(2, -1)
    score, dose = rng.normal(size=60)[subject], rng.normal(size=time.size)
    columns = {
        x: time / 4 + score + size * dose + rng.normal(0, 0.3, time.size)
        for x, size in EFFECTS.items()
    }
    columns = {
        x: np.where(rng.random(time.size) < 0.15, np.nan, y)
        for x, y in (columns | {"dose": dose}).items()
    }
    return pd.DataFrame({"id": subject, "time": time, **columns})


TABLE = table()


@pytest.mark.parametrize(
    "sampler", ["approximate", pytest.param("blocked", marks=pytest.mark.slow)]
)
def test_each_outcome_has_its_effect_of_a_term(sampler, tmp_path):
    quick.fit(TABLE, MODEL, sampler=sampler, draws=300).save(tmp_path / "fit.nc")
    fit = nemo.load(tmp_path / "fit.nc").extend(20, progress=False)
    given = TABLE[TABLE["id"] == 0].assign(id=-1)
    for name, size in EFFECTS.items():
        band = fit.effect("dose", outcome=name, prob=0.99, simultaneous=True)
        assert ((band["lower"] < size) & (size < band["upper"])).all()
        assert (band["upper"] - band["lower"]).median() < 0.4
        rows = quick.rows(-1, [2.5, 3.5], dose=0.0)
        low, high = (
            fit.predict(x, given=given, outcome=name) for x in (rows, rows.assign(dose=1.0))
        )
        np.testing.assert_allclose(high["estimate"] - low["estimate"], size, atol=0.15)
    assert {"coefficients of dose on a[1]", "coefficients of dose on b[1]"} < set(
        fit.summary().index
    )
    assert len(fit.plot_effect("dose").axes) == len(EFFECTS)


def sides(model, rows):
    return [None if x.side is None else int(x.side.sum()) for x in model.problem(rows).outcomes]


def test_censoring_by_outcome_or_for_all_that_are_gaussian():
    rows = TABLE.dropna().assign(ill=lambda x: 1 * (x["dose"] > 0))
    rows = rows.assign(low=-1 * (rows["a"] < 0), high=1 * (rows["b"] > 2))
    model = nemo.Model(value=["a", "b", "ill"], family={"ill": "probit"}, factors=1)
    low, high = rows["low"].sum(), rows["high"].sum()
    assert sides(replace(model, censored={"a": "low", "b": "high"}), rows) == [low, high, None]
    assert sides(replace(model, censored={"b": "high"}), rows) == [None, high, None]
    assert sides(replace(model, censored="low"), rows) == [low, low, None]
    with pytest.raises(nemo.DataError, match="'hihg'"):
        replace(model, censored={"b": "hihg"}).problem(rows)
    with pytest.raises(nemo.DataError, match="family 'gaussian' allows"):
        replace(model, censored={"ill": "high"}).problem(rows)


def test_a_config_file_takes_censoring_by_outcome(tmp_path):
    (tmp_path / "fit.toml").write_text('value = ["a", "b"]\n[censored]\nb = "high"\n')
    settings = config.load_settings(tmp_path / "fit.toml", {})
    assert config.build(settings)[0].censored == {"b": "high"}
    assert [schema.censored for schema in config.schemas_of(settings)] == [None, "high"]
