"""What the plots draw. One model is sampled; the other fits are made from its parts."""

import subprocess
import sys
import warnings
from dataclasses import replace
from functools import cache
from io import BytesIO

import numpy as np
import pandas as pd
import pytest
import quick
import xarray as xr
from matplotlib import dates, pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy.special import ndtr

import nemo_jax as nemo
from nemo_jax._output import figures

# As mathtext these would not parse, and as HTML they would be tags.
SUBJECT, TIME, VALUE = "_child", "<i>day</i> $_$", "$_$ <b>kg</b>"
START = pd.Timestamp("2024-03-01")
NEED_ARGUMENTS = "plot_effect", "plot_mean_against", "plot_derived", "plot_calibration"
PLOTS = [name for name in dir(nemo.Fit) if name.startswith("plot_") and name not in NEED_ARGUMENTS]


@cache
def table():
    rng, subject, step = np.random.default_rng(0), *np.divmod(np.arange(24 * 8), 8)
    scores = rng.normal(size=(2, 24))[:, subject]
    value = step + 3 * scores[0] + scores[1] * (step - 3.5) / 2 + rng.normal(0, 0.3, step.size)
    columns = {
        SUBJECT: [f"$_${each}<" for each in subject],
        TIME: START + pd.to_timedelta(10 * step, "D"),
        VALUE: np.where((step == 2) & (subject < 6), np.nan, value),
        "site": np.array(["$_$a", "$_$b", "_c"])[subject % 3],
        "dose": rng.normal(size=24)[subject],
        "<u>fed": rng.integers(2, size=step.size),
    }
    return pd.DataFrame(columns)


@cache
def sampled():
    model = nemo.Model(
        subject=SUBJECT,
        time=TIME,
        value=VALUE,
        factors=2,
        covariates=["site", "dose"],
        terms=[nemo.Historical("<u>fed", factors=0, nodes=2)],
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nemo.ConvergenceWarning)
        return model.fit(table(), chains=2, draws=50, tune=50, seed=1, progress=False)


def altered(fit, **changes):
    return nemo.Fit(replace(fit._result, posterior=quick.changed(fit._posterior, **changes)))


def plain(fit, factors):
    """Without covariates, and with the factors repeated or cut to this many."""
    old = fit._posterior
    draws, scores = (
        each.isel(factor=np.arange(factors) % 2).assign_coords(factor=np.arange(factors) + 1)
        for each in (old.draws, old.scores)
    )
    coding = replace(old.records.coding, columns=(), varying_levels={})
    return altered(
        fit,
        spec=replace(old.spec, factors=factors, covariates=(), terms=()),
        records=replace(old.records, covariates=np.empty((24, 0)), varying={}, coding=coding),
        setup=replace(old.setup, covariates=(), splines=(), varying={}),
        draws=draws.drop_vars("effects"),
        scores=scores,
        covariates=(),
    )


def troubled(fit):
    """With uneven noise, two outliers (rows 31 and 60) and two limits (rows 24 and 30)."""
    old = fit._posterior
    value, side = old.records.value.copy(), np.zeros(24 * 8, np.int8)
    value[[31, 60]] += [1000, -4]
    side[[24, 30]] = -1, 1
    sigma, rise = old.draws["sigma"], xr.DataArray(np.linspace(1, 1.5, 8), dims="time")
    own = xr.DataArray(np.linspace(0.9, 1.1, 24), dims="subject")
    return altered(
        fit,
        records=replace(old.records, value=value, censored=side),
        draws=old.draws.assign(
            noise_scale=sigma * rise, noise_df=0 * sigma + 4, noise_spread=0 * sigma + 0.1
        ),
        scales=(0 * sigma + 1) * own,
    )


def recoded(fit, **changes):
    records = fit._posterior.records
    return altered(fit, records=replace(records, coding=replace(records.coding, **changes)))


@pytest.fixture(scope="module")
def fit():
    return sampled()


