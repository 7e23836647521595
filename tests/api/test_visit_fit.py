"""Repeated curves, through the public interface. One program is compiled."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import quick
import several
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from several import VISIT_MODEL as MODEL
from several import VISITS as TABLE
from several import assert_normal_mixture, band, conditional, stacked

import nemo_jax as nemo
from nemo_jax._curves.read import read
from nemo_jax._posterior import criteria

pytestmark = pytest.mark.filterwarnings("ignore::nemo_jax.ConvergenceWarning")
TIME = several.VISIT_TRUTH["visit"].time
CURVES = TABLE[["id", "visit", "arm", "dose"]].drop_duplicates().reset_index(drop=True)
CENTRE = CURVES[["arm", "dose"]].mean().to_numpy()


@pytest.fixture(scope="module")
def fit():
    return several.visit_fit()


def rows(subject, visit, **columns):
    return quick.rows(subject, TIME, visit=visit, **columns)


def expected(fit, name, arm, dose):
    return stacked(fit, name) + stacked(fit, "effects") @ ([arm, dose] - CENTRE)


def joint_root(fit, visit, at):
    """For rows of one subject, the loadings of its own scores and then of each visit's."""
    loadings = stacked(fit, "loadings")[:, at]
    own = [(visit == each)[:, None] * loadings[..., 2:] for each in np.unique(visit)]
    return np.concatenate([loadings[..., :2], *own], -1)


def test_tables_have_both_levels_or_one(fit):
    assert fit.n_factors == 4
    for table in (fit.loadings, fit.variance_explained, fit.covariance):
        for level, own in table().groupby("level"):
            assert_frame_equal(own.iloc[:, 1:].reset_index(drop=True), table(level=level))
    subjects, visits = fit.scores(level="subject"), fit.scores(level="visit")
    assert (len(subjects), len(visits)) == (2 * 16, 2 * len(CURVES))
    assert "visit" not in subjects
    assert fit.scores()["visit"].isna().sum() == len(subjects)
    assert_frame_equal(fit.tables()["between_share"], fit.between_share())
    judged = fit.summary().query("in_verdict").index
    assert {"root eigenvalue 2 between subjects", "root eigenvalue 2 between visits"} < set(judged)
    with pytest.raises(ValueError, match="subject, visit"):
        fit.loadings(level="day")


def test_the_share_is_that_of_the_loadings(fit):
    squares = stacked(fit, "loadings") ** 2
    assert_allclose(
        fit.between_share()["estimate"], (squares[..., :2].sum(-1) / squares.sum(-1)).mean(0)
    )
    sizes = np.trapezoid(squares, TIME, axis=1)
    assert_allclose(
        fit.between_share(overall=True)["estimate"], (sizes[:, :2].sum(1) / sizes.sum(1)).mean()
    )


def test_a_seen_visit_is_near_its_true_curve(fit):
    asked = CURVES[["id", "visit"]].merge(pd.DataFrame({"time": TIME}), "cross")
    found, truth = fit.predict(asked), several.VISIT_TRUTH["visit"].curves.ravel()
    assert np.sqrt(np.mean((found["estimate"] - truth) ** 2)) < 0.4  # the sd of one observation
    # Counting each curve as one trial, the share covered has an error of 0.034.
    assert ((found["lower"] < truth) & (truth < found["upper"])).mean() > 0.95 - 3 * 0.034


def test_a_new_visit_has_its_subjects_scores_and_random_ones_of_its_own(fit):
    loadings, [place, *_] = stacked(fit, "loadings"), CURVES.index[CURVES["id"] == 9]
    slopes = stacked(fit, "slopes") @ (CURVES.loc[place, ["arm", "dose"]].to_numpy() - CENTRE)
    own = (stacked(fit, "scores")[:, place] - slopes)[:, :2, None]
    means = expected(fit, "mu", 1, 0.5) + (loadings[..., :2] @ own)[..., 0]
    found = fit.predict(rows(9, 99, dose=0.5))
    assert_normal_mixture(found, means, (loadings[..., 2:] ** 2).sum(-1))
    with pytest.raises(AssertionError):
        assert_normal_mixture(found, expected(fit, "mu", 1, 0.5), (loadings**2).sum(-1))


def test_a_new_subject_is_a_random_one(fit):
    found = fit.predict(rows(99, 1, arm=0, dose=1.0))
    variances = (stacked(fit, "loadings") ** 2).sum(-1)
    assert_normal_mixture(found, expected(fit, "population_mean", 0, 1), variances)


