"""Chains become an aligned posterior in the user's units, and answers are computed from it.

All of it is NumPy: nothing here reaches back into the sweep.
"""
