"""Plots, the report and the command line, for visits and for several outcomes."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import several
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from several import NAMES, band
from test_plots import assert_band
from test_report import Page

import nemo_jax as nemo
from nemo_jax._cli import main
from nemo_jax._cli.arguments import flag_settings, parser
from nemo_jax._cli.config import load_config
from nemo_jax._output import report

PANELS = {"data": 1, "missing": 1, "mean": 1, "loadings": 2, "modes": 2, "scree": 1}
PANELS |= {"covariance": 1, "effects": 1, "residuals": 2, "checks": 3}


@pytest.fixture(scope="module")
def visits():
    return several.visit_fit()


@pytest.fixture(scope="module")
def outcomes():
    return several.outcome_fit()


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in ("fitting", "questions"):
        monkeypatch.setattr(f"nemo_jax._cli.{command}.use_cache", lambda enabled: None)
    yield
    pyplot.close("all")


def heads(figure):
    return [ax.get_title("left").partition("\n")[0] for ax in figure.axes]


@pytest.mark.parametrize("plot", PANELS)
def test_panels_for_each_outcome_or_one(outcomes, plot):
    draw = getattr(outcomes, f"plot_{plot}")
    figure = draw()
    assert heads(figure) == np.repeat(NAMES, PANELS[plot]).tolist()
    assert len({ax.get_subplotspec().num1 for ax in figure.axes}) == len(figure.axes)
    assert heads(draw(outcome="ill")) == ["ill"] * PANELS[plot]


def test_each_panel_has_its_own_outcomes_numbers(outcomes):
    for ax, name in zip(outcomes.plot_effect("arm").axes, NAMES, strict=True):
        assert_band(ax, outcomes.effect("arm", time=ax.lines[0].get_xdata(), outcome=name))
    [ax] = outcomes.plot_covariance(outcome=("weight", "ill")).axes
    time = ax.collections[0].get_coordinates()[0, :, 0]
    table = outcomes.covariance(time=time, outcome=("weight", "ill"))
    across = table.pivot(index="time_2", columns="time", values="estimate")
    assert_allclose(ax.collections[0].get_array(), across)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("weight at time", "ill at time")


def test_outcomes_with_nothing_to_show_are_left_out(outcomes):
    assert heads(outcomes.plot_noise()) == ["weight", "length"]
    assert [x.get_text() for x in outcomes.plot_outliers().axes[0].texts] == [
        "The model has no outliers."
    ]
    assert len(outcomes.plot_scores().axes) == 1
    titles = [ax.get_title("left") for ax in outcomes.plot_trace(outcome="ill").axes]
    assert titles and not any("weight" in x or "length" in x for x in titles)


def test_the_users_axes_are_shared_out(outcomes):
    axes = Figure().subplots(3)
    outcomes.plot_loadings(ax=axes)
    assert [len(ax.collections) for ax in axes] == [2, 2, 2]
    for count, message in ((1, "at least 2 Axes.*one outcome="), (4, "needs 3 Axes, and ax has 4")):
        with pytest.raises(ValueError, match=message):
            outcomes.plot_mean(ax=Figure().subplots(count))


def test_plots_by_level(visits):
    figure = visits.plot_loadings()
    assert heads(figure) == ["Between subjects"] * 2 + ["Between visits"] * 2
    time = figure.axes[3].lines[0].get_xdata()
    assert_band(figure.axes[3], visits.loadings(time=time, level="visit").query("factor == 2"))
    assert_band(visits.plot_between_share().axes[0], visits.between_share(time=time))
    for ax, level in zip(visits.plot_scores().axes, ("subject", "visit"), strict=True):
        means = visits.scores(level=level)["estimate"]
        assert_allclose(ax.collections[0].get_offsets().ravel(), means, atol=1e-6)
    with pytest.raises(ValueError, match="the fit has 2 between visits"):
        visits.plot_modes(level="visit", factors=3)
    lone = several.one_level(visits, "visit")
    assert heads(lone.plot_scree()) == ["Between visits"]
    [sentence] = lone.plot_modes(level="subject").axes[0].texts
    assert sentence.get_text() == "The model has no factors between subjects."


def test_a_subjects_panel_has_its_visits(visits):
    whole, one = visits.plot_subjects([2, (9, 3)]).axes
    assert [x.get_text() for x in whole.get_legend().texts] == ["visit 1", "visit 2", "visit 3"]
    assert (whole.get_title("left"), one.get_title("left")) == ("id 2", "id 9")
    asked = pd.DataFrame({"id": 9, "visit": 3, "time": one.lines[0].get_xdata()})
    assert_band(one, visits.predict(asked))
    assert_allclose(
        one.lines[1].get_ydata(), several.VISITS.query("id == 9 and visit == 3")["value"]
    )
    with pytest.raises(nemo.DataError, match="id 99 is not in the fit"):
        visits.plot_subjects(99)


@pytest.mark.slow
def test_the_report_has_sections_for_levels_and_outcomes(visits, outcomes):
    titles = {each.title for each in report._sections(visits._result)}
    assert {"Subjects and visits", "Loadings between subjects", "Scores between visits"} < titles
    sections = {each.title: each for each in report._sections(outcomes._result)}
    pairs = heads(sections["Correlation of outcomes"].figure)
    assert pairs == ["weight and length", "weight and ill", "length and ill"]
    share = (
        outcomes.outcome_shares().query("factor == 2 and outcome == 'weight'")["estimate"].item()
    )
    assert sections["Loadings"].table.loc[0, ["Outcome", "Factor 2"]].tolist() == [
        "weight",
        f"{share:.0%}",
    ]
    for fit in (visits, outcomes):
        shown = Page(fit._repr_html_()).text
        assert all(line.partition(":")[2].strip() in shown for line in str(fit).splitlines())


def model_of(config, flags=""):
    Path("model.toml").write_text(config)
    arguments = parser().parse_args(["fit", "data.csv", "--out", "out", *flags.split()])
    return load_config("model.toml", **flag_settings(arguments))[0]


def test_flags_and_config_keys():
    wanted = nemo.Model(visit="day", value=["a", "b"], family={"b": "count"}, factors=(3, "auto"))
    assert model_of("", "--visit day --values a b --family b=count --factors 3,auto") == wanted
    keys = 'visit = "day"\nvalue = ["a", "b"]\nfactors = [3, "auto"]\n[family]\nb = "count"'
    assert model_of(keys) == wanted
    assert model_of(keys, "--family a=logit") == replace(
        wanted, family={"a": "logit", "b": "count"}
    )
    assert model_of(keys, "--value a --family logit") == replace(wanted, value="a", family="logit")


@pytest.mark.parametrize(
    "command, message",
    [
        ("inspect data.csv --values ill length --family sick=probit", "family names 'sick'"),
        ("inspect data.csv --family logit --family ill=probit", "OUTCOME=NAME"),
        ("inspect data.csv --values ill height", "no column 'height'"),
        ("inspect data.csv --value ill --visit day", "no column 'day' for the visit"),
        ("fit data.csv --out o --value ill --factors 2,1", "only with visit="),
        ("fit data.csv --out o --factors 1,2,3,4", "a pair such as 3,2"),
    ],
)
def test_bad_flags(command, message, capsys):
    several.OUTCOMES.to_csv("data.csv", index=False)
    assert main(command.split()) == 2
    assert message in capsys.readouterr().err


def test_inspect(capsys):
    table = several.VISITS.assign(high=lambda own: np.where(own["value"] > 2, "yes", "no"))
    table.to_csv("data.csv", index=False)
    flags = "--visit visit --values value high --family high=logit"
    assert main(["inspect", "data.csv", *flags.split()]) == 0
    out = capsys.readouterr().out
    for part in (
        "16 in 'id'",
        "42 in 'visit': 1 to 4 a subject",
        "9 to 9 a visit",
        "'high' (logit",
    ):
        assert part in out


def test_predict(visits, outcomes):
    new_visit = several.VISITS.query("id == 3 and visit == 1").assign(visit=9)
    new_subject = several.OUTCOMES.query("id == 3").assign(id=99).drop(columns="weight")
    for fit, given, outcome in ((visits, new_visit, "value"), (outcomes, new_subject, "weight")):
        fit.save("fit.nc", overwrite=True)
        given.to_csv("new.csv", index=False)
        flags = f"--given new.csv --outcome {outcome} --out out.csv --overwrite"
        assert main(["predict", "fit.nc", "new.csv", *flags.split()]) == 0
        expected = fit.predict(given, given=given, outcome=outcome)
        assert_allclose(band(pd.read_csv("out.csv")), band(expected), atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*may be optimistic")
def test_visits_and_outcomes_together_with_default_settings():
    table, truth = nemo.simulate.visits(subjects=40, visits=(2, 4), times=12, missing=0.25)
    rng, other = np.random.default_rng(0), "<b>$_$"
    curve = table.groupby(["id", "visit"]).ngroup()
    clean = (
        100 - 10 * truth["visit"].curves[curve, np.searchsorted(truth["visit"].time, table["time"])]
    )
    table[other] = clean + rng.normal(0, 3, len(table))
    table.loc[50, other] += 100
    table.to_csv("data.csv", index=False)
    flags = f"--visit visit --values value {other} --covariate arm dose --out out"
    run = "--chains 2 --draws 100 --tune 100 --seed 1 --no-progress"
    assert main(["fit", "data.csv", *flags.split(), *run.split()]) == 3  # too short to converge

    fit, page = nemo.load("out/fit.nc"), Page(Path("out/report.html").read_text(encoding="utf-8"))
    assert (
        pd.read_csv("out/outcome_shares.csv")["level"].tolist() == ["subject"] * 4 + ["visit"] * 4
    )
    assert {"Correlation of outcomes between visits", f"Outliers of {other}"} < set(
        page.within("h2")
    )
    assert "b" not in {tag for tag, _ in page.tags}
    assert fit.outliers(outcome=other)["value"][0] == pytest.approx(table[other][50])
    assert len(fit.plot_loadings().axes) == 8
    assert len(fit.waic(by="subject").pointwise) == 40
    own = table["id"] == 20
    for given in (table[own].assign(id=99), table[own].assign(visit=table["visit"] + 10)):
        found = fit.predict(given, given=given.drop(columns=other), outcome=other)
        sd = (found["upper"] - found["lower"]) / 3.92
        assert (abs(found["estimate"] - clean[own]) < 4 * sd).all()
        assert sd.max() < clean.std() / 2
