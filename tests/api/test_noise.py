"""A trial with a typo, uneven noise, a detection limit, a local effect and an interaction.

All its fits have the same shapes, and so share one compiled program.
"""

from dataclasses import replace

import h5py
import numpy as np
import pandas as pd
import pytest
import quick
from numpy.testing import assert_allclose
from scipy import stats

import nemo_jax as nemo
from nemo_jax._saving import file_format

pytestmark = pytest.mark.filterwarnings(
    "ignore::nemo_jax.ConvergenceWarning", "ignore::nemo_jax.DataWarning", "ignore:.*Pareto k"
)
SUBJECTS, TIME, LIMIT, TYPO = 64, np.arange(12.0), 5, 12 * 9 + 3
SD = 0.3 * 4 ** (TIME / 11)
BUMP, INTERACTION = 2 * np.exp(-((TIME - 5) ** 2)), 4 * (1 - TIME / 11)
MODEL = nemo.Model(
    covariates=["x", "arm", "x:arm"], censored="side", prior=nemo.Prior(max_factors=4)
)
BAND = {"simultaneous": True, "prob": 0.99}


def trial(uneven=True):
    rng = np.random.default_rng(0)
    x, drug = rng.normal(1, 1, (SUBJECTS, 1)), np.arange(SUBJECTS)[:, None] % 2
    loadings = np.stack([1.5 + 0 * TIME, 1.2 * np.cos(np.pi * TIME / 11)])
    curves = 20 - 1.5 * TIME + rng.normal(size=(SUBJECTS, 2)) @ loadings
    curves += drug * (BUMP + x * INTERACTION)
    own = rng.gamma(2, 1 / 2, (SUBJECTS, 1)) ** -0.5
    sd = SD * own if uneven else np.full(curves.shape, 0.4)
    value = rng.normal(curves, sd).ravel()
    value[TYPO] *= 10 if uneven else 1
    return nemo.from_matrix(np.maximum(value, LIMIT).reshape(curves.shape), TIME).assign(
        side=-1 * (value < LIMIT),
        x=x.repeat(12),
        arm=np.array(["control", "drug"])[drug].repeat(12),
        curve=curves.ravel(),
        sd=sd.ravel(),
    )


TABLE = trial()
MEAN = TABLE.groupby("time")["curve"].mean().to_numpy()


def sampled(table=TABLE, model=MODEL, **options):
    return quick.fit(table, model, **{"draws": 300} | options)


@pytest.fixture(scope="module", params=["float64", pytest.param("float32", marks=pytest.mark.slow)])
def fit(request):
    return sampled(precision=request.param)


def holds(band, true):
    return ((band["lower"] <= true) & (true <= band["upper"])).to_numpy()


def test_the_typo_is_found_and_named_and_needs_no_factor(fit):
    found = fit.outliers()
    assert list(found.columns) == ["id", "time", "value", "fitted", "z", "weight"]
    assert found.iloc[0, :3].tolist() == TABLE.loc[TYPO, ["id", "time", "value"]].tolist()
    assert found["fitted"][0] == pytest.approx(TABLE["curve"][TYPO], abs=2 * TABLE["sd"][TYPO])
    assert found["weight"][0] < 0.01
    assert len(found) == 1
    assert "subject 9, time 3" in str(fit)
    assert fit.n_factors == 2


def test_the_mean_is_right_at_the_typo_and_below_the_limit(fit):
    band = fit.mean(of="sample", **BAND)
    assert holds(band, MEAN).all()
    assert band["upper"].iloc[-1] < LIMIT


def test_without_heavy_tails_the_typo_spoils_its_curve():
    light = nemo.Noise(heavy_tails=False, by_subject=False)
    found = sampled(model=replace(MODEL, noise=light), draws=100)
    assert found.outliers().empty
    assert np.abs(found.predict(TABLE)["estimate"] - TABLE["curve"]).max() > 5


@pytest.mark.slow
def test_limits_taken_as_values_spoil_the_mean():
    one = TABLE["side"].where(TABLE.index == TABLE["side"].idxmin(), 0)  # keeps the program
    model = replace(MODEL, noise=nemo.Noise(over_time=False))
    band = sampled(TABLE.assign(side=one), model, draws=100).mean(of="sample", **BAND)
    assert band["lower"].iloc[-1] > MEAN[-1]


def test_the_noise_is_followed_over_time_and_by_subject(fit):
    scale = quick.draws(fit, "noise_scale")
    rise = np.log(scale[..., 8] / scale[..., 1])
    assert abs(rise.mean() - np.log(SD[8] / SD[1])) < 3 * rise.std() < rise.mean()
    assert_allclose(fit.noise()["estimate"], scale.mean((0, 1)), rtol=1e-6)
    own = np.log(quick.draws(fit, "subject_noise"))
    z = (own.mean((0, 1)) - np.log(TABLE["sd"][::12] / SD[0])) / own.std((0, 1))
    assert z.std() < 1 + 3 / np.sqrt(2 * SUBJECTS)
    line = next(line for line in str(fit).splitlines() if line.startswith("Noise"))
    assert all(part in line for part in ("over time", "heavy tails", "by subject", "chosen"))


def test_even_noise_is_found_to_be_even():
    fit = sampled(trial(uneven=False), draws=100)
    assert "constant (chosen from the data)" in str(fit)
    assert holds(fit.noise(prob=0.99), 0.4).all()
    assert fit.outliers().empty


def test_parts_that_are_not_chosen_are_not_sampled():
    fit = quick.fit(quick.table())
    assert "constant (chosen from the data)" in str(fit)
    noise = fit._result.states.position.outcomes[0].noise
    assert noise.profile.size == noise.row_precisions.size == 0


