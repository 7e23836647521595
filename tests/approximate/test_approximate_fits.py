"""`sampler="approximate"` as users meet it."""

import io
import subprocess
import sys
import warnings
from dataclasses import replace
from functools import cache, partial

import jax
import numpy as np
import pandas as pd
import pytest
import quick

import nemo_jax as nemo
from nemo_jax import _bar as bar
from nemo_jax._approximate import iterate
from nemo_jax._cli import main
from nemo_jax.sklearn import FactorScores

pytestmark = pytest.mark.filterwarnings("ignore:.*may be optimistic", "ignore:.*is rough here")
RUN = {"sampler": "approximate", "chains": 2, "draws": 100, "seed": 1}
RNG = np.random.default_rng(0)
BASE, TRUTH = nemo.simulate.gaussian(subjects=60, times=12, missing=0.25)
BASE = BASE.dropna().assign(arm=lambda t: t["id"] % 2)
Z = (BASE["value"] - BASE["value"].mean()) / BASE["value"].std()
GAPS = RNG.random(len(BASE)) < 0.2
VISITS = nemo.simulate.visits(subjects=30, times=10).table
UNEVEN = nemo.Noise(over_time=True, heavy_tails=True, by_subject=True)
KINDS = {
    "mean alone": (BASE, {"factors": 0, "covariates": ["arm"]}),
    "noise": (BASE, {"noise": UNEVEN, "covariates": ["arm"]}),
    "serial": (BASE, {"noise": nemo.Noise(serial=True)}),
    "limits": (BASE.assign(value=Z.clip(-0.5), side=-1 * (Z < -0.5)), {"censored": "side"}),
    "paper": (BASE, {"factors": 2, "covariates": ["arm"], "prior": nemo.Prior.paper()}),
    "probit": (BASE.assign(value=1 * (Z > 0)), {"family": "probit"}),
    "logit": (BASE.assign(value=1 * (Z > 0)), {"family": "logit", "covariates": ["arm"]}),
    "ordinal": (BASE.assign(value=np.digitize(Z, [-1, 0, 1])), {"family": "ordinal"}),
    "count": (BASE.assign(value=RNG.poisson(np.exp(1 + Z))), {"family": "count"}),
    "extra zeros": (
        BASE.assign(value=RNG.poisson(np.exp(2 + Z / 2)) * ~GAPS),
        {"family": "count", "extra_zeros": True},
    ),
    "terms": (
        BASE.assign(
            dose=np.where(GAPS, np.nan, RNG.normal(size=len(BASE))),
            flag=np.where(GAPS[::-1], np.nan, RNG.random(len(BASE)) < 0.4),
        ),
        {"terms": [nemo.Concurrent("dose"), nemo.Historical("flag", factors=1)]},
    ),
    "visits": (VISITS, {"visit": "visit", "covariates": ["arm", "dose"]}),
    "no subject factor": (VISITS, {"visit": "visit", "factors": (0, 2)}),
    "no visit factor": (VISITS, {"visit": "visit", "factors": (2, 0)}),
    "outcomes": (
        nemo.simulate.outcomes(subjects=50).table,
        {"value": ["length", "weight", "ill"], "family": {"ill": "probit"}},
    ),
}


def approximate(table=BASE, run=None, **options):
    return nemo.Model(**options).fit(table, **RUN | (run or {}))


@cache
def fitted(kind):
    table, options = KINDS[kind]
    return approximate(table, **options)


def test_a_compilation_would_be_noticed(compilations):
    jax.numpy.cos(np.zeros((3, 1, 4, 1, 5)))
    assert compilations


