"""Files that a release saved load, give the answers that it gave, and extend."""

import json
import shutil
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import release_answers as answers

import nemo_jax as nemo

pytestmark = pytest.mark.filterwarnings(
    "ignore::nemo_jax.ConvergenceWarning", "ignore:.*may be optimistic"
)
each_case = pytest.mark.parametrize("case", answers.CASES)


@cache
def saved(case):
    recorded = json.loads(answers.path_of(case, ".json").read_text())
    return nemo.load(answers.path_of(case, ".nc")), answers.read_data(case), recorded


def still_given(case, tables):
    lost = answers.NEEDS_MODEL if case in answers.RETIRED else ()
    return [(name, table) for name, table in tables.items() if name not in lost]


@pytest.mark.parametrize("case", answers.RETIRED)
def test_what_needs_autoregressive_noise_says_to_fit_again(case, tmp_path):
    fit, data, _ = saved(case)
    fit.save(tmp_path / "again.nc")
    fit, new = nemo.load(tmp_path / "again.nc"), data.dropna()[:3].assign(id="new")
    for ask in (lambda: fit.extend(10), fit.loo, lambda: fit.predict(new, given=new)):
        with pytest.raises(ValueError, match=r"autoregressive noise.*Fit it again"):
            ask()
    assert "log_likelihood" not in fit.idata
    fit.report(tmp_path / "report.html")


@each_case
def test_same_answers(case):
    fit, data, recorded = saved(case)
    assert answers.facts(fit) == recorded["facts"]
    assert answers.axes(fit).items() >= recorded["axes"].items()
    tables = answers.exact_tables(fit, data)
    for name, columns in still_given(case, recorded["values"]):
        if name == "survival":  # which has a test of its own
            continue
        found = answers.plain(tables[name])
        for column, expected in columns.items():
            # R-hat ranks distances from the median, and round-off orders the two nearest.
            slack = 0.02 if column == "r_hat" else 1e-6
            for row, value in expected.items():
                near = pytest.approx(value, rel=slack, abs=1e-9) if type(value) is float else value
                assert found[column][row] == near, (name, column, row)


def test_survival_over_the_fitted_subjects_is_near_that_over_normal_scores():
    """The release averaged over those. The two differ by the sampling error of the subjects."""
    fit, data, recorded = saved("event")
    old, new = recorded["values"]["survival"], answers.exact_tables(fit, data)["survival"]
    for row, estimate in old["estimate"].items():
        sd = (old["upper"][row] - old["lower"][row]) / 3.92
        assert abs(answers.plain(new)["estimate"][row] - estimate) <= sd + 1e-9


@each_case
def test_no_column_is_lost(case):
    fit, data, recorded = saved(case)
    tables = answers.exact_tables(fit, data) | answers.drawn_tables(fit, data)
    if case not in answers.RETIRED:
        tables["compare"] = nemo.compare({"a": fit, "b": fit}, method="waic")
    for name, columns in still_given(case, recorded["columns"]):
        assert [each for each in tables[name].columns if each in columns] == columns, name


@pytest.mark.parametrize("case", [x for x in answers.CASES if x not in answers.RETIRED])
def test_results_keep_their_attributes(case):
    fit, data, _ = saved(case)
    found = fit.waic()
    values = data[np.atleast_1d(fit.model.value)].count().sum()
    assert (found.method, found.by, len(found.pointwise)) == ("waic", "observation", values)
    assert found.elpd == pytest.approx(found.pointwise["elpd"].sum())
    assert min(found.se, found.parameters) > 0


