"""An endpoint in chains, files, plots, the report and the commands."""

import warnings
from dataclasses import replace

import cohorts
import numpy as np
import pandas as pd
import pytest
import quick
from cohorts import EVENT, fit, table
from fits import approximate
from numpy.testing import assert_allclose, assert_array_equal

import nemo_jax as nemo
from nemo_jax._cli import main

MODEL = nemo.Model(endpoint=EVENT, factors=2, noise="constant", covariates=["arm"])


def test_chains_agree_with_the_approximate_fit_and_resume_and_extend(tmp_path, monkeypatch):
    quick.assert_resumes(monkeypatch, table(), MODEL, draws=300, checkpoint=tmp_path / "run")
    with pytest.raises(nemo.DataError, match="other data"):
        other = table().assign(event=lambda x: x["event"].mask(x["id"] == 0, 1 - x["event"]))
        quick.fit(other, MODEL, draws=300, checkpoint=tmp_path / "run")
    exact = quick.fit(table(), MODEL, draws=300)
    exact.save(tmp_path / "fit.nc")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nemo.ConvergenceWarning)
        longer, again = (
            x.extend(100, progress=False) for x in (exact, nemo.load(tmp_path / "fit.nc"))
        )
    assert_array_equal(*(quick.draws(x, "endpoint_slope") for x in (longer, again)))
    assert exact.summary().loc["endpoint slope of value", "in_verdict"]
    for ask in (
        lambda x: x.mean(time=5),
        lambda x: x.survival(time=3),
        lambda x: x.association()[:1],
    ):
        [row] = ask(longer).itertuples()
        assert abs(ask(fit())["estimate"].item() - row.estimate) < (row.upper - row.lower) / 3.92


@pytest.mark.parametrize(
    "model",
    [
        {"endpoint": cohorts.ON_SCORES},
        {"endpoint": "grade", "family": {"grade": "ordinal"}, "value": ["value", "attacks"]},
    ],
)
def test_a_saved_fit_gives_the_same_tables(model, tmp_path):
    fitted = approximate(table(subjects=60), covariates=["arm"], factors=1, **model)
    fitted.save(tmp_path / "fit.nc")
    loaded = nemo.load(tmp_path / "fit.nc")
    assert loaded.model == fitted.model and str(loaded) == str(fitted)
    assert {"association", "weight_function"} < loaded.tables().keys()
    for ours, theirs in zip(fitted.tables().values(), loaded.tables().values(), strict=True):
        pd.testing.assert_frame_equal(ours, theirs)
    assert loaded.idata.posterior["endpoint_loadings"].dims == ("chain", "draw", "factor")
    assert loaded.extend(10, progress=False).association().shape == (2, 4)


def test_plots_draw_the_tables():
    fitted = fit()
    [ax] = fitted.plot_association().axes
    assert_allclose(ax.lines[0].get_xdata(), fitted.association()["estimate"])
    [ax] = fitted.plot_association(curve=True).axes
    time, weights = ax.lines[0].get_data()
    assert_allclose(weights, fitted.association(curve=True, time=time)["estimate"])
    [ax] = fitted.plot_survival(by="arm").axes
    time, shares = ax.lines[1].get_data()
    assert_allclose(shares, fitted.survival(time=time, at={"arm": "treated"})["estimate"])
    assert [line.get_drawstyle() for line in ax.lines[2:]] == ["steps-post"] * 2

    rows = table().query("event == 1 and followed > 2")
    rows = rows[rows["id"] == rows["id"].iloc[0]]
    [ax] = fitted.plot_risk(rows["id"].iloc[0]).axes
    time, risks = ax.lines[2].get_data()
    assert_allclose(risks, fitted.risk(time, given=rows)["estimate"])
    assert ax.lines[4].get_xdata()[0] == rows["followed"].iloc[0]
    figure = fitted.plot_risk(given=rows, since=[0.5, 1])
    figure.draw_without_rendering()
    [ax], [key] = figure.axes, figure.legends
    assert [line.get_xdata()[0] for line in ax.lines[:2]] == [0.5, 1]
    assert [x.get_text() for x in key.get_texts()] == ["From 0.5", "From 1", "Values (right axis)"]
    [right], dots = ax.child_axes, ax.lines[2].get_xydata()
    read_off = right.transData.inverted().transform(ax.transData.transform(dots))[:, 1]
    assert_allclose(read_off, rows["value"])


