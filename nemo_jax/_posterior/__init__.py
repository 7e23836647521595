"""Chains become an aligned posterior in the user's units, from which curves can be drawn.

All of it is NumPy: nothing here reaches back into the sweep.
"""