@pytest.fixture(scope="module")
def binary(fit):
    """One factor, and a yes or no for each minute of a day."""
    fit = recoded(plain(fit, 1), time_kind="duration", levels=("no", "$_$yes"))
    old, (subject, minute) = fit._posterior, np.divmod(np.arange(24 * 1440), 1440)
    value = (minute < 50 * subject).astype(float)
    return altered(
        fit,
        spec=replace(old.spec, family="probit"),
        records=replace(old.records, subject=subject, time=minute / 1440, value=value),
        setup=replace(
            old.setup, grid=tuple(np.linspace(0, 1, 8)), merged=False, observations=34560
        ),
    )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def times_of(line):
    return pd.DatetimeIndex(dates.num2date(line.get_xdata())).tz_localize(None)


def words(figure):
    """All the lettering, once it has been typeset."""
    figure.savefig(BytesIO(), format="png", dpi=30)
    return [text.get_text().replace("\n", " ") for text in figure.findobj(Text)]


def assert_band(ax, expected, place=0):
    line, outline = ax.lines[place], ax.collections[place].get_paths()[0].vertices
    edges = pd.Series(outline[:, 1]).groupby(outline[:, 0])
    drawn = np.c_[line.get_ydata(), edges.min(), edges.max()]
    assert_allclose(drawn, expected[["estimate", "lower", "upper"]], atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"derivative": 1}, {"simultaneous": True, "prob": 0.5}])
def test_the_mean_is_its_table(fit, options):
    [ax] = fit.plot_mean(**options).axes
    time = times_of(ax.lines[0])
    assert (time[0], time[-1]) == (START, START + pd.Timedelta(days=70))
    assert_band(ax, fit.mean(time=time, **options))
    assert ax.get_ylabel().endswith("per day") == ("derivative" in options)


def test_loadings_have_a_panel_each_or_share_the_users_axes(fit):
    axes, own = fit.plot_loadings().axes, Figure().subplots()
    assert fit.plot_loadings(ax=own) is own.figure
    expected = fit.loadings(time=times_of(own.lines[0]))
    for k, share in enumerate(fit.variance_explained()["estimate"]):
        assert_band(axes[k], expected[expected["factor"] == k + 1])
        assert_band(own, expected[expected["factor"] == k + 1], k)
        assert axes[k].get_title("left") == f"Factor {k + 1} ({share:.1%})"


def test_modes_are_the_mean_and_a_loading(fit):
    [ax] = fit.plot_modes(factors=2, score=2).axes
    time = times_of(ax.lines[0])
    mean, loading = fit.mean(time=time)["estimate"], fit.loadings(time=time).query("factor == 2")
    for line, score in zip(ax.lines, (2, 0, -2), strict=True):
        assert_allclose(line.get_ydata(), mean + score * loading["estimate"].to_numpy(), atol=1e-6)


def test_binary_modes_are_probabilities(binary):
    [ax], draws = binary.plot_modes().axes, binary._posterior.draws.isel(time=0, factor=0)
    low = ndtr(draws["population_mean"] - draws["loadings"]).mean()
    assert_allclose(ax.lines[2].get_ydata()[0], low)
    assert ax.get_ylabel() == f"P({VALUE} = $_$yes)"


def test_scree_and_scores_are_their_tables(fit):
    [scree], [scores], shares = (
        fit.plot_scree().axes,
        fit.plot_scores().axes,
        fit.variance_explained(),
    )
    assert_allclose([bar.get_height() for bar in scree.patches], shares["estimate"])
    assert_allclose(
        np.array(scree.collections[0].get_segments())[..., 1], shares[["lower", "upper"]]
    )
    assert_allclose(scores.collections[0].get_offsets().ravel(), fit.scores()["estimate"])


@pytest.mark.parametrize("kind", ["curve", "observation"])
def test_a_subject_is_predict_over_their_data(fit, kind):
    [ax] = fit.plot_subjects("$_$3<", kind=kind).axes
    rows = pd.DataFrame({SUBJECT: "$_$3<", TIME: times_of(ax.lines[0])})
    assert_band(ax, fit.predict(rows, kind=kind))
    assert_allclose(ax.lines[1].get_ydata(), table()[VALUE][24:32].dropna())
    assert ax.get_title("left") == "_child $_$3<"