@pytest.mark.parametrize("subject", [9, 99], ids=["seen subject", "new subject"])
@pytest.mark.parametrize("visit", [7, 8], ids=["the given visit", "a further one"])
def test_given_rows_inform_their_visit_and_its_subject(fit, subject, visit):
    given = rows(subject, 7, arm=1, dose=-1.0, value=3 + np.sin(6 * TIME))[:5]
    asked = rows(subject, visit, dose=-1.0)
    whole = pd.concat([TABLE[TABLE["id"] == subject], given, asked], ignore_index=True)
    at, seen = np.searchsorted(TIME, whole["time"]), len(whole) - len(asked)
    mean = [
        expected(fit, "population_mean", 1, x)[:, j] for x, j in zip(whole["dose"], at, strict=True)
    ]
    root, noise = joint_root(fit, whole["visit"].to_numpy(), at), stacked(fit, "sigma")[:, None]
    law = conditional(np.transpose(mean), root, seen, whole["value"].to_numpy()[:seen], noise)
    assert_normal_mixture(fit.predict(asked, given=given), *law)


def test_a_subject_given_anew_gets_the_scores_that_it_has(fit):
    given = TABLE[TABLE["id"].isin([3, 9])]
    ours, theirs = (
        fit.scores(given=given),
        fit.scores().query("id in [3, 9]").reset_index(drop=True),
    )
    assert_frame_equal(ours.iloc[:, :-3], theirs.iloc[:, :-3])
    assert ours["estimate"].between(theirs["lower"], theirs["upper"]).all()


def test_a_level_without_factors(fit):
    for level, share in (("subject", 1), ("visit", 0)):
        own = several.one_level(fit, level)
        assert set(own.loadings()["level"]) == set(own.scores()["level"]) == {level}
        assert (own.tables()["between_share"]["estimate"] == share).all()
        assert f"2 between {level}s" in str(own)


def test_prediction_errors(fit):
    with pytest.raises(nemo.DataError, match="New visit 9/99 has no 'dose'"):
        fit.predict(rows(9, 99))
    with pytest.raises(nemo.DataError, match="no column 'visit'"):
        fit.predict(quick.rows(9, TIME))


