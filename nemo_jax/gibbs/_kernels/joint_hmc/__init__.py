"""Hamiltonian Monte Carlo for the functions and scores, without auxiliary variables."""
