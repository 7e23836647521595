"""Hamiltonian Monte Carlo for the functions, with the scores integrated out."""