def test_effects_are_their_tables(fit):
    [dose], [site] = fit.plot_effect("dose").axes, fit.plot_effect("site").axes
    time, until = times_of(dose.lines[0]), ["2024-03-21", "2024-04-20"]
    assert_band(dose, fit.effect("dose", time=time))
    [fed] = fit.plot_effect("<u>fed", until=until).axes
    for ax, expected, names in (
        (site, fit.effect("site", time=time), ["$_$b", "_c"]),
        (fed, fit.effect("<u>fed", time=time, until=until), [f"Until {end}" for end in until]),
    ):
        assert_band(ax, expected[: time.size], 0)
        assert_band(ax, expected[time.size :], 1)
        assert [text.get_text() for text in ax.get_legend().get_texts()] == names


def test_the_surface_has_exposure_upwards_and_time_across(fit):
    [ax] = fit.plot_effect("<u>fed").axes
    expected = fit.effect("<u>fed", time=pd.date_range(START, "2024-05-10", periods=31))
    surface = ax.collections[0]
    assert_allclose(surface.get_array(), expected["estimate"], atol=1e-9)
    corners = np.concatenate([path.vertices for path in surface.get_paths()])
    assert (corners[:, 1] <= corners[:, 0]).all()
    assert ax.get_ylabel() == f"Exposure at {TIME}"


def test_data_and_their_gaps(fit):
    [data], [missing] = fit.plot_data().axes, fit.plot_missing().axes
    drawn, seen = np.concatenate(data.collections[0].get_segments()), table().dropna()
    assert_allclose(drawn, np.c_[dates.date2num(seen[TIME]), seen[VALUE]])
    assert_allclose(missing.lines[0].get_ydata(), [0, 0, 0.25, 0, 0, 0, 0, 0])
    assert_allclose(missing.lines[1].get_ydata(), 0)


def test_long_binary_curves_are_tiles_on_an_axis_of_hours(binary):
    [ax] = binary.plot_data().axes
    _, counts = np.unique(ax.collections[0].get_facecolors(), axis=0, return_counts=True)
    assert sorted(counts) == [50 * sum(range(24)), 34560 - 50 * sum(range(24))]
    assert ax.get_xlabel() == f"{TIME} (hours)"
    assert_allclose(ax.dataLim.intervalx, [0, 24], atol=0.02)
    [ax] = binary.plot_subjects("$_$3<").axes
    assert ax.lines[1].get_ydata().size == 1440
    assert 0 <= ax.lines[0].get_ydata().min() <= ax.lines[0].get_ydata().max() <= 1


def test_residuals_and_checks_are_those_of_check(fit):
    found, (by_time, by_fit) = fit.check(prob=0.5), fit.plot_residuals().axes
    assert_allclose(by_fit.collections[0].get_offsets(), found.residuals[["fitted", "residual"]])
    medians = found.residuals.groupby("bin")["residual"].median()
    assert_allclose(by_time.lines[0].get_ydata(), medians)
    tables = (found.magnitude, found.mean, found.eigenvalues)
    for ax, each in zip(fit.plot_checks(prob=0.5).axes, tables, strict=True):
        centre = 0 if each is found.eigenvalues else each["estimate"]
        bars = np.array(ax.collections[0].get_segments())[..., 1]
        assert_allclose(bars, each[["lower", "upper"]].sub(centre, axis=0))
        outside = ~each["observed"].between(each["lower"], each["upper"])
        assert_allclose(ax.lines[-1].get_ydata(), (each["observed"] - centre)[outside])


def marks(ax):
    """The heights of the flagged values, by what the key calls them."""
    named = (line for line in ax.lines if not line.get_label().startswith("_"))
    return {line.get_label(): line.get_ydata().tolist() for line in named}


