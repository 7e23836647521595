"""The simulation designs of Matuk, Herring and Dunson, each giving a long table and its truth.

>>> from nemo_jax import simulate
>>> table, truth = simulate.dense(seed=1)
"""

from nemo_jax.simulate._cohort import cohort
from nemo_jax.simulate._growth import growth
from nemo_jax.simulate._noise import noise
from nemo_jax.simulate._prior_draws import binary, gaussian, regression
from nemo_jax.simulate._sine import sine
from nemo_jax.simulate._splines import dense, sparse
from nemo_jax.simulate._truth import Simulation, Truth

__all__ = [
    "Simulation",
    "Truth",
    "binary",
    "cohort",
    "dense",
    "gaussian",
    "growth",
    "noise",
    "regression",
    "sine",
    "sparse",
]
