"""For NumPyro: the whole factor model, to add to, and the NeMO prior alone."""

from nemo_jax.numpyro._loadings import loadings
from nemo_jax.numpyro._model import FactorModel

__all__ = ["FactorModel", "loadings"]