def test_survival_has_the_numbers_at_risk_under_its_ticks():
    [ax], subjects = fit().plot_survival(by="arm").axes, table().groupby("id").first()
    expected = ["At risk"]
    for arm, own in subjects.groupby("arm"):
        expected += [arm, *(str((own["followed"] >= year).sum()) for year in range(6))]
    assert [text.get_text() for text in ax.texts] == expected
    assert [text.xy[0] for text in ax.texts[2:8]] == list(range(6))
    assert not fit().plot_survival(at={"arm": "treated"}).axes[0].texts


def test_a_subject_with_visits_has_one_panel_of_risks():
    fitted = approximate(cohorts.visits()[0], visit="visit", endpoint=EVENT, factors=1)
    assert [ax.get_title("left") for ax in fitted.plot_risk([3], since=1).axes] == ["id 3"]


def test_the_commands_fit_report_and_predict(tmp_path, capsys):
    data, folder, status = tmp_path / "data.csv", tmp_path / "out", "<b>left"
    table(subjects=60).rename(columns={"event": status}).to_csv(data, index=False)
    event = [str(data), "--event", "followed", status]
    assert main(["inspect", *event]) == 0 and " events, followed" in capsys.readouterr().out
    run = ["--sampler", "approximate", "--seed", "1", "--factors", "1", "--noise", "constant"]
    assert main(["fit", *event, "--covariate", "arm", "--out", str(folder), *run]) == 0
    page = (folder / "report.html").read_text()
    assert "free of &lt;b&gt;left" in page
    assert page.index("Survival by arm") < page.index("Hazard ratios") < page.index("risks")
    assert status not in page and (folder / "survival_by_arm.csv").exists()

    table(1, 5).to_csv(new := tmp_path / "new.csv", index=False)
    out = ["--given", str(new), "--out", str(tmp_path / "table.csv"), "--overwrite"]
    assert main(["risk", str(folder), "3", "5", "--since", "1", *out]) == 0
    expected = nemo.load(folder / "fit.nc").risk([3, 5], given=new, since=1)
    assert_allclose(pd.read_csv(tmp_path / "table.csv"), expected)
    assert main(["endpoint", str(folder)]) == 2 and "Use risk" in capsys.readouterr().err

    fit("ill", "logit").save(saved := tmp_path / "ill.nc")
    assert main(["endpoint", str(saved), *out]) == 0
    expected = fit("ill", "logit").predict_endpoint(given=new)
    assert_allclose(pd.read_csv(tmp_path / "table.csv"), expected)


@pytest.mark.parametrize(
    ("text", "status", "said"),
    [
        ('endpoint = { time = "followed", status = "event" }', 0, "'event' = 1 at 'followed'"),
        ('endpoint = "grade"\nfamily = { grade = "ordinal" }', 0, "'mild' ("),
        ('endpoint = { time = "followed" }', 2, "The endpoint must be"),
    ],
)
def test_a_config_names_it(text, status, said, tmp_path, capsys):
    table().to_csv(data := tmp_path / "data.csv", index=False)
    (config := tmp_path / "model.toml").write_text(text)
    assert main(["inspect", str(data), "--config", str(config)]) == status
    assert said in "".join(capsys.readouterr())


def test_the_simulators_truth_is_that_of_its_table():
    rows, truth = nemo.simulate.dropout(subjects=4000)
    last, slopes = rows.groupby("id").last(), (truth.curves[:, -1] - truth.curves[:, 0]) / 5
    assert (rows["time"] <= rows["followed"]).all()
    expected = -np.expm1(-5 * truth.hazard)
    assert abs(last["event"].mean() - expected.mean()) < 4 * 0.5 / np.sqrt(4000)
    assert abs(expected.mean() - 0.5) < 0.05
    integrals = np.trapezoid((truth.curves - truth.mean) * truth.weight, truth.time)
    assert_allclose(np.log(truth.hazard / 0.125), integrals, atol=1e-9)
    assert_allclose(integrals, 1.5 * (slopes - 0.65) / 0.5, atol=1e-9)
    assert_allclose(truth.final, truth.curves[:, -1])


@pytest.mark.slow
def test_the_endpoints_divergences_reach_sample_stats():
    result = quick.fit(table(), MODEL, draws=300)._result
    kernels = result.states.adaptation.kernels
    too_long = {
        name: np.zeros_like(x) for name, x in kernels["endpoint_hazard"].items()
    }  # and no mass
    adaptation = result.states.adaptation._replace(kernels=kernels | {"endpoint_hazard": too_long})
    hasty = nemo.Fit(replace(result, states=result.states._replace(adaptation=adaptation)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nemo.ConvergenceWarning)
        longer = hasty.extend(100, progress=False)
    assert longer.idata.sample_stats["diverging"][:, 300:].mean() > 0.5
    assert "trajectories diverged" in str(longer)
