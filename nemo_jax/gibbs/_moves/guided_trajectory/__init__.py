"""Hamiltonian moves of functions and scores, with the auxiliary variables integrated out."""