def test_noise_is_its_table_between_the_quiet_and_the_noisy_subjects(fit, binary):
    fit = troubled(fit)
    [ax] = fit.plot_noise(prob=0.5).axes
    expected = fit.noise(time=times_of(ax.lines[0]), prob=0.5)
    assert_band(ax, expected)
    assert_allclose(ax.lines[2].get_ydata(), 1.09 * expected["estimate"], rtol=0.005)
    assert "4.0 degrees of freedom" in ax.get_title("left")
    assert binary.plot_noise().axes[0].texts[0].get_text().startswith("The model has no noise")


def test_limits_and_outliers_are_marked_and_leave_the_scale_alone(fit):
    fit = troubled(fit)
    value, residual = fit._posterior.records.value, fit.check().residuals["residual"].to_numpy()
    residual = pd.Series(residual, np.flatnonzero(~np.isnan(value)))
    limits = {"Below a limit": 24, "Above a limit": 30}
    for ax, heights, rows in (
        (fit.plot_data().axes[0], value, limits | {"Outlier": 60}),
        (fit.plot_subjects("$_$3<").axes[0], value, limits),
        (fit.plot_residuals().axes[1], residual, limits),
    ):
        found = marks(ax)
        assert [text.get_text() for text in ax.figure.legends[0].get_texts()] == list(found)
        assert found["Outlier, off the scale"][0] < ax.get_ylim()[1] < 50
        assert ax.texts[0].get_text() == f"{heights[31]:.4g}"
        assert all(found[name] == [heights[row]] for name, row in rows.items())


def test_outliers_are_shown_on_their_subjects_worst_first(fit):
    fit, own = troubled(fit), Figure().subplots()
    assert fit.outliers()[SUBJECT].tolist() == ["$_$3<", "$_$7<"]
    axes = fit.plot_outliers().axes
    assert [ax.get_title("left") for ax in axes] == ["_child $_$3<", "_child $_$7<"]
    assert marks(axes[1]) == {"Outlier": [fit.outliers()["value"][1]]}
    fit.plot_outliers(ax=own)
    assert own.get_title("left").startswith("The worst 1 of 2 subjects")


@pytest.mark.parametrize("bend", [0, 64])
def test_a_crowded_start_is_spread_out_on_a_log_clock(fit, bend):
    fit, visits = recoded(plain(fit, 2), time_kind="number"), [0, 0.5, 1, 2, 4, 8, 24, 72]
    old = fit._posterior
    fit = altered(
        fit,
        records=replace(old.records, time=np.tile(visits, 24)),
        setup=replace(old.setup, grid=tuple(visits), bend=bend),
    )
    [ax] = fit.plot_mean().axes
    assert_band(ax, fit.mean(time=ax.lines[0].get_xdata()))
    assert any("log clock" in text for text in words(ax.figure)) == bool(bend)
    start, early, end = ax.transData.transform([[0, 0], [4, 0], [72, 0]])[:, 0]
    share = np.log1p(bend * 4 / 72) / np.log1p(bend) if bend else 4 / 72
    assert (early - start) / (end - start) == pytest.approx(share)
    assert fit.plot_data().axes[0].get_xlim() == pytest.approx(ax.get_xlim())
    assert not bend or ax.get_xticks().tolist()[:3] == [0, 2, 5]


def test_traces_are_rows_of_the_summary_and_begin_with_the_verdicts(fit):
    summary, verdict = fit.summary(), fit._result.verdict
    axes = fit.plot_trace().axes
    titles = [ax.get_title("left").replace("\n", " ") for ax in axes]
    assert titles[0].startswith((verdict.furthest, verdict.slowest))
    for ax, title in zip(axes, titles, strict=True):
        draws = np.array([line.get_ydata() for line in ax.lines])
        assert draws.shape == (2, 50)
        assert_allclose(draws.mean(), summary.loc[title, "estimate"])
    sigma, mu = fit.plot_trace(quantities=["sigma", "mu"]).axes
    assert_allclose(sigma.lines[1].get_ydata(), fit.idata.posterior["sigma"][1])
    assert mu.get_title("left").startswith("mu[2024-")