def test_a_subjects_likelihood_has_all_its_visits(fit):
    own = TABLE[TABLE["id"] == 9]
    at = np.searchsorted(TIME, own["time"])
    mean = [
        expected(fit, "population_mean", 1, x)[0, j] for x, j in zip(own["dose"], at, strict=True)
    ]
    root, noise = joint_root(fit, own["visit"].to_numpy(), at)[0], stacked(fit, "sigma")[0]
    law = stats.multivariate_normal(mean, root @ root.T + noise**2 * np.eye(len(own)))
    found = fit.log_likelihood(by="subject")
    assert found.shape == (200, 16)
    assert_allclose(found[0, 9], law.logpdf(own["value"]), atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*may be optimistic")
@pytest.mark.slow
def test_loo_and_compare(fit):
    assert list(fit.loo().pointwise) == ["id", "visit", "time", "elpd", "pareto_k"]
    assert fit.waic(by="subject").pointwise["id"].tolist() == list(range(16))
    order = TABLE.sample(frac=1, random_state=0)
    blunt = replace(MODEL, prior=nemo.Prior(amplitude=0.02))
    for by in ("observation", "subject"):
        table = nemo.compare({"blunt": quick.fit(order, blunt), "full": fit}, method="waic", by=by)
        assert table["difference"]["blunt"] < -2 * table["difference_se"]["blunt"] < 0


def test_visits_can_be_compared_with_curves_kept_apart(fit):
    own = fit._posterior
    spec = replace(MODEL, subject=["id", "visit"], visit=None, factors=4)
    apart = quick.changed(own, spec=spec, setup=replace(own.setup, units=(own.setup.curves,)))
    with pytest.warns(UserWarning, match="optimistic"):
        assert (
            criteria.compare({"a": own, "b": apart}, "waic", "observation")["difference"] == 0
        ).all()
    with pytest.raises(nemo.DataError, match="different observations"):
        criteria.compare({"a": own, "b": apart}, "waic", "subject")


def test_save_load_and_extend(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = nemo.load(tmp_path / "fit.nc")
    assert (loaded.model, str(loaded)) == (MODEL, str(fit))
    assert_frame_equal(loaded.scores(), fit.scores())
    assert_frame_equal(*(x.predict(rows(9, 99, dose=0.0)) for x in (loaded, fit)))
    longer, whole = loaded.extend(100, progress=False), quick.fit(TABLE, MODEL, draws=200)
    for name in ("mu", "loadings", "scores"):
        assert_allclose(quick.draws(longer, name), quick.draws(whole, name), atol=1e-9)


def test_labels_and_the_order_of_rows_change_nothing(fit):
    other = TABLE.assign(id="a/" + (99 - TABLE["id"]).astype(str), visit=-TABLE["visit"])[::-1]
    again = quick.fit(other, MODEL)
    assert_allclose(band(again.loadings()), band(fit.loadings()), atol=1e-9)
    assert_allclose(band(again.predict(other)), band(fit.predict(TABLE[::-1])), atol=1e-6)


@pytest.mark.slow
def test_a_checkpoint_resumes(tmp_path, monkeypatch):
    quick.assert_resumes(monkeypatch, TABLE, MODEL, draws=400, checkpoint=tmp_path)
    with pytest.raises(nemo.DataError, match="other data or settings"):
        quick.fit(
            TABLE.assign(id=TABLE["id"] + 50 * (TABLE["visit"] > 3)),
            MODEL,
            draws=400,
            checkpoint=tmp_path,
        )


@pytest.mark.parametrize(
    "table, message",
    [
        (TABLE.assign(visit=TABLE["visit"].mask(TABLE.index == 3)), "the visit has no label"),
        (TABLE.assign(dose=TABLE["time"]), "'dose' changes within visit '0/1'"),
        (TABLE[TABLE["visit"] == 1], "No subject has values at two visits"),
        (TABLE[TABLE["id"] == 0], "All visits are of one subject"),
        (TABLE.drop(columns="visit"), "no column 'visit'"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(nemo.DataError, match=message):
        MODEL.problem(table)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"visit": None}, "only with visit="),
        ({"factors": (1, 2, 3)}, "may be a pair"),
        ({"visit": "id"}, "two roles"),
        ({"effects": "factors"}, "needs effects='free'"),
        ({"prior": nemo.Prior.paper()}, "shared=True and selection='support'"),
    ],
)
def test_bad_models(changes, message):
    with pytest.raises(ValueError, match=message):
        replace(MODEL, **changes)


def test_the_papers_sampler_is_refused():
    with pytest.raises(ValueError, match="fits neither visit="):
        MODEL.fit(TABLE, sampler="paper")


def test_notes(fit):
    assert not fit.notes
    assert "only 6 subjects" in " ".join(read(MODEL, TABLE[TABLE["id"] < 6])[0].notes)
    with pytest.raises(nemo.DataError, match=r"use visit=\['visit'\]"):
        nemo.Model(factors=2).problem(TABLE.drop(columns="dose"))


def test_a_wide_table_has_a_row_for_each_visit():
    long = TABLE.assign(time=np.searchsorted(TIME, TABLE["time"]))[["id", "visit", "time", "value"]]
    wide = (
        long.pivot(index=["id", "visit"], columns="time", values="value")
        .add_prefix("t")
        .reset_index()
    )
    found = nemo.read(wide, visit="visit").dropna().reset_index(drop=True)
    assert_frame_equal(found[list(long)], long, check_dtype=False)
    with pytest.raises(nemo.DataError, match="no column 'day' for the visit"):
        nemo.read(wide, visit="day")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("between", [0, 1])
def test_a_level_without_evidence_still_has_an_interval_for_its_share(between):
    rng, (subject, visit, time) = np.random.default_rng(1), np.indices((5, 2, 6)).reshape(3, -1)
    value = between * rng.normal(size=5)[subject] + rng.normal(size=time.size)
    table = pd.DataFrame({"id": subject, "visit": visit, "time": time, "value": value})
    found = nemo.Model(visit="visit").fit(table, sampler="approximate", seed=1)
    _, lower, upper = found.between_share(overall=True).iloc[0]
    assert 0 < lower < upper < 1
    assert upper - lower > 0.1
    bare = nemo.Model(visit="visit", factors=0).fit(table, sampler="approximate", seed=1)
    with pytest.raises(ValueError, match="no variance to share"):
        bare.between_share()
