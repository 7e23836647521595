"""Terms in time-varying covariates, one file each."""

from nemo_jax.gibbs._terms.base import Belief, Term
from nemo_jax.gibbs._terms.concurrent import ConcurrentTerm
from nemo_jax.gibbs._terms.historical import HistoricalTerm

__all__ = ["Belief", "ConcurrentTerm", "HistoricalTerm", "Term"]
