"""jaxlib 0.10 hangs when several large batched LAPACK calls run at once on few cores."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nemo_jax.gibbs._numerics import linalg

PROGRAM = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, jax.numpy as jnp
from nemo_jax.gibbs._numerics.linalg import cholesky, forward
{override}

def three(scale, size):
    matrices = [(scale + i) * jnp.eye(size) + 0.01 for i in (1, 2, 3)]
    return sum(forward(cholesky(each), each)[0, 0] for each in matrices) / 10

for batch, size in [(4, 100), (2000, 10)]:
    def step(scales, _):
        return jax.vmap(lambda scale: three(scale, size))(scales), None
    print(jax.jit(lambda scales: jax.lax.scan(step, scales, length=200)[0].mean())(jnp.ones(batch)))
"""


def run(override, timeout):
    command = [sys.executable, "-c", PROGRAM.format(override=override)]
    return subprocess.run(
        command, timeout=timeout, check=True, capture_output=True, text=True
    ).stdout


def test_large_batches_finish():
    first, second = map(float, run("", 180).split())
    assert first == pytest.approx(second, rel=1e-4)


@pytest.mark.slow
@pytest.mark.skipif(not jax.__version__.startswith("0.10."), reason="only jaxlib 0.10 hangs")
def test_these_sizes_hang_without_the_guard():
    with pytest.raises(subprocess.TimeoutExpired):
        run("import nemo_jax.gibbs._numerics.linalg as guard; guard._LARGE = 10**12", 40)


def test_nested_batches_give_the_same_factors():
    rng = np.random.default_rng(0)
    roots = np.tril(rng.normal(size=(3, 4, 40, 40))) / 10 + 3 * np.eye(40)
    found = jax.jit(jax.vmap(jax.vmap(linalg.cholesky)))(jnp.asarray(roots @ roots.mT))
    np.testing.assert_allclose(found, roots, atol=1e-4)
