"""A seed means the same chains, however they are placed on devices."""

import subprocess
import sys

import numpy as np
import pytest
import quick

import nemo_jax as nemo

pytestmark = pytest.mark.filterwarnings("ignore::nemo_jax.ConvergenceWarning")


def on_devices(count, statements, folder):
    """Run them where JAX has that many CPU devices. Each of `fits` comes back through a file."""
    program = f"""
import sys; sys.path[:0] = {sys.path!r}
import jax, quick, nemo_jax as nemo
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", {count})
from nemo_jax._chains.running import engine
used, to_host = set(), engine.to_host
engine.to_host = lambda array: (used.update(own.id for own in array.devices()), to_host(array))[1]
{statements}
for i, fit in enumerate(fits):
    fit.save({str(folder)!r} + f"/{{i}}.nc")
print(*sorted(used))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return [nemo.load(path) for path in sorted(folder.glob("*.nc"))], done.stdout.split()


def assert_same_chains(first, second):
    """A differently compiled program may round differently."""
    for name in ("mu", "loadings", "scores", "sigma"):
        np.testing.assert_allclose(quick.draws(first, name), quick.draws(second, name), atol=1e-6)


@pytest.mark.slow
def test_three_chains_on_two_devices(tmp_path):
    [fit], used = on_devices(2, "fits = [quick.fit(quick.table(), chains=3)]", tmp_path)
    assert used == ["0", "1"]
    assert_same_chains(fit, quick.fit(quick.table(), chains=3))


@pytest.mark.slow
def test_data_sets_over_devices_with_vectorised_chains(tmp_path):
    call = "nemo.Model(factors=2).fit_many(map(quick.table, range(3)), batch=2, **quick.RUN)"
    fits, used = on_devices(2, f"fits = {call}", tmp_path)
    assert used == ["0", "1"]
    tables = map(quick.table, range(3))
    alone = nemo.Model(factors=2).fit_many(tables, chain_method="sequential", **quick.RUN)
    for pair in zip(fits, alone, strict=True):
        assert_same_chains(*pair)


@pytest.mark.slow
def test_the_default_device_does_the_work(tmp_path):
    statements = "with jax.default_device(jax.devices()[1]): fits = [quick.fit(quick.table())]"
    [fit], used = on_devices(3, statements, tmp_path)
    assert used == ["1"]
    quick.assert_same_draws(fit, quick.fit(quick.table()))
