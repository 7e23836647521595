"""Several outcomes, through the public interface. One program is compiled."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
import quick
import several
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats
from several import NAMES, assert_normal_mixture, band, conditional, stacked
from several import OUTCOME_MODEL as MODEL
from several import OUTCOMES as TABLE

import nemo_jax as nemo

pytestmark = pytest.mark.filterwarnings("ignore::nemo_jax.ConvergenceWarning")
TRUTH = several.OUTCOME_TRUTH
TIME = TRUTH["ill"].time
STEPS = TABLE.assign(time=np.searchsorted(TIME, TABLE["time"]))
WIDE = STEPS.pivot(index=["id", "arm"], columns="time", values=NAMES)
WIDE = WIDE.set_axis([f"{name}_{time}" for name, time in WIDE], axis=1).reset_index()


@pytest.fixture(scope="module")
def fit():
    return several.outcome_fit()


def assert_same_problem(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    jax.tree.map(assert_array_equal, first, second)


def test_tables_have_every_outcome_in_the_users_order_or_one(fit):
    def effect(**options):
        return fit.effect("arm", **options)

    def residuals(**options):
        return fit.check(**options).residuals

    for table in (fit.mean, fit.loadings, fit.variance_explained, effect, residuals):
        whole = table()
        assert whole["outcome"].unique().tolist() == NAMES
        own = whole[whole["outcome"] == "length"].iloc[:, 1:].reset_index(drop=True)
        assert_frame_equal(own, table(outcome="length"))
    assert fit.tables()["noise"]["outcome"].unique().tolist() == ["weight", "length"]
    with pytest.raises(ValueError, match="no noise of its own"):
        fit.noise(outcome="ill")
    with pytest.raises(ValueError, match="weight, length, ill"):
        fit.mean(outcome="height")


def test_loadings_are_orthogonal_over_the_standardised_outcomes(fit):
    units = np.r_[TABLE[NAMES[:2]].std(ddof=0), 1]
    loadings = stacked(fit, "loadings") / units
    assert_allclose(np.trapezoid(loadings.prod(2).sum(-1), TIME), 0, atol=1e-6)
    sizes = np.trapezoid(loadings**2, TIME, axis=1)
    shares = (sizes / sizes.sum(-1, keepdims=True)).mean(0)
    assert_allclose(fit.tables()["outcome_shares"]["estimate"], shares.ravel(), rtol=1e-6)


def test_covariance_between_outcomes(fit):
    loadings = stacked(fit, "loadings")
    found = fit.covariance(outcome=("weight", "ill"))
    assert_allclose(
        found["estimate"], (loadings[..., 0] @ loadings[..., 2].mT).mean(0).ravel(), atol=1e-7
    )
    whole = fit.covariance().query("outcome == 'weight' and outcome_2 == 'ill'")
    assert_array_equal(band(whole), band(found))
    with pytest.raises(ValueError, match="one name or a pair"):
        fit.covariance(outcome=NAMES)


def test_a_subject_who_lacks_an_outcome_gets_it_from_the_others(fit):
    found = fit.predict(quick.rows(0, TIME), outcome="weight")
    stranger = fit.predict(quick.rows(99, TIME, arm=0), outcome="weight")
    assert (found["upper"] - found["lower"] < (stranger["upper"] - stranger["lower"]) / 2).all()
    sd = (found["upper"] - found["lower"]) / 3.92
    assert (abs(found["estimate"] - TRUTH["weight"].curves[0]) < 4 * sd).all()


def test_a_new_subjects_outcome_from_another(fit):
    given = quick.rows(99, TIME[:4], arm=1, length=55.0)
    mean = stacked(fit, "population_mean") + 0.5 * stacked(fit, "effects")[:, :, 0]
    mean, root = (
        np.concatenate([x[:, :4, ..., 1], x[..., 0]], 1) for x in (mean, stacked(fit, "loadings"))
    )
    law = conditional(mean, root, 4, 55.0, stacked(fit, "sigma")[:, [1]])
    found = fit.predict(quick.rows(99, TIME), given=given)
    assert_normal_mixture(found[found["outcome"] == "weight"], *law)
    with pytest.raises(AssertionError):
        assert_normal_mixture(fit.predict(quick.rows(99, TIME, arm=1), outcome="weight"), *law)
    wide = pd.DataFrame({"id": [99], "arm": 1} | {f"length_{x:.12f}": 55.0 for x in TIME[:4]})
    assert_allclose(band(fit.predict(quick.rows(99, TIME), given=wide)), band(found), atol=1e-6)
    with pytest.raises(nemo.DataError, match="no values of any outcome"):
        fit.predict(quick.rows(99, TIME), given=given.drop(columns="length"))


def test_a_binary_outcome_informs_the_others(fit):
    """In the truth, the ill are lighter."""
    given = pd.concat(quick.rows(100 + ill, TIME, arm=0, ill=ill) for ill in (0, 1))
    well, ill = band(fit.predict(given[given["time"] == TIME[6]], given=given, outcome="weight"))
    assert ill[2] < well[0] and ill[0] < well[1]
    assert fit.scores(given=given)["id"].tolist() == [100, 100, 101, 101]


@pytest.mark.filterwarnings("ignore:.*may be optimistic")
def test_loo_and_compare(fit):
    pointwise = fit.loo().pointwise
    assert pointwise["outcome"].value_counts().to_dict() == TABLE[NAMES].count().to_dict()
    assert_allclose(fit.waic().elpd, sum(fit.waic(outcome=name).elpd for name in NAMES))
    seen = TABLE.dropna(subset="ill")
    chance = np.exp(fit.log_likelihood(outcome="ill")).mean(0)
    assert_allclose(abs(1 - seen["ill"] - chance), fit.predict(seen, outcome="ill")["estimate"])
    turned = quick.fit(TABLE[::-1], replace(MODEL, value=NAMES[::-1]))
    table = nemo.compare({"a": fit, "b": turned}, method="waic")
    assert_allclose(table[["difference", "difference_se"]], 0, atol=1e-6)
    with pytest.raises(ValueError, match="needs family='gaussian'"):
        fit.loo(by="subject")
    with pytest.raises(ValueError, match="takes no outcome="):
        fit.loo(by="subject", outcome="length")


def test_a_subjects_likelihood_has_all_its_outcomes(fit):
    length = fit._posterior.outcome("length")
    normal = replace(
        length, parts=tuple(x for x in length.parts if x.spec.family == "gaussian"), selected=0
    )
    model = replace(MODEL, value=NAMES[:2], family="gaussian")
    found = nemo.Fit(replace(fit._result, model=model, posterior=normal)).log_likelihood(
        by="subject"
    )
    own = STEPS[STEPS["id"] == 3]
    row, outcome = np.nonzero(own[NAMES[:2]].notna())
    at = own["time"].to_numpy()[row]
    mean = (stacked(fit, "population_mean") + 0.5 * stacked(fit, "effects")[:, :, 0])[
        0, at, outcome
    ]
    root, noise = stacked(fit, "loadings")[0, at, :, outcome], stacked(fit, "sigma")[0, outcome]
    law = stats.multivariate_normal(mean, root @ root.T + np.diag(noise**2))
    assert found.shape == (200, 40)
    assert_allclose(found[0, 3], law.logpdf(own[NAMES].to_numpy()[row, outcome]), atol=1e-5)


def test_order_and_units_change_nothing_else(fit):
    model = replace(MODEL, value=NAMES[::-1])
    other = quick.fit(TABLE.assign(weight=1000 * TABLE["weight"] - 7), model)
    assert_allclose(band(other.scores()), band(fit.scores()), atol=1e-6)
    for name, unit, shift in (("weight", 1000, -7), ("length", 1, 0), ("ill", 1, 0)):
        ours, theirs = (band(x.predict(TABLE[:30], outcome=name)) for x in (other, fit))
        assert_allclose(ours, unit * theirs + shift, rtol=1e-6)
        assert_allclose(
            *(band(x.loadings(outcome=name)) / u for x, u in ((other, unit), (fit, 1))), atol=1e-6
        )


def test_save_load_and_extend(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = nemo.load(tmp_path / "fit.nc")
    assert (loaded.model, str(loaded)) == (MODEL, str(fit))
    assert_frame_equal(loaded.predict(TABLE[:20]), fit.predict(TABLE[:20]))
    longer, whole = loaded.extend(100, progress=False), quick.fit(TABLE, MODEL, draws=200)
    for name in ("mu", "loadings", "scores", "sigma"):
        assert_allclose(quick.draws(longer, name), quick.draws(whole, name), atol=1e-9)


@pytest.mark.slow
def test_a_checkpoint_resumes(tmp_path, monkeypatch):
    quick.assert_resumes(monkeypatch, TABLE, MODEL, draws=400, checkpoint=tmp_path)
    with pytest.raises(nemo.DataError, match="other data or settings"):
        quick.fit(TABLE.assign(weight=-TABLE["weight"]), MODEL, draws=400, checkpoint=tmp_path)


@pytest.mark.parametrize("name, family", [("length", "gaussian"), ("ill", "probit")])
def test_a_list_of_one_outcome_is_that_outcome(name, family):
    listed = replace(MODEL, value=[name], family={name: family})
    assert_same_problem(
        listed.problem(TABLE), replace(MODEL, value=name, family=family).problem(TABLE)
    )


def test_a_wide_table_has_columns_for_each_outcome():
    every = WIDE[["id", "arm"]].merge(pd.DataFrame({"time": range(TIME.size)}), "cross")
    assert_same_problem(MODEL.problem(WIDE), MODEL.problem(every.merge(STEPS, "left")))
    found = nemo.read(WIDE.drop(columns="ill_0"), value=NAMES).set_index(["id", "time"])
    long = STEPS.assign(ill=STEPS["ill"].mask(STEPS["time"] == 0)).set_index(["id", "time"])
    assert_array_equal(found.loc[long.index, NAMES], long[NAMES])
    with pytest.raises(nemo.DataError, match="no column 'ill'"):
        MODEL.problem(WIDE.filter(regex="id|arm|length"))
    with pytest.raises(nemo.DataError, match="No columns of the wide table are named for"):
        nemo.read(WIDE, value=["hip", "knee"])


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"value": []}, "each outcome once"),
        ({"value": ["ill", "ill"]}, "each outcome once"),
        ({"value": "ill"}, "only if value is a list"),
        ({"family": {"sick": "probit"}}, "family names 'sick'"),
        ({"family": {"ill": "binary"}}, "one of gaussian, probit"),
        ({"covariates": ["weight"]}, "two roles"),
        ({"terms": [nemo.Concurrent("weight")]}, "two roles"),
        ({"censored": {"height": "side"}}, "censored names 'height'"),
        ({"censored": {"weight": "arm"}}, "two roles"),
        ({"prior": nemo.Prior(shared=False)}, "shared=True"),
    ],
)
def test_bad_models(changes, message):
    with pytest.raises(ValueError, match=message):
        replace(MODEL, **changes)


def test_errors_and_notes_name_the_outcome(fit):
    assert "1 subject has no 'weight' at all: 0." in fit.notes
    with pytest.raises(nemo.DataError, match="'weight' has no values"):
        MODEL.problem(TABLE.assign(weight=np.nan))
    with pytest.raises(nemo.DataError, match="'ill'"):
        MODEL.problem(TABLE.assign(ill=TABLE["length"]))
    with pytest.raises(ValueError, match="nor several outcomes"):
        MODEL.fit(TABLE, sampler="paper")
    with pytest.raises(ValueError, match="needs a model with visit="):
        fit.between_share()
