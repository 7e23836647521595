"""Designs, most of them Matuk, Herring and Dunson's: each gives a table and its truth.

>>> from nemo_jax import simulate
>>> table, truth = simulate.dense(seed=1)
"""

from nemo_jax.simulate._cohort import cohort
from nemo_jax.simulate._concentrations import concentrations
from nemo_jax.simulate._depression import depression
from nemo_jax.simulate._dropout import dropout
from nemo_jax.simulate._growth import growth
from nemo_jax.simulate._noise import noise
from nemo_jax.simulate._outcomes import outcomes
from nemo_jax.simulate._prior_draws import binary, gaussian, regression
from nemo_jax.simulate._sine import sine
from nemo_jax.simulate._splines import dense, sparse
from nemo_jax.simulate._trial import trial
from nemo_jax.simulate._truth import Simulation, Simulations, Truth
from nemo_jax.simulate._visits import visits

__all__ = [
    "Simulation",
    "Simulations",
    "Truth",
    "binary",
    "cohort",
    "concentrations",
    "dense",
    "depression",
    "dropout",
    "gaussian",
    "growth",
    "noise",
    "outcomes",
    "regression",
    "sine",
    "sparse",
    "trial",
    "visits",
]
