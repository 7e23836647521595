"""Where accelerators compute something in another way, a CPU that is made to do so agrees."""

import jax
import numpy as np
import pytest

from nemo_jax._core import banded
from nemo_jax.gibbs._numerics import linalg
from nemo_jax.gibbs._numerics.sums import BLOCK, sum_by, sum_products

pytestmark = pytest.mark.usefixtures("float64")


@pytest.fixture(autouse=True)
def as_an_accelerator(monkeypatch):
    taken = []

    def other_form(*arguments, cpu, default):
        taken.append(default)
        return default(*arguments)

    monkeypatch.setattr(jax.lax, "platform_dependent", other_form)
    yield
    assert taken


def normals(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def by_chain(function, *arguments):
    """In the sweep, and in NumPy."""
    expected = [function(*each) for each in zip(*arguments, strict=True)]
    return jax.jit(jax.vmap(function))(*arguments), np.stack(expected)


@pytest.mark.parametrize("terms", [3 * BLOCK, 3 * BLOCK + 5])
def test_sums_of_products(terms):
    left, right = normals(4, 2, terms), normals(3, terms)
    np.testing.assert_allclose(sum_products(left, right), np.inner(left, right), atol=1e-11)


def test_sums_by_index():
    index, values = np.arange(50) ** 2 % 7, normals(3, 50)
    expected = [np.bincount(index, row, 7) for row in values]
    np.testing.assert_allclose(sum_by(index, values, 7), expected, atol=1e-12)


def test_a_root_held_as_its_inverse():
    root, right = np.tril(normals(20, 20)) + 5 * np.eye(20), normals(20)
    solver = linalg.Solver(root)
    np.testing.assert_allclose(root @ solver.forward(right), right, atol=1e-12)
    np.testing.assert_allclose(root.T @ solver.backward(right), right, atol=1e-12)


@pytest.mark.parametrize("points", [5, 19])
def test_recurrences_along_the_grid(points):
    def solved(bands, right):
        root = banded.cholesky(bands)
        return banded.backward(root, banded.forward(root, right)) + banded.inverse_bands(root)

    bands = normals(2, 4, points, 3) + np.array([12, 0, 0, 0])[:, None, None]
    np.testing.assert_allclose(*by_chain(solved, bands, normals(2, points, 3)), atol=1e-12)