@pytest.mark.slow  # Each compiles a program of its own.
@pytest.mark.parametrize("case", ["dates_and_terms", "irregular", "ordinal", "extra_zeros"])
def test_format_1_extends_in_the_same_posterior(case, tmp_path):
    fit = saved(case)[0]
    fit.extend(100, progress=False).save(tmp_path / "longer.nc")
    before, after = fit.idata.posterior, nemo.load(tmp_path / "longer.nc").idata.posterior
    assert set(after.data_vars) == set(before.data_vars)
    kept = before.sizes["draw"]
    np.testing.assert_array_equal(after["mu"][:, :kept], before["mu"])
    # These do not depend on the factors' signs, and are near enough to normal for a bound in sds.
    names = ("mu", "sigma", "effects", "cut_points", "term1_coefficients", "term2_coefficients")
    for name in filter(before.__contains__, names):
        old, new = before[name].to_numpy(), after[name].to_numpy()[:, kept:]
        assert (abs(new.mean((0, 1)) - old.mean((0, 1))) <= 1.5 * old.std((0, 1))).all(), name
        assert new.std(1).mean() == pytest.approx(old.std(1).mean(), rel=0.6), name


def assert_same_posterior(posterior, recorded):
    """Against the moments of 4,000 draws by the release.

    With an ESS of 100, a mean errs by 0.1 sd and an sd by 7%. The bounds are five times that.
    """
    found = answers.moments(posterior)
    assert found.keys() == recorded.keys()
    for name, (mean, sd) in found.items():
        old_mean, old_sd = np.array(recorded[name])
        np.testing.assert_array_equal(np.isnan(mean), np.isnan(old_mean))
        assert np.nanmax(abs(mean - old_mean) / old_sd) < 0.5, name
        assert np.nanmax(abs(np.log(sd / old_sd))) < 0.35, name


@pytest.mark.slow  # each compiles a program of its own
@pytest.mark.parametrize(
    "case", [x for x in answers.CASES if answers.CASES[x] != "0.1.0" and x not in answers.RETIRED]
)
def test_later_formats_extend_in_the_same_posterior(case, tmp_path):
    """So long a run is for the curves' variance, whose sd comes largely from a few far draws."""
    fit, _, recorded = saved(case)
    fit.extend(2000, progress=False).save(tmp_path / "longer.nc")
    longer = nemo.load(tmp_path / "longer.nc")
    before, after = fit.idata.posterior, longer.idata.posterior
    assert longer.model == fit.model
    assert set(after.data_vars) == set(before.data_vars)
    kept = before.sizes["draw"]
    np.testing.assert_array_equal(after["mu"][:, :kept], before["mu"])
    assert_same_posterior(after.isel(draw=slice(kept, None)), recorded["moments"])
    if "length_scale" in before:  # These chains sampled it, unless the prior fixed it.
        old, new = np.split(after["length_scale"].to_numpy(), [kept], 1)
        assert np.ptp(new, 1).any() == np.ptp(old, 1).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "stage"), [("0.2.0", "choosing"), ("0.2.0", "drawing"), ("0.3.0", "drawing")]
)
def test_checkpoint_resumes(release, stage, tmp_path):
    folder = answers.RELEASES[release]
    recorded = json.loads((folder / "checkpoint.json").read_text())
    shutil.copy(folder / f"{stage}.npz", tmp_path / "process0-1.npz")
    model = answers.checkpointed_model(release)
    data = answers.read_data(answers.CHECKPOINTED_DATA[release])
    fit = model.fit(data, checkpoint=tmp_path, **answers.CHECKPOINTED | {"seed": None})
    assert (fit.seed, fit.n_factors) == (7, recorded["facts"]["n_factors"])
    if stage == "drawing":
        drawn = np.array(recorded["drawn"]["sigma"])
        assert drawn.shape[1] < fit.idata.posterior.sizes["draw"]
        np.testing.assert_allclose(fit.idata.posterior["sigma"][:, : drawn.shape[1]], drawn)
    assert_same_posterior(fit.extend(1000, progress=False).idata.posterior, recorded["moments"])


@pytest.mark.slow
def test_a_checkpoint_resumes_where_no_transform_was_said_outright(tmp_path):
    """That was the default, so the release left it out of the checkpoint's digest."""
    shutil.copy(answers.RELEASES["0.3.0"] / "drawing.npz", tmp_path / "process0-1.npz")
    model = replace(answers.checkpointed_model("0.3.0"), transform=None)
    data = answers.read_data(answers.CHECKPOINTED_DATA["0.3.0"])
    assert model.fit(data, checkpoint=tmp_path, **answers.CHECKPOINTED | {"seed": None}).seed == 7
