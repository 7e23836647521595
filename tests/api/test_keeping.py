"""Nothing is lost: files, checkpoints and interrupts."""

import gc
import resource
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import arviz as az
import h5py
import jax
import numpy as np
import pandas as pd
import pytest
import quick
import xarray as xr

import nemo_jax as nemo
from nemo_jax._chains.running.engine import Engine

pytestmark = pytest.mark.filterwarnings("ignore::nemo_jax.ConvergenceWarning")
TABLE = quick.table()
FILES = Path(__file__).parent / "files"
RELEASED = Path(__file__).parents[1] / "release" / "files"


@contextmanager
def room_for(size):
    """As on a disk that is nearly full, no file can grow beyond `size` bytes."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture(scope="module")
def fit():
    dates = pd.Timestamp("2024-03-20", tz="Europe/Oslo") + pd.to_timedelta(TABLE.index % 12, "D")
    table = TABLE.assign(id="é/" + TABLE["id"].astype(str), time=dates).rename(
        columns={"value": "kg/m²"}
    )
    return quick.fit(table, nemo.Model(factors=2, value="kg/m²"))


def test_load_restores_everything(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = nemo.load(tmp_path / "fit.nc")
    assert (str(loaded), loaded.model) == (str(fit), fit.model)
    for name, table in fit.tables().items():
        pd.testing.assert_frame_equal(loaded.tables()[name], table)
    quick.assert_same_draws(loaded.extend(10, progress=False), fit.extend(10, progress=False))
    np.testing.assert_array_equal(
        az.from_netcdf(tmp_path / "fit.nc").posterior["scores"], quick.draws(fit, "scores")
    )


def test_fit_without_factors_is_saved(tmp_path):
    fit = quick.fit(
        nemo.simulate.noise(subjects=41, times=12).table,
        nemo.Model(prior=nemo.Prior(max_factors=2)),
    )
    fit.save(tmp_path / "fit.nc")
    loaded = nemo.load(tmp_path / "fit.nc")
    assert loaded.n_factors == 0
    quick.assert_same_draws(loaded.extend(4, progress=False), fit.extend(4, progress=False))


def test_format_1_opens_for_ever():
    fit, expected = nemo.load(FILES / "format1.nc"), pd.read_csv(FILES / "format1.csv")
    np.testing.assert_allclose(
        fit.predict(expected[["id", "time"]])["estimate"], expected["estimate"]
    )
    assert list(fit.effect("group")["level"].unique()) == ["b", "c"]


@pytest.mark.parametrize("path", [FILES / "format1.nc", RELEASED / "irregular.nc"])
def test_format_1_keeps_the_papers_model(path):
    fit = nemo.load(path)
    model, setup = fit.model, fit._posterior.setup
    assert (model.noise, model.effects, model.prior.clock) == ("constant", "factors", "linear")
    assert not any([*setup.noise, setup.free_effects, setup.bend])
    np.testing.assert_allclose(fit.noise()["estimate"], quick.draws(fit, "sigma").mean())
    assert fit.outliers().empty


@pytest.mark.slow
def test_format_1_extends_for_ever():
    fit = nemo.load(FILES / "format1.nc")
    longer = fit.extend(20, progress=False)
    np.testing.assert_array_equal(quick.draws(longer, "mu")[:, :-20], quick.draws(fit, "mu"))
    assert quick.draws(longer, "sigma")[:, -20:].mean() == pytest.approx(
        quick.draws(fit, "sigma").mean(), rel=0.3
    )


def test_existing_file_survives_refusal_and_failure(fit, tmp_path):
    path = tmp_path / "fit.nc"
    path.write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fit.save(path)

    with room_for(20_000), pytest.raises(OSError, match=r"Cannot write .*fit\.nc: File too large"):
        fit.save(path, overwrite=True)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["precious"]
    gc.collect()  # HDF5 would crash here, on closing a file that it could not write.
    fit.save(tmp_path / "elsewhere.nc")
    quick.assert_same_draws(nemo.load(tmp_path / "elsewhere.nc"), fit)


def test_a_run_outlives_its_checkpoint(tmp_path):
    whole = quick.fit(TABLE)
    with room_for(1000), pytest.warns(UserWarning, match="checkpoint was not written.*process0"):
        fit = quick.fit(TABLE, checkpoint=tmp_path)
    quick.assert_same_draws(fit, whole)
    assert not list(tmp_path.iterdir())


def test_damage_anywhere_in_a_file_is_noticed(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    whole = path.read_bytes()
    for start in np.linspace(0, len(whole) - 4096, 9).astype(int):
        path.write_bytes(whole[:start] + bytes(4096) + whole[start + 4096 :])
        with pytest.raises(nemo.DataError, match="does not match its checksum"):
            nemo.load(path)


def test_a_file_that_another_program_edited_opens_with_a_warning(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    with h5py.File(path, "r+") as file:
        file.attrs["comment"] = "the first run"
    with pytest.warns(UserWarning, match="has lost its checksum"):
        quick.assert_same_draws(nemo.load(path), fit)


def test_truncated_newer_and_foreign_files_are_named(fit, tmp_path):
    whole, cut, foreign = (tmp_path / name for name in ("whole.nc", "cut.nc", "foreign.nc"))
    fit.save(whole)
    cut.write_bytes(whole.read_bytes()[:-2000])
    xr.Dataset({"x": 1}).to_netcdf(foreign, engine="h5netcdf")
    with h5py.File(whole, "r+") as file:
        file.attrs["nemo_jax_format"] += 1
    for path, message in [
        (cut, "truncated"),
        (whole, "newer nemo_jax"),
        (foreign, "not written by"),
    ]:
        with pytest.raises(nemo.DataError, match=message):
            nemo.load(path)


def test_ctrl_c_keeps_the_finished_draws_and_a_checkpoint(monkeypatch, tmp_path):
    quick.interrupt(monkeypatch, lambda now: now.stage == "main" and now.drawn == 200)
    partial = quick.fit(TABLE, draws=500, seed=None, checkpoint=tmp_path)
    whole = quick.fit(TABLE, draws=500, seed=partial.seed)
    assert partial.interrupted
    np.testing.assert_array_equal(quick.draws(partial, "mu"), quick.draws(whole, "mu")[:, :200])
    quick.assert_same_draws(quick.fit(TABLE, draws=500, seed=None, checkpoint=tmp_path), whole)
    with pytest.raises(nemo.DataError, match="other data or settings"):
        quick.fit(quick.table(1), draws=500, seed=None, checkpoint=tmp_path)


def test_checkpoint_1_resumes_for_ever(tmp_path):
    table, saved = pd.read_csv(FILES / "checkpoint1.csv"), FILES / "checkpoint1.npz"
    shutil.copy(saved, tmp_path / "process0-1.npz")
    with pytest.raises(nemo.DataError, match="other data or settings"):
        quick.fit(table, nemo.Model(factors=2, prior=nemo.Prior(nugget=0.1)), checkpoint=tmp_path)
    fit = quick.fit(table[::-1], checkpoint=tmp_path)
    before = np.load(saved)["draws.0.shared.0.sigma"] * fit._posterior.setup.value.spread
    sigma = quick.draws(fit, "sigma")
    assert before.shape[1] < sigma.shape[1]
    assert (any(*fit._result.ending.noise), fit._posterior.setup.bend) == (
        False,
        0,
    )  # the paper's model
    np.testing.assert_allclose(sigma[:, : before.shape[1]], before)
    assert sigma[:, before.shape[1] :].mean() == pytest.approx(before.mean(), rel=0.05)


def test_ctrl_c_before_any_draw_is_passed_on(monkeypatch):
    quick.interrupt(monkeypatch, lambda now: now.stage == "main")
    with pytest.raises(KeyboardInterrupt):
        quick.fit(TABLE)


def test_killed_run_resumes_to_the_same_draws(tmp_path, monkeypatch):
    program = f"""