@pytest.mark.parametrize("kind", KINDS)
def test_every_model_gives_an_ordinary_fit_and_compiles_nothing(kind, compilations, tmp_path):
    table, fit = KINDS[kind][0], fitted(kind)
    assert (fit.approximate, fit.converged, compilations) == (True, True, [])
    for name, answer in fit.tables().items():
        assert "estimate" not in answer or np.isfinite(answer["estimate"]).all(), name
    value = np.atleast_1d(fit.model.value)[0]
    rows = table.dropna(subset=value)
    predicted = fit.predict(rows, kind="observation", outcome=value)
    inside = rows[value].between(*predicted[["lower", "upper"]].to_numpy().T)
    assert inside.mean() > (0.65 if kind == "limits" else 0.9)  # A limit is not the value.
    assert np.isfinite(fit.waic().elpd)
    assert fit.to_arviz(draws=20).posterior_predictive.sizes["draw"] == 20

    fit.save(tmp_path / "fit.nc")
    loaded = nemo.load(tmp_path / "fit.nc")
    assert (loaded.approximate, str(loaded)) == (True, str(fit))
    old, new = np.split(quick.draws(loaded.extend(100), "mu"), 2, 1)
    np.testing.assert_array_equal(old, quick.draws(fit, "mu"))
    # Two means of 200 independent draws differ by a tenth of an sd.
    assert 0 < np.nanmax(abs(new.mean((0, 1)) - old.mean((0, 1))) / old.std((0, 1))) < 0.45


def test_it_says_that_it_is_approximate(tmp_path):
    fit = fitted("noise")
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    for text in (str(fit), fit._repr_html_(), page):
        assert "Approximate" in text
        assert "Converged" not in text
    assert "<h2>Chains" not in page
    assert fit.summary()["r_hat"].isna().all()
    assert fit.idata.posterior.attrs["sampler"] == "approximate"
    assert len(fit.plot_trace().axes) > 1


def test_a_fit_that_does_not_settle_warns(monkeypatch):
    monkeypatch.setattr("nemo_jax._approximate.optimise.MOST_STEPS", 2)
    monkeypatch.setattr("nemo_jax._approximate.iterate.TOLERANCE", 0)
    with pytest.warns(nemo.ConvergenceWarning, match="not settled"):
        assert not approximate().converged


@pytest.mark.parametrize(
    ("table", "options", "reason"),
    [
        (KINDS["probit"][0].groupby("id").head(5), {"family": "probit"}, "about 5 binary values"),
        (*KINDS["extra zeros"], "extra zeros"),
        (BASE[BASE["id"] < 10], {"factors": 3}, "3 factors for 10 subjects"),
    ],
)
def test_it_warns_where_it_is_rough(table, options, reason):
    with pytest.warns(UserWarning, match=f"is rough here: with {reason}"):
        fit = approximate(table, **options)
    assert any(reason in note for note in fit.notes)
    with pytest.warns(UserWarning, match="rough for 1 of 1 tables"):
        nemo.Model(**options).fit_many([table], **RUN)


def test_it_does_not_warn_on_ordinary_data():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not any("rough" in note for note in approximate().notes)


def test_it_settles_where_the_functions_are_uncertain_and_the_noise_is_small():
    """Few subjects, and several covariates: σ can swing between two values here."""
    rng, (subject, step) = np.random.default_rng(0), np.divmod(np.arange(24 * 8), 8)
    scores, x = rng.normal(size=(2, 24))[:, subject], rng.normal(size=(3, 24))[:, subject]
    value = step + 3 * scores[0] + scores[1] * (step - 3.5) / 2 + rng.normal(0, 0.3, step.size)
    table = quick.rows(subject, step, value=value, a=x[0], b=x[1], c=x[2])
    fit = approximate(table, factors=2, covariates=["a", "b", "c"])
    assert fit.converged
    assert fit.noise()["estimate"].mean() == pytest.approx(0.3, rel=0.25)


def test_a_fit_that_breaks_down_gives_its_calmest_step_and_says_so(monkeypatch):
    def breaking(estimate, sums, learn, real=iterate.update_functions):
        real(estimate, sums, learn)
        estimate.functions *= np.nan if estimate.steps > 16 else 1

    expected = approximate().mean()
    monkeypatch.setattr(iterate, "update_functions", breaking)
    with pytest.warns(nemo.ConvergenceWarning, match="not settled"):
        mean = approximate().mean()
    assert mean["estimate"].between(expected["lower"], expected["upper"]).all()


