"""Terms in time-varying covariates, one file each."""

from nemo_jax.gibbs._target.terms.base import Belief, Term
from nemo_jax.gibbs._target.terms.concurrent import ConcurrentTerm
from nemo_jax.gibbs._target.terms.historical import HistoricalTerm

__all__ = ["Belief", "ConcurrentTerm", "HistoricalTerm", "Term"]
