"""Sweeps become chains: starts, warm-up, the number of factors, and when to stop."""