@pytest.mark.parametrize("name", ["plot_data", "plot_missing", "plot_subjects", "plot_effects"])
def test_names_are_typeset_as_they_are(fit, name):
    found = words(getattr(fit, name)())
    assert TIME in found
    assert any(VALUE in text for text in found)


def test_dates_are_shown_in_their_own_zone(fit):
    [ax] = recoded(fit, time_zone="Asia/Tokyo").plot_mean().axes
    assert_allclose(ax.lines[0].get_xydata(), fit.plot_mean().axes[0].lines[0].get_xydata())
    assert_allclose(ax.get_xticks() % 1, 15 / 24)  # midnight there


def test_columns_may_share_a_name_with_a_tables_own(fit):
    renamed = altered(fit, spec=replace(fit.model, subject="estimate", time="factor"))
    for name in ("plot_loadings", "plot_subjects", "plot_checks"):
        ours, theirs = (getattr(each, name)().axes[0].lines[-1] for each in (fit, renamed))
        assert_allclose(ours.get_xydata(), theirs.get_xydata())


@pytest.mark.parametrize("name", PLOTS)
def test_a_mean_alone_has_every_plot_or_a_reason(fit, name):
    ax = getattr(plain(fit, 0), name)().axes[0]
    of_factors = "loadings", "modes", "scree", "scores", "covariance", "between_share"
    of_event = "survival", "incidence", "risk", "hazard_ratios"
    if name[5:] in (*of_factors, "effects", "outliers", "association", *of_event):
        assert ax.texts[0].get_text().startswith("The model has no")
    else:
        assert ax.has_data()


@pytest.mark.parametrize(("factors", "pairs"), [(1, 1), (12, 6)])
def test_one_factor_and_twelve(fit, factors, pairs):
    fit = plain(fit, factors)
    assert len(fit.plot_loadings().axes) == len(fit.plot_modes().axes) == factors
    assert len(fit.plot_scree().axes[0].patches) == factors
    assert len(fit.plot_scores().axes) == pairs


def test_many_subjects_are_sampled_and_the_figure_says_so(fit, monkeypatch):
    monkeypatch.setattr(figures.observed, "MOST_CURVES", 5)
    monkeypatch.setattr(figures.factors, "MOST_POINTS", 7)
    data, own = fit.plot_data(), Figure().subplots()
    assert len(data.axes[0].collections[0].get_segments()) == 5
    assert data.get_suptitle() == "A random 5 of 24 subjects"
    fit.plot_scores(ax=own)
    assert len(own.collections[0].get_offsets()) == 7
    assert own.get_title("left") == "A random 7 of 24 subjects"


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("plot_subjects", {"subjects": ["nobody"]}, "_child nobody is not in the fit"),
        ("plot_subjects", {"subjects": []}, "subjects is empty"),
        ("plot_loadings", {"factors": 3}, "no factor 3"),
        ("plot_modes", {"factors": [0]}, "at least 1"),
        ("plot_effect", {"name": "does"}, "It has 'dose'"),
        ("plot_effect", {"name": "dose", "until": "2024-04-01"}, "Historical"),
        ("plot_trace", {"quantities": "sigm"}, "Try 'sigma'"),
        ("plot_mean", {"ax": "left"}, "matplotlib Axes"),
        ("plot_checks", {"ax": Figure().subplots(2)}, "needs 3 Axes, and ax has 2"),
    ],
)
def test_a_bad_argument_is_named_and_leaves_no_figure(fit, name, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(fit, name)(**options)
    assert not pyplot.get_fignums()


def test_plotting_opens_one_figure_and_changes_no_setting(fit):
    pyplot.get_backend()
    before = pyplot.rcParams.copy()
    figure = fit.plot_effects()
    assert pyplot.get_fignums() == [figure.number]
    assert pyplot.rcParams == before


def test_matplotlib_waits_until_it_is_needed():
    code = "import sys, nemo_jax; nemo_jax.Fit; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