def test_a_bump_is_recovered_and_the_loadings_alone_would_miss_it(fit):
    assert holds(fit.effect("arm", **BAND), BUMP).all()
    contrast = np.eye(12)[5] - (np.eye(12)[2] + np.eye(12)[8]) / 2
    along = quick.draws(fit) @ quick.draws(fit, "slopes")
    whole, part = (each[..., 1] @ contrast for each in (quick.draws(fit, "effects"), along))
    assert abs(whole.mean() - 2) < 3 * whole.std() < whole.mean()
    assert np.quantile(part, 0.995) < 1
    window = fit.effect("arm", over=(4, 6), prob=0.99)
    assert holds(window, np.trapezoid(BUMP[4:7]) / 2).all()


def test_an_interaction_is_recovered(fit):
    band = fit.effect("x:arm", **BAND)
    assert holds(band, INTERACTION).all()
    assert not holds(band, 0).all()
    assert holds(fit.effect("x", **BAND), 0).all()


@pytest.mark.parametrize("new", [False, True])
def test_predictions_cover_early_and_late(fit, new):
    rows = TABLE[:240].assign(id=TABLE["id"] + 1000 * new)
    band = fit.predict(rows, given=rows if new else None, kind="observation")
    covered = np.subtract(
        *stats.norm.cdf([band["upper"], band["lower"]], rows["curve"], rows["sd"])
    )
    for third in np.split(covered.reshape(-1, 12), 3, axis=1):
        assert 0.92 < third.mean() < 0.995
    width = (band["upper"] - band["lower"]).groupby(rows["time"]).median()
    assert width[8] > 1.5 * width[1]


def test_new_subjects_are_predicted_like_their_fitted_twins(fit):
    """One of them has the typo. Their limits are written in the cells, with no column of sides."""
    rows = TABLE[96:144]
    cells = np.where(rows["side"], "<", "") + rows["value"].astype(str)
    new = rows.drop(columns="side").assign(id=rows["id"] + 1000, value=cells)
    ours, twins = fit.predict(new[["id", "time"]], given=new), fit.predict(rows)
    width = twins["upper"] - twins["lower"]
    assert (abs(ours["estimate"] - twins["estimate"]) < width / 4).all()
    assert ((ours["upper"] - ours["lower"]) / width).mean() == pytest.approx(1, abs=0.15)


def test_the_likelihood_of_each_row(fit):
    own = {name: each.to_numpy()[0, 7] for name, each in fit.idata.posterior.data_vars.items()}
    design = fit._posterior.records.covariates
    free = own["effects"] - own["loadings"] @ own["slopes"]
    curves = own["mu"] + own["scores"] @ own["loadings"].T + (design - design.mean(0)) @ free.T
    scale = np.outer(own["subject_noise"], own["noise_scale"])
    law = stats.t(own["noise_df"], curves.ravel(), scale.ravel())
    expected = np.where(TABLE["side"], law.logcdf(LIMIT), law.logpdf(TABLE["value"]))
    assert_allclose(fit.log_likelihood()[7], expected, atol=1e-4)
    assert fit.loo().pointwise["elpd"].idxmin() == TYPO


def test_checks_draw_censored_values_from_below_their_limit(fit):
    found, limited = fit.check(), TABLE["side"] != 0
    values = found.residuals["fitted"] + found.residuals["residual"]
    assert (values[limited] < LIMIT).all()
    assert_allclose(values[~limited], TABLE["value"][~limited])
    assert found.mean["p_value"][8:].between(0.005, 0.995).all()


def test_outliers_are_found_when_scores_are_thinned(monkeypatch, tmp_path):
    monkeypatch.setattr("nemo_jax._draws.kept.MOST_SCORES", 5000)
    sampled(draws=100).save(tmp_path / "fit.nc")
    fit = nemo.load(tmp_path / "fit.nc").extend(10, progress=False)
    assert fit.idata["thinned_scores"]["subject_noise"].sizes["draw"] < 30
    assert fit.outliers()["value"][0] == TABLE["value"][TYPO]


def assert_same_noise(first, second):
    quick.assert_same_draws(first, second)
    for name in ("noise_scale", "noise_df", "noise_spread", "subject_noise", "effects"):
        np.testing.assert_array_equal(quick.draws(first, name), quick.draws(second, name))


def test_a_saved_fit_answers_and_extends_as_an_unbroken_run(tmp_path):
    fit = sampled(draws=40)
    fit.save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc") as file:
        assert file.attrs["nemo_jax_format"] == file_format.FORMAT > 1
    loaded = nemo.load(tmp_path / "fit.nc")
    assert (str(loaded), loaded.model) == (str(fit), fit.model)
    tables = loaded.tables()
    assert {"noise", "outliers", "effect_x:arm"} < tables.keys()
    for name, table in fit.tables().items():
        pd.testing.assert_frame_equal(tables[name], table)
    assert_same_noise(loaded.extend(20, progress=False), sampled(draws=60))


def test_a_checkpoint_resumes_from_its_start_and_from_its_draws(monkeypatch, tmp_path):
    options = {"draws": 220, "checkpoint": tmp_path}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        quick.interrupt(patch, lambda now: now.states is not None)
        sampled(**options)
    assert list(tmp_path.glob("*.npz"))
    with monkeypatch.context() as patch:
        quick.interrupt(patch, lambda now: now.stage == "main" and now.drawn)
        assert sampled(**options).interrupted
    with pytest.raises(nemo.DataError, match="other data or settings"):
        sampled(TABLE.assign(side=-TABLE["side"]), **options)
    assert_same_noise(sampled(**options), sampled(draws=220))
