"""Subjects in clinics: a level above them, in every table and prediction."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from fits import approximate, pooled
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from people import is_near
from scipy import stats

import nemo_jax as nemo
from nemo_jax._cli import main
from nemo_jax._draws import kept

TIME = np.arange(5.0)
CLINIC_SD, SUBJECT_SD, VISIT_SD, NOISE_SD = 2.0, 1.0, 0.7, 0.4
MODEL = {"cluster": "clinic", "covariates": ["arm"]}


def clinics(count=16, size=8, visits=1, seed=0):
    """Whole clinics are treated, to no effect. Subjects' ids do not follow their clinics'."""
    rng = np.random.default_rng(seed)
    subject = np.arange(count * size).repeat(visits)
    clinic = rng.permutation(count * size)[subject] % count
    level = (
        rng.normal(0, CLINIC_SD, count)[clinic] + rng.normal(0, SUBJECT_SD, count * size)[subject]
    )
    level += rng.normal(0, VISIT_SD * (visits > 1), subject.size)
    curves = {
        "id": subject,
        "day": np.arange(subject.size) % visits,
        "clinic": np.char.add("c", clinic.astype(str)).astype(object),
        "arm": np.where(clinic % 2, "b", "a"),
        "level": level,
    }
    table = pd.DataFrame(curves).merge(pd.DataFrame({"time": TIME}), "cross")
    value = rng.normal(20 + np.sqrt(table["time"]) + table.pop("level"), NOISE_SD)
    return table.assign(value=value).drop(columns=["day"] * (visits == 1))


@cache
def fitted():
    return approximate(clinics(), **MODEL)


def width(table):
    return (table["upper"] - table["lower"]).to_numpy()


def of_clinic_means(table):
    means = table.groupby(["clinic", "arm"])["value"].mean()
    return stats.ttest_ind(means[:, "b"], means[:, "a"]).confidence_interval()


@pytest.mark.parametrize(
    "sampler", ["approximate", pytest.param("blocked", marks=pytest.mark.slow)]
)
def test_an_effect_has_the_interval_of_a_t_test_on_the_clinics_means(sampler):
    table = clinics()
    fit = nemo.Model(**MODEL).fit(table, sampler=sampler, seed=1, progress=False)
    effect, (lower, upper) = fit.effect("arm", over=(0, 4)), of_clinic_means(table)
    assert fit.converged
    assert_allclose(effect[["lower", "upper"]].iloc[0], [lower, upper], atol=0.1 * (upper - lower))
    ignored = approximate(table, covariates=["arm"])
    assert width(ignored.effect("arm", over=(0, 4))) < (upper - lower) / 2
    assert "'arm' is constant within each 'clinic'" in ignored.notes[0] and not fit.notes


def test_a_contrast_of_members_is_as_wide_as_that_of_means():
    peaks = fitted().derive("max", by="arm", contrast=True)
    assert 0.75 < width(peaks) / width(fitted().effect("arm", time=4)) < 1.35


def test_three_levels_share_the_variance():
    fit = approximate(clinics(30, 5, 3), **MODEL, visit="day")
    shares, truth = fit.between_share(overall=True), np.square([CLINIC_SD, SUBJECT_SD, VISIT_SD])
    assert shares["level"].tolist() == ["cluster", "subject", "visit"]
    assert is_near(shares, truth / truth.sum()) and shares["estimate"].sum() == pytest.approx(1)
    assert_allclose(fit.between_share(overall=True, level="visit"), shares.iloc[2:, 1:])
    assert [fit.scores(level=x).columns[:-4].tolist() for x in shares["level"]] == [
        ["clinic"],
        ["id"],
        ["id", "day"],
    ]
    assert "450 visits of 150 subjects in 30 clusters (clinic)" in str(fit)
    rows = pd.DataFrame({"id": [0, 0, 999], "day": [0, 9, 0], "time": 2, "arm": [None, None, "a"]})
    assert (np.diff(width(fit.predict(rows))) > 1).all()


def test_a_clinics_mean_is_its_subjects_drawn_a_little_to_its_arms():
    means = fitted().mean(by="clinic", time=2).set_index("clinic")
    own = clinics().query("time == 2").groupby("clinic")["value"].mean()[means.index]
    assert abs(means["estimate"] - own).max() < 0.5 < own.std()
    assert_allclose(width(means), 2 * 1.96 * SUBJECT_SD / np.sqrt(8), rtol=0.2)
    with pytest.raises(nemo.DataError, match=r"mean\(by='clinic'\)"):
        fitted().centiles(by="clinic")


def test_a_new_subject_is_of_a_fitted_clinic_or_of_a_new_one():
    fit = fitted()
    rows = pd.DataFrame({"id": [900, 901, 902], "clinic": ["C3", "new", None], "time": 2.0})
    found = fit.predict(rows.assign(arm=[None, "a", "a"]))
    own = fit.mean(by="clinic", time=2).set_index("clinic").loc["c3", "estimate"]
    arm = fit.mean(at={"arm": "a"}, time=2)["estimate"][0]
    assert_allclose(found["estimate"], [own, arm, arm], atol=0.1)
    sds = np.hypot(SUBJECT_SD, [SUBJECT_SD / np.sqrt(8), CLINIC_SD, CLINIC_SD])
    assert_allclose(width(found), 2 * 1.96 * sds, rtol=0.25)


def test_subjects_of_one_new_clinic_share_its_curve_and_tell_of_it():
    fit = fitted()
    rows = pd.DataFrame({"id": [900, 901, 902], "clinic": ["x", "y", "x"], "time": 2.0, "arm": "a"})
    alike = np.corrcoef(pooled(fit.predict(rows, draws=True)).T)
    share = fit.between_share(overall=True, level="cluster")["estimate"][0]
    assert_allclose(alike[0, 1:], [0, share], atol=4 / np.sqrt(500))
    arm = fit.mean(at={"arm": "a"}, time=TIME)
    given = pd.concat(
        pd.DataFrame(
            {"id": i, "clinic": "x", "arm": "a", "time": TIME, "value": arm["estimate"] + 4}
        )
        for i in range(800, 806)
    )
    moved = fit.predict(rows, given=given)["estimate"] - arm["estimate"][2]
    assert_allclose(moved, [3.8, 0, 3.8], atol=0.3)


def test_a_subject_with_new_rows_keeps_its_clinic():
    fit, first = fitted(), clinics().query("id == 0")
    rows = first[["id", "time"]]
    again = fit.predict(rows, given=first[:1].assign(time=0.5).drop(columns="clinic"))
    assert_allclose(again["estimate"], fit.predict(rows)["estimate"], atol=NOISE_SD)
    with pytest.raises(nemo.DataError, match="is in two clusters"):
        fit.predict(rows.assign(clinic="elsewhere"))


def test_thinned_scores_serve_every_question(monkeypatch):
    unthinned = fitted()
    monkeypatch.setattr(kept, "MOST_SCORES", 30_000)
    table = clinics()
    fit, new = approximate(table, **MODEL), table.query("id < 2").assign(id=lambda x: x["id"] + 900)
    assert fit._posterior.thinned
    for ask in (
        lambda x: x.predict(new, given=new),
        lambda x: x.derive("max", given=new),
        lambda x: x.derive("max", by="arm", summary="sd"),
        lambda x: x.mean(by="clinic", time=1),
        lambda x: x.scores(given=new),
        lambda x: x.centile_of(new, given=new),
    ):
        whole = ask(unthinned)
        assert (
            abs(ask(fit)["estimate"] - whole["estimate"]) < np.maximum(width(whole), 1e-9)
        ).all()
    assert len(fit.impute([0.5], 2)) == 2 * 6 * 128 and len(fit.check().groups)


def test_labels_and_the_order_of_rows_change_nothing():
    table = clinics().sample(frac=1, random_state=0)
    table["clinic"] = 100 - table["clinic"].str[1:].astype(int)
    assert_frame_equal(approximate(table, **MODEL).effect("arm"), fitted().effect("arm"))


def test_ids_may_start_anew_in_each_clinic_and_a_first_row_may_name_it():
    table = clinics()
    within = table.groupby("clinic")["id"].rank(method="dense").astype(int)
    named = approximate(table.assign(id=within), **MODEL, subject=["clinic", "id"])
    once = approximate(table.assign(clinic=table["clinic"].where(table["time"] == 0)), **MODEL)
    for fit in (named, once):
        assert_frame_equal(fit.effect("arm"), fitted().effect("arm"))


def test_each_subject_has_its_own_noise_scale():
    table = clinics()
    table["value"] += np.random.default_rng(0).normal(0, 2 * (table["id"] % 4 == 0))
    fit = approximate(table, **MODEL, noise=nemo.Noise(by_subject=True))
    scales = fit.idata.posterior["subject_noise"].mean(("chain", "draw")).to_numpy()
    assert scales[::4].mean() > 2 * np.delete(scales, np.s_[::4]).mean()


def test_an_endpoint_follows_both_levels():
    table = clinics()
    y = table.groupby("id")["value"].mean() + np.random.default_rng(0).normal(0, 0.3, 128)
    fit = approximate(table.assign(y=table["id"].map(y)), **MODEL, endpoint="y")
    terms = fit.association().set_index("term")["estimate"].abs()
    assert terms["cluster factor 1"] > terms["factor 1"] > 0.7 * SUBJECT_SD
    assert np.std(fit.predict_endpoint()["estimate"] - y) < 0.45


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x[x["clinic"].isin(["c0", "c1", "c2"])], "3 clusters.*at least 4.*a covariate"),
        (
            lambda x: x.assign(clinic=x["clinic"].mask(x.index == 1, "far")),
            "row 1: subject '0' is in two clusters.*subject=",
        ),
        (lambda x: x.assign(clinic=x["clinic"].mask(x["id"] == 5)), "missing for 1 subject: '5'"),
        (lambda x: x.assign(clinic=x["id"]), "No two subjects.*Leave out cluster="),
        (lambda x: x.assign(arm=x["clinic"]), "tell all its 16 clusters apart"),
        (lambda x: x.drop(columns="clinic"), "no column 'clinic' for the cluster"),
    ],
)
def test_what_cannot_be_clustered_says_what_to_change(change, message):
    with pytest.raises(nemo.DataError, match=message):
        approximate(change(clinics()), **MODEL)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": ["a", "b"]}, "name of a column"),
        ({"cluster": "id"}, "two roles"),
        ({"cluster": "a", "covariates": ["a"]}, "two roles"),
        ({"cluster": "a", "effects": "factors"}, "cluster= needs effects='free'"),
        ({"cluster": "a", "factors": (1, 1, 1)}, "one for each level"),
        ({"cluster": "a", "prior": nemo.Prior.paper()}, "cluster= needs a prior"),
    ],
)
def test_models_that_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        nemo.Model(**options)


def test_no_note_blames_a_column_that_only_renames_a_covariate_or_is_not_a_subjects():
    table = clinics().assign(clinic=lambda x: x["arm"].str.upper(), nurse=lambda x: x.index % 7)
    assert not approximate(table, covariates=["arm"]).notes


def test_the_command_line_fits_saves_and_reports(tmp_path):
    clinics().to_csv(data := tmp_path / "data.csv", index=False)
    flags = "--cluster clinic --covariate arm --sampler approximate --seed 1 --out"
    assert main(["fit", str(data), *flags.split(), str(tmp_path / "out")]) == 0
    loaded = nemo.load(tmp_path / "out" / "fit.nc")
    for ask in (lambda x: x.mean(by="clinic"), lambda x: x.scores(), lambda x: x.between_share()):
        assert_frame_equal(ask(loaded), ask(fitted()))
    assert "Clusters and subjects" in (tmp_path / "out" / "report.html").read_text()
    assert "clinic" in loaded.impute([1], 1) and "clinic" in loaded.idata.constant_data
    assert loaded.extend(10, progress=False).loo(by="subject").pointwise.shape[0] == 128


@pytest.mark.filterwarnings("ignore::nemo_jax.ConvergenceWarning")
def test_the_chains_give_each_subject_of_a_cluster_its_own_noise_scale():
    rng, rows = np.random.default_rng(0), nemo.simulate.dropout(subjects=60, strength=0).table
    rows["value"] += 4 * (rows["id"] % 2) * rng.normal(size=len(rows))
    noise = nemo.Noise(by_subject=True, heavy_tails=False, over_time=False, serial=False)
    model = nemo.Model(cluster="clinic", noise=noise, factors=1)
    fit = model.fit(
        rows.assign(clinic=rows["id"] // 6), chains=1, draws=100, seed=1, progress=False
    )
    quiet, noisy = pooled(fit._posterior.scales).mean(0).reshape(-1, 2).T
    assert stats.ttest_ind(noisy, quiet, alternative="greater").pvalue < 0.001
