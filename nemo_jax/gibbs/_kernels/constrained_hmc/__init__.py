"""Hamiltonian Monte Carlo that keeps the loadings orthogonal, with the scores integrated out."""
