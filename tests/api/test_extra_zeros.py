"""Counts with more zeros than a negative binomial has."""

import numpy as np
import pytest
import quick
from scipy import special

import nemo_jax as nemo
from nemo_jax._families.count import Count
from nemo_jax._families.inflated import Inflated


def counts(intercept=None, slope=0.0, level=3.0, scale=0.5, seed=0):
    """A table, and each row's expected count."""
    table, truth = nemo.simulate.sine(seed=seed, subjects=60, times=16, missing=0)
    rng, f = np.random.default_rng(seed), level + scale * truth.curves.ravel()
    kept = 1.0 if intercept is None else special.expit(-intercept - slope * f)
    value = rng.negative_binomial(8, 8 / (8 + np.exp(f))) * (rng.random(f.size) < kept)
    return table.assign(value=value), np.exp(f) * kept


def likelihood(table, **options):
    return type(nemo.Model(family="count", factors=1, **options).problem(table).outcomes[0].family)


@pytest.mark.parametrize("level", [-2, 1, 4])
@pytest.mark.parametrize("scale", [0.2, 1, 4])
def test_plain_counts_get_none_however_many_zeros_they_have(level, scale):
    assert likelihood(counts(level=level, scale=scale)[0]) is Count


@pytest.mark.parametrize("odds", [(-1.5, 0.0), (13.0, -5.0)], ids=["constant", "in runs"])
def test_clear_ones_are_found_unless_refused(odds):
    table, _ = counts(*odds)
    assert likelihood(table) is Inflated
    assert likelihood(table, extra_zeros=False) is Count


def test_the_option_is_checked():
    assert likelihood(counts()[0], extra_zeros=True) is Inflated
    with pytest.raises(ValueError, match="needs family='count'"):
        nemo.Model(extra_zeros=True)
    with pytest.raises(ValueError, match="True or False"):
        nemo.Model(family="count", extra_zeros="yes")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nemo_jax.ConvergenceWarning")
@pytest.mark.parametrize("odds", [(-1.5, -0.1), (13.0, -5.0)], ids=["constant", "in runs"])
def test_they_are_recovered_and_kept_in_the_file(odds, tmp_path):
    table, expected = counts(*odds)
    quick.fit(table, nemo.Model(family="count", factors=2), draws=300, tune=300).save(
        tmp_path / "fit.nc"
    )
    fit = nemo.load(tmp_path / "fit.nc").extend(200, progress=False)
    assert "count, with extra zeros" in str(fit)
    found = fit.summary(prob=0.99).loc[["dispersion", "zero_intercept", "zero_slope"]]
    assert ((found["lower"] < [8, *odds]) & (found["upper"] > [8, *odds])).all()
    band = fit.predict(table[["id", "time"]])
    assert 0.88 < ((band["lower"] < expected) & (expected < band["upper"])).mean() < 0.995
    whole = fit.predict(quick.rows(-1, table["time"].unique()), simultaneous=True)
    assert whole["estimate"].between(whole["lower"].clip(0), whole["upper"]).all()
    mean = fit.mean(scale="response")["estimate"].mean()
    assert mean == pytest.approx(table["value"].mean(), rel=0.1)
