"""A fit among other programs, consoles and folders. These tests use stored fits."""

import contextlib
import io
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import quick
from scipy.special import logsumexp

import nemo_jax as nemo
from nemo_jax import _arviz
from nemo_jax._files import atomically

STORED = Path(__file__).parents[1] / "release" / "files"
posix = pytest.mark.skipif(sys.platform == "win32", reason="POSIX permissions")


@pytest.fixture
def fit():
    return nemo.load(STORED / "irregular.nc")


def changed(fit, **parts):
    posterior = quick.changed(fit._posterior, **parts)
    return nemo.Fit(replace(fit._result, model=posterior.spec, posterior=posterior))


def test_editing_idata_leaves_the_fit_alone(fit):
    def answers():
        return [fit.mean(), fit.scores(), fit.check().residuals]

    before = answers()
    for group in ("posterior", "observed_data"):
        for array in fit.idata[group].data_vars.values():
            array.values[...] = 0
    assert not fit.idata.posterior["mu"].any()
    for old, new in zip(before, answers(), strict=True):
        pd.testing.assert_frame_equal(new, old)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_observed_times_are_dates_like_the_posteriors(zone):
    fit = nemo.load(STORED / "dates_and_terms.nc")
    records = fit._posterior.records
    idata = changed(
        fit, records=replace(records, coding=replace(records.coding, time_zone=zone))
    ).idata
    at_rows = idata.posterior["mu"].sel(time=idata.observed_data["time"])
    days = pd.to_datetime(pd.read_csv(STORED / "dates_and_terms.csv")["day"])
    np.testing.assert_array_equal(at_rows["time"], days)


def test_waic_warns_of_unreliable_points(fit):
    variance = fit.log_likelihood().var(0, ddof=1)
    with pytest.warns(UserWarning, match=f"^{(variance > 0.4).sum()} of 144 observations .* WAIC"):
        np.testing.assert_allclose(fit.waic().pointwise["variance"], variance)


@pytest.mark.parametrize("draws", [4, 12])
def test_loo_of_a_very_short_fit_is_plain_importance_sampling(fit, draws):
    own, first = fit._posterior, {"draw": slice(draws)}
    short = changed(fit, draws=own.draws[first], scores=own.scores[first])
    with pytest.warns(UserWarning, match="144 of 144 observations have a Pareto k"):
        found = short.loo()
    expected = np.log(2 * draws) - logsumexp(-short.log_likelihood(), 0)
    np.testing.assert_allclose(found.pointwise["elpd"], expected)


def test_loo_of_a_certain_observation():
    likelihood = np.random.default_rng(0).normal(size=(400, 2)) * [0, 0.1]
    elpd, shape = _arviz.leave_one_out(likelihood)
    assert elpd == pytest.approx([0, 0], abs=0.02)
    assert shape[1] < 0.7


@pytest.mark.parametrize(("encoding", "shown"), [("cp1251", "рост\\xb2"), ("utf-8", "рост²")])
def test_printing_on_any_console(fit, encoding, shown):
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    with contextlib.redirect_stdout(console):
        print(changed(fit, spec=replace(fit.model, value="рост²")))
    printed = console.buffer.getvalue().decode(encoding)
    assert f"values of {shown} from" in printed
    assert printed.replace(shown, "").isascii()


@posix
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o444])
def test_a_replaced_file_keeps_its_permissions(fit, tmp_path, mode):
    path = tmp_path / "fit.nc"
    path.touch()
    path.chmod(mode)
    fit.save(path, overwrite=True)
    assert path.stat().st_mode & 0o777 == mode
    with atomically(path, overwrite=True) as temporary:
        temporary.write_text("raw data")
        assert not temporary.stat().st_mode & 0o077


def test_a_file_that_is_open_elsewhere_loads(fit, tmp_path):
    path = shutil.copy(STORED / "irregular.nc", tmp_path)
    holder = f"import h5py; file = h5py.File({path!r}, 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", holder], **pipes) as other:
        assert other.stdout.readline()
        loaded = nemo.load(path)
        other.communicate(b"\n")
    pd.testing.assert_frame_equal(loaded.mean(), fit.mean())


@pytest.mark.parametrize("year", ["1500", "2500"])
def test_far_dates_load(tmp_path, year):
    fit = nemo.load(STORED / "dates_and_terms.nc")
    draws = fit._posterior.draws
    dates = np.datetime64(year, "us") + np.arange(draws.sizes["time"]) * np.timedelta64(7, "D")
    changed(fit, draws=draws.assign_coords(time=dates)).save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(nemo.load(tmp_path / "fit.nc").idata.posterior["time"], dates)


@pytest.mark.parametrize("fault", ["unwritable", "raced"])
def test_arviz_cannot_keep_its_stamp(tmp_path, fault):
    """Its cache folder is a file, or the stamp's temporary file is not its to write."""
    if fault == "raced":
        (tmp_path / "cache" / "arviz" / "daily_warning.tmp").mkdir(parents=True)
    else:
        (tmp_path / "cache").touch()
    program = f"""
import sys, nemo_jax
fit = nemo_jax.load({str(STORED / "irregular.nc")!r})
fit.summary()
assert "arviz" not in sys.modules
print(fit.idata.posterior.sizes["draw"])
"""
    folders = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    done = subprocess.run(
        [sys.executable, "-c", program], env=os.environ | folders, capture_output=True, text=True
    )
    assert done.stdout == "20\n", done.stderr


def test_answers_from_two_threads_give_blas_its_threads_back():
    """In a process of its own, since the tests hold BLAS to one thread throughout."""
    program = """
from threadpoolctl import threadpool_info, threadpool_limits
from nemo_jax._threads import serial_blas

def threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

threadpool_limits(2)
first, second = serial_blas(), serial_blas()  # as two threads enter and leave
first.__enter__()
second.__enter__()
first.__exit__(None, None, None)
print(threads())
second.__exit__(None, None, None)
print(threads())
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.split() == ["{1}", "{2}"], done.stderr
