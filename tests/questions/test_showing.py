"""The questions' plots, their place in the report, and their commands."""

import re
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from fits import approximate, binary, drug, saved, trial
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from numpy.testing import assert_allclose

import nemo_jax as nemo
from nemo_jax._cli import main
from nemo_jax._output import report


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def overlaps(figure, monkeypatch):
    """The pairs of drawn texts whose boxes overlap, and texts that leave the figure."""
    drawn, draw = {}, Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            drawn[text] = text.get_window_extent(renderer).padded(-1)

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    with monkeypatch.context() as patch:
        patch.setattr(Text, "draw", record)
        figure.set_layout_engine("none")
        canvas.draw()
    inside = figure.bbox.padded(1)
    cut = [
        x
        for x, box in drawn.items()
        if not (inside.contains(*box.min) and inside.contains(*box.max))
    ]
    return cut + [(a, b) for a, b in combinations(drawn, 2) if drawn[a].overlaps(drawn[b])]


def test_means_by_group():
    fit, _ = trial()
    [ax] = fit.plot_mean(by="arm", at={"baseline": 20}).axes
    assert legend(ax) == ["arm placebo", "arm treated"]
    assert ax.get_title("left") == "Mean, baseline 20"
    weeks, values = ax.lines[1].get_data()
    expected = fit.mean(at={"arm": "treated", "baseline": 20}, time=weeks)["estimate"]
    assert_allclose(values, expected)


def test_data_and_gaps_by_group():
    fit, table = trial()
    panels = fit.plot_data(by="arm").axes
    assert [len(ax.collections[0].get_segments()) for ax in panels] == [45, 45]
    [ax] = fit.plot_missing(by="arm").axes
    seen = table.groupby(["arm", "week"]).size().unstack()
    assert_allclose([line.get_ydata() for line in ax.lines], 1 - seen / 45)


def test_a_chart_has_a_subject_in_its_own_panel():
    fit, table = drug()
    rows = table[table["subject"] == 1].assign(subject="new")
    fasted, fed = fit.plot_centiles([10, 90], by="meal", rows=rows).axes
    assert len(fed.lines) == len(fasted.lines) + 1
    assert_allclose(fed.lines[-1].get_ydata(), rows["concentration"])
    hours, values = fed.lines[-2].get_data()
    assert_allclose(values, fit.centiles(90, at={"meal": "fed"}, time=hours)["estimate"])
    with pytest.raises(nemo.DataError, match="belongs to no panel"):
        fit.plot_centiles(50, by="meal", rows=rows.drop(columns="meal"))


def test_derived_quantities():
    fit, _ = drug()
    what = ["auc", nemo.Crossing(9)]
    area, crossing = fit.plot_derived(what, by="meal", contrast=True).axes
    assert area.get_yticklabels()[0].get_text().split() == ["meal", "fed", "against", "fasted"]
    assert_allclose(
        area.lines[0].get_xdata(), fit.derive("auc", by="meal", contrast=True)["estimate"]
    )
    assert "where it exists" in crossing.get_title("left").replace("\n", " ")
    [ax] = fit.plot_derived("time_of_max").axes
    assert_allclose(ax.lines[0].get_xdata(), np.sort(fit.derive("time_of_max")["estimate"]))
    for contrast in (False, True):
        [ax] = (
            saved("dates_and_terms")[0]
            .plot_derived("time_of_max", by="arm", contrast=contrast)
            .axes
        )
        assert np.isfinite(ax.lines[0].get_xdata()).all()


def test_new_subjects_curves():
    fit, table = trial()
    given = table[table["patient"] == 0][:2].assign(patient="new")
    [ax] = fit.plot_subjects(given=given).axes
    assert ax.get_title("left") == "patient new"
    assert_allclose(ax.lines[1].get_ydata(), given["score"])
    with pytest.raises(nemo.DataError, match="0 is not in given="):
        fit.plot_subjects(0, given=given)


def test_an_effects_axis_says_whose_it_is():
    fit, _ = binary()
    [link], [response] = (
        fit.plot_effect("arm", reference="c", scale=x).axes for x in ("link", "response")
    )
    assert link.get_ylabel().endswith("subject-specific") and "population" in response.get_ylabel()
    assert legend(link) == ["a", "b"] and link.get_title("left") == "arm: each level against c"


def test_the_report_opens_with_groups_and_effects_and_no_labels_overlap(monkeypatch):
    table = nemo.simulate.dense(subjects=60).table
    sites = [f"The hospital of district {letter}" for letter in "ABCDEFG"]
    table = table.assign(
        site=np.array(sites)[table["id"] % 7], dose=table["id"] % 2, age=table["id"]
    )
    fit = approximate(table, covariates=["site", "dose", "age"], factors=14, noise="constant")
    sections = list(report._sections(fit._result))
    titles = ["Mean by site", "Mean by dose", "Mean against age", "Effects", "Data"]
    assert [x.title for x in sections[:5]] == titles
    assert len(sections[3].table) == 2 * (6 + 1 + 1)
    for section in sections:
        assert not overlaps(section.figure, monkeypatch), section.title


def test_the_check_of_overlaps_sees_one(monkeypatch):
    figure, ax = plt.subplots()
    ax.set_xticks(np.linspace(0, 1, 40))
    assert overlaps(figure, monkeypatch)


def test_one_factor_does_not_read_as_a_perfect_fit():
    table, truth = nemo.simulate.regression(subjects=200)
    text = repr(approximate(table, factors=1, covariates=["x"]))
    between = (truth.loadings**2).mean()
    [share] = re.findall(r"Variance explained: +(\d+)% .* the rest is noise", text)
    assert int(share) / 100 == pytest.approx(between / (between + truth.sigma**2), abs=0.08)
    assert "100" not in text.replace("1,000", "")


def test_the_command(tmp_path, capsys):
    (fit, table), out = drug(), tmp_path / "derived.csv"
    fit.save(tmp_path / "fit.nc")
    words = ["derive", str(tmp_path), "auc", "--crossing", "5", "down", "--time-in", "4", "none"]
    words += ["--over", "1", "12", "--by", "meal", "--contrast", "--reference", "fed"]
    assert main([*words, "--out", str(out)]) == 0
    what = ["auc", nemo.Crossing(5, "down"), nemo.TimeIn(4)]
    expected = fit.derive(what, over=(1, 12), by="meal", contrast=True, reference="fed")
    pd.testing.assert_frame_equal(pd.read_csv(out), expected, check_dtype=False)
    assert main([*words, "--out", str(out)]) == 2

    table[table["subject"] == 2].assign(subject="=new").to_csv(tmp_path / "new.csv", index=False)
    capsys.readouterr()
    assert main(["derive", str(tmp_path), "max", "--given", str(tmp_path / "new.csv")]) == 0
    assert capsys.readouterr().out.split()[5:7] == ["=new", "max"]
    for wrong, message in [([], "Name a quantity"), (["max", "--at", "meal=full"], "no level")]:
        assert main(["derive", str(tmp_path), *wrong]) == 2
        assert message in capsys.readouterr().err
