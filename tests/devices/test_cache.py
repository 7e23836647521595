"""Compiled programs on disk: when they are served, and when they must not be."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
import quick
import small

import nemo_jax as nemo
from nemo_jax._chains.compiling import cache, compile, store
from nemo_jax._families import Gaussian, Probit
from nemo_jax.gibbs._schedule import scheduled

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="POSIX permissions")
CPU = jax.devices("cpu")[:1]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(store.VARIABLE, str(tmp_path))
    return tmp_path / "nemo-jax"


@pytest.fixture(scope="module")
def problem():
    return nemo.Model(factors=2).problem(quick.table())


def entry(problem, *particulars):
    return cache.entry(jax.tree.structure(problem), CPU, *particulars)


def test_another_process_draws_the_same_without_tracing(tmp_path):
    here = quick.fit(quick.table())
    program = f"""
import sys; sys.path[:0] = {sys.path!r}
import jax, numpy, quick
from nemo_jax._chains.compiling import compile
compile.trace, before = None, dict(jax.config.values)
numpy.save({str(tmp_path / "mu")!r}, quick.fit(quick.table())._posterior.draws["mu"])
assert before.items() <= jax.config.values.items()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    np.testing.assert_array_equal(np.load(tmp_path / "mu.npy"), here._posterior.draws["mu"])


def test_a_lost_entry_is_made_anew_beside_jaxs_own_cache(folder, problem, monkeypatch):
    """What JAX's cache serves would be saved without its machine code."""

    def trace(*arguments):
        return compile.Call(compile._jit(jax.numpy.sin, arguments[-1]), (np.float32(0),))

    def sine():
        ready = compile.compiled.__wrapped__(compile.signature(problem), 1, 1, 1, CPU[0])
        return float(ready.result()(np.float32(1)))

    monkeypatch.setattr(compile, "trace", trace)
    least = "jax_persistent_cache_min_compile_time_secs"
    before = jax.config.values[least]
    jax.config.update(least, 0.0)
    try:
        sine()
        [path] = folder.iterdir()
        path.write_bytes(path.read_bytes()[:-1])
        jax.clear_caches()
        sine()
    finally:
        jax.config.update(least, before)
    monkeypatch.setattr(compile, "trace", None)
    assert sine() == pytest.approx(np.sin(1))


def test_the_key_covers_all_source_that_is_traced(float64):
    shapes, ran = compile.signature(small.problem(2, preconditioned=True)), set()
    sys.setprofile(lambda frame, *_: ran.add(frame.f_code.co_filename))
    try:
        function, arguments = compile.trace(shapes, 1, 1, 3, None)
        function.trace(*arguments)
    finally:
        sys.setprofile(None)
    ours = {Path(name) for name in ran if name.startswith(str(cache.PACKAGE))}
    assert len(ours) > 20
    assert ours <= {path for pattern in cache.TRACED for path in cache.PACKAGE.glob(pattern)}


def test_whatever_could_make_an_entry_stale_changes_its_key(folder, problem, monkeypatch):
    keys = [entry(problem), entry(problem, 2), entry(small.with_outcome(problem, family=Probit()))]
    keys.append(entry(scheduled(problem, "paper")))
    assert entry(problem) == keys[0]
    with jax.default_matmul_precision("bfloat16"):
        keys.append(entry(problem))
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    keys.append(entry(problem))
    for name, value in {"_SOURCE": "edited", "_installation": tuple, "cores": lambda: 999}.items():
        monkeypatch.setattr(cache, name, value)
        keys.append(entry(problem))
    assert len(set(keys) - {None}) == len(keys)


def test_a_family_from_elsewhere_has_no_entry(folder, problem):
    class Mine(Gaussian):
        pass

    assert entry(small.with_outcome(problem, family=Mine())) is None


def test_it_can_be_turned_off(folder, problem, monkeypatch):
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        assert entry(problem) is None
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    monkeypatch.setenv(store.VARIABLE, "off")
    assert entry(problem) is None
    assert not folder.exists()


def test_the_folder_is_private_or_absent(folder, tmp_path):
    assert store.private_folder() == folder
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o770)
    assert store.private_folder() is None
    folder.chmod(0o700)
    folder.symlink_to(folder.rename(tmp_path / "elsewhere"))
    assert store.private_folder() is None
    folder.unlink()
    folder.touch()
    assert store.private_folder() is None


def test_damage_is_a_miss(folder):
    path, other = store.entry("a"), store.entry("b")
    store.write(path, b"program")
    whole = path.read_bytes()
    assert store.read(path) == b"program"
    assert cache.load(path, CPU) is None
    for place, contents in ((path, b""), (path, whole[:-1]), (path, whole.upper()), (other, whole)):
        place.write_bytes(contents)
        assert store.read(place) is None


def test_what_was_used_last_is_kept(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 3500)
    paths = [store.entry(key) for key in "abcd"]
    for age, path in enumerate(paths[:3]):
        store.write(path, bytes(1000))
        os.utime(path, (age, age))
    store.read(paths[0])
    store.write(paths[3], bytes(1000))
    assert set(folder.iterdir()) == set(paths) - {paths[1]}


def test_readers_see_whole_entries_while_others_write(folder):
    path, versions = store.entry("a"), [bytes([i]) * 10**5 for i in range(8)]

    def use(contents):
        store.write(path, contents)
        return store.read(path)

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(use, versions * 5)) <= set(versions)
    assert list(folder.iterdir()) == [path]


def test_a_folder_that_hands_down_its_group_is_used(tmp_path, monkeypatch):
    tmp_path.chmod(0o2770)
    monkeypatch.setenv("NEMO_JAX_CACHE", str(tmp_path))
    assert store.private_folder() == tmp_path / "nemo-jax"