def test_the_seed_changes_the_draws_and_not_the_model():
    first, again, other = (approximate(run={"seed": seed}) for seed in (1, 1, 2))
    quick.assert_same_draws(first, again)
    assert first._result.ending == other._result.ending
    assert first._result.verdict == other._result.verdict
    assert not np.isin(quick.draws(first, "mu"), quick.draws(other, "mu")).any()


def test_order_labels_and_units_change_nothing():
    moved = BASE.sample(frac=1, random_state=0).assign(value=lambda t: 1000 * t["value"] + 5)
    moved["id"] = "s" + (999 - moved["id"]).astype(str)
    expected = 1000 * quick.draws(approximate(), "mu") + 5
    np.testing.assert_allclose(quick.draws(approximate(moved), "mu"), expected, atol=1e-6)


def test_it_extends_under_the_saved_model_whatever_it_would_now_choose(monkeypatch):
    fit = approximate()
    monkeypatch.setattr("nemo_jax._approximate.choices.LEAST_SUPPORT", 1e9)
    assert (fit.n_factors, approximate().n_factors) == (2, 0)
    old, new = np.split(quick.draws(fit.extend(100)), 2, 1)
    assert (abs(new.mean((0, 1)) - old.mean((0, 1))) < 0.6 * old.std((0, 1))).all()


def test_thinned_scores_and_a_sample_of_subjects_give_the_same_answers(monkeypatch):
    table = nemo.simulate.gaussian(subjects=600, times=12, missing=0.5).table
    whole = approximate(table)
    monkeypatch.setattr("nemo_jax._approximate.optimise.MOST_CHOOSING", 150)
    monkeypatch.setattr("nemo_jax._draws.kept.MOST_SCORES", 50_000)
    large = approximate(table)
    assert large._posterior.thinned
    assert large.n_factors == whole.n_factors == 2
    for table in (partial(nemo.Fit.mean, of="sample"), nemo.Fit.loadings):
        ours, theirs = table(large), table(whole)
        width = theirs["upper"] - theirs["lower"]
        assert (abs(ours["estimate"] - theirs["estimate"]) < width / 6).all()
        assert ((ours["upper"] - ours["lower"]) / width).mean() == pytest.approx(1, abs=0.15)
    assert np.corrcoef(large.scores()["estimate"], whole.scores()["estimate"])[0, 1] > 0.99


def test_many_scores_are_thinned_to_200_draws_unless_draws_are_given(monkeypatch):
    monkeypatch.setattr("nemo_jax._approximating.QUICK_SCORES", 100)
    default, given = (approximate(run={"chains": 4, "draws": draws}) for draws in (None, 250))
    assert default._posterior.scores.shape[:2] == (4, 50)
    assert given._posterior.scores.shape[:2] == (4, 250)
    ours, full = default.scores(), given.scores()
    # The mean of 200 draws errs by a fiftieth of a 95% interval's width.
    assert (abs(ours["estimate"] - full["estimate"]) < (full["upper"] - full["lower"]) / 10).all()
    assert default.extend(10)._posterior.scores.shape[:2] == (4, 52)


def test_many_factors_are_found_beyond_the_first_dozen():
    rng, time = np.random.default_rng(0), np.linspace(0, 1, 48)
    shapes = np.cos(np.pi * np.arange(15)[:, None] * time)
    values = rng.normal(size=(150, 15)) @ shapes + 0.1 * rng.normal(size=(150, 48))
    assert approximate(nemo.from_matrix(values, time)).n_factors == 15


def test_fit_many_keeps_each_tables_fit_or_error(compilations):
    with pytest.warns(UserWarning, match="1 of 3 tables"):
        first, failed, last = nemo.Model().fit_many([BASE, BASE[:0], BASE], **RUN)
    assert isinstance(failed, nemo.DataError)
    quick.assert_same_draws(first, approximate())
    assert not np.isin(quick.draws(first, "mu"), quick.draws(last, "mu")).any()
    assert not compilations


