"""Subgroups of subjects, and the populations that have none."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from fits import approximate, binary
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from people import TIME, is_near, lines
from scipy import stats
from scipy.special import expit

import nemo_jax as nemo
from nemo_jax._answers import odds
from nemo_jax._cli import main
from nemo_jax._posterior.population import subgroups

SIZE, FALL, LOG_ODDS_RATIO = 300, -2.0, 1.2


def table_of(values, **columns):
    table = nemo.from_matrix(values, TIME, np.arange(len(values)))
    return table.assign(**{name: own[table["id"]] for name, own in columns.items()})


def with_slopes(slopes, seed=0, spread=1.0):
    rng = np.random.default_rng([1, seed])
    return rng.normal(lines(rng, slopes.size, spread) + np.outer(slopes, TIME), 0.5)


@cache
def two_kinds(fall=FALL, size=SIZE):
    """Smokers decline more often."""
    rng = np.random.default_rng(0)
    smokes = np.arange(size) % 2
    declines = rng.random(size) < expit(-1.5 + LOG_ODDS_RATIO * smokes)
    columns = {"smoker": np.where(smokes, "yes", "no"), "declines": declines}
    table = table_of(
        with_slopes(fall * declines),
        **columns,
        name=np.char.add("Name", np.arange(size).astype(str)),
    )
    return approximate(table), table


def chances(classes, **options):
    return classes.membership(**options).pivot(index="id", columns="class", values="estimate")


@pytest.mark.parametrize(
    "sampler", ["approximate", pytest.param("blocked", marks=pytest.mark.slow)]
)
def test_two_classes_with_their_shares_curves_and_members(sampler):
    table = two_kinds()[1]
    classes = nemo.Model().fit(table, sampler=sampler, seed=1, progress=False).classes()
    share = expit([-1.5, -1.5 + LOG_ODDS_RATIO]).mean()
    assert classes.count == 2 and is_near(classes.shares(), np.array([1 - share, share]))
    curves = 20 + np.sqrt(TIME) + np.outer([0, FALL], TIME)
    assert is_near(classes.mean(time=TIME), curves.ravel())
    assert ((chances(classes)[2] > 0.5) == table.groupby("id")["declines"].first()).mean() > 0.98
    assert_allclose(chances(classes).sum(axis=1), 1)
    assert classes.evidence().query("chosen")["count"].tolist() == [2]


def test_a_third_class_that_differs_in_a_small_factor():
    kind = np.random.default_rng(0).choice(3, SIZE, p=[0.5, 0.3, 0.2])
    bump = 3.5 * np.sin(np.pi * TIME / 5)
    fit = approximate(table_of(with_slopes(-2.5 * (kind == 1)) + np.outer(kind == 2, bump)))
    assert fit.variance_explained()["estimate"][2] < 0.05 and fit.classes().count == 3
    assert is_near(fit.classes().mean(time=TIME)[-6:], 20 + np.sqrt(TIME) + bump)


CONTINUA = {
    "normal": lambda rng: rng.normal(size=SIZE),
    "lognormal": lambda rng: rng.lognormal(0, 0.9, SIZE),
    "exponential": lambda rng: rng.exponential(1.5, SIZE),
    "uniform": lambda rng: rng.uniform(-3, 3, SIZE),
}


@pytest.mark.parametrize("name", CONTINUA)
def test_a_continuum_is_one_class_though_a_mixture_fits_it_better(name):
    fit = approximate(table_of(with_slopes(CONTINUA[name](np.random.default_rng(0)))))
    classes = fit.classes()
    assert classes.count == 1 and "no distinct subgroups" in str(classes)
    assert_frame_equal(classes.mean().drop(columns="class"), fit.mean())
    assert (classes.evidence()["bic"].min() < 0) == (name != "normal")
    with pytest.warns(UserWarning, match="not distinct"):
        assert fit.classes(2).count == 2
    with pytest.raises(nemo.DataError, match="one class"):
        classes.predictors(["id"])


def test_bic_alone_would_find_classes_in_skew(monkeypatch):
    monkeypatch.setattr(subgroups.Candidate, "is_distinct", True)
    slopes = CONTINUA["lognormal"](np.random.default_rng(0))
    assert approximate(table_of(with_slopes(slopes))).classes().count > 1


def test_what_a_covariate_explains_is_no_class():
    assert approximate(two_kinds()[1], covariates=["declines"]).classes().count == 1


def test_a_covariate_that_changes_the_shares_splits_no_class():
    classes = approximate(two_kinds()[1], covariates=["smoker"]).classes()
    assert classes.count == 2
    assert is_near(classes.mean(time=5), 20 + np.sqrt(5) + np.array([0, 5 * FALL]))
    assert_allclose(chances(classes), chances(two_kinds()[0].classes()), atol=0.2)


def test_odds_ratios_of_sure_members_are_those_of_their_table():
    fit, table = two_kinds()
    counts = pd.crosstab(
        *(table.groupby("id")[x].first() for x in ("smoker", "declines"))
    ).to_numpy()
    [found] = np.log(fit.classes().predictors(["smoker"]).iloc[:, -3:].to_numpy())
    centre, error = (
        np.log(counts.diagonal().prod() / counts[0, 1] / counts[1, 0]),
        np.sqrt((1 / counts).sum()),
    )
    assert_allclose(found, centre + 1.96 * error * np.array([0, -1, 1]), atol=0.5 * error)


@pytest.mark.filterwarnings("ignore:.*not distinct")
def test_odds_ratios_allow_for_doubt_where_the_likeliest_class_does_not():
    fit, table = two_kinds(-0.85, 2000)
    classes = fit.classes(2)
    smokes = table.groupby("id")["smoker"].first() == "yes"
    counts = pd.crosstab(smokes, chances(classes)[2] > 0.5).to_numpy()
    naive = counts.diagonal().prod() / counts[0, 1] / counts[1, 0]
    found = classes.predictors("smoker")
    assert (
        is_near(np.log(found.iloc[:, -3:]), LOG_ODDS_RATIO) and found["estimate"][0] > 1.15 * naive
    )


def test_new_subjects_are_surer_of_their_class_as_values_arrive():
    classes = two_kinds()[0].classes()
    new = table_of(20 + np.sqrt(TIME) + np.outer([0, FALL], TIME)).assign(
        id=lambda x: x["id"] + 900
    )
    assert_allclose(chances(classes, given=new)[2], [0, 1], atol=1e-3)
    first = chances(classes, given=new[new["time"] == 0])[2]
    assert_allclose(first, classes.shares()["estimate"][1], atol=0.08)


def test_classes_under_a_transform_are_in_the_users_units():
    table = two_kinds()[1].assign(value=lambda x: np.exp(x["value"] / 4))
    means = approximate(table, transform="log").classes().mean(time=5, scale="response")
    assert is_near(means, table.query("time == 5").groupby("declines")["value"].mean().to_numpy())


def test_classes_of_counts_have_their_members_means():
    rng, time, rises = np.random.default_rng(0), np.arange(16.0), np.arange(120) % 3 == 0
    values = rng.poisson(np.exp(rng.normal(1, 0.3, (120, 1)) + np.outer(rises, time / 6)))
    classes = approximate(nemo.from_matrix(values, time, np.arange(120)), family="count").classes()
    assert (classes.likeliest()["class"] == 1 + rises).all()
    own = np.array([values[~rises, 12].mean(), values[rises, 12].mean()])
    assert is_near(classes.mean(time=12, scale="response"), own)
    assert is_near(classes.mean(time=12, scale="response", derivative=1), own * [0, 1 / 6])


def test_odds_ratios_cover_with_few_clusters():
    """A predictor of whole clusters that has no effect, where membership is sure."""
    covered, cluster = [], np.arange(6).repeat(30)
    for seed in range(60):
        member = np.random.default_rng(seed).random(cluster.size) < 0.4
        likelihoods = np.broadcast_to(np.where([member, ~member], -50.0, 0), (400, 2, cluster.size))
        draws = odds.log_odds_ratios(likelihoods, (cluster % 2.0)[:, None], cluster)
        covered.append(np.quantile(draws, 0.025) < 0 < np.quantile(draws, 0.975))
    assert sum(covered) >= stats.binom.ppf(0.005, 60, 0.95)


def test_classes_within_clusters_and_over_visits():
    table, rng = two_kinds()[1], np.random.default_rng(0)
    twice = pd.concat([table.assign(day=1), table.assign(day=2)], ignore_index=True)
    twice["site"] = twice["id"] % 10
    twice["value"] += rng.normal(0, 3, 10)[twice["site"]] + rng.normal(0, 0.5, len(twice))
    classes = approximate(twice, cluster="site", visit="day").classes()
    assert ((chances(classes)[2] > 0.5) == table.groupby("id")["declines"].first()).mean() > 0.98
    assert is_near(classes.mean(time=5), 20 + np.sqrt(5) + np.array([0, 5 * FALL]))
    assert is_near(classes.predictors(["smoker"]), np.exp(LOG_ODDS_RATIO))


def test_more_classes_than_the_subjects_can_bear():
    fit = approximate(two_kinds()[1].query("id < 25"))
    with pytest.raises(nemo.DataError, match=r"25 subjects.*count of at most 2"):
        fit.classes(3)
    assert "no more could be tried" in str(approximate(two_kinds()[1].query("id < 16")).classes())
    with pytest.raises(ValueError, match="whole number"):
        fit.classes(0)
    alike = approximate(two_kinds()[1], factors=0, covariates=["smoker"])
    assert alike.classes().shares()["estimate"].tolist() == [1]
    with pytest.raises(nemo.DataError, match="no factors"):
        alike.classes(2)
    with pytest.raises(nemo.DataError, match="need 15 a subject"):
        binary()[0].classes()


def test_subjects_who_lack_a_predictor_are_counted_and_a_wrong_one_is_refused():
    fit, table = two_kinds()
    baseline = table.query("time == 0 and id >= 20")[["id", "smoker"]]
    assert "20 subjects lack a value" in str(fit.classes().predictors("Smoker", data=baseline))
    for name, data, message in (
        ("time", None, "not among the columns"),
        ("late", table.assign(late=table["time"]), "changes within"),
    ):
        with pytest.raises(nemo.DataError, match=message):
            fit.classes().predictors([name], data=data)
    with pytest.raises(nemo.DataError, match="combinations of the others"):
        fit.classes().predictors(["smoker", "again"], data=table.assign(again=table["smoker"]))


def test_each_plot_is_of_its_table():
    classes = two_kinds()[0].classes()
    [ax] = classes.plot().axes
    assert_allclose([x.get_ydata()[-1] for x in ax.lines], classes.mean(time=5)["estimate"])
    assert len(np.unique(ax.collections[0].get_colors(), axis=0)) == 2
    assert_allclose(
        classes.plot_shares().axes[0].lines[0].get_xdata(), classes.shares()["estimate"]
    )
    ratios = classes.plot_predictors("smoker").axes[0].lines[0].get_xdata()
    assert_allclose(ratios, classes.predictors("smoker")["estimate"])
    assert_allclose(classes.plot_evidence().axes[0].lines[0].get_ydata(), classes.evidence()["bic"])
    assert len(classes.plot_membership().axes[0].collections) == 2


def test_saved_fits_have_the_same_classes_and_none_of_the_unused_columns(tmp_path, capsys):
    fit, table = two_kinds()
    table.to_csv(data := tmp_path / "data.csv", index=False)
    out = tmp_path / "out"
    assert main(f"fit {data} --sampler approximate --seed 1 --out {out}".split()) == 0
    assert "Subgroups" in (out / "report.html").read_text()
    assert not any(b"Name17" in file.read_bytes() for file in out.iterdir())
    loaded = nemo.load(out / "fit.nc").classes()
    assert_frame_equal(loaded.membership(), fit.classes().membership())
    assert_allclose(pd.read_csv(out / "class_shares.csv"), fit.classes().shares())
    with pytest.raises(nemo.DataError, match="data="):
        loaded.predictors(["smoker"])
    asked = f"classes {out} predictors smoker --data {data} --out {tmp_path / 'odds.csv'}"
    assert main(asked.split()) == 0
    expected = fit.classes().predictors(["smoker"])["estimate"]
    assert_allclose(pd.read_csv(tmp_path / "odds.csv")["estimate"], expected)
    assert main(f"classes {out} mean smoker".split()) == 2
    assert "takes no columns" in capsys.readouterr().err
