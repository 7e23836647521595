"""Chains and subjects spread over CPU devices, and over two real processes on loopback."""

import re
import socket
import subprocess
import sys
import time

import agreement
import jax
import numpy as np
import pytest
import quick
import worker
from jax.sharding import Mesh

import nemo_jax as nemo
from nemo_jax._chains.compiling.compile import signature, trace
from nemo_jax._chains.prepare import sharded as over


@pytest.fixture(scope="module")
def reference():
    return quick.fit(worker.TABLE, worker.MODEL, **worker.RUN | {"draws": 2000})


def launch(*arguments):
    return subprocess.Popen([sys.executable, worker.__file__, *map(str, arguments)])


def launch_two(folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return [launch(folder, 1, 2, port, rank) for rank in (0, 1)]


def exit_codes(processes):
    try:
        return [each.wait(400) for each in processes]
    finally:
        for each in processes:
            each.kill()


def assert_agrees(fit, reference, table=worker.TABLE):
    assert agreement.worst_z(fit.idata.posterior, reference.idata.posterior) < agreement.LIMIT
    rows = table[table["id"].isin(fit.scores()["id"])].filter(["id", "visit", "time"])
    ours, theirs = fit.predict(rows), reference.predict(rows)
    assert (
        (ours["estimate"] - theirs["estimate"]).abs() < 0.08 * (theirs["upper"] - theirs["lower"])
    ).all()


@pytest.mark.slow
def test_chains_and_subjects_over_four_devices(reference, tmp_path):
    assert exit_codes([launch(tmp_path, 4, 2)]) == [0]
    assert_agrees(nemo.load(tmp_path / "0.nc"), reference)


@pytest.mark.slow
def test_counts_over_two_devices(tmp_path):
    assert exit_codes([launch(tmp_path / "counts", 2, 2)]) == [0]
    sharded = nemo.load(tmp_path / "counts" / "0.nc")
    whole = quick.fit(worker.COUNTS, worker.COUNT_MODEL, **worker.RUN | {"draws": 1500})
    assert sharded.n_factors == whole.n_factors
    assert_agrees(sharded, whole)


@pytest.mark.slow
def test_subjects_with_their_visits_over_two_devices(tmp_path):
    assert exit_codes([launch(tmp_path / "visits", 2, 2)]) == [0]
    whole = quick.fit(worker.VISITS, worker.VISIT_MODEL, **worker.RUN | {"draws": 1500})
    assert_agrees(nemo.load(tmp_path / "visits" / "0.nc"), whole, worker.VISITS)


@pytest.mark.slow
def test_two_processes_lose_one_and_resume(reference, tmp_path):
    first, second = launch_two(tmp_path)
    while second.poll() is None and not list(tmp_path.glob("checkpoint/process1-[2-9].npz")):
        time.sleep(0.02)
    second.kill()
    assert 0 not in exit_codes([first, second])
    kept = {each.name: each.stat().st_mtime for each in tmp_path.glob("checkpoint/*.npz")}
    assert exit_codes(launch_two(tmp_path)) == [0, 0]
    assert max(int(each.stem[9:]) for each in tmp_path.glob("checkpoint/*.npz")) > max(
        int(name[9:-4]) for name in kept
    )
    fits = [nemo.load(tmp_path / f"{rank}.nc") for rank in (0, 1)]
    assert [fit.scores()["id"].nunique() for fit in fits] == [30, 16]
    np.testing.assert_array_equal(*(quick.draws(fit) for fit in fits))
    for fit in fits:
        assert_agrees(fit, reference)


def test_what_shards_exchange_does_not_grow_with_the_subjects():
    def exchanged(subjects):
        problem = nemo.Model(factors=2).problem(nemo.simulate.sparse(subjects=subjects).table)
        mesh = Mesh(np.array(jax.devices()[:1]).reshape(1, 1, 1), ("problem", "chain", "subject"))
        function, arguments = trace(signature(over(problem, "subject")), 1, 1, 2, mesh)
        text = function.lower(*arguments).as_text()
        assert not re.search("all_gather|all_to_all|collective_permute", text)
        return re.findall(r"all_reduce.*?\}\) : \((.*?)\)", text, re.DOTALL)

    few = exchanged(50)
    assert len(few) > 5
    assert few == exchanged(5000)