def test_factor_scores():
    curves = BASE.pivot(index="id", columns="time", values="value").to_numpy()
    scores = FactorScores(sampler="approximate", random_state=0).fit_transform(curves)
    assert abs(np.corrcoef(scores[:, 0], TRUTH.scores[:, 0])[0, 1]) > 0.9


def test_the_command_line(tmp_path, capsys):
    BASE.to_csv(tmp_path / "a.csv", index=False)
    flags = ["--sampler", "approximate", "--draws", "50", "--out", str(tmp_path / "out")]
    assert main(["fit", str(tmp_path / "a.csv"), *flags]) == 0
    assert "Approximate: the fit settled" in capsys.readouterr().out
    assert nemo.load(tmp_path / "out" / "fit.nc").approximate
    assert len(pd.read_csv(tmp_path / "out" / "mean.csv")) == 12


def test_a_long_fit_shows_progress(monkeypatch):
    monkeypatch.setattr(bar, "_watched", lambda: True)
    monkeypatch.setattr(bar, "DELAY", 0)
    monkeypatch.setattr("sys.stderr", shown := io.StringIO())
    approximate(run={"progress": False})
    assert not shown.getvalue()
    approximate()
    assert "Approximating" in shown.getvalue()


def test_what_it_cannot_do_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="Leave shards out"):
        approximate(run={"shards": 2})
    with pytest.raises(ValueError, match="paper's rule"):
        approximate(prior=nemo.Prior.paper())
    with pytest.raises(ValueError, match="sampler"):
        nemo.Model(factors=2).problem(BASE, sampler="approximate")
    with pytest.raises(nemo.DataError, match="GB of memory"):
        approximate(run={"draws": 10**10})
    monkeypatch.setattr("nemo_jax._approximating.MOST_UNKNOWNS", 20)
    with pytest.raises(nemo.DataError, match="36 unknowns"):
        approximate()


def coverage(replicates=30):
    """Of 95% bands for the mean and the loadings: the average share, and its standard error."""
    shares = []
    for seed in range(replicates):
        table, truth = nemo.simulate.gaussian(seed=seed, missing=0.5)
        fit = approximate(table, {"seed": seed}, factors=2, noise="constant")
        mean, loadings = fit.mean(time=truth.time), fit.loadings(time=truth.time)
        true = truth.loadings.T
        signs = np.sign((loadings["estimate"].to_numpy().reshape(true.shape) * true).sum(1))
        pairs = (mean, truth.mean), (loadings, (signs[:, None] * true).ravel())
        shares.append([((x["lower"] <= y) & (y <= x["upper"])).mean() for x, y in pairs])
    return np.mean(shares, 0), np.std(shares, 0) / np.sqrt(replicates)


def test_bands_cover_the_truth():
    share, error = coverage()
    assert (abs(share - 0.95) < 3 * error).all()


def test_bands_would_miss_without_the_scores_uncertainty(monkeypatch):
    """The variational covariance, which takes the scores as known, is this much too narrow."""
    from nemo_jax._approximate import information

    def as_if_known(estimate, real=information.information):
        blocks = real(replace(estimate, functions=1e-3 * estimate.functions))
        return blocks._replace(observed=blocks.gauss_newton + blocks.from_variance)

    monkeypatch.setattr(information, "information", as_if_known)
    share, error = coverage(20)
    assert share[1] < 0.95 - 3 * error[1]


def test_it_is_fitted_asked_saved_and_opened_without_jax(tmp_path):
    script = """
import sys
import nemo_jax as nemo
table = nemo.simulate.sine(seed=0, subjects=20, times=8).table
fit = nemo.Model(factors=1).fit(table, sampler="approximate", seed=1)
fit.save("fit.nc")
print(nemo.load("fit.nc").extend(10), fit.mean(), fit.predict(table, given=table))
assert "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
