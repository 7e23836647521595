"""The draws of a serial process's distribution, at the points of a mesh.

Its arrays have the points first and the draws last, as banded algebra wants them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from nemo_jax._core import banded
from nemo_jax._core.banded import Bands, Root
from nemo_jax._curves.mesh import Mesh
from nemo_jax._curves.serial import AT_TIE, correlations

VARIABLES = ("serial_scale", "serial_length_scale", "serial_mean")

CERTAIN = 1e8  # times the process's own precision, at a point whose value is given

Paths = Float[np.ndarray, "point curve draw"]
Reader = Float[np.ndarray, "time point"]


@dataclass(frozen=True)
class SerialDraws:
    whitener: Root
    is_free: Bool[np.ndarray, " point"]  # At a tied time the process is next to zero, and reads so.
    on_grid: Bool[np.ndarray, " point"]

    @classmethod
    def of(cls, draws: xr.Dataset, mesh: Mesh, pick: Any = slice(None)) -> "SerialDraws | None":
        """Beyond the grid, its size stays as it is."""
        if "serial_scale" not in draws:
            return None
        setup = mesh.setup
        scale, length = (np.concatenate(draws[name].to_numpy())[pick] for name in VARIABLES[:2])
        lines = [np.interp(mesh.readings, setup.readings, x) for x in np.eye(len(setup.grid))]
        is_free = ~np.isin(mesh.readings, setup.readings[list(setup.tied)])
        scale = np.exp(np.log(scale) @ lines) * np.where(is_free, 1, AT_TIE)
        table = correlations(setup, mesh.readings)
        whitener = table.whitener(np.log(length / setup.time.spread), scale.T)
        return cls(whitener, is_free, mesh.on_grid)

    def take(self, draws: Any) -> "SerialDraws":
        return replace(self, whitener=self.whitener[..., draws])

    @cached_property
    def precision(self) -> Bands:
        return banded.gram(self.whitener)

    @cached_property
    def _covariance(self) -> Bands:
        return banded.inverse_bands(banded.cholesky(self.precision))

    def paths(self, normals: Paths) -> Paths:
        """The paths that these standard normals stand for."""
        return banded.forward(self.whitener[:, :, None], normals) * self.is_free[:, None, None]

    def whitened(
        self, functions: Float[np.ndarray, "point k"]
    ) -> Float[np.ndarray, "point k draw"]:
        """The transpose of `paths`: how sums of a path with these weights vary with its normals."""
        weights = (functions * self.is_free[:, None])[..., None]
        return banded.backward(self.whitener[:, :, None], weights)

    def variance(self, reader: Reader) -> Float[np.ndarray, "draw time"]:
        pairs = band_products(reader * self.is_free)
        return np.tensordot(self._covariance, pairs, ([0, 1], [0, 2]))

    def covariance(self, reader: Reader, row: int) -> Float[np.ndarray, "draw time"]:
        """Between one of the times and all of them."""
        return self.paths(self.whitened(reader[[row]].T))[:, 0].T @ reader.T

    def filled(self, paths: Paths, normals: Paths) -> Paths:
        """At all points, drawn given these values at the grid's."""
        if self.on_grid.all():
            return paths
        certainty = CERTAIN * self.precision[:1] * self.on_grid[:, None]
        root = banded.cholesky(banded.add(self.precision, certainty))[:, :, None]
        whole = np.zeros((self.on_grid.size, *paths.shape[1:]))
        whole[self.on_grid] = paths
        whole = banded.forward(root, whole * certainty[0][:, None])
        whole = banded.backward(root, whole + normals)
        whole[self.on_grid] = paths
        return whole


def band_products(reader: Float[np.ndarray, "*row point"]) -> Float[np.ndarray, "band *row point"]:
    """The weights that take a covariance's bands to the variances of what these rows read."""
    return np.array(
        [min(b + 1, 2) * reader * banded.shift(reader, b, -1) for b in range(banded.REACH + 1)]
    )
