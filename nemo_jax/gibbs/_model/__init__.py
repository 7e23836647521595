"""What is sampled: the problem, the unknowns, and their log density."""

from nemo_jax.gibbs._model import operations  # noqa: F401
