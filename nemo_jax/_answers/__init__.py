"""The questions that users put to a fit, answered from joint draws of curves.

`population` and `members` draw the curves: averages over a population, and single subjects, real
or simulated. Each question reduces those draws to an `Answer`, which is a table and its draws.
"""
