"""What is known of a batch of subjects, one outcome at a time, as evidence about their scores."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from nemo_jax._curves.endpoint import endpoint_rows
from nemo_jax._curves.mesh import Mesh
from nemo_jax._curves.noise import noise_reader
from nemo_jax._families import Link
from nemo_jax._posterior.curves import Curves
from nemo_jax._posterior.endpoint import Endpoint
from nemo_jax._table import Endpoints


class Piece(NamedTuple):
    """Rows whose predictor is `expected` + `reader` × `loadings` × their subject's deviations."""

    rows: pd.DataFrame
    link: Link
    expected: Float[np.ndarray, "draw row"]
    reader: Float[np.ndarray, "row point"]
    loadings: Float[np.ndarray, "draw point factor"]


class Seen(NamedTuple):
    """One outcome's known rows."""

    rows: pd.DataFrame
    curves: Curves
    expected: Float[np.ndarray, "draw point subject"]  # if all deviations are zero
    offset: Float[np.ndarray, "draw row"]

    def of_members(self, members: Any) -> Piece:
        is_member = self.rows["subject"].isin(members).to_numpy()
        rows, mesh = self.rows[is_member], self.curves.mesh
        expected = read(mesh, self.expected, rows) + self.offset[:, is_member]
        reader = mesh.matrix(rows["time"].to_numpy())
        return Piece(rows, link_at(self.curves, rows), expected, reader, self.curves.loadings)


class SeenEndpoint(NamedTuple):
    """The endpoint's."""

    rows: pd.DataFrame
    endpoint: Endpoint
    expected: Float[np.ndarray, "draw point subject"]

    @classmethod
    def of(cls, endpoint: Endpoint, known: Endpoints, expected: np.ndarray) -> "SeenEndpoint":
        subject, point, value = endpoint_rows(endpoint.setup, known)
        rows = pd.DataFrame({"subject": subject, "point": point, "value": value})
        return cls(rows, endpoint, expected)

    def of_members(self, members: Any) -> Piece:
        rows = self.rows[self.rows["subject"].isin(members)]
        expected = self.expected[:, rows["point"].to_numpy(), rows["subject"].to_numpy()]
        link, loadings = self.endpoint.link, self.endpoint.loadings[:, None]
        return Piece(rows, link, expected, np.ones((len(rows), 1)), loadings)


Part = Seen | SeenEndpoint


def read(mesh: Mesh, curves: np.ndarray, rows: pd.DataFrame, derivative: int = 0) -> np.ndarray:
    """(draw, row) values of (draw, point, subject) curves."""
    start, stencil = mesh.stencils(rows["time"].to_numpy(), derivative)
    subject, total = rows["subject"].to_numpy(), np.zeros((len(curves), len(rows)))
    for band, weight in enumerate(stencil):
        total += curves[:, start + band, subject] * weight
    return total / mesh.setup.time.spread**derivative


def link_at(curves: Curves, rows: pd.DataFrame) -> Link:
    reader = partial(noise_reader, curves.mesh.setup, rows["time"].to_numpy())
    return curves.link.for_rows(reader, rows["side"].to_numpy())
