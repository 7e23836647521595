"""Draws of curves, read at the rows of a table."""

from functools import partial

import numpy as np
import pandas as pd

from nemo_jax._core.predictor import read_rows
from nemo_jax._curves.mesh import Mesh
from nemo_jax._curves.noise import noise_reader
from nemo_jax._families.base import Link
from nemo_jax._posterior.conditioning import Known
from nemo_jax._posterior.curves import Curves


def read(mesh: Mesh, curves: np.ndarray, rows: pd.DataFrame, derivative: int = 0) -> np.ndarray:
    """(draw, row) values of (draw, point, subject) curves."""
    return read_rows(
        mesh.rows(rows["subject"].to_numpy(), rows["time"].to_numpy(), derivative), curves
    )


def link_at(curves: Curves, rows: pd.DataFrame) -> Link:
    reader = partial(noise_reader, curves.mesh.setup, rows["time"].to_numpy())
    return curves.link.for_rows(reader, rows["side"].to_numpy())


def known_rows(curves: Curves, rows: pd.DataFrame, expected: np.ndarray) -> Known:
    curve, time, value, side = (rows[x].to_numpy() for x in ("subject", "time", "value", "side"))
    reader, of_noise = curves.mesh.matrix(time), noise_reader(curves.mesh.setup, time)
    return Known(
        curves.link,
        curve,
        value,
        side,
        expected,
        reader,
        curves.loadings,
        of_noise,
        process=curves.serial,
    )


def observations(rng: np.random.Generator, link: Link, latent: np.ndarray) -> np.ndarray:
    """(draw, row) joint draws of new values, in the user's units."""
    return link.stated(link.simulate(rng, latent, rng.normal(size=latent.shape)))
