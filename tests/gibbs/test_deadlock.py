"""jaxlib 0.10 hangs when several large batched LAPACK calls run at once on few cores."""

import re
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

def three(scale, size):
    matrices = [(scale + i) * jnp.eye(size) + 0.01 for i in (1, 2, 3)]
    return sum(forward(cholesky(each), each)[0, 0] for each in matrices) / 10

for batch, size in [(4, 100), (2000, 10)]:
    def step(scales, _):
        return jax.vmap(lambda scale: three(scale, size))(scales), None
    print(jax.jit(lambda scales: jax.lax.scan(step, scales, length=200)[0].mean())(jnp.ones(batch)))
"""


def test_large_batches_finish():
    command = [sys.executable, "-c", PROGRAM]
    done = subprocess.run(command, timeout=180, check=True, capture_output=True, text=True)
    first, second = map(float, done.stdout.split())
    assert first == pytest.approx(second, rel=1e-4)


@pytest.mark.parametrize(("batch", "size"), [(4, 100), (2000, 10)])
def test_lapack_is_given_one_matrix_at_a_time(batch, size):
    """The hang is a race, so finishing proves little. This is what prevents it."""

    def operands(function):
        matrices = jax.ShapeDtypeStruct((batch, size, size), np.float32)
        traced = jax.jit(jax.vmap(function)).trace(matrices)
        text = traced.lower(lowering_platforms=("cpu",)).as_text()
        return set(re.findall(r"custom_call @lapack.* : \(tensor<(\w+)xf32>", text))

    assert operands(lambda each: linalg.forward(linalg.cholesky(each), each)) == {f"{size}x{size}"}
    assert operands(jnp.linalg.cholesky) == {f"{batch}x{size}x{size}"}


def test_nested_batches_give_the_same_factors():
    rng = np.random.default_rng(0)
    roots = np.tril(rng.normal(size=(3, 4, 40, 40))) / 10 + 3 * np.eye(40)
    found = jax.jit(jax.vmap(jax.vmap(linalg.cholesky)))(jnp.asarray(roots @ roots.mT))
    np.testing.assert_allclose(found, roots, atol=1e-4)
