"""Terms in time-varying covariates, one file each."""

from nemo_jax.gibbs._model.terms.base import Belief, Response, Term
from nemo_jax.gibbs._model.terms.concurrent import ConcurrentTerm
from nemo_jax.gibbs._model.terms.historical import NOWHERE, HistoricalTerm

__all__ = ["NOWHERE", "Belief", "ConcurrentTerm", "HistoricalTerm", "Response", "Term"]
