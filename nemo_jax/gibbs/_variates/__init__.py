"""Random variates that JAX lacks, or draws too slowly or inexactly for the sweep."""

from nemo_jax.gibbs._variates._gamma import gamma

__all__ = ["gamma"]
