"""Which devices a run takes, what memory it finds, and what it says when it cannot go on.

The accelerators here are stand-ins, on which nothing is computed.
"""

import io
import multiprocessing
import sys
from dataclasses import dataclass, replace
from types import SimpleNamespace

import jax
import pytest
import quick

import nemo_jax as nemo
from nemo_jax import _memory
from nemo_jax._chains import devices, sample
from nemo_jax._chains.planning import budget
from nemo_jax._chains.running.engine import Engine
from nemo_jax._curves.measure import measure
from nemo_jax._spec import Settings
from nemo_jax._table import to_records

MODEL, TABLE, GB = nemo.Model(factors=2), quick.table(), 10**9


@dataclass(frozen=True)
class Accelerator:
    id: int
    free: int
    platform = "gpu"

    def memory_stats(self):
        return {"bytes_limit": self.free + GB, "bytes_in_use": GB}


class Grid:
    """As much of a mesh as placing needs."""

    def __init__(self, grid, names):
        self.shape, self.local_devices = dict(zip(names, grid.shape, strict=True)), list(grid.flat)


@pytest.fixture
def accelerators(monkeypatch):
    def install(count, free=80 * GB):
        own, real = [Accelerator(i, free) for i in range(count)], jax.local_devices
        monkeypatch.setattr(
            jax, "local_devices", lambda backend=None: real() if backend == "cpu" else own
        )
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        monkeypatch.setattr(devices, "Mesh", Grid)

    return install


@pytest.mark.parametrize(
    ("count", "tables", "options", "shape", "together"),
    [
        (1, 1, {}, (1, 1, 1), 4),
        (3, 1, {}, (1, 2, 1), 4),
        (3, 1, {"chains": 5}, (1, 3, 1), 6),
        (8, 1, {}, (1, 4, 1), 4),
        (6, 1, {"shards": 2}, (1, 2, 2), 4),
        (8, 100, {"chain_method": "vectorized"}, (8, 1, 1), 4),
        (8, 3, {"chain_method": "vectorized"}, (3, 1, 1), 4),
        (8, 100, {"chain_method": "parallel"}, (2, 4, 1), 4),
        (8, 100, {"chain_method": "sequential"}, (1, 1, 1), 1),
    ],
)
def test_devices_are_shared_out(accelerators, count, tables, options, shape, together):
    accelerators(count)
    placement = devices.place(Settings(**options), tables)
    assert tuple(map(placement.along, ("problem", "chain", "subject"))) == shape
    assert (placement.together, placement.threads) == (together, 1)


@pytest.mark.parametrize("by_name", [False, True])
def test_the_default_device_is_heeded(accelerators, by_name):
    cpu = jax.devices("cpu")[0]
    accelerators(4)
    with jax.default_device("cpu" if by_name else cpu):
        placement = devices.place(Settings())
    assert (placement.devices, placement.on_cpu, placement.together) == ([cpu], True, 1)


def test_a_batch_fills_the_devices_as_far_as_their_memory_allows(accelerators):
    settings = Settings(chain_method="vectorized", precision="float64", draws=4)
    setups = [measure(MODEL, [to_records(TABLE, MODEL._schema)])] * (9 * budget.BATCH)

    def width(free, wanted=None):
        accelerators(8, free)
        placement = devices.place(settings, len(setups))
        return budget.batch_sizes(MODEL, settings, setups, placement, wanted)[0]

    assert (width(80 * GB), width(80 * GB, 12), width(1)) == (8 * budget.BATCH, 16, 8)


def test_the_budget_has_room_for_the_draws_that_a_call_returns(accelerators, monkeypatch):
    land, returned = Engine._land, []

    def measured(engine, batch, task, flight, alone):
        returned.append(sum(x.nbytes for x in jax.tree.leaves(flight.results[0].result()[1])))
        land(engine, batch, task, flight, alone)

    monkeypatch.setattr(Engine, "_land", measured)
    setups = quick.fit(TABLE)._posterior.data[1]
    accelerators(1)
    settings = Settings(chains=64, precision="float64", draws=100)
    assert budget.memory(MODEL, settings, setups, devices.place(settings)).device > 64 * max(
        returned
    )


def test_a_full_accelerator_is_refused(accelerators):
    accelerators(1, free=1000)
    with pytest.raises(nemo.DataError, match=r"On each accelerator, .* more shards"):
        quick.fit(TABLE)


@pytest.mark.parametrize("place", ["job/step", "job", ""])
@pytest.mark.parametrize(
    ("controller", "limit", "use", "cached"),
    [
        ("", "memory.max", "memory.current", "inactive_file"),
        ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
    ],
)
def test_a_cgroups_limit_counts(monkeypatch, tmp_path, place, controller, limit, use, cached):
    (tmp_path / "own").write_text(f"3:cpu:/other\n0:{controller}:/job/step\n")
    (tmp_path / controller / "job/step").mkdir(parents=True)
    (tmp_path / controller / "job/step" / limit).write_text("max\n")
    for name, text in {limit: 9000, use: 8000, "memory.stat": f"anon 7\n{cached} 500"}.items():
        (tmp_path / controller / place / name).write_text(f"{text}\n")
    monkeypatch.setattr(_memory, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    assert _memory.free_memory() == 1500


@pytest.mark.parametrize("job", [{"MEM_PER_NODE": 8}, {"MEM_PER_CPU": 4, "CPUS_ON_NODE": 2}])
def test_a_slurm_jobs_limit_counts(monkeypatch, job):
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    with pytest.raises(nemo.DataError, match=r"0\.0 GB is free"):
        quick.fit(TABLE)


def fail_with(monkeypatch, error):
    def advance(engine, runs):
        raise error

    monkeypatch.setattr(Engine, "advance", advance)


@pytest.mark.parametrize(
    ("message", "lost"),
    [
        ("UNKNOWN: Gloo all-reduce failed: Connection closed by peer [127.0.0.1]:4000", True),
        ("RESOURCE_EXHAUSTED: Out of memory allocating 80000000000 bytes", False),
        ("INTERNAL: Failed to compile", False),
    ],
)
def test_only_a_lost_process_is_called_one(monkeypatch, message, lost):
    fail_with(monkeypatch, jax.errors.JaxRuntimeError(message))
    monkeypatch.setattr(
        "nemo_jax._sampling.sample",
        lambda runs, own, **options: sample.sample(runs, replace(own, processes=2), **options),
    )
    with pytest.raises(RuntimeError, match="process was lost" if lost else message):
        quick.fit(TABLE)


@pytest.mark.parametrize("where", ["pipe", "terminal", "notebook"])
def test_the_bar_is_for_terminals_and_notebooks(monkeypatch, where):
    stream = io.StringIO()
    stream.isatty = lambda: where == "terminal"
    monkeypatch.setattr(sys, "stderr", stream)
    if where == "notebook":
        shell = SimpleNamespace(kernel=None)
        monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    fail_with(monkeypatch, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        quick.fit(TABLE, progress=True)
    assert ("Compiling" in stream.getvalue()) == (where != "pipe")


def sigma_of_a_fit():
    return quick.draws(quick.fit(TABLE), "sigma")


@pytest.mark.skipif(sys.platform == "win32", reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_is_told_what_to_do():
    sigma_of_a_fit()
    with (
        multiprocessing.get_context("fork").Pool(1) as pool,
        pytest.raises(RuntimeError, match=r"forked .*'spawn'"),
    ):
        pool.apply_async(sigma_of_a_fit).get(timeout=60)
