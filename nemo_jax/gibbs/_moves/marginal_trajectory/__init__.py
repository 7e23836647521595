"""Hamiltonian moves of the functions, with the scores integrated out."""
