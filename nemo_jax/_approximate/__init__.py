"""The approximate fit, in NumPy: an optimum found by variational EM, and normal draws around it.

    data → sites (each row as a Gaussian observation) ⇄ scores ⇄ functions → information → draws

It is deterministic up to the draws, and nothing in it is compiled.
"""