import sys; sys.path[:0] = {sys.path!r}
import jax, quick
jax.config.update("jax_compilation_cache_dir", {jax.config.jax_compilation_cache_dir!r})
import nemo_jax._chains.checkpoint as checkpoint
checkpoint.INTERVAL = 0
quick.fit(quick.table(), draws=600, thin=10, checkpoint={str(tmp_path)!r})
"""
    whole = quick.fit(TABLE, draws=600, thin=10)
    with subprocess.Popen([sys.executable, "-c", program]) as process:
        while process.poll() is None and not any(
            int(each.stem[9:]) > 5 for each in tmp_path.glob("process0-*.npz")
        ):
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    first, advance = [], Engine.advance
    monkeypatch.setattr(
        Engine,
        "advance",
        lambda own, runs: (first.append(runs[0].progress), advance(own, runs)),
    )
    quick.assert_same_draws(quick.fit(TABLE, draws=600, thin=10, checkpoint=tmp_path), whole)
    assert first[0].stage == "main"
    assert first[0].sweeps > 100


def test_unwritable_checkpoint_is_reported_before_sampling(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    quick.interrupt(monkeypatch, lambda now: True)
    with pytest.raises(nemo.DataError, match="Cannot write"):
        quick.fit(TABLE, checkpoint=tmp_path / "file" / "folder")
