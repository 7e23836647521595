"""One process of a sharded run on CPU devices: python worker.py OUT DEVICES SHARDS [PORT RANK]."""

import sys
import warnings
from pathlib import Path

import jax

import nemo_jax as nemo

TABLE = nemo.simulate.sparse(subjects=46, times=12, points=4).table.assign(x=lambda t: t["id"] % 5)
MODEL = nemo.Model(factors=2, covariates=["x"], noise="constant")
COUNTS = TABLE.assign(value=(TABLE["value"] / 3).round().clip(0))
COUNT_MODEL = nemo.Model(family="count", covariates=["x"])
VISITS = nemo.simulate.visits(subjects=16, visits=(1, 4), times=12, missing=0.25).table
UNEVEN = nemo.Noise(over_time=True, heavy_tails=True, by_subject=True, serial=True)
VISIT_MODEL = nemo.Model(visit="visit", factors=(2, 2), covariates=["arm", "dose"], noise=UNEVEN)
BY_NAME = {"counts": (COUNTS, COUNT_MODEL), "visits": (VISITS, VISIT_MODEL)}  # of OUT
RUN = {"chains": 2, "draws": 500, "tune": 150, "progress": False}

if __name__ == "__main__":
    warnings.simplefilter("ignore", nemo.ConvergenceWarning)
    out, devices, shards, *cluster = Path(sys.argv[1]), *map(int, sys.argv[2:])
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", devices)
    table, model = BY_NAME.get(out.name, (TABLE, MODEL))
    rank = 0
    if cluster:
        port, rank = cluster
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=rank,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
            heartbeat_timeout_seconds=20,
            shutdown_timeout_seconds=20,
        )
        table = table[(table["id"] < 30) == (rank == 0)]
    fit = model.fit(table, seed=3, shards=shards, checkpoint=out / "checkpoint", **RUN)
    fit.save(out / f"{rank}.nc")
